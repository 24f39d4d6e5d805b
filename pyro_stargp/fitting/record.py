"""The training data of a staged model as rows, one for each member and time step, and where its tables are kept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._progress import progress_bar
from .._threads import run_in_pieces, serial_libraries
from ..margins.basis import Conditions
from .members import Members

Part = TypeVar("Part")
Result = TypeVar("Result")

# Enough for a standard error, and each long enough to be nearly independent of the next.
NUM_FOLDS = 10
# The weather of a shorter stretch runs on into the next, and would pass for a trend that both share.
_SHORTEST_FOLD = 30
# Values that a task works on: a few float64 copies of them stay in a CPU's cache.
_PIECE_VALUES = 2**17


class Workspace:
    """Keeps tables in memory, and runs tasks on threads. A cluster keeps them in files, and runs tasks on its workers.

    A task may read any part of a table, and write rows that no other task of the same call touches. It may be
    run twice, if a worker is lost, so what it overwrites it reads from a `snapshot`.
    """

    def table(self, shape: tuple[int, int], dtype: Any) -> np.ndarray:
        """A new table of zeros."""
        return np.zeros(shape, dtype)

    def snapshot(self, table: np.ndarray) -> np.ndarray:
        """A table as it is now. Here no task runs twice, so the table itself will do."""
        return table

    def members(self, y: Tensor, num_frames: int) -> Members:
        """Replicates, kept as this workspace keeps its tables."""
        return Members(y.contiguous(), num_frames)

    def stack(self, variables: list[Tensor]) -> Tensor:
        """Replicates of several variables as one tensor, whose last axis counts them."""
        return torch.stack(variables, dim=-1)

    def map(self, function: Callable[[Part], Result], parts: Sequence[Part], name: str) -> list[Result]:
        """`function(part)` for each part."""
        with progress_bar(name, len(parts)) as bar:

            @serial_libraries()
            def run(start: int, _: int) -> Result:
                result = function(parts[start])
                bar.update()
                return result

            return run_in_pieces(run, len(parts), 1)


@dataclass(frozen=True, eq=False)
class Record:
    """The rows: the time steps of the first member, then those of the next.

    Attributes:
        num_members: How many members follow each other.
        conditions: Each row's context.
        opens: (rows,) which have no past.
        counts: (rows,) False for a row that repeats another member's, as the years that two scenarios share.
        has_year: Whether the rows span the year, or the cycle that stands for it.
        steps_in_year: Its length.
        steps_in_day: None for daily and longer steps, or less than a day of data.
        workspace: Where tables are kept.
    """

    num_members: int
    conditions: Conditions
    opens: np.ndarray
    counts: np.ndarray
    has_year: bool
    steps_in_year: float
    steps_in_day: float | None
    workspace: Workspace

    def __len__(self) -> int:
        return len(self.opens)

    @property
    def num_steps(self) -> int:
        """The length of a member."""
        return len(self) // self.num_members

    @cached_property
    def folds(self) -> np.ndarray:
        """(rows,) the number of the stretch that each row lies in. Few short members are a stretch each."""
        is_short = self.num_members > 1 and len(self) < NUM_FOLDS * _SHORTEST_FOLD
        return self.stretches(min(self.num_members, NUM_FOLDS) if is_short else NUM_FOLDS)

    def stretches(self, count: int) -> np.ndarray:
        """Number `count` stretches with equally many rows that count, or fewer where rows are too few."""
        position = np.maximum(np.cumsum(self.counts) - 1, 0)
        return position * min(count, position[-1] + 1) // (position[-1] + 1)

    def pieces(self, num_sites: int, copies: int = 1) -> list[slice]:
        """Runs of sites for tasks that hold so many `copies` of their rows."""
        step = max(_PIECE_VALUES // (len(self) * copies), 1)
        return [slice(start, min(start + step, num_sites)) for start in range(0, num_sites, step)]
