"""The mean and variance of a field: exact for a Gaussian map, and for any other an error that says what to do."""

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor

from ..autoregression import guards
from ..autoregression.triangular import Triangular

# The exact variance takes one draw for each value, which at this size is some seconds.
_MOST_VALUES, _DRAWS_AT_ONCE = 10_000, 256


class Opaque(TorchDistribution):
    """A distribution that has no formula for its moments, and no invertible map from normals."""

    _instead_of_reparam = "leave this site as it is"

    @property
    def mean(self) -> Tensor:
        raise no_formula("mean")

    @property
    def variance(self) -> Tensor:
        raise no_formula("variance")

    @property
    def event_dim(self) -> int:
        guards.refuse_transform_reparam(self, self._instead_of_reparam)
        return len(self.event_shape)


def no_formula(moment: str) -> NotImplementedError:
    """The type is the one that Pyro's initialisers catch."""
    method = {"mean": "mean", "variance": "var"}[moment]
    return NotImplementedError(
        f"This distribution has no formula for its {moment}; estimate it with .sample((1000,)).{method}(dim=0). "
        "A guide that needs it, such as AutoHierarchicalNormalMessenger, must leave this site out."
    )


def gaussian_mean(triangular: Triangular) -> Tensor:
    """The image of 0."""
    return triangular(triangular.prototype.expand(triangular.shape))


def gaussian_variance(triangular: Triangular) -> Tensor:
    """The sum of the squares that each normal contributes."""
    size, zero = triangular.modelled.size, triangular.prototype.double()
    if size > _MOST_VALUES:
        raise no_formula("variance")
    mean, total = triangular(zero.expand(triangular.shape)), zero
    for positions in torch.arange(size, device=zero.device).split(_DRAWS_AT_ONCE):
        units = torch.nn.functional.one_hot(positions, size).double()
        draws = triangular(units.reshape(-1, *[1] * len(triangular.batch_shape), *triangular.shape))
        total = total + (draws - mean).square().sum(dim=0)
    return total.to(triangular.prototype.dtype)
