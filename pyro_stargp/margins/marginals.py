"""Increasing transforms from a latent value to the data's own units, applied value by value."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from .limits import Limits, interval

# Values at a time, so that the temporaries stay in a CPU's cache.
_CHUNK_VALUES = 2**18


class Marginal(Transform):
    """An increasing map of the real line onto the interval between those `limits` that hold no atom."""

    bijective = True
    sign = 1
    domain = constraints.real
    limits: Limits

    def __post_init__(self) -> None:
        Transform.__init__(self)

    @property
    def codomain(self) -> constraints.Constraint:  # type: ignore[override]
        return interval(*self.limits.open_ends)

    def to(self, device: torch.device | str) -> "Marginal":
        """Return this marginal with its parameters on `device`."""
        return self


@dataclass(eq=False)
class LogMarginal(Marginal):
    """y = lower + exp(z)."""

    limits: Limits

    def _call(self, z: Tensor) -> Tensor:
        return z.exp() + (self.limits.lower or 0.0)

    def _inverse(self, y: Tensor) -> Tensor:
        return (y - (self.limits.lower or 0.0)).log()

    def log_abs_det_jacobian(self, z: Tensor, y: Tensor) -> Tensor:
        return z


@dataclass(eq=False, repr=False)
class SplineMarginal(Marginal):
    """A monotone rational-quadratic spline (Gregory and Delbourgo, 1982) through the knots (`latent`, `values`).

    Beyond the outer knots it continues as a straight line, so that a latent outlier never grows into an absurd value,
    or, where there is a bound, approaches that bound exponentially. The first derivative is continuous throughout.

    Args:
        latent: Increasing latent knots, float64 of shape (*places, K); `places` broadcasts against the field.
        values: Increasing knots in the data's units, of the same shape, strictly inside the bounds.
        limits: The bounds. The spline runs straight through one that holds an atom.
    """

    latent: Tensor
    values: Tensor
    limits: Limits

    def __post_init__(self) -> None:
        super().__post_init__()
        secants = self.values.diff() / self.latent.diff()
        # The harmonic mean stays below twice the smaller secant, which keeps the curve from wiggling.
        inner = 2 / (1 / secants[..., :-1] + 1 / secants[..., 1:])
        self._slopes = torch.cat([secants[..., :1], inner, secants[..., -1:]], dim=-1)

    def to(self, device: torch.device | str) -> "SplineMarginal":
        return replace(self, latent=self.latent.to(device), values=self.values.to(device))

    def _call(self, z: Tensor) -> Tensor:
        return self._in_chunks(self._value, z)

    def _inverse(self, y: Tensor) -> Tensor:
        return self._in_chunks(self._latent_value, y)

    def log_abs_det_jacobian(self, z: Tensor, y: Tensor) -> Tensor:
        return self._in_chunks(self._log_slope, z)

    def _in_chunks(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Apply a function to a few frames at a time: each of them holds some twenty copies of its argument."""
        if x.numel() <= _CHUNK_VALUES:
            return function(x)
        frames = x.reshape(-1, *x.shape[x.dim() - self.latent.dim() + 1 :])
        parts = frames.split(max(_CHUNK_VALUES // frames[0].numel(), 1))
        return torch.cat([function(part) for part in parts]).reshape(x.shape)

    def _value(self, z: Tensor) -> Tensor:
        inside, below, above = _split(z.double(), self.latent)
        piece = self._piece(inside, self.latent)
        y = piece.value((inside - piece.z) / piece.width)
        for end, excess, bound in self._tails(below, above):
            step = excess * self._slopes[..., end]
            if bound is None:
                y = y + step
            else:  # Written from the bound, so that rounding never crosses it.
                room = self.values[..., end] - bound
                y = torch.where(excess != 0, bound + room * (step / room).exp(), y)
        return y.to(z.dtype)

    def _latent_value(self, y: Tensor) -> Tensor:
        inside, below, above = _split(y.double(), self.values)
        piece = self._piece(inside, self.values)
        z = piece.z + piece.width * piece.position(inside)
        for end, excess, bound in self._tails(below, above):
            if bound is not None:
                room = self.values[..., end] - bound
                excess = room * torch.where(excess != 0, (y.double() - bound) / room, 1.0).log()
            z = z + excess / self._slopes[..., end]
        return z.to(y.dtype)

    def _log_slope(self, z: Tensor) -> Tensor:
        inside, below, above = _split(z.double(), self.latent)
        piece = self._piece(inside, self.latent)
        result = piece.slope((inside - piece.z) / piece.width).log()
        for end, excess, bound in self._tails(below, above):
            if bound is not None:
                result = result + excess * self._slopes[..., end] / (self.values[..., end] - bound)
        return result.to(z.dtype)

    def _tails(self, below: Tensor, above: Tensor) -> tuple[tuple[int, Tensor, float | None], ...]:
        lower, upper = self.limits.open_ends
        return (0, below, lower), (-1, above, upper)

    def _piece(self, x: Tensor, knots: Tensor) -> "_Piece":
        count = knots.shape[-1]
        first = torch.arange(0, knots.numel(), count, device=knots.device).reshape(knots.shape[:-1])
        left = first.expand(x.shape).clone()
        for k in range(1, count - 1):
            left += x >= knots[..., k]
        right = left + 1
        z, y = self.latent.take(left), self.values.take(left)
        width, height = self.latent.take(right) - z, self.values.take(right) - y
        return _Piece(z, y, width, height, self._slopes.take(left), self._slopes.take(right))


@dataclass
class _Piece:
    """The spline between two knots, as a function of the position t in [0, 1]; s = height / width."""

    z: Tensor
    y: Tensor
    width: Tensor
    height: Tensor
    left_slope: Tensor
    right_slope: Tensor

    def __post_init__(self) -> None:
        self.secant = self.height / self.width
        self.bend = self.left_slope + self.right_slope - 2 * self.secant

    def value(self, t: Tensor) -> Tensor:
        """y + height (s t² + d₀ t(1 − t)) / (s + bend t(1 − t))."""
        both = t * (1 - t)
        return self.y + self.height * (self.secant * t**2 + self.left_slope * both) / (self.secant + self.bend * both)

    def slope(self, t: Tensor) -> Tensor:
        """s² (d₁ t² + 2 s t(1 − t) + d₀ (1 − t)²) / (s + bend t(1 − t))²."""
        both = t * (1 - t)
        blend = self.right_slope * t**2 + 2 * self.secant * both + self.left_slope * (1 - t) ** 2
        return blend * (self.secant / (self.secant + self.bend * both)) ** 2

    def position(self, y: Tensor) -> Tensor:
        """The root in [0, 1] of the quadratic that `value(t) = y` leads to, in the form that does not cancel."""
        rise = (y - self.y) / self.height
        b = (self.left_slope - rise * self.bend) / self.secant
        return 2 * rise / (b + (b**2 + 4 * (1 - b) * rise).sqrt())


def _split(x: Tensor, knots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Write x as a value between the outer knots, plus what lies below them, plus what lies above."""
    first, last = knots[..., 0], knots[..., -1]
    below, above = x < first, x > last
    inside = torch.where(below, first, torch.where(above, last, x))
    return inside, torch.where(below, x - first, 0.0), torch.where(above, x - last, 0.0)
