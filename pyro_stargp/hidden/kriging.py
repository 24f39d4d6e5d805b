"""A sparse Gaussian given linear observations."""

import numpy as np
from scipy import sparse

from .covariance import Covariance
from .gaussian import SparseGaussian


class Kriging:
    """Solves for the free values of a sparse Gaussian, given the held ones and noisy sums of the free ones.

    With B the whitening matrix and H the operator, `solve` finds the x that has the held values and minimises

        |B x − innovations|² + |(H x − targets) / sd|²

    With the prior's offset and the observations that is the posterior mean; with their noises added to both, a draw.
    The system is solved among the observations, and a held value's own regression counts as one of them.

    Args:
        prior: The Gaussian.
        held: The flat positions of the values that are known exactly.
        operator: H, of shape (k, values), with entries in the columns of free values only and in every row.
        sd: (k,), which may be 0.
    """

    def __init__(self, prior: SparseGaussian, held: np.ndarray, operator: sparse.csr_array, sd: np.ndarray) -> None:
        self.prior, self.held, self.operator, self.sd = prior, held, operator, sd
        size = len(prior.offset)
        self.is_free = np.zeros(size, dtype=bool)
        self.is_free[prior.order] = True
        self.is_free[held] = False
        self._free = prior.order[self.is_free[prior.order]]

        # A held value whose inputs are all held says nothing. With random weights, no sum vanishes by symmetry.
        reads_free = prior.whiten @ (self.is_free * np.random.default_rng(0).uniform(1, 2, size)) != 0
        telling = held[reads_free[held]]
        rows = sparse.vstack([operator, -selection(telling, size)], format="csr")
        position = np.zeros(size, dtype=np.int64)
        position[prior.order] = np.arange(len(prior.order))
        latest = np.maximum.reduceat(position[rows.indices], rows.indptr[:-1]) if rows.nnz else position[:0]
        order = np.argsort(latest, kind="stable")
        self._rows = rows[order]
        self.ranks = np.argsort(order)[: len(sd)]
        self.covariance = Covariance(self._observe, self._pull, size, np.append(sd, np.ones(len(telling)))[order])

    def solve(self, innovations: np.ndarray, held: np.ndarray | float, targets: np.ndarray | float) -> np.ndarray:
        """The minimiser, for tables with a row for each value, each held value and each observation."""
        known = np.zeros(innovations.shape)
        known[self.held] = held
        table = self.prior.solve(innovations - self.prior.whiten @ known if known.any() else innovations, self._free)
        misfit = -(self._rows @ table)
        misfit[self.ranks] += targets
        table += self.prior.solve(self._pull(self.covariance.solve(misfit)), self._free)
        np.copyto(table, known, where=~self.is_free[:, None])
        return table

    def spread(self, table: np.ndarray) -> np.ndarray:
        """The posterior covariance times a table."""
        return self.solve(self._back(table * self.is_free[:, None]), 0.0, 0.0)

    def energy(self, deviations: np.ndarray) -> np.ndarray:
        """Half the squared length, under the posterior precision, of deviations that keep all that is exact."""
        noisy = self.sd > 0
        misfit = (self.operator @ deviations)[noisy] / self.sd[noisy, None]
        return (np.square(self.prior.whiten @ deviations).sum(axis=0) + np.square(misfit).sum(axis=0)) / 2

    def _observe(self, innovations: np.ndarray) -> np.ndarray:
        return self._rows @ self.prior.solve(innovations * self.is_free[:, None], self._free)

    def _pull(self, multipliers: np.ndarray) -> np.ndarray:
        return self._back(self._rows.T @ multipliers)

    def _back(self, table: np.ndarray) -> np.ndarray:
        table = self.prior.solve(table, self._free, transpose=True)
        table[self.held] = 0.0
        return table


def selection(positions: np.ndarray, size: int) -> sparse.csr_array:
    """The operator that picks the values at these flat positions."""
    count = len(positions)
    return sparse.csr_array((np.ones(count), positions, np.arange(count + 1)), shape=(count, size))
