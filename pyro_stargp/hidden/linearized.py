"""Observations in the data's units, as nearly linear observations of the standardised values u."""

import numpy as np
from scipy import sparse

from .field import LatentField, as_table
from .observations import Observations

# Values of u at which a nonlinear margin is tabulated: a fifth apart near 0, and out to where no draw goes.
_KNOTS = np.sinh(np.linspace(-4, 4, 41))
# The likelihood of a noisy row is integrated on this many points, to this many standard deviations.
_NODES, _REACH = 96, 5.0
# A likelihood that widens the prior has no Gaussian stand-in; it gets a nearly flat one with the same pull.
_LEAST_PRECISION = 1e-2


class Linearized:
    """A Gaussian stand-in for observations of sums of y: `operator @ u` is about `centre`, with the noise `sd`.

    Each row is measured by its *level*: the common u at which its cells would give its value. Where y is affine in u
    that is `operator @ u` itself, and the stand-in is exact. Otherwise `level` tells by how much the two differ.
    """

    def __init__(self, field: LatentField, observations: Observations) -> None:
        self.field, self.observations = field, observations
        far_below, below, above, far_above = (self._at(u) for u in (-_REACH, -1.0, 1.0, _REACH))
        self.slopes = (above - below) / 2
        used = np.unique(observations.operator.indices)
        bend = np.abs(far_above - above - (_REACH - 1) * self.slopes) + np.abs(far_above + far_below - above - below)
        self._has_atoms = field.limits.atoms != (None, None)
        self.is_exact = not len(used) or (not self._has_atoms and (bend <= 1e-8 * np.abs(self.slopes))[used].all())

        weighted = observations.operator @ sparse.diags_array(self.slopes)
        gain = abs(weighted).sum(axis=1)
        self.operator = sparse.csr_array(sparse.diags_array(1 / gain) @ weighted)
        if self.is_exact:
            self.centre = (observations.values - observations.operator @ (above - self.slopes)) / gain
            self.sd = observations.noise / gain
            return
        self._rising = observations.operator.multiply(weighted > 0)
        self._falling = observations.operator - self._rising
        self._curves = np.column_stack([self._along(u) for u in _KNOTS])
        self.centre, self.sd = self._to_level(observations.values[:, None])[:, 0], np.zeros(len(observations))
        least, most = (self._along(u, clamp=True) for u in _KNOTS[[0, -1]])
        noisy = np.flatnonzero(observations.noise > 0)
        for rows in np.array_split(noisy, 1 + len(noisy) // 2**14):
            self.centre[rows], self.sd[rows] = self._match_moments(rows, least[rows, None], most[rows, None])

    def level(self, u: np.ndarray) -> np.ndarray:
        """Each row's level (k, B), for a table of u."""
        unclamped, operator = self.field.unclamped(self.field.fields(u)), self.observations.operator
        data = self.field.limits.clamp(unclamped)
        values = operator @ as_table(data)
        if self._has_atoms:
            # A row whose cells are all dry goes on falling with the least dry, so that a solver knows how far to go.
            excess, starts = as_table(unclamped - data)[operator.indices], operator.indptr[:-1]
            least = np.maximum.reduceat(excess, starts).clip(max=0) + np.minimum.reduceat(excess, starts).clip(min=0)
            values += operator.sum(axis=1)[:, None] * least
        return self._to_level(values)

    def _at(self, u: float, *, clamp: bool = False) -> np.ndarray:
        data = self.field.unclamped(self.field.fields(np.full((self.field.size, 1), u)))
        return as_table(self.field.limits.clamp(data) if clamp else data)[:, 0]

    def _along(self, level: float, *, clamp: bool = False) -> np.ndarray:
        """Each row's value at a level; the cells that it subtracts go the other way."""
        values = self._rising @ self._at(level, clamp=clamp)
        return values + self._falling @ self._at(-level, clamp=clamp) if self._falling.nnz else values

    def _to_level(self, values: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        curves, piece = self._curves[rows], np.zeros(values.shape, dtype=np.int64)
        for knot in curves.T[1:-1]:
            piece += values > knot[:, None]
        low, high = (np.take_along_axis(curves, index, axis=1) for index in (piece, piece + 1))
        share = np.divide(values - low, high - low, out=np.zeros_like(low), where=high > low)
        return _KNOTS[piece] + share.clip(0, 1) * np.diff(_KNOTS)[piece]

    def _match_moments(self, rows: np.ndarray, least: np.ndarray, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gaussian likelihoods that move a standard normal level to the mean and variance that the true ones do."""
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
        weights /= weights.sum(axis=1, keepdims=True)
        mean = (weights * nodes).sum(axis=1)
        variance = (weights * np.square(nodes - mean[:, None])).sum(axis=1)
        variance = np.maximum(variance, np.square((high - low)[:, 0] / _NODES) / 12 + 1e-20)
        precision = np.maximum(1 / variance - 1, _LEAST_PRECISION)
        return mean * (1 + 1 / precision), precision**-0.5
