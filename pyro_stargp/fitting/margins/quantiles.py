"""The flexible marginal: each place's quantiles, shrunk toward the shape that all places share."""

import math

import numpy as np
import torch
from scipy import special

from ...margins.limits import ABOVE, BELOW, OBSERVED, Limits
from ...margins.marginals import SplineMarginal
from ..members import Members
from ..sample import evenly_spaced

# Knots about 0.6 standard deviations apart follow a smooth distribution, and each step still has values to learn from.
_SIDE_KNOTS = 5
# One value in 1,500 lies beyond; farther out, quantiles are too noisy to be knots.
_OUTER_SCORE = 3.2
# Weather persists, so a place's values tell less than as many independent ones would.
_DEPENDENCE = 2.0
# Enough to put over a thousand values beyond the outermost knot, in 16 MB.
_POOLED_VALUES = 2**21


def fit_spline(members: Members, limits: Limits, *, by_place: bool) -> SplineMarginal:
    """Fit the spline that sends a standard normal to each place's distribution.

    The knots are quantiles of the values between the atoms. On a scale without bounds (log or logit) a place has a
    median, a spread and, between each two knots, a step. Each is shrunk toward its pooled value by empirical Bayes.

    Args:
        members: The data, NaN where missing.
        limits: The bounds and atoms.
        by_place: Whether each place gets a spline. Otherwise all values, or millions of them, count as one place's.
    """
    places = members.shape[1:] if by_place else ()
    if not by_place:
        points = evenly_spaced(math.prod(members.shape), max(_POOLED_VALUES // len(members), 1))
        members = Members(members.at(points)[..., None], len(points))
    tallies = members.by_place(lambda series: _tally(series, limits))
    counts = tallies[1]
    outer = np.clip(-special.ndtri(3 / max(counts.sum(), 6)), 1.0, _OUTER_SCORE)
    scores = np.linspace(0, outer, _SIDE_KNOTS + 1)[1:]

    wanted = special.ndtr(np.r_[-1.0, 0.0, 1.0, -scores, scores])
    low, median, high, *outward = members.by_place(lambda series: _quantiles(series, wanted, limits))
    known = (counts >= 3) & (high > low)
    with np.errstate(divide="ignore"):
        noise = np.where(known, _DEPENDENCE / counts, np.inf)
        log_spread = np.log((high - low) / 2)
    if not known.any():
        raise ValueError("too few distinct values to fit a flexible marginal: pass marginal='identity'")
    spread = np.exp(_shrink(log_spread, noise))
    median = _shrink(median, noise * spread**2 * np.pi / 2)

    pooled = np.flatnonzero(counts)[:: 1 + counts.sum() // _POOLED_VALUES]
    pool = np.concatenate(_inner_values(members.series(pooled), limits)), np.repeat(pooled, counts[pooled])
    sides = zip(np.outer([-1, 1], scores), np.split(np.array(outward).T, 2, axis=1), strict=True)
    below, above = (_outward_knots(own, counts, pool, side, median, spread, noise) for side, own in sides)
    values = _bounded(np.column_stack([*below[::-1], median, *above]), limits)
    levels = special.ndtr(np.r_[-scores[::-1], 0, scores])
    latent, values = _add_atoms(levels, _separated(values, limits), tallies, limits)
    return SplineMarginal(torch.tensor(latent).reshape(*places, -1), torch.tensor(values).reshape(*places, -1), limits)


def _tally(series: torch.Tensor, limits: Limits) -> torch.Tensor:
    """Each place's counts at the lower atom, between the atoms, and at the upper one."""
    kinds = limits.classify(series.cpu().numpy())
    return torch.from_numpy(np.array([(kinds == kind).sum(axis=(0, 1)) for kind in (BELOW, OBSERVED, ABOVE)]))


def _inner_values(series: torch.Tensor, limits: Limits) -> list[np.ndarray]:
    """Each place's values between the atoms, sorted and on the scale without bounds."""
    columns = series.flatten(end_dim=1).T.contiguous().cpu().numpy()
    inner = limits.classify(columns) == OBSERVED
    return [_unbounded(_spread_ties(column[keep], limits), limits) for column, keep in zip(columns, inner, strict=True)]


def _quantiles(series: torch.Tensor, levels: np.ndarray, limits: Limits) -> torch.Tensor:
    """The quantiles (levels, places) of those values; 0 at a place that has none."""
    result = np.zeros((len(levels), series.shape[-1]))
    for place, values in enumerate(_inner_values(series, limits)):
        if len(values):
            result[:, place] = np.interp(levels * len(values) - 0.5, np.arange(len(values)), values)
    return torch.from_numpy(result)


def _outward_knots(
    own: np.ndarray,
    counts: np.ndarray,
    pool: tuple[np.ndarray, np.ndarray],
    scores: np.ndarray,
    median: np.ndarray,
    spread: np.ndarray,
    noise: np.ndarray,
) -> list[np.ndarray]:
    """Step from the median out to each place's `own` quantiles at the normal `scores`, which all have one sign.

    Each step starts from the knot just fitted, so errors do not add up. Its pooled value comes from all places'
    excesses over that knot, and so reaches further into the tail than any one place's record.
    """
    sign, (values, place_of) = np.sign(scores[0]), pool
    extreme = sign * np.max(sign * values)

    knots, knot, unit, tail = [], median, sign * spread * abs(scores[0]), 0.5
    for k, next_tail in enumerate(special.ndtr(-np.abs(scores))):
        shared = max(np.quantile((values - knot[place_of]) / unit[place_of], 1 - next_tail), 0.1)
        variance = np.where(counts * next_tail >= 1, noise * (1 / next_tail - 1 / tail), np.inf)
        ratio = _shrink((own[:, k] - knot) / (shared * unit), variance / np.log(tail / next_tail) ** 2, toward=1.0)
        # A short record's noisy spread must not carry a knot past the most extreme value seen anywhere.
        step = np.maximum(np.minimum(shared * ratio, 0.8 * (extreme - knot) / unit), 0.1 * shared)
        knot, tail = knot + step * unit, next_tail
        unit = (knot - median) / (k + 1)
        knots.append(knot)
    return knots


def _spread_ties(values: np.ndarray, limits: Limits) -> np.ndarray:
    """Sort the values and spread tied ones evenly toward their neighbours, so that rounding leaves no spike."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) == len(values):
        return distinct
    ranks = np.cumsum(counts) - counts / 2
    if limits.lower_atom:
        ranks, distinct = np.r_[0, ranks], np.r_[limits.lower, distinct]
    if limits.upper_atom:
        ranks, distinct = np.r_[ranks, len(values)], np.r_[distinct, limits.upper]
    return np.interp(np.arange(len(values)) + 0.5, ranks, distinct)


def _shrink(estimates: np.ndarray, noise: np.ndarray, toward: float | None = None) -> np.ndarray:
    """Posterior means under a normal prior fitted to the estimates, whose sampling variances are `noise`."""
    known = np.isfinite(noise)
    if not known.any():
        return np.full(len(estimates), toward)
    weights = 1 / (noise[known] + estimates[known].var())
    centre = np.average(estimates[known], weights=weights) if toward is None else toward
    signal = max(np.average((estimates[known] - centre) ** 2 - noise[known], weights=weights), 0.0)
    return centre + signal / (signal + noise) * np.where(known, estimates - centre, 0.0)


def _unbounded(values: np.ndarray, limits: Limits) -> np.ndarray:
    if limits.lower is None and limits.upper is None:
        return values
    from_lower = 0.0 if limits.lower is None else np.log(values - limits.lower)
    return from_lower - (0.0 if limits.upper is None else np.log(limits.upper - values))  # type: ignore[return-value]


def _bounded(knots: np.ndarray, limits: Limits) -> np.ndarray:
    if limits.upper is None:
        return knots if limits.lower is None else limits.lower + np.exp(knots)
    if limits.lower is None:
        return limits.upper - np.exp(-knots)
    return limits.lower + (limits.upper - limits.lower) * special.expit(knots)


def _separated(values: np.ndarray, limits: Limits) -> np.ndarray:
    """Part the knots that rounding has merged with each other or with a bound other than zero."""
    ticks = np.arange(1, values.shape[1] + 1)
    if limits.lower:
        values = np.maximum(values, limits.lower + 1e-12 * abs(limits.lower) * ticks)
    if limits.upper:
        values = np.minimum(values, limits.upper - 1e-12 * abs(limits.upper) * ticks[::-1])
    return values


def _add_atoms(
    levels: np.ndarray, values: np.ndarray, tallies: np.ndarray, limits: Limits
) -> tuple[np.ndarray, np.ndarray]:
    """Return the latent knots and the values, with one more knot for each atom."""
    counts = tallies.T + np.array([0.0, 0.5, 0.0])
    below, inside, above = (counts / counts.sum(1, keepdims=True)).T[:, :, None]
    latent = special.ndtri(below + inside * levels)

    def at_atom(score: np.ndarray, bound: float, end: int, inner: int) -> np.ndarray:
        # Where a place never reached the atom, its tail runs straight on until it does.
        slope = (values[:, end] - values[:, inner]) / (latent[:, end] - latent[:, inner])
        run = (bound - values[:, end]) / slope
        return np.where(np.isfinite(score[:, 0]), score[:, 0], latent[:, end] + np.sign(run) * (np.abs(run) + 1e-9))

    if limits.lower_atom and limits.lower is not None:
        latent = np.column_stack([at_atom(special.ndtri(below), limits.lower, 0, 1), latent])
        values = np.pad(values, ((0, 0), (1, 0)), constant_values=limits.lower)
    if limits.upper_atom and limits.upper is not None:
        latent = np.column_stack([latent, at_atom(-special.ndtri(above), limits.upper, -1, -2)])
        values = np.pad(values, ((0, 0), (0, 1)), constant_values=limits.upper)
    return latent, values
