"""What observations of a field say about its standardised values u."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from ..autoregression import checks
from ..distributions.support import FromStandardized
from ..distributions.transport_map import TransportMap
from ..margins.limits import ABOVE, BELOW, OBSERVED, Limits

# In standard deviations of the field: how far an observation that is bounded on one side only is taken to reach.
_ONE_SIDED_REACH = 1.0
# And the distance over which a value is bent back from a bound that it must not pass.
_BEND = 0.2


class Observations:
    """Observations of some values, each exact, noisy, or at a bound. Arrays are flat, over the field's values.

    Attributes:
        free: The positions of the values that remain unknown.
        centre: With `precision`, a Gaussian in u that resembles each observation. For an exact one, its u.
        precision: 0 where nothing noisy or bounded is observed.
    """

    def __init__(self, field: TransportMap, limits: Limits, values: Tensor, noise: Tensor) -> None:
        self._field, self._limits, self._units = field, limits, FromStandardized(field.support)
        data, sd = _merge_copies(field, values, noise)
        kinds = limits.classify(data)
        seen = ~np.isnan(data) & field.modelled.ravel()
        has_atom = np.where(kinds == BELOW, limits.lower_atom, limits.upper_atom) & (kinds != OBSERVED)
        noisy = seen & (sd > 0) & ~has_atom
        if (trusted := data[seen & (sd == 0)]).size:
            limits.check(trusted.min(), trusted.max())

        inside, _ = limits.censor(data)
        sd = np.where(noisy, sd, 0.0)
        low, high = (self._standardize(inside + sign * sd) for sign in (-1, 1))
        low[limits.classify(inside - sd) == BELOW] = -np.inf
        high[limits.classify(inside + sd) == ABOVE] = np.inf
        bounded = seen & ~noisy & (kinds != OBSERVED)
        self._limit = self._tensor(self._standardize(inside)[bounded])
        self._side = self._tensor(np.where(kinds[bounded] == BELOW, -1.0, 1.0))
        self.centre, self.precision = _resembling_gaussian(low, high, seen)
        self.free = np.flatnonzero(field.modelled.ravel() & (~seen | noisy | bounded))

        self._free, self._noisy = self._tensor(self.free), self._tensor(np.flatnonzero(noisy))
        self._bounded, self._held = self._tensor(np.flatnonzero(bounded)), self._tensor(self.centre)
        self._data, self._sd = self._tensor(data[noisy]), self._tensor(sd[noisy])

    def complete(self, unknown: Tensor) -> tuple[Tensor, Tensor]:
        """Return the latent field with these free values, and the log Jacobian of keeping them beyond their bounds."""
        u = self._held.index_copy(0, self._free, unknown)
        excess = self._side * (u[self._bounded] - self._limit) / _BEND
        u = u.index_copy(0, self._bounded, self._limit + self._side * _BEND * softplus(excess))
        return self._field.triangular.unstandardize(u.view(self._field.event_shape)), logsigmoid(excess).sum()

    def to_data(self, latent: Tensor) -> Tensor:
        """The field that is seen, in the data's units."""
        return self._limits.clamp(latent if self._field.marginal is None else self._field.marginal(latent))

    def log_likelihood(self, latent: Tensor) -> Tensor:
        """The log density of the noisy observations, up to a constant."""
        return -0.5 * ((self.to_data(latent).flatten()[self._noisy] - self._data) / self._sd).square().sum()

    def _standardize(self, data: np.ndarray) -> np.ndarray:
        return self._units.inv(self._tensor(data).view(self._field.event_shape)).flatten().cpu().numpy()

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self._field.triangular.prototype.device)


def read_observations(field: TransportMap, limits: Limits, values: Tensor, noise: float | Tensor) -> Observations:
    """Check what the user passed."""
    values, noise = checks.as_values(values, "observations"), checks.as_values(noise, "noise")  # type: ignore[arg-type]
    shape = tuple(field.event_shape)
    if values.shape != shape:
        raise ValueError(
            f"observations has shape {tuple(values.shape)}; pass one field {shape}, with NaN where unseen."
        )
    checks.check_finite(values.nan_to_num(0.0, math.inf, -math.inf), "observations", "mark what is unseen with NaN")
    try:
        noise = noise.to(values.device).expand(shape).where(~values.isnan(), 0.0)
    except RuntimeError:
        raise ValueError(f"noise has shape {tuple(noise.shape)}; pass a number, or broadcast it to {shape}.") from None
    if not ((noise >= 0) & noise.isfinite()).all():
        raise ValueError("noise is negative or not finite; pass each observation's standard deviation, 0 if exact.")
    return Observations(field, limits, values, noise)


def _merge_copies(field: TransportMap, values: Tensor, noise: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Flat data and noise, with the observations of a value and of its exact copies combined at that value."""
    data, sd = (tensor.detach().double().flatten().cpu().numpy() for tensor in (values, noise))
    source = field.triangular.sources
    if source is None:
        return data, sd
    sources = (np.arange(0, len(data), len(source))[:, None] + source).ravel()
    seen = ~np.isnan(data)
    is_exact = np.bincount(sources, seen & (sd == 0), len(data)) > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = np.where(seen, np.where(is_exact[sources], sd == 0, sd**-2.0), 0.0)
        total = np.bincount(sources, weights, len(data))
        merged = np.bincount(sources, weights * np.nan_to_num(data), len(data)) / total
        return merged, np.where(is_exact | (total == 0), 0.0, total**-0.5)


def _resembling_gaussian(low: np.ndarray, high: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and precision of Gaussians that span `low` to `high` within one standard deviation."""
    seen = seen & (np.isfinite(low) | np.isfinite(high))
    low, high = np.where(seen, low, 0.0), np.where(seen, high, 0.0)
    low = np.where(np.isfinite(low), low, high - _ONE_SIDED_REACH)
    high = np.where(np.isfinite(high), high, low + _ONE_SIDED_REACH)
    return (low + high) / 2, np.divide(4, (high - low) ** 2, out=np.zeros_like(low), where=high > low)
