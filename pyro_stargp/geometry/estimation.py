"""Length scales in space and time, from a Matérn-3/2 Gaussian process fitted to random subsets."""

import math
from itertools import product
from typing import Any

import numpy as np
import torch

from .._progress import progress_bar
from .coordinates import as_array, read_coordinates
from .neighbors import check_count
from .scales import Scales
from .subsets import Stored, Subset, compact_blocks, draw_subset

_REPEATS = 5
_BLOCK_SIZE = 80
_PILOT_BLOCKS = 16
# A first guess at the noise variance, relative to the signal's.
_FIRST_NOISE = 0.03
# White noise and fields that are constant along an axis have no finite optimum. So log λs, log λt and the log of
# the noise stay within this reach of the first guess, under a wide normal prior that informative data do not feel.
_REACH = np.array([6.0, 6.0, 10.0])
_PRIOR_SD = 3.0


def estimate_scales(
    space: Any, time: Any, y: Any, *, method: str = "blocks", num_points: int = 5000, seed: int = 0
) -> Scales:
    """Estimate the length scales of a field in space and in time.

    A Gaussian process with covariance σ² (1 + √3 r) exp(−√3 r) plus noise, where r = |(Δs / λs, Δt / λt)|, is
    fitted by maximum likelihood to random points of 5 random replicates. That is done 5 times, and the means of λs
    and λt are returned. Their standard errors tell how much the choice of subsets matters. With a single place or
    a single time that scale has no effect: it is 1, without a standard error.

    Args:
        space: Places, (..., d), as for `build_structure`.
        time: Times, (...), or None for a field in space only.
        y: Replicates, (n, *field), in any units; they are standardised here. Gaps (NaN) and values that never vary
            are passed over.
        method: "blocks" treats compact blocks of up to 80 points as independent, and takes about a second. "exact"
            fits one process to all the points of a subset, as published, and takes minutes and gigabytes.
        num_points: The most points in a subset.
        seed: Seeds the choice of subsets.

    Example:
        >>> x = np.linspace(0, 20, 60)
        >>> y = np.sin(x + np.random.default_rng(0).uniform(0, 7, (10, 1)))
        >>> metres, kilometres = estimate_scales(1000 * x, None, y), estimate_scales(x, None, y)
        >>> round(metres.space / kilometres.space)
        1000
    """
    if method not in ("blocks", "exact"):
        raise ValueError(f'method is {method!r}; choose "blocks" or "exact"')
    check_count(num_points, "num_points", least=2)
    check_count(seed, "seed", least=0)
    coordinates = read_coordinates(space, time).from_origin()
    y = y if isinstance(y, torch.Tensor | np.ndarray | Stored) else as_array(y, "y")
    if tuple(y.shape[1:]) != coordinates.shape or not len(y):
        raise ValueError(
            f"y has shape {tuple(y.shape)} but the coordinates describe a field of shape {coordinates.shape}; "
            "pass (n, *field) with n at least 1"
        )
    rng = np.random.default_rng(seed)
    subsets = [draw_subset(coordinates, y, num_points, rng) for _ in range(_REPEATS)]

    # For each coordinate, the scale that divides it: 0 for space and 1 for time.
    kinds = np.array([0] * coordinates.space.shape[-1] + [1] * (time is not None))
    with torch.device("cpu"), torch.inference_mode(False):
        estimates = np.exp(_fit_repeats(subsets, kinds, _BLOCK_SIZE if method == "blocks" else num_points))
    means, errors = estimates.mean(axis=0), estimates.std(axis=0, ddof=1) / math.sqrt(_REPEATS)
    has_places = coordinates.space.size > coordinates.space.shape[-1]
    has_times = coordinates.time is not None and coordinates.time.size > 1
    return Scales(
        means[0],
        None if time is None else means[1],
        errors[0] if has_places else None,
        errors[1] if has_times else None,
    )


