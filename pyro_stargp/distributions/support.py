"""The support of a field, and the standardised coordinates in which Pyro's samplers and guides move on it.

Autoguides and NUTS start near zero and take steps near one. In these coordinates that means near the mean field, by
about a standard deviation, in any units. Constants and copies get no coordinate, so they cannot drift.
"""

from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to

from ..autoregression.triangular import Triangular


class FieldSupport(constraints.Constraint):
    """Fields whose values all lie within the map's bounds, and in the range of the marginal transform."""

    def __init__(self, triangular: Triangular, marginal: Transform | None) -> None:
        self.triangular, self.marginal = triangular, marginal
        self.event_dim = len(triangular.shape)
        self._values = constraints.real if marginal is None else marginal.codomain

    def check(self, value: Tensor) -> Tensor:
        inside = self._values.check(value)
        if (atoms := self.triangular.atoms) is not None and self.marginal is None:
            inside = inside & ~self.triangular.strays(atoms.clamp(value.detach()))
        return inside.flatten(-self.event_dim).all(dim=-1)

    def __repr__(self) -> str:
        return f"FieldSupport({self._values}, shape={self.triangular.shape})"


@transform_to.register(FieldSupport)
class FromStandardized(Transform):
    """From standardised values u of the field's shape to the data's units. Constants and copies ignore their u."""

    def __init__(self, support: FieldSupport, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.triangular, self.marginal = support.triangular, support.marginal
        self.domain, self.codomain = constraints.independent(constraints.real, support.event_dim), support

    def with_cache(self, cache_size: int = 1) -> Self:
        return type(self)(FieldSupport(self.triangular, self.marginal), cache_size)

    def _call(self, u: Tensor) -> Tensor:
        latent = self.triangular.unstandardize(u)
        return (latent if self.marginal is None else self.marginal(latent)).to(u.dtype)

    def _inverse(self, y: Tensor) -> Tensor:
        latent = y if self.marginal is None else self.marginal.inv(y.double())
        return self.triangular.standardize(latent).to(y.dtype)


@biject_to.register(FieldSupport)
class FromModelled(Transform):
    """The same, one to one: from the vector of the modelled values' u."""

    bijective = True
    domain = constraints.real_vector

    def __init__(self, support: FieldSupport, cache_size: int = 0) -> None:
        super().__init__(cache_size)
        self.codomain, self.triangular, self.marginal = support, support.triangular, support.marginal
        self._whole = FromStandardized(support)
        self._positions = torch.from_numpy(np.flatnonzero(support.triangular.modelled))

    def with_cache(self, cache_size: int = 1) -> Self:
        return type(self)(FieldSupport(self.triangular, self.marginal), cache_size)

    def _call(self, u: Tensor) -> Tensor:
        return self._whole(self._spread(u))

    def _inverse(self, y: Tensor) -> Tensor:
        return self._gather(self._whole.inv(y))

    def log_abs_det_jacobian(self, u: Tensor, y: Tensor) -> Tensor:
        whole = self._spread(u).double()
        stretch = self.triangular.log_stretch(whole).expand(whole.shape)
        if self.marginal is not None:
            stretch = stretch + self.marginal.log_abs_det_jacobian(self.triangular.unstandardize(whole), y.double())
        return self._gather(stretch).sum(dim=-1).to(u.dtype)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size((*shape[:-1], *self.triangular.shape))

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size((*shape[: -len(self.triangular.shape)], len(self._positions)))

    def _spread(self, u: Tensor) -> Tensor:
        zeros = u.new_zeros((*u.shape[:-1], self.triangular.modelled.size))
        return zeros.index_copy(-1, self._positions.to(u.device), u).unflatten(-1, self.triangular.shape)

    def _gather(self, fields: Tensor) -> Tensor:
        return fields.flatten(-len(self.triangular.shape))[..., self._positions.to(fields.device)]
