"""Solving with the covariance of k observations: by its Cholesky factor where k is small, else iteratively."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import linalg, sparse

from .._warn import warn
from .gaussian import SparseGaussian

Product = Callable[[np.ndarray], np.ndarray]

# The size of a table that is worked on at once: 64 MB, of which a solve holds about ten.
TABLE_VALUES = 2**23
# A dense matrix of this order takes 128 MB, and a second to factor.
MOST_DENSE = 4096
# Forming it takes a pass through the field for each observation; past this many values, iterating is cheaper.
_MOST_DENSE_WORK = 2**28
# Relative to the diagonal. It lets exact observations repeat one another, as months and their year do.
_JITTER = 1e-11
# The preconditioner regresses each observation on a few earlier ones, with some ten prior draws for each weight.
_NUM_DRAWS, _NUM_INPUTS, _NUM_CANDIDATES = 192, 16, 4096
# A correlation of fewer standard errors than this turns up by chance among so many candidates.
_CHANCE = 4.0
# Past this many observations the draws would take over 200 MB, and the preconditioner is a diagonal from a few.
_MOST_REGRESSED, _FEW_DRAWS = 2**18, 16
# The root mean square of the residuals, in standard deviations, that is left: far below any ensemble's own noise.
_TOLERANCE, _MOST_ITERATIONS = 3e-4, 2000


def table_width(size: int) -> int:
    """How many fields of this size to work on at once. More than 128 would only fall out of the cache."""
    return int(np.clip(TABLE_VALUES // max(size, 1), 1, 128))


class Covariance:
    """C = G Gᵀ + diag(sd²), where G takes standard normals to the observed quantities and is known by its products.

    Args:
        forward: Multiplies a table (size, B) by G.
        backward: Multiplies a table (k, B) by Gᵀ.
        size: The number of G's columns.
        sd: (k,), the noise. Observations that are close in time should be close in their order.
    """

    def __init__(self, forward: Product, backward: Product, size: int, sd: np.ndarray) -> None:
        self._forward, self._backward, self._size, self._sd = forward, backward, size, sd
        self._root: np.ndarray | None = None
        if len(sd) <= _NUM_DRAWS or (len(sd) <= MOST_DENSE and len(sd) * size <= _MOST_DENSE_WORK):
            matrix = dense_matrix(self._multiply, len(sd), table_width(size))
            matrix[np.diag_indices(len(sd))] *= 1 + _JITTER
            self._root = linalg.cholesky(matrix, lower=True, overwrite_a=True)
        else:
            self._approximation = _regress_on_earlier(self._draws())

    def solve(self, table: np.ndarray) -> np.ndarray:
        """C⁻¹ table."""
        if self._root is not None:
            return linalg.cho_solve((self._root, True), table, check_finite=False) if len(table) else table
        whiten = self._approximation.whiten
        solution, converged = conjugate_gradients(self._multiply, lambda r: whiten.T @ (whiten @ r), table, _TOLERANCE)
        if not converged:
            warn("The linear solver did not converge, so the draws are unreliable; give the observations some noise.")
        return solution

    def gaussian(self) -> SparseGaussian:
        """A sparse Gaussian with mean 0 that is close to N(0, C)."""
        if self._root is None:
            return self._approximation
        whiten = linalg.solve_triangular(self._root, np.eye(len(self._root)), lower=True)
        # Most entries move a residual by under a thousandth of its spread, and would only slow a sampler.
        whiten[np.abs(whiten) * np.linalg.norm(self._root, axis=1) < 1e-3] = 0.0
        return SparseGaussian(sparse.csc_array(whiten), np.zeros(len(whiten)), np.arange(len(whiten)))

    def _multiply(self, table: np.ndarray) -> np.ndarray:
        return self._forward(self._backward(table)) + np.square(self._sd)[:, None] * table

    def _draws(self) -> np.ndarray:
        """Draws of N(0, C), the same on every call."""
        rng, count = np.random.default_rng(0), len(self._sd)
        draws = np.empty((count, _NUM_DRAWS if count <= _MOST_REGRESSED else _FEW_DRAWS), np.float32)
        width = table_width(self._size)
        for start in range(0, draws.shape[1], width):
            part = draws[:, start : start + width]
            signal = self._forward(rng.standard_normal((self._size, part.shape[1]), np.float32))
            part[:] = signal + self._sd[:, None] * rng.standard_normal(part.shape)
        return draws


def dense_matrix(multiply: Product, order: int, width: int) -> np.ndarray:
    """The square matrix behind a product, `width` columns at a time."""
    matrix = np.empty((order, order))
    for start in range(0, order, width):
        matrix[:, start : start + width] = multiply(np.eye(order, min(width, order - start), -start))
    return matrix


def conjugate_gradients(
    multiply: Product, precondition: Product, table: np.ndarray, tolerance: float, steps: int = _MOST_ITERATIONS
) -> tuple[np.ndarray, bool]:
    """Solve for all columns in step, which SciPy cannot. Returns whether the preconditioned residuals became small."""

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->j", a, b)

    def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.divide(a, b, out=np.zeros_like(a), where=(size > enough) & (b > 0))

    solution, residual, enough = np.zeros_like(table), table.copy(), tolerance**2 * len(table)
    direction = precondition(residual)
    size = dot(residual, direction)
    for _ in range(steps):
        if (size <= enough).all():
            break
        image = multiply(direction)
        step = ratio(size, dot(direction, image))
        solution += step * direction
        residual -= step * image
        preconditioned = precondition(residual)
        size, previous = dot(residual, preconditioned), size
        direction = preconditioned + ratio(size, previous) * direction
    return solution, bool((size <= enough).all())


def _regress_on_earlier(draws: np.ndarray) -> SparseGaussian:
    """A Vecchia approximation from draws (k, n) alone: its neighbours are the most correlated earlier observations."""
    count, num_draws = draws.shape
    unit = torch.from_numpy(draws)
    norms = unit.norm(dim=1, keepdim=True)
    unit /= norms
    scale, targets = norms[:, 0].double().numpy() / np.sqrt(num_draws), np.arange(count)
    width = _NUM_INPUTS if num_draws == _NUM_DRAWS else 0
    inputs, weights, share = np.full((count, width), -1), np.zeros((count, width)), np.ones(count)
    for start in range(0, count if width else 0, 512):
        part, first = slice(start, start + 512), max(start - _NUM_CANDIDATES, 0)
        strength, index = (unit[part] @ unit[first : part.stop].T).abs_().tril_(start - first - 1).topk(width)
        kept = strength > _CHANCE / np.sqrt(num_draws)
        design, target = unit[index + first].double() * kept[..., None], unit[part, :, None].double()
        slopes = torch.linalg.solve(design @ design.mT + 1e-8 * torch.eye(width).to(design), design @ target)
        left = (target - design.mT @ slopes).square().sum(dim=(1, 2)) / (1 - kept.sum(dim=1) / num_draws)
        inputs[part], weights[part], share[part] = (index + first).where(kept, -1), slopes[..., 0], left + 1e-8
    weights *= scale[:, None] / scale[inputs]
    return SparseGaussian.from_weights(targets, inputs, weights, scale * np.sqrt(share), np.zeros(count))
