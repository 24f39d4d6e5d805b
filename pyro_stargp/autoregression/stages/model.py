"""A fitted model: each variable's margins and places, the program between them, and the contexts that it knows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...geometry import Structure
from ...margins import compiled as compiled_margins
from ...margins.basis import Basis, Conditions, Domain
from ...margins.constants import on_device
from ...margins.context import Context
from ...margins.margin import Field, Margin
from ..hyperparameters import Hyperparameters
from .program import Program, Stretch, Values

# Under the cube root of a predictor, as a share of its mean: it keeps the gradient finite at a dry cell.
_ROOT_FLOOR = 1e-6


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable over the flat places of a time step.

    Args:
        name: What to call it in messages.
        margin: Its transform at the sites.
        sites: The places that are modelled, in the order in which they are drawn.
        spacing: (sites,) each one's distance to the nearest earlier one.
        constants: (places,) the value of a place that never varies, and NaN where the variable is absent.
        source: (places,) the place that each is an exact copy of, else itself.
        shares: (3, sites) how often a value is at the lower atom, between the atoms, and at the upper one.
        baselines: (sites,) the predictor from which each departs; None where the margin describes the values.
    """

    name: str
    margin: Margin
    sites: np.ndarray
    spacing: np.ndarray
    constants: np.ndarray
    source: np.ndarray
    shares: np.ndarray
    baselines: np.ndarray | None = None

    def baseline(self, conditions: Conditions) -> Tensor | float:
        """The first guess (B, T, sites)."""
        if self.baselines is None:
            return 0.0
        assert conditions.predictors is not None
        return conditions.predictors.index_select(-1, on_device(self, "baselines", conditions.predictors.device))

    @cached_property
    def origin(self) -> np.ndarray:
        """Where each place's value stands among the sites followed by the constants."""
        origin = len(self.sites) + np.arange(len(self.source))
        origin[self.sites] = np.arange(len(self.sites))
        return origin[self.source]

    @cached_property
    def absent(self) -> np.ndarray:
        """Which places never hold a value."""
        return np.append(np.zeros(len(self.sites), bool), np.isnan(self.constants))[self.origin]

    def at_sites(self, fields: Tensor) -> Tensor:
        """(..., sites) from (..., places)."""
        return _columns(fields, on_device(self, "sites", fields.device))

    def at_places(self, values: Tensor) -> Tensor:
        """(..., places) from (..., sites), with constants and copies, and 0 where the variable is absent."""
        if len(self.sites) < len(self.source):
            constants = on_device(self, "constants", values.device).nan_to_num(0.0)
            values = torch.cat([values, constants.expand(*values.shape[:-1], -1)], dim=-1)
        return _columns(values, on_device(self, "origin", values.device))

    def spread(self, values: Tensor) -> Tensor:
        """(..., places) from (..., sites), with 0 at every other place."""
        zeros = values.new_zeros((*values.shape[:-1], len(self.source)))
        return zeros.index_copy(-1, on_device(self, "sites", values.device), values)


@dataclass(frozen=True, eq=False)
class Predictors:
    """Standardises predictors.

    Args:
        amounts: (g,) the mean of each predictor that is an amount like rain, and is seen by its cube root; else 0.
        mean: What is then subtracted.
        log_scale: The logarithm of what the rest is divided by.
    """

    amounts: np.ndarray
    mean: Field
    log_scale: Field

    def __call__(self, values: Tensor, conditions: Conditions) -> Tensor:
        rooted = cube_roots(values, on_device(self, "amounts", values.device)) if self.amounts.any() else values
        return (rooted - self.mean(conditions)) * torch.exp(-self.log_scale(conditions, extrapolate=False))


def cube_roots(values: Tensor, amounts: Tensor) -> Tensor:
    """The cube root of the columns that are amounts, relative to their mean."""
    relative = values / amounts.where(amounts > 0, 1.0)
    return (relative * (relative.square() + _ROOT_FLOOR**2) ** (-1 / 3)).where(amounts > 0, values)


