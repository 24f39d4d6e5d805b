"""What the distributions, scores and conditioning ask of a triangular map, whichever regressions it is made of."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform

from ..geometry import Structure
from ..margins.limits import Atoms
from .batching import broadcast_shapes
from .guards import outside_compiler
from .hyperparameters import Hyperparameters
from .linear import LinearMap
from .student import student_log_prob


class Triangular(Transform, ABC):
    """An increasing triangular map from standard normals z to the values y of a window of time steps.

    Between the two lie the *standardised* values u, each of which is an increasing function of its own y and has
    about mean 0 and variance 1. Values that are not modelled (constants and copies) have z = u = 0.
    """

    bijective = True
    # Whether `log_terms` is there, and nothing depends on how far past an atom a value lies.
    has_log_terms = False

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one field over the window."""

    @property
    @abstractmethod
    def batch_shape(self) -> torch.Size:
        """The batch shape of the parameters, the past and what is given, together."""

    @property
    @abstractmethod
    def modelled(self) -> np.ndarray:
        """Which values count in the density."""

    @property
    @abstractmethod
    def structure(self) -> Structure:
        """The order and the conditioning sets, over the training window."""

    @property
    @abstractmethod
    def theta(self) -> Hyperparameters | None:
        """The hyperparameters of the regressions' prior."""

    @property
    @abstractmethod
    def y(self) -> Tensor:
        """The training replicates."""

    @property
    @abstractmethod
    def prototype(self) -> Tensor:
        """A scalar zero with the dtype and the device of draws."""

    @property
    @abstractmethod
    def can_extend(self) -> bool:
        """Whether the window can reach past the training window."""

    @property
    def sources(self) -> np.ndarray | None:
        """For each value of a frame (or of the field), the one that it is an exact copy of, else itself."""
        return None

    @property
    def is_gaussian(self) -> bool:
        """Whether `linearize` is exact, and y is affine in u."""
        return False

    @property
    def atoms(self) -> Atoms | None:
        """Its atoms, if the map holds its own bounds. Otherwise a marginal and a `CensoredMap` around it do."""
        return None

    @property
    def orders(self) -> list[tuple[int, int]]:
        """Pairs of variables, by their index on the last axis, of which the first never lies below the second."""
        return []

    def snap(self, y: Tensor) -> Tensor:
        """Put on its bound each value that only rounding has moved off an atom, or past a bound."""
        return y

    def strays(self, y: Tensor) -> Tensor:
        """Which values of fields (..., *frame), as they are seen, lie past the map's own bounds or break an order."""
        return torch.zeros_like(y, dtype=torch.bool)

    def check_range(self, y: Tensor) -> None:
        """Refuse fields with such values."""
        if (strays := self.strays(y.detach())).any():
            raise ValueError(
                f"the value {float(y[strays][0]):.6g} lies beyond a bound, or below a variable that it must stay "
                "above: correct it, mark it as missing with NaN, or fit with wider `bounds`"
            )

    def mask(self, device: torch.device) -> Tensor:
        """`modelled` as a tensor."""
        return torch.as_tensor(self.modelled, device=device)

    def log_terms(self, u: Tensor) -> Tensor:
        """Each value's log density in u given the earlier ones or, past an atom, its log chance of lying there."""
        raise NotImplementedError

    __call__ = outside_compiler(Transform.__call__)
    _inv_call = outside_compiler(Transform._inv_call)

    def with_cache(self, cache_size: int = 1) -> Self:
        cached = copy.copy(self)
        Transform.__init__(cached, cache_size=cache_size)
        return cached

    def forward_shape(self, shape: tuple[int, ...]) -> torch.Size:
        return broadcast_shapes(shape, (*self.batch_shape, *self.shape))

    inverse_shape = forward_shape

    def log_abs_det_jacobian(self, z: Tensor, y: Tensor) -> Tensor:
        counted = self.mask(z.device)
        log_normal = student_log_prob(z.double(), torch.inf).where(counted, 0.0).flatten(-self.event_dim).sum(dim=-1)
        return (log_normal - self.log_prob(y.double())).to(y.dtype)

    @abstractmethod
    def log_prob(self, y: Tensor) -> Tensor:
        """The log density of fields (..., *shape); NaN for one that holds NaN."""

    @abstractmethod
    def log_prob_and_inverse(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        """The log density and z of fields (B, *shape) under an unbatched map, from one pass."""

    @abstractmethod
    def standardize(self, y: Tensor) -> Tensor:
        """u for fields (..., *shape), in float64. NaN stays NaN."""

    @abstractmethod
    def unstandardize(self, u: Tensor) -> Tensor:
        """y for u (..., *shape), in float64, with constants and copies in place. It need not be affine."""

    @abstractmethod
    def log_stretch(self, u: Tensor) -> Tensor:
        """log dy/du, which broadcasts with u (..., *shape); 0 where a value is not modelled."""

    @abstractmethod
    def linearize(self) -> LinearMap:
        """The Gaussian autoregression in u that is closest to an unbatched map."""

    @abstractmethod
    def given(self, frames: Tensor) -> Self:
        """The map of the time steps that follow `frames` (..., t, *rest), the first ones of this window."""

    @abstractmethod
    def resized(self, steps: int) -> Self:
        """The map of a window with the same start and `steps` time steps; a ValueError where there is none."""

    @abstractmethod
    def stream(self, noise: Iterable[Tensor]) -> Iterator[Tensor]:
        """Map consecutive pieces (B, steps, *rest) of z, from the window's start on, in constant memory."""

    @abstractmethod
    def reshape_batch(self, old_shape: torch.Size, new_shape: torch.Size) -> Self:
        """The map expanded to the batch shape `old_shape`, and reshaped to `new_shape`."""

    @abstractmethod
    def with_theta(self, theta: Hyperparameters) -> Self:
        """The same map under other hyperparameters, differentiably."""

    @abstractmethod
    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None, backend: str | None = None
    ) -> Self:
        """The same map on another device, drawing in another dtype, or on another engine."""
