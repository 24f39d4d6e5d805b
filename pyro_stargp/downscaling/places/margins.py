"""One variable's margins at new places: each coefficient follows position and altitude, and is uncertain there."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from ...autoregression.stages.model import Variable
from .kriging import Kernel, Regressions

# The shape of a distribution is the weighted mean of those of so many stations, and so stays increasing.
_SHAPE_STATIONS = 4


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Some coefficients (stations, k) that vary over the places in a like manner."""

    standard: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    kernel: Kernel | None

    @classmethod
    def fit(cls, features: np.ndarray, values: np.ndarray) -> "Coefficients":
        centre, spread = values.mean(axis=0), values.std(axis=0)
        varies = spread > 1e-9 * (1 + np.abs(centre))
        standard = (values - centre) / np.where(varies, spread, np.inf)
        return cls(
            standard, centre, spread, Kernel.fit(features, standard[:, varies], drift=True) if varies.any() else None
        )

    def draw(self, regressions: Regressions | None, count: int, rng: np.random.Generator) -> np.ndarray:
        """Those (count, k) of new places."""
        normals = rng.standard_normal((count, len(self.centre)))
        return self.centre + self.spread * (
            0 * normals if regressions is None else regressions.draw(self.standard, normals)
        )


def fit_coefficients(variable: Variable, features: np.ndarray) -> tuple[Coefficients, ...]:
    """The mean's level, its other terms, the same two of the scale, and the chances of the atoms."""
    fields = variable.margin.mean.coefficients.T, variable.margin.log_scale.coefficients.T
    lower, _, upper = variable.shares
    chances = ndtri(np.column_stack([lower, upper / (1 - lower)]).clip(1e-12, 1 - 1e-12))
    parts = [part for field in fields for part in (field[:, :1], field[:, 1:])]
    return tuple(Coefficients.fit(features, part) for part in (*parts, chances))


@dataclass(frozen=True, eq=False)
class NewMargins:
    """A variable at new places, with all but the coefficients that are drawn anew for each member."""

    template: Variable
    coefficients: tuple[Coefficients, ...]
    regressions: tuple[Regressions | None, ...]

    @classmethod
    def of(
        cls, variable: Variable, coefficients: tuple[Coefficients, ...], stations: np.ndarray, new: np.ndarray
    ) -> "NewMargins":
        """From the features of the variable's sites and of the new places."""
        distances, nearest = KDTree(stations).query(new, k=np.arange(1, _SHAPE_STATIONS + 1))
        margin, shape = variable.margin.take(nearest[:, 0]), variable.margin.shape
        if shape is not None and shape.coefficients.shape[1] > 1:
            weights = 1 / (distances**2 + 1e-18)
            curves = np.einsum("npkg,pk->npg", shape.coefficients[:, nearest], weights / weights.sum(axis=1)[:, None])
            margin = replace(margin, shape=replace(shape, coefficients=curves))
        if margin.schedule is not None and not margin.schedule.hours:
            margin = replace(margin, schedule=None)  # A state that all members start from is one station's own.
        places = np.arange(len(new))
        template = Variable(
            variable.name, margin, places, distances[:, 0], np.full(len(new), np.nan), places, np.zeros(0)
        )
        return cls(
            template,
            coefficients,
            tuple(None if own.kernel is None else own.kernel.given(stations, new) for own in coefficients),
        )

    def draw(self, rng: np.random.Generator) -> Variable:
        """One member's margins."""
        margin, count = self.template.margin, len(self.template.sites)
        *parts, chances = (
            own.draw(how, count, rng).T for own, how in zip(self.coefficients, self.regressions, strict=True)
        )
        mean, log_scale = (
            replace(field, coefficients=np.vstack(pair))
            for field, pair in ((margin.mean, parts[:2]), (margin.log_scale, parts[2:]))
        )
        limits = margin.link.limits
        lower, upper = ndtr(chances) * [[limits.lower_atom], [limits.upper_atom]]
        shares = np.stack([lower, (1 - lower) * (1 - upper), (1 - lower) * upper])
        return replace(self.template, margin=replace(margin, mean=mean, log_scale=log_scale), shares=shares)
