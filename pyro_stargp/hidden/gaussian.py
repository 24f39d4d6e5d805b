"""The sparse Gaussian autoregression under which gaps, stations and totals are all solved for."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._jit import kernel
from ..autoregression.linear import LinearMap


@dataclass(frozen=True)
class SparseGaussian:
    """The Gaussian density under which `whiten @ x − offset` is standard normal. Tables are (values, columns).

    Attributes:
        whiten: Square and triangular in `order`. An empty row is a value that is not modelled.
        offset: One entry per row.
        order: The modelled values, each after its inputs.
    """

    whiten: sparse.csc_array
    offset: np.ndarray
    order: np.ndarray

    @classmethod
    def from_weights(
        cls, targets: np.ndarray, inputs: np.ndarray, weights: np.ndarray, sd: np.ndarray, mean: np.ndarray
    ) -> "SparseGaussian":
        """Build (x − mean)[targets] = Σ weights (x − mean)[inputs] + sd N(0, 1); an input of −1 is absent."""
        whiten = _whitening_matrix(targets, inputs, weights, sd, len(mean))
        return cls(whiten, whiten @ mean, targets)

    @classmethod
    def from_linear_map(cls, linear: LinearMap) -> "SparseGaussian":
        """The distribution of a linearised map's standardised values."""
        offset = np.zeros(linear.loc.size)
        offset[linear.targets] = linear.offset / linear.sd
        whiten = _whitening_matrix(linear.targets, linear.inputs, linear.weights, linear.sd, len(offset))
        return cls(whiten, offset, linear.targets)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """One over each value's standard deviation given the earlier ones."""
        return self.whiten.diagonal()

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return self.whiten @ values - self.offset[:, None]

    def log_prob(self, values: np.ndarray) -> np.ndarray:
        """Return the log density of each column."""
        constant = np.log(self.diagonal[self.order] / math.sqrt(2 * math.pi)).sum()
        return constant - 0.5 * np.square(self.residuals(values)).sum(0)

    def solve(self, table: np.ndarray, points: np.ndarray | None = None, *, transpose: bool = False) -> np.ndarray:
        """Return whiten⁻¹ table, or whiten⁻ᵀ table.

        With `points`, a part of `order`, only those are solved for and the others stay 0. The others' rows then
        return what is left of their equations, and under `transpose` take part in the adjoint of that.
        """
        table = np.array(table, dtype=np.float64, order="C")
        points = (self.order if points is None else points).astype(np.int64, copy=False)
        substitute = _substitute_backward if transpose else _substitute_forward
        substitute(points, *self.columns, self.diagonal, table, np.empty(table.shape[1]))
        return table

    @property
    def columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each column of `whiten` starts, and the rows and values of its entries, as the kernels take them."""
        whiten = self.whiten
        return whiten.indptr.astype(np.int64, copy=False), whiten.indices.astype(np.int32, copy=False), whiten.data


def _whitening_matrix(
    targets: np.ndarray, inputs: np.ndarray, weights: np.ndarray, sd: np.ndarray, size: int
) -> sparse.csc_array:
    """Built by rows of one length, in which an absent input is a zero: lists of coordinates would take gigabytes."""
    count, width = len(targets), inputs.shape[1] + 1
    index: type[np.signedinteger] = np.int32 if count * width < 2**31 else np.int64
    columns, entries = np.empty((count, width), index), np.empty((count, width))
    columns[:, 0], columns[:, 1:] = targets, inputs
    entries[:, 0], entries[:, 1:] = -1.0, weights
    entries /= -sd[:, None]
    absent = columns < 0
    columns[absent], entries[absent] = 0, 0.0
    starts = np.arange(count + 1, dtype=index) * width
    by_position = sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=(count, size)).tocsc()
    del columns, entries
    by_position.eliminate_zeros()
    rows = targets.astype(index)[by_position.indices]
    whiten = sparse.csc_array((by_position.data, rows, by_position.indptr), shape=(size, size))
    whiten.sum_duplicates()
    return whiten


@kernel(fastmath={"contract", "reassoc"})
def _substitute_forward(
    points: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    entries: np.ndarray,
    diagonal: np.ndarray,
    table: np.ndarray,
    value: np.ndarray,
) -> None:
    width = table.shape[1]
    for i in points:
        for b in range(width):
            value[b] = table[i, b] / diagonal[i]
        for k in range(starts[i], starts[i + 1]):
            row, entry = rows[k], entries[k]
            for b in range(width):
                table[row, b] -= entry * value[b]
        for b in range(width):
            table[i, b] = value[b]


@kernel(fastmath={"contract", "reassoc"})
def _substitute_backward(
    points: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    entries: np.ndarray,
    diagonal: np.ndarray,
    table: np.ndarray,
    value: np.ndarray,
) -> None:
    width = table.shape[1]
    for i in points[::-1]:
        for b in range(width):
            value[b], table[i, b] = table[i, b], 0.0
        for k in range(starts[i], starts[i + 1]):
            row, entry = rows[k], entries[k]
            for b in range(width):
                value[b] -= entry * table[row, b]
        for b in range(width):
            table[i, b] = value[b] / diagonal[i]
