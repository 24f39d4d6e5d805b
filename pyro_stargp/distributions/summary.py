"""What a fit reports."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class FitSummary:
    """The outcome of `fit`; print it.

    Args:
        method: "auto", "paper" or "gaussian".
        converged: Whether the optimiser reached a maximum.
        lines: The findings in words, by label.
        options: The keyword arguments of `fit` that repeat the choices made.
    """

    method: str
    converged: bool
    lines: dict[str, str]
    options: dict[str, Any]

    def __str__(self) -> str:
        width = max(map(len, self.lines), default=0) + 2
        return "\n".join(f"{label + ':':<{width}}{text}" for label, text in self.lines.items())
