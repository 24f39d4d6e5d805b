"""Keeps the factors of regressions between calls, within a budget."""

from collections.abc import Hashable
from typing import Any


class FactorCache:
    """Detached factors of one (design, prior, table, rows); drop the cache when any of those changes.

    It keeps what fits in `budget_bytes`, and the engines recompute the rest. It fills on its second use, so a single
    call pays no memory. Copies and pickles are empty.
    """

    def __init__(self, budget_bytes: int) -> None:
        if not budget_bytes >= 0:
            raise ValueError(f"The memory budget must be a number of bytes, 0 or more, not {budget_bytes}.")
        self.budget_bytes = budget_bytes
        self.used_bytes = 0
        self.entries: dict[Hashable, Any] = {}
        self._uses = 0

    def __reduce__(self) -> tuple:
        return FactorCache, (self.budget_bytes,)

    def count_uses(self, uses: int) -> None:
        """Note that every factor is about to be needed `uses` times."""
        self._uses += uses

    @property
    def free_bytes(self) -> float:
        """How much more may be stored now."""
        return self.budget_bytes - self.used_bytes if self._uses > 1 else 0

    def keep(self, key: Hashable, entry: Any, num_bytes: int) -> None:
        """Store `entry` if there is room."""
        if num_bytes <= self.free_bytes:
            self.entries[key] = entry
            self.used_bytes += num_bytes
