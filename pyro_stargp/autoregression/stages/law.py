"""The law of one standardised value u given its inputs. Without atoms only the last line applies.

    at the lower atom with chance   p = σ(lower)
    at the upper atom with chance   (1 − p) σ(upper)
    and otherwise                   u = mean + scale · errors(standard normal)

A value at an atom has a *depth*, a standard exponential that nothing depends on. With it, the law is an increasing
function of one standard normal z, so that rain too is an invertible transport map.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.special import log_ndtr, ndtri

from ...margins import spline
from ...margins.limits import ABOVE, BELOW, OBSERVED
from .stage import Prediction

LOG_NORMAL_PEAK = -0.5 * math.log(2 * math.pi)
# As an input, an amount is 1 + SLOPE · u, as the cube root of a gamma variable nearly is, and 0 at the lower atom.
# It is held under HIGHEST (u = 4), so that one downpour cannot run away, and it is HIGHEST at the upper atom.
SLOPE, HIGHEST = 0.4, 2.6
# An error's size is about its square root. The floor rounds off the cusp at 0 for samplers. The size levels off at
# errors of this many times the usual, or one outlier would widen the next error, and that the next, without end.
SIZE_FLOOR, LARGEST_ERROR = 0.1, 6.0
# The chances nearest to 0 and to 1 whose normal quantiles a float64 can tell.
SMALLEST_CHANCE, LARGEST_CHANCE = 1e-300, 1 - 1e-16


class Chances(NamedTuple):
    """The log chances of the lower atom, of the values between the atoms, and of the upper atom."""

    lower: Tensor
    inside: Tensor
    upper: Tensor

    @classmethod
    def from_odds(cls, lower: Tensor | None, upper: Tensor | None) -> "Chances":
        """From the log odds, of which at least one is there."""
        if upper is None:
            assert lower is not None
            return cls(logsigmoid(lower), logsigmoid(-lower), torch.full_like(lower, -math.inf))
        if lower is None:
            return cls(torch.full_like(upper, -math.inf), logsigmoid(-upper), logsigmoid(upper))
        rest = logsigmoid(-lower)
        return cls(logsigmoid(lower), rest + logsigmoid(-upper), rest + logsigmoid(upper))

    def of(self, kinds: Tensor) -> Tensor:
        """The log chance of what happened."""
        return self.inside.where(kinds == OBSERVED, self.lower.where(kinds == BELOW, self.upper))

    def merge(self, inner: Tensor, kinds: Tensor) -> Tensor:
        """The normal score under the whole law, from that of a value inside, or the depth of one at an atom."""
        is_inside = kinds == OBSERVED
        below = self.lower.exp() + self.inside.exp() * _normal_cdf(inner)
        above = self.upper.exp() + self.inside.exp() * _normal_cdf(-inner)
        # Each tail is found from its own side, where it keeps its digits.
        from_below = torch.where(is_inside, below < above, kinds == BELOW)
        tail = below.where(from_below, above).where(is_inside, (self.of(kinds) - inner.where(~is_inside, 0.0)).exp())
        score = ndtri(tail.clamp(SMALLEST_CHANCE, LARGEST_CHANCE))
        return score.where(from_below, -score)

    def split(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `merge`: the inner score or the depth, and the kinds."""
        log_below, log_above = log_ndtr(z), log_ndtr(-z)
        is_low, is_high = log_below <= self.lower, log_above <= self.upper
        kinds = (
            torch.full_like(is_low, OBSERVED, dtype=torch.int8).masked_fill(is_high, ABOVE).masked_fill(is_low, BELOW)
        )
        below, above = log_below.exp() - self.lower.exp(), log_above.exp() - self.upper.exp()
        tail = (below.minimum(above) / self.inside.exp()).where(kinds == OBSERVED, 0.5)
        inner = ndtri(tail.clamp(min=SMALLEST_CHANCE))
        depth = self.of(kinds) - log_below.where(is_low, log_above)
        return inner.where(below < above, -inner).where(kinds == OBSERVED, depth), kinds


def _normal_cdf(z: Tensor) -> Tensor:
    """Φ(z). Torch's `ndtr` loses the lower tail: it is 0 from −8.3 on."""
    return torch.erfc(-z / math.sqrt(2)) / 2


def as_inputs(u: Tensor, kinds: Tensor | None) -> list[Tensor]:
    """What later regressions see: u itself or, with atoms, an amount and a flag (0 below, 1 inside, 2 above)."""
    if kinds is None:
        return [u]
    amount = (1 + SLOPE * u).clamp(0.0, HIGHEST).masked_fill(kinds == BELOW, 0.0).masked_fill(kinds == ABOVE, HIGHEST)
    return [amount, (kinds + 1).to(u.dtype)]


def error_size(error: Tensor) -> Tensor:
    """The size of (u − mean) / exp(log_scale), which is about 1 on average."""
    square = error.square() + SIZE_FLOOR
    return (square / (1 + square / LARGEST_ERROR**2)).sqrt().sqrt()


def evaluate(
    prediction: Prediction, roughness: Tensor, errors: Tensor, u: Tensor, kinds: Tensor | None, *, scores: bool
) -> tuple[Tensor, Tensor | None]:
    """The log density of u, or of the depth, and with `scores` its z. `errors` is (sites, 1, grid)."""
    log_scale = prediction.log_scale + 2 * roughness.log()
    z, slope = spline.invert(errors, (u - prediction.mean) * torch.exp(-log_scale))
    log_density = LOG_NORMAL_PEAK - z.square() / 2 - slope.log() - log_scale
    if kinds is None:
        return log_density, z
    chances, is_inside = Chances.from_odds(prediction.lower, prediction.upper), kinds == OBSERVED
    log_density = chances.of(kinds) + log_density.where(is_inside, -u)
    return log_density, chances.merge(z.where(is_inside, u), kinds) if scores else None


def draw(prediction: Prediction, roughness: Tensor, errors: Tensor, z: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
    """u or the depth, the kinds, and the error's size."""
    kinds = None
    if prediction.lower is not None or prediction.upper is not None:
        z, kinds = Chances.from_odds(prediction.lower, prediction.upper).split(z)
    error = roughness.square() * spline.evaluate(errors, z)[0]
    u, size = prediction.mean + prediction.log_scale.exp() * error, error_size(error)
    if kinds is None:
        return u, None, size
    return u.where(kinds == OBSERVED, z), kinds, size.where(kinds == OBSERVED, 1.0)
