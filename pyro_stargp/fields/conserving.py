"""The step that makes draws, forecasts and conditioned draws conserve what they are given."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..downscaling.conserving import conserved
from ..downscaling.plan import Matched
from ..margins.context import Context
from ..margins.margin import Margin
from .given.coarse import Downscaled
from .model_file import Model


@dataclass(frozen=True, eq=False)
class Conserving:
    """Moves draws onto the given means or sums.

    Attributes:
        matched: What is given, over the pasts and the times to draw.
        margins: Each variable's.
        pasts: For forecasts, the table that comes before the draws and counts toward their first period.
        fixed: (times, places, variables) observed values, which stay as they are.
    """

    matched: Matched
    margins: Sequence[Margin]
    pasts: np.ndarray | None = None
    fixed: np.ndarray | None = None

    @classmethod
    def steps(cls, model: Model, contexts: Sequence[Context], **held: np.ndarray | None) -> tuple["Conserving", ...]:
        """Return this step if the model conserves, and else none."""
        first = contexts[0] if contexts else None
        if not isinstance(first, Downscaled) or first.matched is None or not first.matched.plan.conserve:
            return ()
        assert model.staged is not None
        return (cls(first.matched, [own.margin for own in model.staged.model.variables], **held),)

    def __call__(
        self, pieces: Iterator[np.ndarray], runs: list[int], seeds: list[tuple[int, ...]]
    ) -> Iterator[np.ndarray]:
        width, fixed, known = len(self.margins), self.fixed, 0
        tables: Iterator[np.ndarray] = (piece.reshape(*piece.shape[:3], width) for piece in pieces)
        if self.pasts is not None:
            past = self.pasts[runs[0]].reshape(*self.pasts.shape[1:3], width)
            tables, known = chain([np.broadcast_to(past, (len(runs), *past.shape))], tables), len(past)
            is_past = np.arange(self.matched.given[0].lengths.shape[1]) < known
            fixed = np.broadcast_to(is_past[:, None, None], (len(is_past), *past.shape[1:]))
        for table in conserved(self.matched, self.margins, tables, runs, seeds, fixed):
            table, known = table[:, known:], max(known - table.shape[1], 0)
            if table.shape[1]:
                yield table if width > 1 else table[..., 0]
