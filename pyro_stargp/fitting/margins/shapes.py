"""The curve that gives a standard normal the distribution of some values, by site and by season.

All values together give one curve q through their quantiles. What a site or a season adds is measured by the Hermite
moments a₁ to a₄ of its normal scores under q, each shrunk by how much it differs between stretches of the record:

    curve(x) = q(h(x)),    h(x) ≈ x + a₁ + a₂ x + a₃ (x² − 1) + a₄ (x³ − 3x)
"""

import math

import numpy as np
import torch
from scipy.special import ndtr

from ..._jit import kernel
from ...margins import spline
from ...margins.spline import GRID, SPACING

# A quantile is trusted where this many values lie beyond it. Neighbours in space and time tell nearly the same.
_TAIL_VALUES = 10
# No piece is flatter than this share of a straight line: tied values would otherwise make a spike in the density.
_FLATTEST = 0.1
# Moments count scores up to the first. They tell the curve up to the second, and their bend fades out between the
# two: carried on, it gave a site that is seldom wet downpours of ten times its record.
_FARTHEST_SCORE, _FARTHEST_BEND = 3.5, 1.75
# A curve is inverted between this many points: 2⁵ pieces, found by five halvings.
_KNOTS = 33
_NORMAL_WEIGHTS = np.exp(-(GRID**2) / 2) / np.exp(-(GRID**2) / 2).sum()


