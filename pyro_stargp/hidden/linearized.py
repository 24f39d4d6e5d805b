"""Observations in the data's units, as nearly linear observations of the standardised values u."""

import numpy as np
from scipy import sparse, special
from torch import Tensor

from .field import LatentField, as_table
from .observations import Observations

# Values of u at which a nonlinear margin is tabulated: a fifth apart near 0, and out to where no draw goes.
_KNOTS = np.sinh(np.linspace(-4, 4, 41))
# The likelihood of a noisy row is integrated on this many points, to this many standard deviations.
_NODES, _REACH = 96, 5.0
# How many standard deviations out a side of the posterior is measured: about at the end of a 90% interval.
_SIDE = 1.5
# A likelihood that widens the prior has no Gaussian stand-in; it gets a nearly flat one with the same pull.
_LEAST_PRECISION = 1e-2


class Linearized:
    """A Gaussian stand-in for observations of sums of y: `operator @ u` is about `centre`, with the noise `sd`.

    Each row is measured by its *level*: the common u at which its cells would give its value. Where y is affine in u
    that is `operator @ u` itself, and the stand-in is exact. Otherwise `level` tells by how much the two differ.
    """

    def __init__(self, field: LatentField, observations: Observations) -> None:
        self.field, self.observations = field, observations
        far_below, below, above, far_above = (as_table(self._at(u))[:, 0] for u in (-_REACH, -1.0, 1.0, _REACH))
        self.slopes = (above - below) / 2
        used = np.unique(observations.operator.indices)
        bend = np.abs(far_above - above - (_REACH - 1) * self.slopes) + np.abs(far_above + far_below - above - below)
        self.is_exact = not len(used) or (
            not field.limits.has_atoms and (bend <= 1e-8 * np.abs(self.slopes))[used].all()
        )

        weighted = observations.operator @ sparse.diags_array(self.slopes)
        gain = abs(weighted).sum(axis=1)
        self.operator = sparse.csr_array(sparse.diags_array(1 / gain) @ weighted)
        if self.is_exact:
            self.centre = (observations.values - observations.operator @ (above - self.slopes)) / gain
            self.sd = observations.noise / gain
            return
        self._rising = observations.operator.multiply(weighted > 0)
        self._falling = observations.operator - self._rising
        self._curves = np.hstack([self._along(u, overshoot=True) for u in _KNOTS])
        self.centre, self.sd = self._to_level(observations.values[:, None])[:, 0], np.zeros(len(observations))
        least, most = (self._along(u, overshoot=False) for u in _KNOTS[[0, -1]])
        noisy = np.flatnonzero(observations.noise > 0)
        for rows in np.array_split(noisy, 1 + len(noisy) // 2**14):
            self.centre[rows], self.sd[rows] = self._match_posterior(rows, least[rows], most[rows])

    def level(self, u: np.ndarray) -> np.ndarray:
        """Each row's level (k, B), for a table of u."""
        unclamped = self.field.unclamped(self.field.fields(u))
        values = self.observations.operator @ as_table(self.field.limits.clamp(unclamped))
        return self._to_level(values + self._overshoot(unclamped))

    def _overshoot(self, unclamped: Tensor) -> np.ndarray | float:
        """A sum whose cells are all dry goes on falling with the least dry, so that a solver knows how far to go."""
        if not self.field.limits.has_atoms:
            return 0.0
        operator = self.observations.operator
        excess, starts = (
            as_table(unclamped - self.field.limits.clamp(unclamped))[operator.indices],
            operator.indptr[:-1],
        )
        least = np.maximum.reduceat(excess, starts).clip(max=0) + np.minimum.reduceat(excess, starts).clip(min=0)
        return ((np.minimum.reduceat(operator.data, starts) > 0) * operator.sum(axis=1))[:, None] * least

    def _at(self, u: float) -> Tensor:
        return self.field.unclamped(self.field.fields(np.full((self.field.size, 1), u)))

    def _along(self, level: float, *, overshoot: bool) -> np.ndarray:
        """Each row's value (k, 1) at a level; the cells that it subtracts go the other way."""
        unclamped, clamp = self._at(level), self.field.limits.clamp
        values = self._rising @ as_table(clamp(unclamped)) + (self._overshoot(unclamped) if overshoot else 0.0)
        return values + self._falling @ as_table(clamp(self._at(-level))) if self._falling.nnz else values

    def _to_level(self, values: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        curves, piece = self._curves[rows], np.zeros(values.shape, dtype=np.int64)
        for knot in curves.T[1:-1]:
            piece += values > knot[:, None]
        low, high = (np.take_along_axis(curves, index, axis=1) for index in (piece, piece + 1))
        share = np.divide(values - low, high - low, out=np.zeros_like(low), where=high > low)
        return _KNOTS[piece] + share.clip(0, 1) * np.diff(_KNOTS)[piece]

    def _match_posterior(self, rows: np.ndarray, least: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gaussian likelihoods that move a standard normal level about where the true ones do.

        They match its median and its shorter side. That is the one on which the data change fast, as rain does upward.
        """
        values, noise = self.observations.values[rows, None], self.observations.noise[rows, None]
        ends = values.clip(least, most) + _REACH * noise * np.array([-1, 1])
        low, high = np.hsplit(self._to_level(ends, rows), 2)
        low, high = np.where(ends[:, :1] > least, low, -np.inf), np.where(ends[:, 1:] < most, high, np.inf)
        low = np.maximum(low, np.minimum(-_REACH, high - 1))
        high = np.minimum(high, np.maximum(_REACH, low + 1))
        nodes = low + (high - low) * np.linspace(0, 1, _NODES)

        position = np.interp(nodes, _KNOTS, np.arange(len(_KNOTS)))
        piece = position.astype(np.int64).clip(max=len(_KNOTS) - 2)
        left, right = (np.take_along_axis(self._curves[rows], index, axis=1) for index in (piece, piece + 1))
        expected = (left + (position - piece) * (right - left)).clip(least, most)
        log_weights = -(np.square(nodes) + np.square((expected - values) / noise)) / 2
        weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        shares = (weights.cumsum(axis=1) - weights / 2) / weights.sum(axis=1, keepdims=True)
        below, mean, above = (_quantile(nodes, shares, share) for share in special.ndtr([-_SIDE, 0, _SIDE]))
        variance = np.square(np.minimum(mean - below, above - mean) / _SIDE)
        variance = np.maximum(variance, np.square((high - low)[:, 0] / _NODES) / 12 + 1e-20)
        precision = np.maximum(1 / variance - 1, _LEAST_PRECISION)
        return mean * (1 + 1 / precision), precision**-0.5


def _quantile(nodes: np.ndarray, shares: np.ndarray, share: float) -> np.ndarray:
    """Where each row's increasing `shares` pass `share`, by linear interpolation."""
    rows, after = np.arange(len(nodes)), (shares < share).sum(axis=1).clip(1, nodes.shape[1] - 1)
    (low, high), (left, right) = ((table[rows, after - 1], table[rows, after]) for table in (shares, nodes))
    return left + ((share - low) / np.maximum(high - low, 1e-300)).clip(0, 1) * (right - left)
