"""The compiled twin of a `Margin`. Each lane holds one site; the formulas are those of `margin`, `link` and `spline`.

`table` holds, for each group of sites, a vector for each coefficient of the mean, then of the log scale, then of the
shape at each node. `columns` holds the basis functions and the nodes' weights in the same order. Nothing checks bounds.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..regression.simd.blocks import zero_lanes
from ..regression.simd.cursors import cursor, to_indices
from ..regression.simd.lanes import Lanes, traced
from ..regression.simd.pointers import lane_numbers, pick
from ..regression.simd.special import exp, log, logistic, one_minus_exp, softplus
from ..regression.simd.target import WIDTH, entry, formula
from .limits import ABOVE, BELOW, OBSERVED
from .spline import GRID, REACH, REINED_FROM, SPACING

# A curve has one more coefficient at each end, in line with the last two, so that its outer pieces are straight.
KNOTS = len(GRID) + 2


class Settings(NamedTuple):
    """What all sites share. An absent bound is infinite, and an absent atom NaN."""

    lower: float
    upper: float
    lower_atom: float
    upper_atom: float
    depth_unit: float
    width: float
    power: float
    least: float
    lower_rein: float
    upper_rein: float


class Counts(NamedTuple):
    """The numbers of columns."""

    mean: int
    log_scale: int
    nodes: int


def with_straight_ends(coefficients: np.ndarray) -> np.ndarray:
    """The (..., KNOTS) coefficients of curves."""
    ends = 2 * coefficients[..., [0, -1]] - coefficients[..., [1, -2]]
    return np.concatenate([ends[..., :1], coefficients, ends[..., 1:]], axis=-1)


@traced
def locate(x: Lanes) -> tuple[Lanes, Lanes]:
    """The piece of a spline in which x lies, and t. The piece is a valid index even for NaN."""
    position = (x + REACH) / SPACING
    piece = position.where(position > 0, 0.0).clamp(max=len(GRID) - 1).round()
    return piece, position - piece


@traced
def past_edge(y: Lanes, left: Lanes, right: Lanes) -> Lanes:
    """1 where y lies above the joint between the pieces of two successive coefficients, else 0."""
    return y.like(1.0).where(y > (left + right) / 2, 0.0)


@traced
def curve(before: Lanes, at: Lanes, after: Lanes, t: Lanes) -> Lanes:
    """`spline.evaluate`, from the three coefficients of the piece."""
    centre, rise, bend = _polynomial(before, at, after)
    return centre + t * (rise + bend * t)


@traced
def inverse_curve(before: Lanes, at: Lanes, after: Lanes, piece: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    """`spline.invert`: x, and the slope there."""
    centre, rise, bend = _polynomial(before, at, after)
    # Far out, even a rounding error in the bend of a straight piece would count.
    bend = bend.where((piece - (len(GRID) - 1) / 2).abs() < (len(GRID) - 1) / 2, 0.0)
    slope = (rise.square() + 4 * bend * (y - centre)).sqrt()
    return (piece + 2 * (y - centre) / (rise + slope)) * SPACING - REACH, slope / SPACING


def _polynomial(before: Lanes, at: Lanes, after: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    bend = (after - at - (at - before)) / 2
    return at + bend / 4, (after - before) / 2, bend


@traced
def _rein_in(x: Lanes, lower: Lanes, upper: Lanes) -> Lanes:
    excess = (x.abs() - REINED_FROM).clamp(min=0.0)

    def reined() -> Lanes:
        pull = excess - 2 * excess / (1 + (1 + 4 * lower.where(x < 0, upper) * excess).sqrt())
        return x + pull.where(x < 0, -pull)

    return x.patched(excess > 0, reined)


@traced
def _let_out(y: Lanes, lower: Lanes, upper: Lanes) -> tuple[Lanes, Lanes]:
    excess = (y.abs() - REINED_FROM).clamp(min=0.0)
    growth = lower.where(y < 0, upper) * excess
    return y + (-growth).where(y < 0, growth) * excess, 1 + 2 * growth


@traced
def _distance(x: Lanes, width: Lanes, power: Lanes) -> Lanes:
    """width · softplus(x)^power. The usual powers, 1 and 3, need no logarithm."""
    root = softplus(x)
    usual = root.where(power.equals(1.0), root.square() * root)
    return width * usual.patched(((power - 1) * (power - 3)).abs() > 0, lambda: (power * log(root)).exp())


@traced
def _from_distance(distance: Lanes, width: Lanes, power: Lanes, least: Lanes) -> tuple[Lanes, Lanes]:
    """The inverse of `_distance`, and the logarithm of that function's slope."""
    log_root = log(distance.masked_fill(distance.equals(0.0), least) / width) / power
    root = log_root.exp()
    log_slope = log(one_minus_exp(root))
    return root + log_slope, log_slope + (power - 1) * log_root + log(width * power)


