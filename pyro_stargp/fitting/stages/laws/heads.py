"""Shrunken generalised linear regressions, for a batch of sites at once.

The columns are whitened in their order of relevance, so that each tells only what the earlier ones did not. Their
coefficients t are then independent, with variance 1 by chance alone. How much more they vary over the sites of one
resolution is the signal, and each is shrunk toward the starting fit by signal / (signal + 1).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

MEAN, CHANCE, SCALE = "mean", "chance", "scale"
# Newton's method from a start that all sites share needs no more; least squares needs one step.
_STEPS = {MEAN: 1, CHANCE: 2, SCALE: 2}
# The largest change of a log odds or a log scale in one step, as a root mean square over the rows.
_LONGEST_STEP = 2.0
# Beyond this many rows a coefficient, every row is taken to have the average leverage.
_MANY_ROWS = 20


class Fit(NamedTuple):
    """Each site's coefficients, the inverse of its penalised curvature, and its effective number of coefficients."""

    coefficients: np.ndarray
    inverse: np.ndarray
    freedom: np.ndarray


@dataclass(frozen=True, eq=False)
class Regression:
    """Regressions of `target` (sites, rows) on `design` (sites, columns, rows).

    Attributes:
        family: MEAN for least squares, CHANCE for a logistic regression, SCALE for the logarithm of a mean size.
        weight: (sites, rows), 0 for a row that does not count.
        start: (sites, columns) the coefficients to shrink toward.
        ridge: A prior precision of every coefficient but the first. The whitened prior alone would leave a direction
            that few rows vary in so free that a draw that strays there could become absurd.
        offset: (sites, rows) what is added to every prediction.
    """

    family: str
    design: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    start: np.ndarray
    ridge: float = 0.0
    offset: np.ndarray | float = 0.0

    @cached_property
    def num_rows(self) -> np.ndarray:
        return np.count_nonzero(self.weight, axis=1)

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        """(sites, rows) on the link's scale."""
        return self._combine(coefficients) + self.offset

    def _combine(self, coefficients: np.ndarray) -> np.ndarray:
        return (coefficients.astype(self.design.dtype)[:, None] @ self.design)[:, 0].astype(float, copy=False)

    def losses(self, prediction: np.ndarray) -> np.ndarray:
        """Minus the log likelihood of each row, up to a constant; for a mean, at the variance that fits best."""
        if self.family == CHANCE:
            return self.weight * (np.logaddexp(0, prediction) - self.target * prediction)
        if self.family == SCALE:
            return self.weight * (prediction + self.target * np.exp(-prediction))
        squares = self.weight * (self.target - prediction) ** 2
        variance = squares.sum(axis=1, keepdims=True) / np.maximum(self.num_rows, 1)[:, None] + 1e-12
        return (self.weight * np.log(variance) + squares / variance) / 2

    def equations(self, coefficients: np.ndarray | None = None) -> "Equations":
        """Those of Fisher scoring at these coefficients, or at the start."""
        prediction = self.predict(self.start if coefficients is None else coefficients)
        if self.family == CHANCE:
            chance = expit(prediction)
            curvature, residual = self.weight * chance * (1 - chance), self.target - chance
        elif self.family == SCALE:
            curvature, residual = self.weight, self.target * np.exp(-prediction) - 1
        else:
            curvature, residual = self.weight, self.target - prediction
        dtype = self.design.dtype
        rooted = self.design if (curvature == 1).all() else self.design * np.sqrt(curvature, dtype=dtype)[:, None]
        gradient = (self.design @ (self.weight * residual).astype(dtype)[..., None])[..., 0].astype(float)
        total = None if self.family == CHANCE else (self.weight * residual**2).sum(axis=1)
        return Equations((rooted @ rooted.swapaxes(1, 2)).astype(float), gradient, total, self.num_rows, self.ridge)

    def fit(self, signal: np.ndarray, equations: "Equations | None" = None) -> Fit:
        """Fit under each site's `signal`. `equations` are those at the start."""
        equations = equations or self.equations()
        return self.descend(equations.penalty(signal), _STEPS[self.family], self.start, equations)

    def descend(self, penalty: np.ndarray, steps: int, centre: np.ndarray, equations: "Equations | None" = None) -> Fit:
        """Take Newton steps from the start, under a normal prior about `centre` with the precision `penalty`."""
        fitted, equations = self.start.copy(), equations or self.equations()
        for step in range(steps):
            equations = self.equations(fitted) if step else equations
            inverse = np.linalg.inv(equations.curvature + penalty)
            move = _times(inverse, equations.gradient - _times(penalty, fitted - centre))
            if self.family != MEAN:
                change = self._combine(move)
                length = np.sqrt((change**2 * self.weight).sum(axis=1) / np.maximum(self.num_rows, 1))
                move /= np.maximum(length / _LONGEST_STEP, 1.0)[:, None]
            fitted += move
        return Fit(fitted, inverse, np.einsum("sij,sij->s", inverse, equations.curvature))

    def left_out_errors(self, fit: Fit) -> np.ndarray:
        """Each row's error under the least-squares fit to the other rows."""
        leverage = (fit.freedom / np.maximum(self.num_rows, 1))[:, None] * (self.weight > 0)
        if self.num_rows.min() < _MANY_ROWS * self.design.shape[1]:
            leverage = self.weight * np.einsum("skr,skr->sr", fit.inverse @ self.design, self.design, dtype=float)
        return (self.target - self.predict(fit.coefficients)) / np.maximum(1 - leverage, 0.05)


