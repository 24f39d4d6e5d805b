"""Observations of a field: an operator, values and noise. Cells, stations, means and totals are all of this form."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..autoregression import checks
from ..margins.limits import NOISE
from .field import LatentField, as_table
from .kriging import selection


@dataclass(frozen=True)
class Observations:
    """values ~ Normal(operator · flattened field, noise), with k rows; a noise of 0 makes a row exact."""

    operator: sparse.csr_array
    values: np.ndarray
    noise: np.ndarray

    @classmethod
    def read(cls, shape: tuple[int, ...], observations: Any, operator: Any, noise: Any) -> "Observations":
        """Check what a user passed, and leave out the rows whose value is NaN. With no operator, a row is a cell."""
        values, noise = checks.as_values(observations, "observations"), checks.as_values(noise, "noise")
        matrix = None if operator is None else _as_matrix(operator, shape)
        if matrix is None and values.shape != shape:
            raise ValueError(
                f"observations has shape {tuple(values.shape)}; pass one field {shape}, with NaN where unseen."
            )
        if matrix is not None and values.shape != matrix.shape[:1]:
            raise ValueError(
                f"observations has shape {tuple(values.shape)}; pass ({matrix.shape[0]},), one for each operator row."
            )
        checks.check_finite(values.nan_to_num(0.0, math.inf, -math.inf), "observations", "mark what is unseen with NaN")
        try:
            noise = noise.expand(values.shape)
        except RuntimeError:
            raise ValueError(
                f"noise has shape {tuple(noise.shape)}; pass a number, or broadcast it to {tuple(values.shape)}."
            ) from None
        data, sd = (tensor.detach().cpu().double().flatten().numpy() for tensor in (values, noise))
        seen = np.flatnonzero(~np.isnan(data))
        if not ((sd[seen] >= 0) & np.isfinite(sd[seen])).all():
            raise ValueError("noise is negative or not finite; pass each observation's standard deviation, 0 if exact.")
        rows = selection(seen, len(data)) if matrix is None else matrix[seen]
        if (empty := seen[np.diff(rows.indptr) == 0]).size:
            raise ValueError(f"Row {empty[0]} of operator is all zeros; give it weights, or make its value NaN.")
        return cls(rows, data[seen], sd[seen])

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: np.ndarray) -> "Observations":
        """The rows where a mask is true."""
        return Observations(self.operator[np.flatnonzero(rows)], self.values[rows], self.noise[rows])

    def given(self, known: np.ndarray) -> "Observations":
        """The same about the other values, where a flat field is not NaN. Rows about no other are left out."""
        operator = self.operator.copy()
        operator.data[~np.isnan(known[operator.indices])] = 0.0
        operator.eliminate_zeros()
        rest = Observations(operator, self.values - self.operator @ np.nan_to_num(known), self.noise)
        return rest.take(np.diff(operator.indptr) > 0)

    def of_modelled(self, field: LatentField) -> "Observations":
        """The same about modelled values only: a copy stands for its source, and a constant is known."""
        operator, sources = self.operator, field.triangular.sources
        if sources is not None:
            starts = np.arange(0, field.size, len(sources))[:, None]
            operator = operator @ selection((starts + sources).ravel(), field.size)
        constants = _data_at(field, 0.0)
        constants[field.triangular.modelled.ravel()] = np.nan
        return Observations(operator, self.values, self.noise).given(constants)

    def split(self, field: LatentField) -> tuple[np.ndarray, "Observations"]:
        """Return the values that the observations fix, as a flat field with NaN elsewhere, and what they say of others.

        An exact row fixes its one cell. A row that shows an atom, such as a total of 0 mm, fixes all its cells there.
        """
        known, rest = np.full(field.size, np.nan), self
        atoms = [(side, field.atoms(side)) for side in (-1, 1)]
        # A gauge that reads below zero, by its error, shows a dry day. For a sum, only the atom itself does.
        forgiving = np.diff(self.operator.indptr) == 1
        while len(rest):
            operator, before = rest.operator, np.isnan(known).sum()
            first, counts = operator.indptr[:-1], np.diff(operator.indptr)
            exact = (counts == 1) & (rest.noise == 0)
            cells, values = operator.indices[first[exact]], rest.values[exact] / operator.data[first[exact]]
            known[cells] = np.bincount(cells, values)[cells] / np.bincount(cells)[cells]
            for side, bounds in atoms:
                excess = side * (rest.values - operator @ bounds)
                slack = NOISE * (operator @ field.scales)
                shown = (excess >= -slack) & ((excess <= slack) | forgiving) & ~exact
                shown &= np.minimum.reduceat(operator.data, first) > 0
                cells = operator.indices[np.repeat(shown, counts)]
                known[cells] = np.where(np.isnan(known[cells]), bounds[cells], known[cells])
            if np.isnan(known).sum() == before:
                break
            rest, forgiving = self.given(known), False
        return known, rest


def _data_at(field: LatentField, u: float) -> np.ndarray:
    return as_table(field.limits.clamp(field.unclamped(field.fields(np.full((field.size, 1), u)))))[:, 0]


def _as_matrix(operator: Any, shape: tuple[int, ...]) -> sparse.csr_array:
    """A dense or sparse array or tensor, of shape (k, values) or (k, *shape), as a new SciPy matrix."""
    if isinstance(operator, Tensor) and operator.layout != torch.strided:
        entries = operator.detach().cpu().to_sparse_coo().coalesce()
        operator = sparse.coo_array((entries.values().numpy(), tuple(entries.indices().numpy())), shape=entries.shape)
    elif not sparse.issparse(operator):
        operator = checks.as_values(operator, "operator").detach().cpu().double().numpy()
    size = math.prod(shape)
    if operator.shape[1:] not in ((size,), shape):
        raise ValueError(
            f"operator has shape {operator.shape}; pass (k, {size}), with a column for each value of the flat field."
        )
    matrix = sparse.csr_array(operator.reshape((operator.shape[0], size)), dtype=np.float64, copy=True)
    if not np.isfinite(matrix.data).all():
        raise ValueError("operator holds NaN or infinity; pass finite weights, with 0 for a value that is not seen.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
