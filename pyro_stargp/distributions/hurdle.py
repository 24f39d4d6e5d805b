"""Fields with an atom at a bound, such as rain, whose likelihood is exact."""

import math
from typing import cast

import torch
from torch import Tensor
from torch.distributions import constraints

from ..autoregression import checks, guards
from ..autoregression.stages.transform import StagedTransform
from ..margins.limits import UNLIMITED
from .censored import CensoredMap
from .summary import FitSummary
from .transport_map import TransportMap


class HurdleMap(CensoredMap):
    """A field in which each value, given the earlier ones as they were seen, is at a bound or has a density inside.

        at the bound ~ Bernoulli(logistic(a regression on earlier values));    otherwise  y ~ a second regression

    `fit` returns one where regressions are shared across time and a variable has an atom. Its `log_prob` is exact, and
    differentiable in the values inside the bounds and in what is given. `latent` is the same field with each value at
    a bound moved past it, by an independent exponential amount that `clamp` removes again.
    """

    @classmethod
    def of(cls, latent: TransportMap) -> "HurdleMap":
        """Around a staged map. With several variables, `limits` holds none: each has its own."""
        triangular = cast(StagedTransform, latent.triangular)
        return cls(latent, UNLIMITED if triangular.model.has_variable_axis else triangular.limits[0])

    @property
    def _triangular(self) -> StagedTransform:
        return cast(StagedTransform, self.latent.triangular)

    @property
    def support(self) -> constraints.Constraint:
        """The closed interval between each variable's bounds."""
        if not self._triangular.model.has_variable_axis:
            return super().support
        return constraints.independent(constraints.interval(*self._ends()), self.event_dim)

    def clamp(self, latent: Tensor) -> Tensor:
        """Turn a draw of `latent` into the field that is seen."""
        return self._atoms.clamp(latent)

    @guards.outside_compiler
    def log_prob(self, value: Tensor) -> Tensor:
        """The exact log likelihood: a probability for each value at a bound, and a density for each of the others."""
        value = checks.as_values(value, "value")
        checks.check_trailing_shape(value, self.event_shape, "value")
        guards.refuse_jacobian_at_atoms()
        if self.latent._validate_args and not value.is_meta and not guards.is_in_torch_func():
            checks.check_finite(value, "value", "fill masked members with any finite value; for gaps use sg.score")
            self._triangular.check_range(value)
        log_prob = self._triangular.log_prob_seen(value)
        return log_prob.expand(torch.broadcast_shapes(log_prob.shape, self.batch_shape))

    def prefix_condition(self, past: Tensor) -> CensoredMap:
        """The distribution of the remaining times, given the first ones. It is exact unless the past has gaps."""
        past = checks.as_values(past, "past")
        if past.isnan().any():
            return super().prefix_condition(past)
        return self._with(self.latent.prefix_condition(self._triangular.snap(past)))

    def __repr__(self) -> str:
        return f"HurdleMap(batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)})"

    def _ends(self) -> tuple[Tensor, Tensor]:
        """Each variable's bounds; infinite where there is none."""
        ends = [(own.lower, own.upper) for own in self._triangular.limits]
        table = [[-math.inf if lower is None else lower, math.inf if upper is None else upper] for lower, upper in ends]
        lower, upper = torch.tensor(table, dtype=torch.float64, device=self._triangular.device).T
        return lower, upper


def staged_distribution(transform: StagedTransform, summary: FitSummary | None) -> TransportMap | HurdleMap:
    """The distribution of a staged map: a `HurdleMap` if any variable has an atom."""
    latent = TransportMap.from_triangular(transform, summary)
    return HurdleMap.of(latent) if any(transform.model.program.slots.atoms) else latent
