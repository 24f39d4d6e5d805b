"""Fields with an atom of probability at a bound, such as rain with its dry days."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from ..autoregression import checks, guards
from ..autoregression.hyperparameters import Hyperparameters
from ..autoregression.linear import LinearMap
from ..geometry import Structure
from ..hidden.annealing import integrate_hidden
from ..hidden.field import LatentField
from ..hidden.past import complete_past, continue_past
from ..margins.context import Context
from ..margins.limits import NOISE, UNLIMITED, Atoms, Limits, interval
from ..margins.marginals import Marginal
from .moments import Opaque
from .scaled import ScaledMap
from .summary import FitSummary
from .transport_map import TransportMap


class CensoredMap(Opaque):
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
    _instead_of_reparam = "sample field.latent there, and apply field.clamp"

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

    @guards.outside_compiler
    def log_prob(self, value: Tensor) -> Tensor:
        """An estimate of the log likelihood: the density of the values inside the bounds, times the probability,
        given those, that the latent field lies beyond the bound at all the others.

        That probability is an integral over every censored value. Its Monte Carlo estimate is unbiased, so the
        logarithm errs low on average. It is the same on every call, and has no gradient.
        """
        value = checks.as_values(value, "value")
        checks.check_trailing_shape(value, self.event_shape, "value")
        guards.refuse_jacobian_at_atoms()
        learns_theta = self.theta is not None and self.theta.as_tensor().requires_grad
        if (value.requires_grad or learns_theta) and torch.is_grad_enabled():
            raise ValueError(
                "This log_prob is an estimate without a gradient; sample field.latent and use field.clamp, or, for a "
                'likelihood, fit with method="auto" and share=True.'
            )
        with torch.no_grad():
            field = unbatched(latent_field(self))
            reading = field.read(value.reshape(-1, *self.event_shape), "value")
            log_prob = integrate_hidden(field, reading, seed=0)[0].reshape(value.shape[: -self.event_dim])
        return log_prob.to(value.dtype).expand(torch.broadcast_shapes(log_prob.shape, self.batch_shape))

    def prefix_condition(self, past: Tensor) -> "CensoredMap":
        """The distribution of the remaining times, given the first ones and one draw of the latent values behind them.

        Each past in the batch gets a draw of its own: repeat a past along a batch axis to carry that uncertainty into
        an ensemble, as [`forecast`][pyro_stargp.forecast] does.
        """
        past = checks.as_values(past, "past")
        pasts = past.flatten(end_dim=-self.event_dim - 1) if past.dim() > self.event_dim else past
        count = past.shape[: -self.event_dim].numel()
        latent = complete_past(latent_field(self), pasts, count, random_seed()).reshape(past.shape)
        given = self.latent.with_marginal(None).prefix_condition(latent)
        return self._with(given.with_marginal(self.latent.marginal))

    def stream(self, noise: Iterable[Tensor], past: Tensor | None = None) -> Iterator[Tensor]:
        """Draw B series of any length in constant memory, as `TransportMap.stream` does."""
        if past is None:
            return map(self.clamp, self.latent.stream(noise))
        return continue_past(latent_field(self), past, iter(noise), random_seed())

    def extend(self, steps: int) -> "CensoredMap":
        """The distribution of a series of `steps` times."""
        return self._with(self.latent.extend(steps))

    def linearize(self) -> LinearMap:
        """The Gaussian autoregression closest to the latent map."""
        return self.latent.linearize()

    def expand(self, batch_shape: Iterable[int], _instance: None = None) -> "CensoredMap":  # type: ignore[override]
        """The same distribution with a larger batch shape."""
        return self._with(self.latent.expand(batch_shape))

    def reshape_batch(self, batch_shape: Iterable[int]) -> "CensoredMap":
        """The same distribution with its batch axes reshaped."""
        return self._with(self.latent.reshape_batch(batch_shape))

    def scaled(self, factor: float | Tensor) -> ScaledMap:
        """The distribution of `factor` times the field, as a likelihood. Values at an atom take no Jacobian."""
        return ScaledMap(self, factor)

    def divide(self, value: Tensor, factor: Tensor) -> Tensor:
        """The field that `scaled(factor)` shows as `value`. Whether a trace of rain is dry must not depend on that."""
        atoms = self._atoms
        trace = value.new_tensor(np.where(atoms.lower == 0, NOISE * atoms.scale, -np.inf))
        return (value / factor).clamp(min=1.001 * trace).where(value > trace, value)

    def has_density(self, value: Tensor) -> Tensor:
        """Which of a field's values count in `log_prob` by a density, and not by a probability or not at all."""
        atoms = self._atoms
        low, high = (
            value.new_tensor(end) for end in (atoms.lower + NOISE * atoms.scale, atoms.upper - NOISE * atoms.scale)
        )
        return self.latent.has_density(value) & (value > low) & (value < high)

    @property
    def _atoms(self) -> Atoms:
        return self.latent.triangular.atoms or Atoms.of((self.limits,))

    def with_given(self, given: Context | Tensor) -> "CensoredMap":
        """The distribution over the time steps of other covariates or predictors."""
        return self._with(self.latent.with_given(given))

    def with_theta(self, theta: Hyperparameters) -> "CensoredMap":
        """The same distribution under other hyperparameters of the latent map."""
        return self._with(self.latent.with_theta(theta))

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None, *, backend: str | None = None
    ) -> "CensoredMap":
        """The same distribution on another device (not MPS, which lacks float64), in another dtype or engine."""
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


def open_limits(field: TransportMap) -> Limits:
    """The bounds of a map's support."""
    if not isinstance(field.marginal, Marginal):
        return UNLIMITED
    return Limits(*field.marginal.limits.open_ends, field.marginal.limits.scale)


def latent_field(field: TransportMap | CensoredMap) -> LatentField:
    """A distribution as the parts with which hidden values are worked out."""
    latent, limits = split_limits(field)
    return LatentField(latent.triangular, latent.marginal, latent.triangular.atoms or limits)


def unbatched(field: LatentField) -> LatentField:
    """Refuse a batch of different maps."""
    if field.triangular.batch_shape.numel() != 1:
        shape = tuple(field.triangular.batch_shape)
        raise ValueError(f"The distribution has batch shape {shape}; score with one at a time.")
    return field


def random_seed() -> int:
    """A seed from torch's generator."""
    return int(torch.randint(2**62, (), device="cpu"))
