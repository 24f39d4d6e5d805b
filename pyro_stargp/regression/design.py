"""Which entries of a table each regression reads and writes.

A table is a float64 tensor (points, columns): one row per value of the field, one column per member.
"""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._jit import kernel

T = TypeVar("T")


def as_indices(name: str, values: ArrayLike, ndim: int, dtype: type = np.int64) -> np.ndarray:
    """Return `values` as a contiguous, read-only integer array of `ndim` dimensions."""
    array = np.asarray(values)
    if array.ndim != ndim or (array.size and array.dtype.kind not in "iu"):
        raise ValueError(f"{name} must be a {ndim}-D array of integers, not {array.dtype} of shape {array.shape}.")
    if not np.can_cast(array.dtype, dtype) and array.size and np.abs(array).max() > np.iinfo(dtype).max:
        raise ValueError(f"{name} must fit in {np.dtype(dtype)}; split the field into smaller parts.")
    # Always read-only, because Numba would compile once more for arrays that are not.
    array = np.ascontiguousarray(array, dtype=dtype).view()
    array.flags.writeable = False
    return array


def _as_remoteness(values: ArrayLike | None, size: int, num_inputs: int) -> np.ndarray:
    """Return a read-only float64 array with one row for all the regressions, or one for each."""
    array = np.array(np.arange(1, num_inputs + 1) if values is None else values, dtype=np.float64, order="C", ndmin=2)
    if array.shape not in ((1, num_inputs), (size, num_inputs)) or not np.isfinite(array).all():
        raise ValueError(f"remoteness must be finite numbers of shape ({num_inputs},) or ({size}, {num_inputs}).")
    array.flags.writeable = False
    return array