class _Likelihood:
    """Minus the log likelihood per value of independent blocks, with σ² profiled out.

    Its parameters are the logarithms of λs, λt and the relative noise variance. With C the correlation matrix plus
    noise, and M values in all, it is (replicates · Σ log|C| / M + log(Σ yᵀC⁻¹y / M)) / 2.
    """

    def __init__(self, subset: Subset, kinds: np.ndarray, blocks: np.ndarray) -> None:
        # Loaded here because it is slow to import, and only this step needs it.
        from gpytorch.kernels import MaternKernel

        points = subset.points[blocks]
        self.points = torch.from_numpy(points - points.mean(axis=1, keepdims=True))
        self.values = torch.from_numpy(subset.values[blocks])
        self.kinds = torch.from_numpy(kinds)
        self.kernel = MaternKernel(nu=1.5).double().requires_grad_(False)
        self.kernel.lengthscale = 1.0

    def __call__(self, parameters: np.ndarray, *, gradient: bool = True) -> tuple[float, np.ndarray]:
        logs = torch.tensor(parameters, requires_grad=gradient)
        with torch.enable_grad():
            scaled = self.points / logs[self.kinds].exp()
            # The kernel's squared distances are off by about ε|x|², which must not make the matrix indefinite.
            noise = torch.diag_embed(logs[2].exp() + 1e-13 * scaled.square().sum(dim=-1))
            # Calling `forward` and factoring here keeps GPyTorch's global choice of solvers out of the result.
            covariance = self.kernel.forward(scaled, scaled) + noise
        factor = torch.linalg.cholesky(covariance.detach())
        count, replicates = self.values.numel(), self.values.shape[-1]
        weights = torch.cholesky_solve(self.values, factor)
        squares = (weights * self.values).sum()
        loss = replicates * factor.diagonal(dim1=1, dim2=2).log().sum() / count + (squares / count).log() / 2
        if not gradient:
            return float(loss), np.zeros(3)
        # ∂loss/∂C in closed form costs a fraction of differentiating through the factorisation.
        slope = torch.cholesky_inverse(factor).mT
        slope.baddbmm_(weights, weights.mT, beta=replicates / count / 2, alpha=-0.5 / float(squares))
        with torch.enable_grad():
            return float(loss), torch.autograd.grad(covariance.flatten() @ slope.flatten(), logs)[0].numpy()


def _fit_repeats(subsets: list[Subset], kinds: np.ndarray, block_size: int) -> np.ndarray:
    """Return (log λs, log λt) for each subset. Each fit starts from the optimum and curvature of the one before."""
    from scipy.optimize import minimize

    guess = _first_guess(subsets[0], kinds)

    def bounded(free: np.ndarray) -> np.ndarray:
        return guess + _REACH * np.tanh(free / _REACH)

    def penalised(free: np.ndarray, likelihood: _Likelihood) -> tuple[float, np.ndarray]:
        loss, gradient = likelihood(bounded(free))
        pull = free / (_PRIOR_SD**2 * likelihood.values.numel())
        return loss + pull @ free / 2, gradient * (1 - np.tanh(free / _REACH) ** 2) + pull

    # The first stage is a pilot, which learns the ratio of the scales that makes blocks compact.
    stages = [(subsets[-1], _BLOCK_SIZE, _PILOT_BLOCKS)] + [(subset, block_size, None) for subset in subsets]
    free, inverse_hessian, estimates = np.zeros(3), np.eye(3), []
    with progress_bar("scales", len(stages)) as bar:
        for subset, size, most in stages:
            likelihood = _Likelihood(subset, kinds, _blocks(subset, kinds, bounded(free), size, most))
            options = {"gtol": 2e-4, "maxiter": 100, "hess_inv0": inverse_hessian}
            result = minimize(penalised, free, args=(likelihood,), jac=True, method="BFGS", options=options)
            free, inverse_hessian = result.x, (result.hess_inv + result.hess_inv.T) / 2
            if np.linalg.eigvalsh(inverse_hessian)[0] < 1e-8:
                inverse_hessian = np.eye(3)
            estimates.append(bounded(free)[:2])
            bar.update()
    return np.array(estimates[1:])


def _blocks(subset: Subset, kinds: np.ndarray, parameters: np.ndarray, size: int, most: int | None) -> np.ndarray:
    """Return blocks that are compact under these scales: all of them, or `most` from across the field."""
    blocks = compact_blocks(subset.points / np.exp(parameters[kinds]), size)
    return blocks if most is None else blocks[np.linspace(0, len(blocks) - 1, min(most, len(blocks)), dtype=int)]


def _first_guess(subset: Subset, kinds: np.ndarray) -> np.ndarray:
    """Return the best parameters on a coarse grid: the likelihood is flat far from them, where descent would stall."""

    def loss(parameters: np.ndarray) -> float:
        blocks = _blocks(subset, kinds, parameters, _BLOCK_SIZE // 2, 2 * _PILOT_BLOCKS)
        return _Likelihood(subset, kinds, blocks)(parameters, gradient=False)[0]

    ladders = [_log_lengths(subset.points[:, kinds == kind]) for kind in (0, 1)]
    return min(np.array(list(product(*ladders, [math.log(_FIRST_NOISE)]))), key=loss)


def _log_lengths(points: np.ndarray) -> np.ndarray:
    """Return log lengths that run from the typical step between distinct points to their extent."""
    from scipy.spatial import KDTree

    if not points.size or not np.ptp(points, axis=0).any():
        return np.zeros(1)
    distinct = np.unique(points, axis=0)
    step = np.median(KDTree(distinct).query(distinct, k=2)[0][:, 1])
    return np.linspace(math.log(step), math.log(np.linalg.norm(np.ptp(distinct, axis=0))), 4)
