"""A triangular map with what lies between it and the data, and what data say about its values."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform

from ..autoregression import checks
from ..autoregression.triangular import Triangular
from ..margins.limits import MISSING, OBSERVED, UNLIMITED, Atoms, Limits
from .gaussian import SparseGaussian
from .gibbs import Chains


@dataclass(frozen=True)
class Reading:
    """What fields (B, *shape) say about the latent values behind them, as arrays on the CPU.

    Attributes:
        latent: The latent value where it is observed, its limit where it is censored, NaN where it is missing.
        kinds: Which of those holds. Values that are not modelled count as observed.
        log_stretch: (B,), the marginal's log |dy/dx| summed over the observed values that count.
    """

    latent: np.ndarray
    kinds: np.ndarray
    log_stretch: np.ndarray


@dataclass(frozen=True)
class LatentField:
    """The chain from standard normals z to the data y, by way of latent values x and their standardised form u.

        x = triangular(z) = triangular.unstandardize(u),    y = limits.clamp(marginal(x))

    A *table* is a NumPy array (values, B), which is how the sparse Gaussian takes fields.
    """

    triangular: Triangular
    marginal: Transform | None
    limits: Limits | Atoms

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.triangular.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def resized(self, steps: int) -> "LatentField":
        """The same over the first `steps` time steps."""
        return self if steps == self.shape[0] else replace(self, triangular=self.triangular.resized(steps))

    def gaussian(self) -> SparseGaussian:
        """The Gaussian closest to the map, in u."""
        return SparseGaussian.from_linear_map(self.triangular.linearize())

    def tensor(self, array: np.ndarray) -> Tensor:
        """An array on the map's device."""
        return torch.as_tensor(array, device=self.triangular.prototype.device)

    def fields(self, table: np.ndarray) -> Tensor:
        """A table as fields (B, *shape) on the map's device."""
        return self.tensor(np.ascontiguousarray(table.T)).reshape(-1, *self.shape)

    def unclamped(self, u: Tensor) -> Tensor:
        """y for u, before whatever lies past an atom is moved onto it."""
        latent = self.triangular.unstandardize(u)
        return latent if self.marginal is None else self.marginal(latent)

    def to_data(self, latent: Tensor) -> Tensor:
        """y for x."""
        return self.limits.clamp(latent if self.marginal is None else self.marginal(latent))

    @property
    def scales(self) -> np.ndarray:
        """The width of the bulk of each value's variable, as a flat field."""
        return np.broadcast_to(self.limits.scale, self.shape).ravel()

    def atoms(self, side: int) -> np.ndarray:
        """Each value's atom on the lower side (−1) or on the upper (1), as a flat field; NaN where it has none."""
        bounds = as_table(self.limits.clamp(self.fields(np.full((self.size, 1), side * np.inf))))[:, 0]
        return np.where(np.isinf(bounds), np.nan, bounds)

    def atom_levels(self) -> np.ndarray:
        """The u (2, values) of each value's lower and upper atom; NaN where it has none."""
        if not self.limits.has_atoms:
            return np.full((2, self.size), np.nan)
        atoms = np.column_stack([self.atoms(-1), self.atoms(1)])
        return np.where(np.isnan(atoms), np.nan, as_table(self.triangular.standardize(self.fields(atoms)))).T

    def read(self, values: Tensor, name: str) -> Reading:
        """Read fields (B, t, *rest) of the first times or of all, with NaN for a gap."""
        values, limits = values.detach(), self.limits
        data = values.cpu().numpy()
        if self.marginal is None and limits is UNLIMITED and np.isfinite(data).all():
            return Reading(data, np.broadcast_to(np.int8(OBSERVED), data.shape), np.zeros(len(data)))  # with no copy
        checks.check_finite(values.nan_to_num(0.0, torch.inf, -torch.inf), name, "mark a gap with NaN")
        if isinstance(limits, Limits):
            limits.check(np.fmin.reduce(data, None, initial=np.inf), np.fmax.reduce(data, None, initial=-np.inf))
        elif self.marginal is None:
            self.triangular.check_range(values)
            data = self.triangular.snap(values.double()).cpu().numpy()  # A bound need not be a float32 number.
        data, kinds = limits.censor(data)
        modelled = self.triangular.modelled[: data.shape[1]]
        log_stretch = np.zeros(len(data))
        if self.marginal is not None:
            given = self.tensor(data)
            latent = self.marginal.inv(given)
            stretch = self.marginal.log_abs_det_jacobian(latent, given).cpu().numpy()
            log_stretch = np.where((kinds == OBSERVED) & modelled, stretch, 0.0).reshape(len(data), -1).sum(1)
            data = latent.cpu().numpy()
        data[kinds == MISSING] = np.where(np.broadcast_to(modelled, data.shape)[kinds == MISSING], np.nan, 0.0)
        return Reading(data, kinds * modelled, log_stretch)

    def standardized(self, reading: Reading, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Tables of u, NaN at a gap, and of the kinds, with a column for each entry of `members`."""
        u = as_table(self.triangular.standardize(self.tensor(reading.latent[members])))
        return u, reading.kinds[members].reshape(len(members), -1).T

    def chains(self, reading: Reading, members: np.ndarray, rng: np.random.Generator) -> Chains:
        """One chain over the hidden u for each entry of `members`."""
        return Chains(*self.standardized(reading, members), rng)


def as_table(fields: Tensor) -> np.ndarray:
    """Fields (B, *shape) as a table (values, B)."""
    return np.ascontiguousarray(fields.detach().flatten(1).T.cpu().numpy())
