"""From the real line to the range that a variable can take."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .limits import NOISE, SLACK, Limits


@dataclass(frozen=True)
class Link:
    """An increasing map of the real line onto the inside of a variable's bounds.

        no bound:     y = x
        one bound:    y = bound ± width · softplus(±x)^power
        two bounds:   y = lower + (upper − lower) / (1 + exp(−x))

    Near a bound x is a logarithm, so no value is too close to it; far from it y grows only as a power of x.

    Args:
        limits: The bounds, and which of them hold an atom.
        width: The distance from the bound at which the one regime gives way to the other.
        power: 3 makes amounts of rain nearly normal; 1 leaves values far from the bound as they are.
        least: A value on a bound without an atom has no density, and is read as lying this far inside.
    """

    limits: Limits
    width: float = 1.0
    power: float = 1.0
    least: float = 0.0

    def forward(self, x: Tensor) -> Tensor:
        """y."""
        lower, upper = self.limits.lower, self.limits.upper
        if lower is not None and upper is not None:
            return lower + (upper - lower) * x.sigmoid()
        if lower is not None:
            return lower + self.width * softplus(x) ** self.power
        return x if upper is None else upper - self.width * softplus(-x) ** self.power

    def inverse(self, y: Tensor) -> tuple[Tensor, Tensor | float]:
        """x and log dy/dx; NaN beyond a bound."""
        lower, upper = self.limits.lower, self.limits.upper
        if lower is not None and upper is not None:
            above, below = self._inside(y - lower).log(), self._inside(upper - y).log()
            return above - below, above + below - math.log(upper - lower)
        if lower is not None:
            return self._from_bound(y - lower)
        if upper is not None:
            x, log_slope = self._from_bound(upper - y)
            return -x, log_slope
        return y, 0.0

    def snap(self, y: Tensor) -> Tensor:
        """Put on its bound each value that only rounding has moved off an atom, or past a bound."""
        limits = self.limits
        for side, bound, atom in ((-1, limits.lower, limits.lower_atom), (1, limits.upper, limits.upper_atom)):
            if bound is not None:
                past = side * (y - bound) / limits.scale
                y = y.masked_fill((past >= -NOISE * atom) & (past <= SLACK), bound)
        return y

    def beyond(self, y: Tensor) -> Tensor:
        """Which values lie past a bound."""
        lower, upper = self.limits.lower, self.limits.upper
        return (y < (-math.inf if lower is None else lower)) | (y > (math.inf if upper is None else upper))

    def _from_bound(self, distance: Tensor) -> tuple[Tensor, Tensor]:
        log_root = (self._inside(distance) / self.width).log() / self.power
        x, log_slope = inverse_softplus(log_root.exp())
        return x, log_slope + (self.power - 1) * log_root + math.log(self.width * self.power)

    def _inside(self, distance: Tensor) -> Tensor:
        return distance.where(distance != 0, self.least)


@dataclass(frozen=True)
class Floor:
    """Keeps a variable above another at the same place and time, and all but leaves it alone where it is well above.

        y = other + width · softplus((free − other) / width)

    Args:
        variable: The number of the other variable.
        width: The size of the smallest usual differences.
        least: A tie has no density, and is read as a difference of this size.
    """

    variable: int
    width: float
    least: float

    def forward(self, free: Tensor, other: Tensor) -> Tensor:
        """y. Where the other variable is absent (NaN), it is `free`."""
        known = ~other.isnan()
        other = other.where(known, 0.0)
        return (other + self.width * softplus((free - other) / self.width)).where(known, free)

    def inverse(self, y: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        """The free value and log dy/d free; NaN where the order is broken."""
        known = ~other.isnan()
        gap = (y - other.where(known, 0.0)).where(known, self.width)
        gap = gap.where(gap != 0, self.least)
        x, log_slope = inverse_softplus(gap / self.width)
        return (other.where(known, 0.0) + self.width * x).where(known, y), log_slope.where(known, 0.0)


def softplus(x: Tensor) -> Tensor:
    """log(1 + exp x), without the switch to x at 20 that torch's own makes."""
    return -logsigmoid(-x)


def inverse_softplus(y: Tensor) -> tuple[Tensor, Tensor]:
    """x with softplus(x) = y, and the logarithm of the slope there, 1 − exp(−y)."""
    log_slope = (-torch.expm1(-y)).log()
    return y + log_slope, log_slope
