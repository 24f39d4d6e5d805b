"""Keeps the factors of regressions between calls, within a budget."""

from collections import Counter
from collections.abc import Hashable
from typing import Any


class FactorCache:
    """Detached factors of one (design, prior, table); drop the cache when any of those changes.

    It keeps what fits in `budget_bytes`, and the engines recompute the rest. It fills on its second use, so a single
    call pays no memory. Copies and pickles are empty.
    """

    def __init__(self, budget_bytes: int) -> None:
        if not budget_bytes >= 0:
            raise ValueError(f"The memory budget must be a number of bytes, 0 or more, not {budget_bytes}.")
        self.budget_bytes = budget_bytes
        self.used_bytes = 0
        self.entries: dict[Hashable, Any] = {}
        self._uses: Counter[Hashable] = Counter()

    def __reduce__(self) -> tuple:
        return FactorCache, (self.budget_bytes,)

    def room(self, key: Hashable, uses: int) -> float:
        """Note that the factors at `key` are about to be needed `uses` times, and return the bytes they may take."""
        self._uses[key] += uses
        return self.budget_bytes - self.used_bytes if self._uses[key] > 1 else 0

    def keep(self, key: Hashable, entry: Any, num_bytes: int) -> None:
        """Store an entry if it fits in the budget."""
        if self.used_bytes + num_bytes <= self.budget_bytes:
            self.entries[key] = entry
            self.used_bytes += num_bytes