@traced
def _from_interval(y: Lanes, lower: Lanes, upper: Lanes, least: Lanes) -> tuple[Lanes, Lanes]:
    above, below = (log(distance.masked_fill(distance.equals(0.0), least)) for distance in (y - lower, upper - y))
    return above - below, above + below - log(upper - lower)


@entry
def to_data(
    settings: Settings,
    counts: Counts,
    table: np.ndarray,
    columns: np.ndarray,
    u: np.ndarray,
    kinds: np.ndarray,
    y: np.ndarray,
    scratch: np.ndarray,
    active: np.ndarray,
) -> None:
    """Fill y (rows, sites). The rows take those of `columns` in turn; `kinds` has none where there is no atom."""
    x, side = cursor(scratch), 1.0 if settings.lower > -math.inf else -1.0
    bound = settings.lower if side > 0 else settings.upper
    for row in range(len(u)):
        own = columns[row % len(columns)]
        num_active = _active_nodes(counts, own, active)
        for site in range(u.shape[1]):
            x[0, site] = u[row, site]

        for group in range(len(table)):
            coefficients, anomaly = cursor(table) + group * table.shape[1], x[group]
            if num_active:
                piece, t = locate(_rein_in(anomaly, settings.lower_rein, settings.upper_rein))
                before, at, after = _piece(counts, coefficients, own, active, num_active, piece)
                anomaly = curve(before, at, after, t)
            mean, log_scale = _mean_and_log_scale(counts, coefficients, own)
            x[group] = mean + exp(log_scale) * anomaly

        # A loop of its own is short enough for the CPU to work on several groups at once.
        for group in range(len(table) if math.isfinite(bound) else 0):
            if math.isfinite(settings.upper - settings.lower):
                x[group] = settings.lower + (settings.upper - settings.lower) * logistic(x[group])[0]
            else:
                x[group] = bound + side * _distance(side * x[group], settings.width, settings.power)

        for site in range(u.shape[1]):
            y[row, site] = x[0, site]
        for site in range(u.shape[1] if len(kinds) else 0):
            kind, depth, inside = kinds[row, site], settings.depth_unit * u[row, site], y[row, site]
            below, above = settings.lower_atom - depth, settings.upper_atom + depth
            y[row, site] = below if kind == BELOW else above if kind == ABOVE else inside


