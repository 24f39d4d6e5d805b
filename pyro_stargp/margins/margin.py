"""One variable's margins: from the context to the transform between standardised values and the data's units."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from . import spline
from .basis import Basis, Conditions, Nodes
from .constants import on_device
from .limits import ABOVE, BELOW, OBSERVED
from .link import Floor, Link


@dataclass(frozen=True, eq=False)
class Field:
    """A quantity at every site, as coefficients (K, sites) of a basis."""

    basis: Basis
    coefficients: np.ndarray

    def __call__(self, conditions: Conditions, *, extrapolate: bool = True) -> Tensor:
        """The values (B, T, sites), or (1, 1, sites) where they are constant."""
        coefficients = on_device(self, "coefficients", conditions.covariates.device)
        if len(coefficients) == 1:
            return coefficients[None]
        return self.basis(conditions, extrapolate=extrapolate) @ coefficients


@dataclass(frozen=True, eq=False)
class Shape:
    """The curve that gives a normal value its skewness and tails.

    Args:
        nodes: The contexts at which it is tabulated.
        coefficients: (nodes, sites or 1, grid) of its spline.
        reins: How hard the far lower and upper tails are pulled in. Several rare errors together can carry a drawn
            value much farther than a normal one ever goes.
    """

    nodes: Nodes
    coefficients: np.ndarray
    reins: tuple[float, float] = (0.0, 0.0)

    def forward(self, u: Tensor, conditions: Conditions) -> Tensor:
        """The anomaly."""
        return spline.evaluate(self(conditions), spline.rein_in(u, self.reins) if any(self.reins) else u)[0]

    def inverse(self, anomaly: Tensor, conditions: Conditions) -> tuple[Tensor, Tensor]:
        """u, and d anomaly / du."""
        u, slope = spline.invert(self(conditions), anomaly)
        if not any(self.reins):
            return u, slope
        u, stretch = spline.let_out(u, self.reins)
        return u, slope / stretch

    def __call__(self, conditions: Conditions) -> Tensor:
        """The coefficients (B, T, sites, grid); axes along which they do not vary have length 1."""
        coefficients = on_device(self, "coefficients", conditions.covariates.device)
        if len(coefficients) == 1:
            return coefficients[None]
        return (self.nodes(conditions) @ coefficients.flatten(1)).unflatten(-1, coefficients.shape[1:])


@dataclass(frozen=True, eq=False)
class Schedule:
    """Values that the time dictates: a state that all members start from, or no sunshine at night.

    Args:
        values: (cells, sites), NaN where the value is free.
        seasons: With `hours`, the cells are so many parts of the year times so many parts of the day.
        hours: 0 makes the cells the steps of the training window, beyond which every value is free.
    """

    values: np.ndarray
    seasons: int = 1
    hours: int = 0

    def cells(self, conditions: Conditions) -> np.ndarray:
        """Each time's cell, or −1."""
        if not self.hours:
            steps = np.rint(conditions.steps).astype(int)
            return np.where((steps >= 0) & (steps < len(self.values)), steps, -1)
        if conditions.day is None:
            raise ValueError("The model depends on the hour, and these times do not tell it; pass dates.")
        season = 0 if conditions.year is None else (conditions.year * self.seasons).astype(int) % self.seasons
        # A quarter of a step of slack puts whole and half hours alike well inside their cell.
        return season * self.hours + (conditions.day * self.hours + 0.25).astype(int) % self.hours

    def __call__(self, conditions: Conditions) -> np.ndarray:
        """The values (T, sites)."""
        cells = self.cells(conditions)
        return np.where(cells[:, None] >= 0, self.values[cells], np.nan)


@dataclass(frozen=True, eq=False)
class Margin:
    """The transform of one variable at its sites, the places where it is modelled.

        y = link(mean + scale · shape(u))

    At an atom there is no u. In its place stands a *depth*, by which a latent y lies past the bound, in units of the
    limits' scale. Tensors are (B, T, sites), and `kinds` says which values are OBSERVED (inside), BELOW or ABOVE.

    Args:
        link: The bounds.
        mean: On the link's scale.
        log_scale: Likewise. It stops following a covariate at the ends of the training range.
        shape: None for the identity.
        widening: Past the covariates' training range the variance grows by this share of `Conditions.excess`.
        schedule: Values that are not random.
        floor: Another variable that this one never lies below.
    """

    link: Link
    mean: Field
    log_scale: Field
    shape: Shape | None = None
    widening: float = 0.0
    schedule: Schedule | None = None
    floor: Floor | None = None

    @property
    def has_atom(self) -> bool:
        return self.link.limits.lower_atom or self.link.limits.upper_atom

    def take(self, sites: slice | np.ndarray) -> "Margin":
        """The margin of some of the sites."""
        mean, log_scale = (
            replace(part, coefficients=part.coefficients[:, sites]) for part in (self.mean, self.log_scale)
        )
        shape, schedule = self.shape, self.schedule
        if shape is not None and shape.coefficients.shape[1] > 1:
            shape = replace(shape, coefficients=shape.coefficients[:, sites])
        schedule = schedule and replace(schedule, values=schedule.values[:, sites])
        return replace(self, mean=mean, log_scale=log_scale, shape=shape, schedule=schedule)

    def to_data(self, u: Tensor, kinds: Tensor | None, conditions: Conditions) -> Tensor:
        """The latent y, which lies past the bound at an atom."""
        anomaly = u if self.shape is None else self.shape.forward(u, conditions)
        y = self.link.forward(torch.addcmul(self.mean(conditions), self._log_scale(conditions).exp(), anomaly))
        limits = self.link.limits
        for kind, bound in zip((BELOW, ABOVE), limits.atoms, strict=True):
            if bound is not None and kinds is not None:
                y = y.where(kinds != kind, bound + kind * limits.scale * u)
        return y

    def standardize(self, y: Tensor, conditions: Conditions) -> tuple[Tensor, Tensor | None, Tensor]:
        """u (the depth at an atom), the kinds (None without atoms), and log |dy/du|."""
        limits, kinds, depth = self.link.limits, None, None
        if self.has_atom:
            kinds, depth = torch.full_like(y, OBSERVED, dtype=torch.int8), torch.zeros_like(y)
            for kind, bound in zip((BELOW, ABOVE), limits.atoms, strict=True):
                if bound is not None:
                    past = kind * (y - bound)
                    kinds, depth = kinds.masked_fill(past >= 0, kind), depth.where(~(past >= 0), past / limits.scale)
            y = y.where(kinds == OBSERVED, self.link.forward(y.new_zeros(())))

        x, log_slope = self.link.inverse(y)
        log_scale = self._log_scale(conditions)
        u, log_stretch = (x - self.mean(conditions)) * torch.exp(-log_scale), log_scale + log_slope
        if self.shape is not None:
            u, slope = self.shape.inverse(u, conditions)
            log_stretch = log_stretch + slope.log()
        if kinds is None or depth is None:
            return u, None, log_stretch
        inside = kinds == OBSERVED
        return u.where(inside, depth), kinds, log_stretch.where(inside, float(np.log(limits.scale)))

    def _log_scale(self, conditions: Conditions) -> Tensor:
        log_scale = self.log_scale(conditions, extrapolate=False)
        return log_scale + (self.widening * conditions.excess).log1p() / 2 if self.widening else log_scale