@dataclass(frozen=True, eq=False)
class Equations:
    """The curvature and the gradient of each site's log likelihood, and its sum of squares if the variance is free."""

    curvature: np.ndarray
    gradient: np.ndarray
    total: np.ndarray | None
    num_rows: np.ndarray
    ridge: float

    def take(self, columns: np.ndarray) -> "Equations":
        """Those of some of the columns."""
        return replace(self, curvature=self.curvature[:, columns[:, None], columns], gradient=self.gradient[:, columns])

    @cached_property
    def _ridge(self) -> np.ndarray:
        """The ridge, and just enough to factor columns that are absent or repeat others."""
        diagonal = np.einsum("sii->si", self.curvature)
        return (1e-9 * diagonal + 1e-9 + self.ridge * (np.arange(diagonal.shape[1]) > 0))[:, :, None] * np.eye(
            diagonal.shape[1]
        )

    @cached_property
    def _factor(self) -> np.ndarray:
        return np.linalg.cholesky(self.curvature + self._ridge)

    @cached_property
    def _usable(self) -> np.ndarray:
        """Which columns tell something new, and have two rows each to learn from."""
        news = np.einsum("sii->si", self._factor) ** 2 - np.einsum("sii->si", self._ridge)
        is_new = news > 1e-7 * (np.einsum("sii->si", self.curvature) + 1)
        return is_new & (2 * np.cumsum(is_new, axis=1) <= self.num_rows[:, None])

    def signal(self, bands: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """(bands, columns): the signal of a row, pooled over the sites of a band and the columns of a group."""
        usable = self._usable
        squares = np.linalg.solve(self._factor, self.gradient[..., None])[..., 0] ** 2 * usable
        if self.total is not None:
            spare = np.maximum(self.num_rows - usable.sum(axis=1), 3)
            variance = np.maximum(self.total - squares.sum(axis=1), 1e-9 * self.total) / spare + 1e-300
            squares *= ((spare - 2) / spare / variance)[:, None]
        in_band, in_group = bands == np.arange(bands.max() + 1)[:, None], groups[:, None] == groups
        excess, rows = (in_band @ part @ in_group for part in (squares - usable, usable * self.num_rows[:, None]))
        return np.maximum(excess, 0.0) / np.maximum(rows, 1)

    def penalty(self, signal: np.ndarray) -> np.ndarray:
        """The prior precision (sites, columns, columns) for each site's signal."""
        strength = 1 / (signal * self.num_rows[:, None] * self._usable + 1e-6)
        return self._ridge + self._factor * strength[:, None] @ self._factor.swapaxes(1, 2)

    def step(self, signal: np.ndarray) -> np.ndarray:
        """The shrunken Newton step."""
        return np.linalg.solve(self.curvature + self.penalty(signal), self.gradient[..., None])[..., 0]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