@entry
def standardize(
    settings: Settings,
    counts: Counts,
    table: np.ndarray,
    columns: np.ndarray,
    y: np.ndarray,
    kinds: np.ndarray,
    u: np.ndarray,
    log_stretch: np.ndarray,
    scratch: np.ndarray,
    active: np.ndarray,
) -> None:
    """Fill `kinds`, u and `log_stretch`, in the shapes of `to_data`."""
    x, side = cursor(scratch), 1.0 if settings.lower > -math.inf else -1.0
    bound, log_slope, log_unit = (
        settings.lower if side > 0 else settings.upper,
        x + len(table),
        np.log(settings.depth_unit),
    )
    for row in range(len(y)):
        own = columns[row % len(columns)]
        num_active = _active_nodes(counts, own, active)
        for site in range(y.shape[1]):
            x[0, site] = y[row, site]

        for group in range(len(table)):
            if math.isfinite(settings.upper - settings.lower):
                x[group], log_slope[group] = _from_interval(x[group], settings.lower, settings.upper, settings.least)
            elif math.isfinite(bound):
                distance = side * (x[group] - bound)
                free, log_slope[group] = _from_distance(distance, settings.width, settings.power, settings.least)
                x[group] = side * free
            else:
                log_slope[group] = 0.0

        for group in range(len(table)):
            coefficients = cursor(table) + group * table.shape[1]
            mean, log_scale = _mean_and_log_scale(counts, coefficients, own)
            anomaly = (x[group] - mean) * exp(0.0 - log_scale)
            x[group], log_slope[group] = anomaly, log_slope[group] + log_scale
            if num_active:
                piece = _piece_below(counts, coefficients, own, active, num_active, x[group])
                before, at, after = _piece(counts, coefficients, own, active, num_active, piece)
                reined, slope = inverse_curve(before, at, after, piece, anomaly)
                x[group], stretch = _let_out(reined, settings.lower_rein, settings.upper_rein)
                log_slope[group] = log_slope[group] + log(slope / stretch)

        for site in range(y.shape[1]):
            u[row, site], log_stretch[row, site] = x[0, site], log_slope[0, site]
        for site in range(y.shape[1] if len(kinds) else 0):
            under, over = settings.lower_atom - y[row, site], y[row, site] - settings.upper_atom
            kinds[row, site] = BELOW if under >= 0 else ABOVE if over >= 0 else OBSERVED
            if under >= 0 or over >= 0:
                u[row, site], log_stretch[row, site] = (under if under >= 0 else over) / settings.depth_unit, log_unit


@formula
def _active_nodes(counts: Counts, columns: np.ndarray, active: np.ndarray) -> int:
    """List the nodes that have a weight, and return their number."""
    count = 0
    for node in range(counts.nodes):
        active[count] = node
        count += columns[counts.mean + counts.log_scale + node] != 0
    return count


@formula
def _mean_and_log_scale(counts: Counts, coefficients: Any, columns: np.ndarray) -> Any:
    mean, log_scale = zero_lanes(), zero_lanes()
    for k in range(counts.mean):
        mean = mean + columns[k] * coefficients[k]
    for k in range(counts.mean, counts.mean + counts.log_scale):
        log_scale = log_scale + columns[k] * coefficients[k]
    return mean, log_scale


@formula
def _piece(counts: Counts, coefficients: Any, columns: np.ndarray, active: np.ndarray, count: int, piece: Any) -> Any:
    """The three coefficients of each lane's piece of the shape: a weighted mean over the nodes."""
    first, entries = counts.mean + counts.log_scale, to_indices(piece * WIDTH + lane_numbers())
    before, at, after = zero_lanes(), zero_lanes(), zero_lanes()
    for k in range(count):
        weight, knots = columns[first + active[k]], coefficients + (first + active[k] * KNOTS)
        before = before + weight * pick(knots, entries)
        at = at + weight * pick(knots + 1, entries)
        after = after + weight * pick(knots + 2, entries)
    return before, at, after


@formula
def _piece_below(counts: Counts, coefficients: Any, columns: np.ndarray, active: np.ndarray, count: int, y: Any) -> Any:
    """The piece in which the shape takes the value y."""
    first, piece, left = counts.mean + counts.log_scale, zero_lanes(), zero_lanes()
    for knot in range(1, KNOTS - 1):
        right = zero_lanes()
        for k in range(count):
            right = right + columns[first + active[k]] * coefficients[first + active[k] * KNOTS + knot]
        if knot > 1:
            piece = piece + past_edge(y, left, right)
        left = right
    return piece
