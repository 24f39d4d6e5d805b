"""The gaps in the last time steps of a past. They decide a forecast, so they are drawn under the map itself."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from .field import LatentField, as_table
from .gaps import Precision, depth_terms
from .gaussian import SparseGaussian

# The regressions read little beyond the last two steps.
_RECENT_STEPS = 2
# A random walk over n values is at its best with steps of 2.4 / √n standard deviations. It then forgets the start of a
# lone gap in about four rounds.
_STRIDE, _ROUNDS = 2.4, 16


def refine_recent(
    field: LatentField, model: SparseGaussian, table: np.ndarray, missing: np.ndarray, rng: np.random.Generator
) -> tuple[LatentField, Tensor, Tensor]:
    """Take completions under the Gaussian `model` toward the map's own posterior, by random-walk Metropolis.

    Gaps that share a regression form a cluster, which accepts or rejects by the terms of its own regressions. Small
    clusters reach the posterior; one of hundreds of gaps stays near its Gaussian draw.

    Returns:
        The map of the last steps given each completion's earlier ones, and the latent values of the earlier and of
        the last steps.
    """
    start = max(field.shape[0] - _RECENT_STEPS, 0)
    first = start * (field.size // field.shape[0])
    earlier, latent = field.triangular.unstandardize(field.fields(table)).tensor_split([start], dim=1)
    recent = replace(field, triangular=field.triangular.given(earlier))
    gaps = missing[missing >= first] - first
    if not len(gaps):
        return recent, earlier, latent

    columns, diagonal = model.whiten[first:, first + gaps], model.diagonal[first + gaps]
    precision, limits = Precision(columns), field.atom_levels()[:, first + gaps]
    clusters, members = _clusters(columns)

    def log_density(u: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        terms = as_table(recent.triangular.log_terms(recent.fields(u)))
        terms[gaps] += depth_terms(u[gaps], residuals, diagonal, limits)
        return members @ terms

    u, residuals = table[first:].copy(), model.residuals(table)[first + gaps]
    current, stride = log_density(u, residuals), _STRIDE / np.sqrt(np.bincount(clusters))[clusters, None]
    for _ in range(_ROUNDS):
        walk, coin = rng.spawn(2)  # With these, a column does not depend on how many follow it.
        step = stride * precision.draw(u.shape[1], walk)
        moved, change = u.copy(), columns[gaps] @ step
        moved[gaps] += step
        proposed = log_density(moved, residuals + change)
        accepted = current - proposed < coin.exponential(size=current.shape[::-1]).T
        current = np.where(accepted, proposed, current)
        u[gaps] += accepted[clusters] * step
        residuals += accepted[clusters] * change
    return recent, earlier, recent.triangular.unstandardize(recent.fields(u))


def _clusters(columns: sparse.csc_array) -> tuple[np.ndarray, sparse.csr_array]:
    """Each gap's cluster, and a matrix (clusters, values) with a 1 for each regression that a cluster enters."""
    enters = abs(columns).T
    count, clusters = connected_components(enters @ enters.T, directed=False)
    own = sparse.csr_array((np.ones(len(clusters)), (clusters, np.arange(len(clusters)))), (count, len(clusters)))
    return clusters, (own @ enters).sign()
