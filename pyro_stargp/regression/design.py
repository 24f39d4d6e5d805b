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


class Design:
    """The table rows of P regressions. It remembers its plans, so reuse the object.

    Args:
        targets: (P,) the row that each regression explains.
        inputs: (P, m) the rows that it reads; −1 is an absent input, which counts as 0. For drawing, an input that is
            also a target must be the target of an earlier regression.
    """

    def __init__(self, targets: ArrayLike, inputs: ArrayLike) -> None:
        self.targets = as_indices("targets", targets, 1)
        self.inputs = as_indices("inputs", inputs, 2, np.int32)
        if len(self.inputs) != len(self.targets):
            raise ValueError(f"inputs needs one row per target: got {len(self.inputs)} for {len(self.targets)}.")
        if self.targets.min(initial=0) < 0 or self.inputs.min(initial=0) < -1:
            raise ValueError("targets and inputs must be row numbers, 0 or more; only an absent input is -1.")
        self._plans: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.targets)

    def __reduce__(self) -> tuple:
        return Design, (self.targets, self.inputs)

    @property
    def num_inputs(self) -> int:
        return self.inputs.shape[1]

    def take(self, index: Any) -> "Design":
        """Return the design of the regressions at `index`."""
        index = index if isinstance(index, slice) else np.asarray(index)
        return Design(self.targets[index], self.inputs[index])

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
        depths = np.zeros(len(self), np.int64)
        if len(self):
            writer = np.full(self.span[1] + 1, -1)
            writer[self.targets] = np.arange(len(self))
            culprit = _fill_depths(self.targets, self.inputs, writer, depths)
            if culprit >= 0:
                raise ValueError(
                    f"Regression {culprit} shares its target or reads a later one; list each target once, "
                    "before the regressions that read it."
                )
        return depths

    @cached_property
    def levels(self) -> list[np.ndarray]:
        """The regressions by depth. Those of one level can be drawn together."""
        return np.split(np.argsort(self.depths, kind="stable"), np.cumsum(np.bincount(self.depths)))[:-1]


@kernel
def _fill_depths(targets: np.ndarray, inputs: np.ndarray, writer: np.ndarray, depths: np.ndarray) -> int:
    """Fill `depths`, and return the first regression that is out of order, or −1."""
    for p in range(len(targets)):
        if writer[targets[p]] != p:
            return p
        for k in range(inputs.shape[1]):
            parent = writer[inputs[p, k]] if inputs[p, k] >= 0 else -1
            if parent >= p:
                return p
            if parent >= 0 and depths[parent] >= depths[p]:
                depths[p] = depths[parent] + 1
    return -1


class Rows:
    """The n training rows: in row r, point i has the value table[i + shifts[r], columns[r]]."""

    def __init__(self, shifts: ArrayLike, columns: ArrayLike) -> None:
        self.shifts = as_indices("shifts", shifts, 1)
        self.columns = as_indices("columns", columns, 1)
        if len(self.shifts) != len(self.columns):
            raise ValueError(f"Rows needs one shift per column: got {len(self.shifts)} for {len(self.columns)}.")

    def __len__(self) -> int:
        return len(self.shifts)

    def __reduce__(self) -> tuple:
        return Rows, (self.shifts, self.columns)
