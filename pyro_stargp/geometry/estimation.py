"""Length scales in space and time, from a Matérn-3/2 Gaussian process fitted to random subsets."""

import math
from contextlib import nullcontext
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._progress import progress_bar
from .._threads import serial_libraries, threaded_torch
from .coordinates import as_array, read_coordinates
from .neighbors import check_count
from .newton import Quadratic, descend
from .record import record_as_replicates
from .scales import Scales
from .subsets import REPLICATES, Stored, Subset, compact_blocks, draw_subset

# As published.
_REPEATS = 5
# Blocks of this size give the scales of one dense process to a few per cent.
_BLOCK_SIZE = 80
# Enough to learn the rough ratio of the scales, which is all that the pilot is for.
_PILOT_BLOCKS = 16
# A first guess at the noise variance, relative to the signal's.
_FIRST_NOISE = 0.03
# White noise and fields that are constant along an axis have no finite optimum. So log λs, log λt and the log of
# the noise stay within this reach of the first guess, under a wide normal prior that informative data do not feel.
_REACH = np.array([6.0, 6.0, 10.0])
_PRIOR_SD = 3.0
# In nats per value. The last step, taken on trust, then leaves an error of about one per cent in the scales.
_TOLERANCE = 2e-4


@serial_libraries()
def estimate_scales(
    space: Any, time: Any, y: Any, *, method: str = "blocks", num_points: int = 5000, seed: int = 0
) -> Scales:
    """Estimate the length scales of a field in space and in time.

    A Gaussian process with covariance σ² (1 + √3 r) exp(−√3 r) plus noise, where r = |(Δs / λs, Δt / λt)|, is
    fitted by maximum likelihood to random points of 5 random replicates. That is done 5 times, and the means of λs
    and λt are returned. Their standard errors tell how much the choice of subsets matters. With a single place or
    a single time that scale has no effect: it is 1, without a standard error.

    The scales are those of anomalies. Replicates are centred on their mean. One long record at fixed places loses
    each place's mean, smooth trend and cycles, and stretches of it then serve as replicates.

    Args:
        space: Places, (..., d), as for `build_structure`.
        time: Times, (...), or None for a field in space only.
        y: Replicates, (n, *field), in any units; they are standardised here. Gaps (NaN) and values that never vary
            are passed over.
        method: "blocks" treats compact blocks of up to 80 points as independent, and takes less than a second. "exact"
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
    if stretches := record_as_replicates(coordinates, y, num_points, rng):
        coordinates, y = stretches
        # A subset of a record holds `num_points` values, however many stretches share its points.
        num_points = max(num_points // min(len(y), REPLICATES), 2)
    subsets = [draw_subset(coordinates, y, num_points, rng) for _ in range(_REPEATS)]

    # For each coordinate, the scale that divides it: 0 for space and 1 for time.
    kinds = np.array([0] * coordinates.space.shape[-1] + [1] * (time is not None))
    with torch.device("cpu"), torch.no_grad(), threaded_torch() if method == "exact" else nullcontext():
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

    def __init__(self, kernel: Any, subset: Subset, kinds: np.ndarray, blocks: np.ndarray) -> None:
        points = subset.points[blocks]
        self.points = torch.from_numpy(points - points.mean(axis=1, keepdims=True))
        self.values = torch.from_numpy(subset.values[blocks])
        self.kernel, self.kinds = kernel, kinds

    def loss(self, parameters: np.ndarray) -> float:
        return self._solve(parameters)[0]

    def quadratic(self, parameters: np.ndarray) -> Quadratic:
        """The loss, its gradient, and the average information (Gilmour, Thompson and Cullis, 1995).

        For either scale ∂C/∂log λ = 3 (Δ/λ)² exp(−√3 r), which costs a fraction of automatic differentiation.
        """
        loss, correlation, factor, weights = self._solve(parameters)
        space, time, noise = np.exp(parameters)
        slopes = [self._squares[0] * (3 / space**2), self._squares[1] * (3 / time**2)]
        decay = correlation.div_((slopes[0] + slopes[1]).sqrt_().add_(1))
        slopes = [slope.mul_(decay) for slope in slopes]
        inverse = torch.cholesky_inverse(factor).mT.contiguous()
        traces = [inverse.flatten() @ slope.flatten() for slope in slopes]
        traces.append(noise * inverse.diagonal(dim1=1, dim2=2).sum())
        moved = torch.stack([slopes[0] @ weights, slopes[1] @ weights, noise * weights])
        solved = torch.stack([inverse @ columns for columns in moved]).flatten(1)
        squares = weights.flatten() @ self.values.flatten()
        explained = moved.flatten(1) @ weights.flatten() / squares
        gradient = (torch.stack(traces) / self.values[..., 0].numel() - explained) / 2
        information = (moved.flatten(1) @ solved.T / squares - explained.outer(explained)) / 2
        return loss, gradient.numpy(), information.numpy()

    @cached_property
    def _squares(self) -> list[Tensor]:
        """The squared distances within the blocks, in space and in time."""
        parts = (self.points[..., self.kinds == kind] for kind in (0, 1))
        return [torch.cdist(part, part, compute_mode="donot_use_mm_for_euclid_dist").square_() for part in parts]

    def _solve(self, parameters: np.ndarray) -> tuple[float, Tensor, Tensor, Tensor]:
        """The loss, C, its Cholesky factor, and C⁻¹y."""
        scaled = self.points / torch.from_numpy(np.exp(parameters[self.kinds]))
        # Calling `forward` and factoring here keeps GPyTorch's global choice of solvers out of the result.
        correlation = self.kernel.forward(scaled, scaled)
        # The kernel's squared distances are off by about ε|x|², which must not make the matrix indefinite.
        correlation.diagonal(dim1=1, dim2=2).add_(math.exp(parameters[2]) + 1e-13 * scaled.square().sum(dim=-1))
        factor = torch.linalg.cholesky(correlation)
        weights = torch.cholesky_solve(self.values, factor)
        loss = factor.diagonal(dim1=1, dim2=2).log().mean() + (weights * self.values).mean().log() / 2
        return float(loss), correlation, factor, weights


def _fit_repeats(subsets: list[Subset], kinds: np.ndarray, block_size: int) -> np.ndarray:
    """Return (log λs, log λt) for each subset. Each fit starts from the optimum of the one before."""
    # Loaded here because it is slow to import, and only this step needs it.
    from gpytorch.kernels import MaternKernel

    kernel = MaternKernel(nu=1.5).double().requires_grad_(False)
    kernel.lengthscale = 1.0

    def pilot(parameters: np.ndarray) -> _Likelihood:
        blocks = _neighbourhoods(subsets[-1].points / np.exp(parameters[kinds]))
        return _Likelihood(kernel, subsets[-1], kinds, blocks)

    # The likelihood is flat far from its maximum, so the search starts from the best point of a coarse grid.
    ladders = [_log_lengths(subsets[-1].points[:, kinds == kind]) for kind in (0, 1)]
    guess = min(np.array(list(product(*ladders, [math.log(_FIRST_NOISE)]))), key=lambda point: pilot(point).loss(point))

    def fit(likelihood: _Likelihood, start: np.ndarray) -> np.ndarray:
        precision = 1 / (_PRIOR_SD**2 * likelihood.values.numel())

        def penalised(parameters: np.ndarray) -> Quadratic:
            loss, gradient, information = likelihood.quadratic(parameters)
            pull = precision * (parameters - guess)
            return loss + pull @ (parameters - guess) / 2, gradient + pull, information + precision * np.eye(3)

        found = descend(penalised, start, np.column_stack([guess - _REACH, guess + _REACH]), _TOLERANCE)
        return found.point + found.last_step

    # The pilot learns the ratio of the scales that makes blocks compact.
    estimates = [fit(pilot(guess), guess)]
    with progress_bar("scales", len(subsets)) as bar:
        for subset in subsets:
            blocks = compact_blocks(subset.points / np.exp(estimates[-1][kinds]), block_size)
            estimates.append(fit(_Likelihood(kernel, subset, kinds, blocks), estimates[-1]))
            bar.update()
    return np.array(estimates)[1:, :2]


def _neighbourhoods(points: np.ndarray) -> np.ndarray:
    """Return blocks for the pilot: the points nearest to each of the first few, which are in random order."""
    size = min(_BLOCK_SIZE // 2, len(points))
    centres = points[: min(_PILOT_BLOCKS, len(points) // size), None]
    # Single precision lets the equal distances of a grid tie, and the ranks then break the ties.
    distances = sum((axis - centre) ** 2 for axis, centre in zip(points.T, centres.T.mT, strict=True))
    keys = np.asarray(distances, dtype=np.float32).view(np.int32).astype(np.int64) << 32 | np.arange(len(points))
    return np.partition(keys, size - 1, axis=1)[:, :size] & 0xFFFFFFFF


def _log_lengths(points: np.ndarray) -> np.ndarray:
    """Return log lengths that run from the typical step between distinct points to their extent."""
    from scipy.spatial import KDTree

    if not points.size or not np.ptp(points, axis=0).any():
        return np.zeros(1)
    distinct = np.unique(points, axis=0)
    step = np.median(KDTree(distinct).query(distinct, k=2)[0][:, 1])
    return np.linspace(math.log(step), math.log(np.linalg.norm(np.ptp(distinct, axis=0))), 4)
