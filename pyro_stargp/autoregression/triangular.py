"""What the distributions, scores and conditioning ask of a triangular map, whichever regressions it is made of."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform

from ..geometry import Structure
from .hyperparameters import Hyperparameters

if TYPE_CHECKING:
    from .linear import LinearMap


class Triangular(Transform, ABC):
    """An increasing triangular map from standard normals z to the values y of a window of time steps.

    Between the two lie the *standardised* values u, each of which is an increasing function of its own y and has
    about mean 0 and variance 1. Values that are not modelled (constants and copies) have z = u = 0.
    """

    bijective = True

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
    def linearize(self) -> "LinearMap":
        """The Gaussian autoregression in u that is closest to an unbatched map."""

    @abstractmethod
    def given(self, frames: Tensor) -> Self:
        """The map of the time steps that follow `frames` (..., t, *rest), the first ones of this window."""

    @abstractmethod
    def resized(self, steps: int) -> Self:
        """The map of a window with the same start and `steps` time steps."""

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
