"""A field times a factor, with the right Jacobian where values lie at an atom or never vary."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from ..autoregression import checks
from ..autoregression.batching import broadcast_shapes
from .moments import Opaque

if TYPE_CHECKING:
    from .censored import CensoredMap
    from .transport_map import TransportMap


class ScaledMap(Opaque):
    """The distribution of `factor` times a field, to be observed. `field.scaled(factor)` makes one.

        log p(y) = field.log_prob(y / factor) − Σ log factor,    summed over the values that have a density

    A dry value has a probability and no density, so it takes no Jacobian; nor does a constant or a copy.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]
    has_rsample = True

    def __init__(self, field: "TransportMap | CensoredMap", factor: float | Tensor) -> None:
        factor = checks.as_values(factor, "factor")  # type: ignore[arg-type]
        try:
            shape = broadcast_shapes(factor.shape, (*field.batch_shape, *field.event_shape))
        except RuntimeError:
            shape = torch.Size()
        if shape[-field.event_dim :] != field.event_shape:
            raise ValueError(
                f"factor has shape {tuple(factor.shape)}; it must broadcast to the field's {tuple(field.event_shape)}, "
                "with any batch axes to the left of those."
            )
        if self._validate_args and not (factor > 0).all():
            raise ValueError(f"factor is {factor.min().item():g}; pass positive numbers.")
        self.field, self.factor = field, factor.expand(shape)
        super().__init__(torch.Size(shape[: -field.event_dim]), field.event_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, self.event_dim)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        draws = self.field.expand(self.batch_shape).rsample(sample_shape)
        return draws * self.factor.to(draws)

    def log_prob(self, value: Tensor) -> Tensor:
        value = checks.as_values(value, "value")
        checks.check_trailing_shape(value, self.event_shape, "value")
        factor = self.factor.to(value)
        divided = self.field.divide(value, factor)
        log_jacobian = factor.log().where(self.field.has_density(divided.detach()), 0.0)
        return self.field.log_prob(divided) - log_jacobian.flatten(-self.event_dim).sum(dim=-1)

    def prefix_condition(self, past: Tensor) -> "ScaledMap":
        """The distribution of the remaining times, given the first ones."""
        axis = -self.event_dim
        before, after = self.factor.tensor_split([past.shape[axis]], dim=axis)
        return ScaledMap(self.field.prefix_condition(self.field.divide(past, before.to(past))), after)

    def expand(self, batch_shape: Iterable[int], _instance: None = None) -> "ScaledMap":  # type: ignore[override]
        """The same distribution with a larger batch shape."""
        batch_shape = checks.check_expansion(self.batch_shape, batch_shape)
        return ScaledMap(self.field, self.factor.expand(*batch_shape, *self.event_shape))

    def reshape_batch(self, batch_shape: Iterable[int]) -> "ScaledMap":
        """The same distribution with its batch axes reshaped."""
        shape = tuple(batch_shape)
        field = self.field.expand(self.batch_shape).reshape_batch(shape)
        return ScaledMap(field, self.factor.reshape(*shape, *self.event_shape))

    def __repr__(self) -> str:
        return f"ScaledMap({self.field}, batch_shape={tuple(self.batch_shape)})"