@dataclass(frozen=True, eq=False)
class StagedModel:
    """All that `fit` found. Its methods take fields (B, T, places, variables) in float64.

    Args:
        structure: The places and the training times.
        variables: In the order in which they are drawn.
        has_variable_axis: Whether a field's last axis counts the variables.
        program: The dependence between their standardised values.
        cycles: The harmonics with which weights vary.
        domain: The contexts that training covered.
        context: That of the training window; of its first replicate, where they differ.
        predictors: Their standardisation, if there are any.
        theta: The prior's hyperparameters.
        y: The training replicates, or None where they were left out of the model file.
    """

    structure: Structure
    variables: tuple[Variable, ...]
    has_variable_axis: bool
    program: Program
    cycles: Basis
    domain: Domain
    context: Context
    predictors: Predictors | None
    theta: Hyperparameters
    y: Tensor | None

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """The shape of one time step."""
        return (*self.structure.shape[1:], *[len(self.variables)] * self.has_variable_axis)

    def stretch(self, context: Context, opens: np.ndarray, device: torch.device) -> tuple[Conditions, Stretch]:
        """What the margins and the program need to know of a context with at most one leading axis."""
        conditions = self.domain.conditions(context, device)
        schedules = (variable.margin.schedule for variable in self.variables)
        fixed = tuple(None if schedule is None else ~np.isnan(schedule(conditions)) for schedule in schedules)
        given = given_inputs(context, conditions, self.predictors)
        return conditions, Stretch(given, cycles_of(self.cycles, conditions), opens, fixed)

    def standardize(
        self, fields: Tensor, conditions: Conditions, *, compiled: bool = False
    ) -> tuple[list[Values], list[Tensor]]:
        """Each variable's standardised values, and their log dy/du. The `compiled` margins have no gradient."""
        standardize = compiled_margins.standardize if compiled else Margin.standardize
        values, stretches = [], []
        for number, variable in enumerate(self.variables):
            margin, y, log_slope = variable.margin, variable.at_sites(fields[..., number]), None
            if margin.floor is not None:
                y, log_slope = margin.floor.inverse(y, self.floor_of(variable, fields[..., margin.floor.variable]))
            y = y if variable.baselines is None else y - variable.baseline(conditions)
            u, kinds, log_stretch = standardize(margin, y, conditions)
            values.append(Values(u, kinds))
            stretches.append(log_stretch if log_slope is None else log_stretch + log_slope)
        return values, stretches

    def to_data(self, values: list[Values], conditions: Conditions, *, compiled: bool = False) -> Tensor:
        """The latent fields."""
        to_data = compiled_margins.to_data if compiled else Margin.to_data
        fields: dict[int, Tensor] = {}

        def field(number: int) -> Tensor:
            if number not in fields:
                variable = self.variables[number]
                margin = variable.margin
                y = to_data(margin, *values[number], conditions)
                y = y if variable.baselines is None else y + variable.baseline(conditions)
                if margin.floor is not None:
                    y = margin.floor.forward(y, self.floor_of(variable, field(margin.floor.variable)))
                if margin.schedule is not None:
                    dictated = conditions.tensor(margin.schedule(conditions))
                    y = y.where(dictated.isnan(), dictated)
                fields[number] = variable.at_places(y)
            return fields[number]

        return field(0)[..., None] if len(values) == 1 else torch.stack(list(map(field, range(len(values)))), dim=-1)

    def spread(self, parts: list[Tensor], stretch: Stretch) -> Tensor:
        """(B, T, places, variables) from each variable's (B, T, sites), with 0 wherever a value is not modelled."""
        spread = []
        for variable, part, fixed in zip(self.variables, parts, stretch.fixed, strict=True):
            free = part if fixed is None else part.masked_fill(torch.as_tensor(fixed, device=part.device), 0.0)
            spread.append(variable.spread(free))
        return torch.stack(spread, dim=-1)

    def floor_of(self, variable: Variable, other_fields: Tensor) -> Tensor:
        """What a variable stays above at its sites, from the other one's (..., places); NaN where that is absent."""
        assert variable.margin.floor is not None
        other = self.variables[variable.margin.floor.variable]
        seen = other.margin.link.limits.clamp(other_fields)
        return variable.at_sites(seen.masked_fill(on_device(other, "absent", seen.device), torch.nan))


def _columns(values: Tensor, index: Tensor) -> Tensor:
    """values[..., index], three times as fast as by `index_select`."""
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def cycles_of(basis: Basis, conditions: Conditions) -> np.ndarray:
    """The harmonics (T, cycles) with which weights vary."""
    return basis.of_time(conditions)[:, 1:]


def given_inputs(context: Context, conditions: Conditions, predictors: Predictors | None) -> Tensor:
    """The covariates and predictors (B or 1, T, given) as the regressions see them."""
    # Only the mean follows a covariate beyond its training range.
    covariates = conditions.covariates.clamp(-1, 1)
    if predictors is None or context.predictors is None:
        return covariates
    raw = context.predictors.to(covariates.device, torch.float64)
    standard = predictors(raw if raw.dim() == 3 else raw[None], conditions)
    count = max(len(covariates), len(standard))
    return torch.cat([covariates.expand(count, -1, -1), standard.expand(count, -1, -1)], dim=-1)
