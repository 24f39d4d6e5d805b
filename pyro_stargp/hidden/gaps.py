"""The gaps in a stretch of one field, under a map that gives each value's own term of the density."""

import numpy as np
import torch
from scipy import sparse, special
from scipy.sparse.linalg import splu

from ..margins.limits import MISSING, OBSERVED
from .field import LatentField, Reading, as_table

_LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)


class Precision:
    """The factored precision of some values of a sparse Gaussian given the rest, from their columns of `whiten`."""

    def __init__(self, columns: sparse.csc_array) -> None:
        matrix = sparse.csc_array(columns.T @ columns)
        # Without pivoting, the LU factors of a symmetric matrix are L and D Lᵀ.
        self._factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        rows, compact = np.unique(columns.indices, return_inverse=True)
        self._pull = sparse.csr_array((columns.data, compact, columns.indptr), shape=(columns.shape[1], len(rows)))

    def solve(self, table: np.ndarray) -> np.ndarray:
        """The covariance times a table."""
        return self._factors.solve(table)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A table of deviations from the mean. A column does not depend on how many follow it."""
        return self.solve(self._pull @ rng.standard_normal((count, self._pull.shape[1])).T)

    def log_det(self) -> float:
        return np.log(self._factors.U.diagonal()).sum()


class Gaps:
    """The exact posterior q of the missing values under the map's Gaussian approximation g.

    Nothing in such a map depends on how far past an atom a value lies, so g sees an observed one at its mean depth.

    Args:
        field: The map of the stretch, given what came before it.
        reading: One field.
    """

    def __init__(self, field: LatentField, reading: Reading) -> None:
        self.field, self.model = field, field.gaussian()
        self._limits, self._kinds = field.standardized(reading, np.arange(1))
        self.missing = np.flatnonzero(self._kinds == MISSING)
        self._seen = np.where(self._kinds == MISSING, 0.0, self._limits)
        at_atom = np.abs(self._kinds) == 1
        side = self._kinds[at_atom]
        self._seen[at_atom] = side * np.sqrt(2 / np.pi) / special.erfcx(side * self._limits[at_atom] / np.sqrt(2))

        self._columns = self.model.whiten[:, self.missing]
        self._precision = Precision(self._columns)
        self._mean = self._seen.copy()
        self._mean[self.missing] = -self._precision.solve(self._columns.T @ self.model.residuals(self._seen))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A table of completions. A column does not depend on how many follow it."""
        table = np.tile(self._mean, count)
        table[self.missing] += self._precision.draw(count, rng)
        return table

    def with_depths(self, table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Completions in which each observed atom is drawn from the standard normal past its limit."""
        at_atom, table = np.abs(self._kinds[:, 0]) == 1, table.copy()
        side = self._kinds[at_atom]
        log_tail = special.log_ndtr(-side * self._limits[at_atom]) - rng.exponential(size=table[at_atom].shape)
        table[at_atom] = -side * special.ndtri_exp(log_tail)
        return table

    def log_prob(self, table: np.ndarray) -> float:
        """Estimate the log likelihood of the observed latent values from completions drawn here.

            log p(observed) = log g(observed) + log E_q Π_i p_i / g_i

        Over thousands of gaps, one mean of that product would rest on its largest draw and come out far too low. So
        each factor goes to the gap that moves it most, and each gap's product has a mean of its own. That is exact
        for gaps that lie apart, and where nothing at all is observed; in between it treats them as independent.
        """
        field, model = self.field, self.model
        gaussian = model.log_prob(self._mean)[0] + len(self.missing) * _LOG_ROOT_TAU - self._precision.log_det() / 2
        stretch = field.triangular.log_stretch(field.fields(self._mean)).expand(1, *field.shape)

        ratios = (as_table(field.triangular.log_terms(field.fields(table))) - self._gaussian_terms(table))[model.order]
        _, groups = np.unique(self._owners(table)[model.order], return_inverse=True)
        sums = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups))))) @ ratios
        correction = torch.from_numpy(sums).logsumexp(dim=1).sub_(np.log(table.shape[1])).sum().item()
        return gaussian + correction - as_table(stretch)[self._kinds == OBSERVED].sum()

    def _gaussian_terms(self, table: np.ndarray) -> np.ndarray:
        """log g_i. A missing value past an atom counts by the chance of that, as it does under the map."""
        residuals, diagonal, missing = self.model.residuals(table), self.model.diagonal[:, None], self.missing
        terms = np.log(diagonal, out=np.zeros_like(diagonal), where=diagonal > 0) - _LOG_ROOT_TAU - residuals**2 / 2
        limits = self.field.atom_levels()[:, missing]
        terms[missing] -= depth_terms(table[missing], residuals[missing], diagonal[missing, 0], limits)
        return terms

    def _owners(self, table: np.ndarray) -> np.ndarray:
        """For each value, the gap that moves its residual most; itself if it is a gap, or if none does."""
        influence = sparse.coo_array(abs(self._columns) @ sparse.diags_array(table[self.missing].std(axis=1)))
        rising, owners = np.argsort(influence.data), np.arange(len(table))
        owners[influence.row[rising]] = self.missing[influence.col[rising]]
        owners[self.missing] = self.missing
        return owners


def depth_terms(u: np.ndarray, residuals: np.ndarray, diagonal: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Under g, the log density of each value past an atom given that it is there; 0 for the others."""
    terms, diagonal = np.zeros_like(u), np.broadcast_to(diagonal[:, None], u.shape)
    for side, limit in zip((-1, 1), limits, strict=True):
        excess = side * (u - limit[:, None])
        past = excess >= 0
        chance = special.log_ndtr(excess[past] * diagonal[past] - side * residuals[past])
        terms[past] = np.log(diagonal[past]) - _LOG_ROOT_TAU - residuals[past] ** 2 / 2 - chance
    return terms