def pooled_curve(values: np.ndarray) -> np.ndarray:
    """Spline coefficients (grid,) through the quantiles of all finite values, straight where those run out."""
    values = values[np.isfinite(values)]
    known = np.flatnonzero(ndtr(-np.abs(GRID)) * len(values) >= _TAIL_VALUES)
    if len(known) < 5 or not (spread := values.std()) > 0:
        return GRID * (values.std() or 1.0) + values.mean() if len(values) else GRID.copy()
    quantiles = np.sort(values)[(ndtr(GRID[known]) * len(values)).astype(int)].astype(float)
    rises = np.maximum(np.diff(quantiles), _FLATTEST * SPACING * spread)
    # Past the data the tail keeps its last slope. That is noisy, so a steep one is tempered by the one before.
    ends = (min(rises[0], rises[:2].mean()), min(rises[-1], rises[-2:].mean()))
    curve = np.cumsum(np.pad(rises, (known[0] + 1, len(GRID) - 1 - known[-1]), constant_values=ends))
    return spline.through(curve - curve[len(GRID) // 2] + quantiles[len(known) // 2])


def tally(values: np.ndarray, curve: np.ndarray, weights: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Sums (5, folds, nodes, sites) of 1 and the four moments, from values (sites, rows), weights (rows, nodes)."""
    scores = np.linspace(-_FARTHEST_SCORE, _FARTHEST_SCORE, _KNOTS)
    sums = np.zeros((len(values), folds[-1] + 1, weights.shape[1], 5))
    values, weights = (np.ascontiguousarray(own, float) for own in (values, weights))
    _add_moments(values, np.ascontiguousarray(along(curve, scores)), scores, weights, folds.astype(np.int64), sums)
    return sums.transpose(3, 1, 2, 0)


@kernel
def _score(value: float, knots: np.ndarray, scores: np.ndarray) -> float:
    """As `np.interp`, with no branch to mispredict."""
    inside, piece = min(max(value, knots[0]), knots[-1]), 0
    for stride in (16, 8, 4, 2, 1):
        piece += stride if inside >= knots[piece + stride] else 0
    return scores[piece] + (scores[1] - scores[0]) * (inside - knots[piece]) / (knots[piece + 1] - knots[piece])


@kernel
def _add_moments(
    values: np.ndarray, knots: np.ndarray, scores: np.ndarray, weights: np.ndarray, folds: np.ndarray, sums: np.ndarray
) -> None:
    """Add He_k(z) / k! for k = 0 to 4, where the score z of a value is interpolated between the knots."""
    for site in range(values.shape[0]):
        for row in range(values.shape[1]):
            if not math.isfinite(values[site, row]):
                continue
            z = _score(values[site, row], knots, scores)
            square = z * z
            terms = (1.0, z, (square - 1) / 2, z * (square - 3) / 6, (square * (square - 6) + 3) / 24)
            for node in range(weights.shape[1]):
                for k in range(5 if weights[row, node] != 0 else 0):
                    sums[site, folds[row], node, k] += weights[row, node] * terms[k]


def effects(sums: np.ndarray, counts: np.ndarray, *, by_site: bool = True) -> np.ndarray:
    """How the mean at each (node, site) departs from the overall mean, as far as the folds (first axis) agree."""
    total = np.zeros(sums.shape[1:] if by_site else (sums.shape[1], 1))
    left = sums - counts * sums.sum() / max(counts.sum(), 1e-12)
    for axes in ((2,), (1,), ()) if by_site else ((2,),):
        own_sums, own_counts = (part.sum(axis=axes, keepdims=True) for part in (left, counts))
        weight = np.maximum(own_counts.sum(axis=0), 1e-12)
        effect = own_sums.sum(axis=0) / weight
        # The variance of one value's worth, from the scatter between folds; a cell has that over its weight.
        scatter = np.square(own_sums - effect * own_counts).sum()
        unit = scatter / max((weight - np.square(own_counts).sum(axis=0) / weight).sum(), 1e-12)
        signal = max((weight * effect**2).sum() - unit * (weight > 1e-9).sum(), 0.0) / weight.sum() if unit else 0.0
        total += effect * signal / (signal + unit / weight + 1e-300)
        left = left - counts * effect
    return total


def local_curves(
    curve: np.ndarray,
    sums: np.ndarray,
    *,
    by_site: bool = True,
    standard: bool = False,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Spline coefficients (nodes, sites or 1, grid).

    With `standard`, all have the pooled curve's mean and variance. With the tally's `weights`, the blur between
    neighbouring nodes is undone.
    """
    moments = np.stack([effects(moment, sums[0], by_site=by_site) for moment in sums[1:]])
    level, spread, skew, tails = (moments if weights is None else _sharpened(moments, weights))[..., None]
    middles = (GRID[1:] + GRID[:-1]) / 2
    x = middles.clip(-_FARTHEST_BEND, _FARTHEST_BEND)
    fading = np.interp(np.abs(middles), (_FARTHEST_BEND, _FARTHEST_SCORE), (1, 0))
    log_slopes = (2 * skew * x + 3 * tails * (x**2 - 1)) * fading + spread * (not standard)
    # A slope within a factor of e of the pooled one covers all that two moments can tell.
    warped = np.cumsum(np.pad(SPACING * np.exp(log_slopes.clip(-1, 1)), ((0, 0), (0, 0), (1, 0))), axis=-1)
    values = along(curve, warped - _mean(warped) + level * (not standard))
    if standard:
        pooled = along(curve, GRID)
        values = _mean(pooled) + (values - _mean(values)) * _sd(pooled) / _sd(values)
    return spline.through(values)


def _sharpened(moments: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Tallying and interpolating blur the nodes by S = WᵀW / ΣW. To first order, S⁻¹ = 2I − S."""
    blur = weights.T @ weights / np.maximum(weights.sum(axis=0), 1e-12)[:, None]
    return 2 * moments - blur @ moments


def along(curves: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Curves (..., grid) at points (..., k)."""
    return spline.evaluate(*_tensors(curves, x))[0].numpy()


def back_along(curves: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The inverse of `along`."""
    return spline.invert(*_tensors(curves, y))[0].numpy()


def _tensors(curves: np.ndarray, x: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
    shape = (*np.broadcast_shapes(curves.shape[:-1], x.shape[:-1]), x.shape[-1])
    return torch.from_numpy(curves[..., None, :].copy()), torch.from_numpy(np.broadcast_to(x, shape).astype(float))


def _mean(values: np.ndarray) -> np.ndarray:
    return (values @ _NORMAL_WEIGHTS)[..., None]


def _sd(values: np.ndarray) -> np.ndarray:
    return np.sqrt(_mean((values - _mean(values)) ** 2))
