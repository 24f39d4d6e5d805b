"""Linear regressions on the same rows as the map's, and the Gaussian autoregression that they make."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..regression import Design, Regressions
from .autoregression import Autoregression
from .window import Window

# 4 MB of gathered rows stay in a CPU's cache.
_CHUNK_VALUES = 2**19


@dataclass(frozen=True, eq=False)
class LinearMap:
    """A Gaussian autoregression over a window, in NumPy arrays: in the order of `targets`,

        u[targets[i]] = offset[i] + Σ_k weights[i, k] · u[inputs[i, k]] + sd[i] · N(0, 1),    y = loc + scale · u

    Indices are flat positions in the field, and an input of -1 is absent. `loc` and `scale` have the field's shape.
    Values that are no target (constants and copies) have u = 0. `offset` carries the effect of a given past.
    """

    targets: np.ndarray
    inputs: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    sd: np.ndarray
    loc: np.ndarray
    scale: np.ndarray


def linearize(autoregression: Autoregression, window: Window, frames: Tensor) -> LinearMap:
    """Replace each regression of an unbatched map by its linear part; `frames` are the standardised past."""
    past = np.append(frames.detach().cpu().numpy().ravel(), 0.0)
    degrees, parts = autoregression.degrees_of_freedom, []
    with torch.no_grad():
        regressions = autoregression.regressions()
        for placement in window.placements:
            block = regressions[placement.block]
            weights, variance = (part.cpu().numpy() for part in _linear_part(block, degrees))
            frame, index = np.nonzero(~placement.known.T)
            inputs = block.design.inputs[index]
            inputs = np.where(inputs >= 0, inputs + placement.shifts[frame, None].astype(np.int32), -1)
            offset = (
                (weights[index] * past[np.minimum(inputs, window.past_size)]).sum(axis=1) if window.past_size else 0
            )
            inputs = np.maximum(inputs - window.past_size, -1)
            targets = placement.points[index, frame] - window.past_size
            sd = np.sqrt(variance[index])
            parts.append((targets, inputs, np.where(inputs >= 0, weights[index], 0.0), offset + np.zeros_like(sd), sd))
    loc, scale = (np.broadcast_to(values, window.shape) for values in (window.units.loc, window.units.scale))
    targets, inputs, weights, offsets, sd = map(np.concatenate, zip(*parts, strict=True))
    return LinearMap(targets, inputs, weights, offsets, sd, loc, scale)


def _linear_part(regressions: Regressions, degrees: float) -> tuple[Tensor, Tensor]:
    """Posterior mean weights and predictive variance, had the kernel been linear."""
    prior, design, table = regressions.prior, regressions.design, regressions.table
    remoteness = torch.tensor(design.remoteness, device=table.device)
    # Near r = 0, (1 + r) exp(−r) ≈ 1 − r²/2, which adds a linear kernel of size 1/length².
    amplitude = prior.linear + prior.nonlinear / prior.length**2
    spread = amplitude.sqrt()[:, None] * torch.exp(-remoteness * prior.decay[:, None])
    mean = torch.zeros_like(spread) if prior.weights is None else prior.weights
    num_rows = table.shape[1]
    if num_rows == 0:
        return mean, prior.rate / prior.shape
    weights, misfit, fitted = ridge(design, table, mean, spread)
    return weights, (prior.rate + misfit / 2) / prior.shape * (1 + fitted / num_rows) * degrees / (degrees - 2)


def ridge(design: Design, table: Tensor, mean: Tensor, spread: Tensor) -> tuple[Tensor, ...]:
    """Bayesian linear regressions whose weights have the prior N(mean, (spread · noise sd)²), each (P, m).

    Returns the posterior mean weights, the penalised sum of squares, and the effective number of weights.
    """
    num_rows = table.shape[1]
    identity = torch.eye(mean.shape[1], dtype=table.dtype, device=table.device)
    step = max(_CHUNK_VALUES // (max(num_rows, len(identity)) * (len(identity) + 1)), 1)
    results = []
    for start in range(0, len(mean), step):
        part = slice(start, start + step)
        values = gather_rows(table, np.column_stack([design.inputs[part], design.targets[part]]))
        values[:, -1] -= (mean[part, None] @ values[:, :-1])[:, 0]
        scatter, sd = values @ values.mT, spread[part]
        covariance = torch.linalg.inv(sd[:, :, None] * scatter[:, :-1, :-1] * sd[:, None] + identity)
        moment = sd * scatter[:, -1, :-1]
        change = (covariance @ moment[..., None])[..., 0]
        misfit = (scatter[:, -1, -1] - (change * moment).sum(dim=1)).clamp(min=0.0)
        fitted = len(identity) - covariance.diagonal(dim1=1, dim2=2).sum(dim=1)
        results.append((mean[part] + sd * change, misfit, fitted))
    return tuple(map(torch.cat, zip(*results, strict=True)))


def gather_rows(table: Tensor, points: np.ndarray) -> Tensor:
    """The training rows (..., n) of the given points, 0 where a point is absent."""
    index = torch.tensor(points, dtype=torch.int64, device=table.device)
    values = table.index_select(0, index.clamp(min=0).flatten()).reshape(*points.shape, table.shape[1])
    values[tuple(torch.as_tensor(axis, device=table.device) for axis in np.nonzero(points < 0))] = 0.0
    return values