class Design:
    """The table rows of P regressions. It remembers its plans, so reuse the object.

    Args:
        targets: (P,) the row that each regression explains.
        inputs: (P, m) the rows that it reads; −1 is an absent input, which counts as 0. For drawing, an input that is
            also a target must be the target of an earlier regression.
        remoteness: (m,) or (P, m), which sets how relevant each input is: the kernel sees it multiplied by
            exp(−decay · remoteness). By default it is the input's rank, 1 to m.
    """

    def __init__(self, targets: ArrayLike, inputs: ArrayLike, remoteness: ArrayLike | None = None) -> None:
        self.targets = as_indices("targets", targets, 1)
        self.inputs = as_indices("inputs", inputs, 2, np.int32)
        if len(self.inputs) != len(self.targets):
            raise ValueError(f"inputs needs one row per target: got {len(self.inputs)} for {len(self.targets)}.")
        if self.targets.min(initial=0) < 0 or self.inputs.min(initial=0) < -1:
            raise ValueError("targets and inputs must be row numbers, 0 or more; only an absent input is -1.")
        self.remoteness = _as_remoteness(remoteness, *self.inputs.shape)
        self._plans: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.targets)

    def __reduce__(self) -> tuple:
        return Design, (self.targets, self.inputs, self.remoteness)

    @property
    def num_inputs(self) -> int:
        return self.inputs.shape[1]

    def take(self, index: Any) -> "Design":
        """Return the design of the regressions at `index`."""
        index = index if isinstance(index, slice) else np.asarray(index)
        remoteness = self.remoteness if len(self.remoteness) == 1 else self.remoteness[index]
        return Design(self.targets[index], self.inputs[index], remoteness)

    def renumber(self, new_rows: Callable[[np.ndarray], np.ndarray]) -> "Design":
        """Return the same regressions on another table. `new_rows` maps arrays of rows; absent inputs stay absent."""
        present = self.inputs >= 0
        inputs = new_rows(np.where(present, self.inputs, self.targets[:, None]))
        return Design(new_rows(self.targets), np.where(present, inputs, -1), self.remoteness)

    def compact(self) -> tuple["Design", np.ndarray]:
        """Return the same regressions on a table of only the rows in use, and those rows in ascending order."""
        rows = np.unique(np.concatenate([self.targets, self.inputs[self.inputs >= 0]]))
        number = np.empty(rows.max(initial=0) + 1, dtype=np.int32)
        number[rows] = np.arange(len(rows))
        return self.renumber(number.take), rows

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return what `compute` gave the first time that `key` was asked for."""
        if key not in self._plans:
            self._plans[key] = compute()
        return self._plans[key]

    @cached_property
    def span(self) -> tuple[int, int]:
        """The lowest and the highest row in use."""
        # Read as unsigned, an absent input is the largest number, so the minimum passes over it.
        lowest_input = self.inputs.view(np.uint32).min(initial=np.iinfo(np.uint32).max)
        return int(min(self.targets.min(), lowest_input)), int(max(self.targets.max(), self.inputs.max(initial=0)))

    @cached_property
    def depths(self) -> np.ndarray:
        """(P,) the length of the longest chain of regressions that must be drawn before each one."""
        return self._trace(np.zeros(1, np.int64))[1]

    @cached_property
    def levels(self) -> list[np.ndarray]:
        """The regressions by depth. Those of one level can be drawn together."""
        return np.split(np.argsort(self.depths, kind="stable"), np.cumsum(np.bincount(self.depths)))[:-1]

    def dependencies(self, shifts: np.ndarray) -> tuple[int, np.ndarray]:
        """Check that the design can be drawn at these shifts, in turn, and find who reads whom.

        Returns:
            The length of the *head*, the shortest prefix that holds every regression read by an earlier one (at a later
            shift); and the depths, which count the earlier regressions read at any shift.
        """
        if len(shifts) < 2:
            return 0, self.depths
        shifts = shifts - shifts.min()
        latest = self._plans.get("dependencies")
        if latest is None or not np.array_equal(latest[0], shifts):
            latest = self._plans["dependencies"] = shifts, self._trace(shifts)
        return latest[1]

    def _trace(self, shifts: np.ndarray) -> tuple[int, np.ndarray]:
        depths = np.zeros(len(self), np.int64)
        if not len(self):
            return 0, depths
        writers = np.full((self.span[1] + shifts.max() + 1, 2), -1, np.int32)
        head, culprit = _trace(self.targets, self.inputs, shifts, writers, depths)
        if culprit >= 0:
            raise ValueError(
                f"Regression {culprit} draws a row twice, or reads one that is drawn later; list each target once, "
                "before the regressions that read it, and give shifts that move on to new rows."
            )
        return head, depths


@kernel
def _trace(
    targets: np.ndarray, inputs: np.ndarray, shifts: np.ndarray, writers: np.ndarray, depths: np.ndarray
) -> tuple[int, int]:
    """Fill `writers` with each row's (shift number, regression), and `depths`. Return the head and a culprit or −1."""
    for f in range(len(shifts)):
        for p in range(len(targets)):
            row = targets[p] + shifts[f]
            if writers[row, 0] >= 0:
                return 0, p
            writers[row, 0], writers[row, 1] = f, p
    head = 0
    for p in range(len(targets)):
        for k in range(inputs.shape[1]):
            for f in range(len(shifts) if inputs[p, k] >= 0 else 0):
                when, parent = writers[inputs[p, k] + shifts[f], 0], writers[inputs[p, k] + shifts[f], 1]
                if when > f or (when == f and parent >= p):
                    return 0, p
                if parent > p and parent >= head:
                    head = parent + 1
                if 0 <= parent < p and depths[parent] >= depths[p]:
                    depths[p] = depths[parent] + 1
    return head, -1


class Rows:
    """The n training rows of regressions shared across time: in row r, point i has table[i + shifts[r], columns[r]].

    The engines never see it: they are handed a table with one column for each of these rows.
    """

    def __init__(self, shifts: ArrayLike, columns: ArrayLike) -> None:
        self.shifts = as_indices("shifts", shifts, 1)
        self.columns = as_indices("columns", columns, 1)
        if len(self.shifts) != len(self.columns):
            raise ValueError(f"Rows needs one shift per column: got {len(self.shifts)} for {len(self.columns)}.")

    def __len__(self) -> int:
        return len(self.shifts)

    def __reduce__(self) -> tuple:
        return Rows, (self.shifts, self.columns)
