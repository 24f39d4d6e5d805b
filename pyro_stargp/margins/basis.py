"""The functions of the context that means, scales, shapes and weights are built from."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .context import Context


@dataclass(frozen=True, eq=False)
class Conditions:
    """A context as seen from the training data. Tensors are float64, with one leading axis of length 1 or B.

    Attributes:
        steps: (T,) as in the calendar.
        position: (T,) from 0 to 1 over the training window, and held at the ends outside it.
        year: (T,) the phase of the year, held within the part of the year that was trained on.
        day: (T,) the phase of the day.
        covariates: (B, T, k) scaled so that the training range is −1 to 1.
        predictors: (B, T, g) as they were given, if there are any.
    """

    steps: np.ndarray
    position: np.ndarray
    year: np.ndarray | None
    day: np.ndarray | None
    covariates: Tensor
    predictors: Tensor | None = None

    def tensor(self, values: np.ndarray) -> Tensor:
        """`values` on the covariates' device."""
        return torch.as_tensor(values, device=self.covariates.device)

    @property
    def excess(self) -> Tensor:
        """(B, T, 1): by how much the covariates' squares pass 1, which they do outside the training range.

        An error in a slope adds a variance in proportion to the square, and the scale already holds it up to 1.
        """
        return (self.covariates.square() - 1).clamp(min=0).sum(dim=-1, keepdim=True)


@dataclass(frozen=True, eq=False)
class Domain:
    """The contexts that the training data cover.

    Args:
        span: The last training time, in steps.
        arc: The first phase and the length of the part of the year that was trained on; None for all of it.
        lowest: (k,) each covariate's least training value.
        highest: (k,) its greatest.
        period: The length in steps of a cycle found in the data, which takes the place of the year.
    """

    span: float
    arc: tuple[float, float] | None
    lowest: np.ndarray
    highest: np.ndarray
    period: float | None = None

    def conditions(self, context: Context, device: torch.device | str = "cpu") -> Conditions:
        """Express a context, whose covariates have at most one leading axis, in the training data's terms."""
        calendar = context.calendar
        assert calendar is not None
        year = calendar.year if self.period is None else calendar.steps / self.period % 1
        if year is not None and self.arc is not None:
            middle, half = self.arc[0] + self.arc[1] / 2, self.arc[1] / 2
            year = (middle + np.clip((year - middle + 0.5) % 1 - 0.5, -half, half)) % 1
        covariates = torch.zeros((1, len(calendar), 0), dtype=torch.float64, device=device)
        if context.covariates is not None:
            lowest, highest = (torch.as_tensor(ends, device=device) for ends in (self.lowest, self.highest))
            covariates = (2 * context.covariates.to(device, torch.float64) - lowest - highest) / (highest - lowest)
            covariates = covariates if covariates.dim() == 3 else covariates[None]
        position = np.clip(calendar.steps / max(self.span, 1.0), 0.0, 1.0)
        given = context.predictors
        predictors = None if given is None else given.to(device).reshape(-1, *given.shape[-2:])
        return Conditions(calendar.steps, position, year, calendar.day, covariates, predictors)


