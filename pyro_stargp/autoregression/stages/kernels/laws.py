"""The law of one value, in both directions. Kinds are numbers in the lanes: BELOW, OBSERVED or ABOVE."""

from typing import Any

from ....margins.kernels import KNOTS, curve, inverse_curve, locate, past_edge
from ....margins.limits import ABOVE, BELOW, OBSERVED
from ....regression.simd.blocks import zero_lanes
from ....regression.simd.cursors import to_indices
from ....regression.simd.lanes import Lanes, traced
from ....regression.simd.pointers import numbers, pick
from ....regression.simd.special import log, logistic, normal_chances, normal_quantile
from ....regression.simd.target import formula
from .. import law
from ..stage import LARGEST_LOG_SCALE

error_size = traced(law.error_size)


@traced
def bounded(log_scale: Lanes) -> Lanes:
    return log_scale.clamp(max=LARGEST_LOG_SCALE)


@traced
def chances(lower_odds: Lanes, upper_odds: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Of the lower atom, of the values between the atoms, and of the upper atom. Absent odds are −∞."""
    (lower, rest), (upper, inside) = logistic(lower_odds), logistic(upper_odds)
    return lower, rest * inside, rest * upper


@traced
def classify(z: Lanes, lower: Lanes, upper: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The kind that z draws, Φ(z) and Φ(−z)."""
    below, above = normal_chances(z)
    return z.like(OBSERVED).masked_fill(above < upper, ABOVE).masked_fill(below < lower, BELOW), below, above


@traced
def inner_score(kind: Lanes, below: Lanes, above: Lanes, lower: Lanes, inside: Lanes, upper: Lanes) -> Lanes:
    """What lies between the atoms, stretched to a standard normal; 0 at an atom."""
    shares = ((part / inside).where(kind.equals(OBSERVED), 0.5) for part in (below - lower, above - upper))
    return normal_quantile(*shares)


@traced
def or_depth(u: Lanes, kind: Lanes, below: Lanes, above: Lanes, lower: Lanes, upper: Lanes) -> Lanes:
    """u or, at an atom, the depth."""
    is_low = kind.equals(BELOW)
    return u.where(kind.equals(OBSERVED), log(lower.where(is_low, upper) / below.where(is_low, above)))


@traced
def merge(
    inner: Lanes, log_density: Lanes, u: Lanes, kind: Lanes, lower: Lanes, inside: Lanes, upper: Lanes
) -> tuple[Lanes, Lanes]:
    """z and the log density under the whole law, from those of a value inside, or from the depth u."""
    is_inside, is_low = kind.equals(OBSERVED), kind.equals(BELOW)
    chance, (below, above) = inside.where(is_inside, lower.where(is_low, upper)), normal_chances(inner)
    tail = chance * (-u).exp()
    rest = (1 - tail).clamp(min=1 - law.LARGEST_CHANCE)
    below = (lower + inside * below).where(is_inside, tail.where(is_low, rest))
    above = (upper + inside * above).where(is_inside, rest.where(is_low, tail))
    return normal_quantile(below, above), log(chance) + log_density.where(is_inside, -u)


@traced
def as_inputs(u: Lanes, size: Lanes, kind: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """With atoms: the amount, the flag and the error's size."""
    amount = (1 + law.SLOPE * u).clamp(0.0, law.HIGHEST)
    amount = amount.masked_fill(kind.equals(BELOW), 0.0).masked_fill(kind.equals(ABOVE), law.HIGHEST)
    return amount, kind + 1, size.where(kind.equals(OBSERVED), 1.0)


@traced
def normal_log_density(z: Lanes, stretch: Lanes) -> Lanes:
    """Of a value whose slope in z is `stretch`."""
    return law.LOG_NORMAL_PEAK - z.square() / 2 - log(stretch)


@formula
def to_error(stage: Any, site: int, z: Any) -> Any:
    """The site's spline at z."""
    piece, t = locate(z)
    before, at, after = _piece(stage, site, piece)
    return curve(before, at, after, t)


@formula
def from_error(stage: Any, site: int, error: Any) -> Any:
    """z, and the spline's slope there."""
    knots, piece = numbers(stage.curves, site * KNOTS), zero_lanes()
    for knot in range(1, KNOTS - 2):
        piece = piece + past_edge(error, knots[knot], knots[knot + 1])
    before, at, after = _piece(stage, site, piece)
    return inverse_curve(before, at, after, piece, error)


@formula
def _piece(stage: Any, site: int, piece: Any) -> Any:
    first, entries = site * KNOTS, to_indices(piece)
    return (
        pick(numbers(stage.curves, first), entries),
        pick(numbers(stage.curves, first + 1), entries),
        pick(numbers(stage.curves, first + 2), entries),
    )
