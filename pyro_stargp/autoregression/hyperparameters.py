"""The six hyperparameters of the map."""

from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from .batching import broadcast_shapes
from .guards import refuse_mps

# The mean and standard deviation of each hyperparameter's normal prior.
_PRIOR = {"d1": (-1, 2), "d2": (0, 1), "sigma1": (-2, 3), "sigma2": (0, 1), "q": (-1, 1), "gamma": (0, 1.5)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Hyperparameters:
    """The hyperparameters θ, as floats or tensors that broadcast to a batch shape.

    With `l` a point's spacing and `k` a neighbour's rank:

        E   = exp(d1 + exp(d2) log l)              prior mean of the noise variance
        σ²  = exp(sigma1 + exp(sigma2) log l)      size of the nonlinear part
        u_k = x_k exp(-k exp(q) / 2)               the k-th neighbour, damped
        r   = |u - u'| / exp(gamma)                distance in the nonlinear kernel

    Args:
        d1: Log noise variance at unit spacing.
        d2: Log of the power at which the noise variance falls with the spacing.
        sigma1: Log variance of the nonlinear part at unit spacing.
        sigma2: Log of the power at which that variance falls with the spacing.
        q: Log of the rate at which farther neighbours lose influence.
        gamma: Log length scale of the nonlinear part.

    Example:
        >>> theta = Hyperparameters(d1=torch.zeros(3), d2=0.2, sigma1=-0.8, sigma2=-0.1, q=-0.7, gamma=0.3)
        >>> theta.as_tensor().shape
        torch.Size([3, 6])
    """

    d1: float | Tensor
    d2: float | Tensor
    sigma1: float | Tensor
    sigma2: float | Tensor
    q: float | Tensor
    gamma: float | Tensor

    def __post_init__(self) -> None:
        for name, value in self.as_dict().items():
            if not isinstance(value, Real | Tensor):
                raise ValueError(f"Hyperparameter {name} is a {type(value).__name__}; pass a float or a tensor.")
        try:
            _ = self.batch_shape
        except RuntimeError:
            shapes = {name: tuple(getattr(value, "shape", ())) for name, value in self.as_dict().items()}
            raise ValueError(f"The hyperparameters' shapes {shapes} do not broadcast; give them one shape.") from None

    @classmethod
    def from_tensor(cls, values: Tensor) -> "Hyperparameters":
        """Split a tensor of shape `(..., 6)` in the order d1, d2, sigma1, sigma2, q, gamma."""
        names = [field.name for field in fields(cls)]
        if values.shape[-1:] != (len(names),):
            raise ValueError(f"Got shape {tuple(values.shape)}; the last axis must hold {', '.join(names)}.")
        return cls(**{name: values[..., index] for index, name in enumerate(names)})

    @property
    def batch_shape(self) -> torch.Size:
        """The shape to which the six values broadcast."""
        shapes = {value.shape for value in self.as_dict().values() if isinstance(value, Tensor)}
        # Pyro's tracing of dependencies turns a shape into a plain tuple.
        return torch.Size(shapes.pop()) if len(shapes) == 1 else broadcast_shapes(*shapes)

    def as_dict(self) -> dict[str, float | Tensor]:
        """Return the six values by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def as_tensor(self, device: torch.device | str | None = None) -> Tensor:
        """Stack the values into a float64 tensor of shape `(*batch_shape, 6)`, keeping their gradients."""
        values = self.as_dict().values()
        if device is None:
            device = next((value.device for value in values if isinstance(value, Tensor)), "cpu")
        refuse_mps(device)
        options: dict[str, Any] = {"dtype": torch.float64, "device": device}
        # A number is filled in on the device, which unlike a copy does not wait for it.
        tensors = [v.to(**options) if isinstance(v, Tensor) else torch.full((), float(v), **options) for v in values]
        return torch.stack(torch.broadcast_tensors(*tensors), dim=-1)

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Hyperparameters":
        """Return a copy whose tensors have the given device and dtype."""
        return Hyperparameters(
            **{
                name: value.to(device=device, dtype=dtype) if isinstance(value, Tensor) else value
                for name, value in self.as_dict().items()
            }
        )


def sample_hyperparameters(prefix: str = "", *, device: torch.device | str | None = None) -> Hyperparameters:
    """Draw θ in a Pyro model from a weakly informative prior, at six float64 sample sites named after its parts.

        d1 ~ N(−1, 2²),  sigma1 ~ N(−2, 3²),  gamma ~ N(0, 1.5²),  q ~ N(−1, 1),  d2, sigma2 ~ N(0, 1)

    It suits data with a variance near 1, and coordinates scaled so that their correlation fades over a distance near 1.

    Args:
        prefix: Put before each site's name, for models with several maps.
        device: Where to draw. It must have float64, which Apple's MPS lacks.

    Example:
        >>> with pyro.plate("maps", 3):
        ...     theta = sample_hyperparameters()
        >>> theta.batch_shape
        torch.Size([3])
    """
    refuse_mps(device)
    parameters = torch.tensor(list(_PRIOR.values()), dtype=torch.float64, device=device)
    priors = {name: dist.Normal(mean, sd) for name, (mean, sd) in zip(_PRIOR, parameters, strict=True)}
    return Hyperparameters(**{name: pyro.sample(prefix + name, prior) for name, prior in priors.items()})