@dataclass(frozen=True)
class Basis:
    """A constant, and sums of harmonics, splines and covariates.

    Args:
        year: The number of annual harmonics.
        day: The number of daily harmonics.
        cross: The number of annual harmonics with which the daily cycle changes.
        trend: The number of B-splines over the training window: 0 for none, 2 for a straight line.
        free: Whether those splines are hats, one for each time step.
        response: 0 for no covariates, 1 for the same response all year, and 1 + h for one with h annual harmonics.
        curved: Whether the response also has the covariates' squares. Past the training range these are held, so it
            goes on with its mean slope: a parabola would soon be absurd.
    """

    year: int = 0
    day: int = 0
    cross: int = 0
    trend: int = 0
    free: bool = False
    response: int = 0
    curved: bool = False

    def __call__(self, conditions: Conditions, *, extrapolate: bool = True) -> Tensor:
        """The columns (B, T, K). The constant comes first, and the covariates' terms last."""
        ones, fixed = np.ones((len(conditions.steps), 1)), conditions.tensor(self.of_time(conditions))[None]
        if not self.response:
            return fixed
        covariates = conditions.covariates if extrapolate else conditions.covariates.clamp(-1, 1)
        seasons = conditions.tensor(np.hstack([ones, harmonics(conditions.year, self.response - 1, len(ones))]))
        if self.curved:
            covariates = torch.cat([covariates, covariates.clamp(-1, 1).square()], dim=-1)
        responses = (seasons[:, :, None] * covariates[:, :, None]).flatten(-2)
        return torch.cat([fixed.expand(len(responses), -1, -1), responses], dim=-1)

    def of_time(self, conditions: Conditions) -> np.ndarray:
        """The first columns (T, K), which no covariate enters."""
        length = len(conditions.steps)
        annual, daily = harmonics(conditions.year, self.year, length), harmonics(conditions.day, self.day, length)
        crossed = _products(daily, harmonics(conditions.year, self.cross, length))
        return np.hstack([np.ones((length, 1)), annual, daily, crossed, self._splines(conditions)])

    def describe(self) -> str:
        """The basis in words."""
        trend = {0: "", 2: "a linear trend"}.get(self.trend, f"a smooth trend ({self.trend} coefficients)")
        response = f"a {'curved' if self.curved else 'linear'} response to the covariates"
        parts = [
            f"an annual cycle ({self.year} harmonic{'s' * (self.year > 1)})" * bool(self.year),
            f"a daily cycle ({self.day} harmonic{'s' * (self.day > 1)})" * bool(self.day),
            "a daily cycle that changes with the season" * bool(self.cross),
            "a value for each time step" if self.free else trend,
            (response + ", by season" * (self.response > 1)) * bool(self.response),
        ]
        return ", ".join(filter(None, parts)) or "constant in time"

    def _splines(self, conditions: Conditions) -> np.ndarray:
        """All B-splines but the first, which the constant stands in for."""
        if self.trend <= 2:
            return conditions.position[:, None][:, : self.trend // 2]
        from scipy.interpolate import BSpline  # slow to import, and most models have no spline

        degree = 1 if self.free else min(self.trend - 1, 3)
        knots = np.pad(np.linspace(0, 1, self.trend - degree + 1), degree, mode="edge")
        return BSpline.design_matrix(conditions.position, knots, degree).toarray()[:, 1:]


@dataclass(frozen=True)
class Nodes:
    """Contexts at which a shape is tabulated. Between them it is a weighted mean, and so stays increasing.

    Args:
        year: The number of nodes round the year.
        day: The number round the day.
        covariate: Whether there is a node at each end of the first covariate's training range.
    """

    year: int = 1
    day: int = 1
    covariate: bool = False

    def __call__(self, conditions: Conditions) -> Tensor:
        """The weights (B, T, nodes), which are not negative and sum to 1."""
        length = len(conditions.steps)
        weights = conditions.tensor(
            _products(_hats(conditions.year, self.year, length), _hats(conditions.day, self.day, length))
        )[None]
        if not self.covariate:
            return weights
        high = (1 + conditions.covariates[..., :1].clamp(-1, 1)) / 2
        return torch.cat([weights * (1 - high), weights * high], dim=-1)


def harmonics(phase: np.ndarray | None, count: int, length: int) -> np.ndarray:
    """(length, 2 count): the cosine and the sine of each of the first harmonics."""
    if not count:
        return np.zeros((length, 0))
    if phase is None:
        raise ValueError("The model depends on the season or the hour, and these times tell neither; pass dates.")
    angles = 2 * np.pi * phase[:, None] * np.arange(1, count + 1)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(length, 2 * count)


def _hats(phase: np.ndarray | None, count: int, length: int) -> np.ndarray:
    if count == 1 or phase is None:
        return np.full((length, count), 1 / count)
    distance = np.abs((phase[:, None] - np.arange(count) / count + 0.5) % 1 - 0.5)
    return np.maximum(1 - count * distance, 0.0)


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, :, None] * right[:, None]).reshape(len(left), left.shape[1] * right.shape[1])
