"""Fields with an atom of probability at a bound, such as rain with its dry days."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, ClassVar

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from ..autoregression import checks
from ..autoregression.hyperparameters import Hyperparameters
from ..autoregression.linear import LinearMap
from ..geometry import Structure
from ..margins.limits import Limits, interval
from .imputation import Evidence, complete_past, integrate_hidden, open_limits
from .summary import FitSummary
from .transport_map import TransportMap


class CensoredMap(TorchDistribution):
    """A transport map whose values beyond a bound are seen as the bound itself. `fit` returns one for rain.

        x ~ latent,    y = min(max(x, lower), upper)

    Draws are exact, and hold the bound itself in patches and spells. The methods are those of `TransportMap`, but
    `log_prob` is an estimate and `transform` has no inverse. In a Pyro model with a latent field, sample
    `field.latent` and apply `field.clamp` to it.

    Args:
        latent: The distribution of x, in the data's units.
        limits: The bounds, and which of them hold an atom.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]
    has_rsample = True

    def __init__(self, latent: TransportMap, limits: Limits) -> None:
        self.latent, self.limits = latent, limits
        super().__init__(latent.batch_shape, latent.event_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        """The closed interval between the bounds, for every value."""
        return constraints.independent(interval(self.limits.lower, self.limits.upper), self.event_dim)

    @property
    def structure(self) -> Structure:
        """The order and the conditioning sets, over the training window."""
        return self.latent.structure

    @property
    def theta(self) -> Hyperparameters | None:
        """The latent map's hyperparameters."""
        return self.latent.theta

    @property
    def y(self) -> Tensor:
        """The completed latent training replicates."""
        return self.latent.y

    @property
    def summary(self) -> FitSummary | None:
        """What `fit` chose and found."""
        return self.latent.summary

    @property
    def modelled(self) -> np.ndarray:
        """Which values count in `log_prob`."""
        return self.latent.modelled

    @property
    def can_extend(self) -> bool:
        """Whether series can be of any length."""
        return self.latent.can_extend

    @property
    def transform(self) -> Callable[[Tensor], Tensor]:
        """The map from independent standard normals to fields. Many lead to the same field, so it has no inverse."""
        return lambda noise: self.clamp(self.latent.transform(noise))

    def clamp(self, latent: Tensor) -> Tensor:
        """Turn a draw of `latent` into the field that is seen."""
        return self.limits.clamp(latent)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draw fields, differentiably."""
        return self.clamp(self.latent.rsample(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        """An estimate of the log likelihood: the density of the values inside the bounds, times the probability,
        given those, that the latent field lies beyond the bound at all the others.

        That probability is an integral over every censored value. Its Monte Carlo estimate is unbiased, so the
        logarithm errs low on average. It is the same on every call, and has no gradient.
        """
        value = checks.as_values(value, "value")
        checks.check_trailing_shape(value, self.event_shape, "value")
        if value.requires_grad and torch.is_grad_enabled():
            raise ValueError(
                "This log_prob is an estimate without a gradient; sample field.latent and use field.clamp."
            )
        with torch.no_grad():
            evidence = Evidence.read(self.latent, self.limits, value.reshape(-1, *self.event_shape), "value")
            log_prob = integrate_hidden(self.latent, evidence, seed=0)[0].reshape(value.shape[: -self.event_dim])
        return log_prob.to(value.dtype).expand(torch.broadcast_shapes(log_prob.shape, self.batch_shape))

    def prefix_condition(self, past: Tensor) -> "CensoredMap":
        """The distribution of the remaining times, given the first ones and one draw of the latent values behind them.

        Each past in the batch gets a draw of its own: repeat a past along a batch axis to carry that uncertainty into
        an ensemble, as [`forecast`][pyro_stargp.forecast] does.
        """
        past = checks.as_values(past, "past")
        pasts = past.flatten(end_dim=-self.event_dim - 1) if past.dim() > self.event_dim else past
        count = past.shape[: -self.event_dim].numel()
        latent = complete_past(self.latent, self.limits, pasts, count, _random_seed()).reshape(past.shape)
        given = self.latent.with_marginal(None).prefix_condition(latent)
        return self._with(given.with_marginal(self.latent.marginal))

    def stream(self, noise: Iterable[Tensor], past: Tensor | None = None) -> Iterator[Tensor]:
        """Draw B series of any length in constant memory, as `TransportMap.stream` does."""
        return (
            map(self.clamp, self.latent.stream(noise))
            if past is None
            else forecast(self, past, noise, seed=_random_seed())
        )

    def extend(self, steps: int) -> "CensoredMap":
        """The distribution of a series of `steps` times."""
        return self._with(self.latent.extend(steps))

    def linearize(self) -> LinearMap:
        """The Gaussian autoregression closest to the latent map."""
        return self.latent.linearize()

    def expand(self, batch_shape: Iterable[int], _instance: None = None) -> "CensoredMap":  # type: ignore[override]
        """The same distribution with a larger batch shape."""
        return self._with(self.latent.expand(batch_shape))

    def with_theta(self, theta: Hyperparameters) -> "CensoredMap":
        """The same distribution under other hyperparameters of the latent map."""
        return self._with(self.latent.with_theta(theta))

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None, *, backend: str | None = None
    ) -> "CensoredMap":
        """The same distribution on another device, drawing in another dtype, or on another engine."""
        return self._with(self.latent.to(device, dtype, backend=backend))

    def __repr__(self) -> str:
        return f"CensoredMap({self.latent}, lower={self.limits.lower}, upper={self.limits.upper})"

    def _with(self, latent: TransportMap) -> "CensoredMap":
        return type(self)(latent, self.limits)


def split_limits(field: TransportMap | CensoredMap) -> tuple[TransportMap, Limits]:
    """Return the map before any censoring, and the limits of the field's values."""
    if not isinstance(field, TransportMap | CensoredMap):
        remedy = "its .distribution" if hasattr(type(field), "distribution") else "a TransportMap, or a result of fit"
        raise ValueError(f"field is of type {type(field).__name__}; pass {remedy}.")
    return (field.latent, field.limits) if isinstance(field, CensoredMap) else (field, open_limits(field))


def forecast(
    field: TransportMap | CensoredMap, past: Tensor, noise: Iterable[Tensor], *, seed: int = 0
) -> Iterator[Tensor]:
    """Continue a past that may hold gaps (NaN) and values at a bound, such as dry days.

    Given a complete past the conditioning is exact. Otherwise each draw starts from its own completion of the past,
    sampled under the Gaussian autoregression closest to the map.

    Args:
        field: A distribution under time ordering.
        past: The first times, `(t, *rest)`, or one past for each draw.
        noise: Consecutive pieces of standard normals, each `(draws, times, *rest)`; each yields a piece of the
            forecast. Unless `field.can_extend`, there is one piece, which covers all the remaining times.
        seed: For the completion of the past.

    Example:
        >>> import pyro_stargp as sg
        >>> structure = sg.build_structure(torch.rand(9, 2), torch.arange(4.0)[:, None], ordering="time")
        >>> field = sg.fit(structure, torch.randn(12, 4, 9), method="paper")
        >>> past = torch.randn(1, 9)
        >>> past[0, 3] = torch.nan
        >>> next(sg.forecast(field, past, [torch.randn(50, 3, 9)])).shape
        torch.Size([50, 3, 9])
    """
    latent, limits = split_limits(field)
    if isinstance(noise, Tensor | np.ndarray) or not isinstance(noise, Iterable):
        raise ValueError("noise must hold pieces of standard normals; pass [torch.randn(draws, times, *places)].")
    return _forecast_pieces(latent, limits, past, iter(noise), seed)


def _forecast_pieces(
    latent: TransportMap, limits: Limits, past: Tensor, pieces: Iterator[Tensor], seed: int
) -> Iterator[Tensor]:
    bare = latent.with_marginal(None)
    if (first := next(pieces, None)) is None:
        return
    completed = complete_past(latent, limits, past, len(first), seed).squeeze(0)
    pieces = chain([first], pieces)
    draws = (
        bare.stream(pieces, completed) if bare.can_extend else map(bare.prefix_condition(completed).transform, pieces)
    )
    for draw in draws:
        yield limits.clamp(draw if latent.marginal is None else latent.marginal(draw))


def _random_seed() -> int:
    return int(torch.randint(2**62, (), device="cpu"))
