"""How the anomalies of one variable hang together: in time, in space, and over large scales."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..labels import with_units
from ..statistics import area_mean, mean_present, ratio, root_mean_square
from .calendar import Groups
from .climate import in_seasons
from .findings import number, quantity
from .measures import Curve, Measure, Statistic
from .sample import Sample

_PERSIST = "change too fast", "persist too long"
_PLOTTED_LAGS = np.array([1, 2, 3, 5, 8, 12, 20, 30])
_STRETCH = 30  # time steps over which a large-scale pattern is taken: a month of days


def time_measures(data: Sample) -> Iterator[Measure]:
    """Persistence, from one step to the next and up to the variability of whole years."""
    calendar, units, step = data.calendar, data.variable.units, data.calendar.step_name
    if len(calendar) < 2:
        return
    label = f"correlation from one {step} to the next"
    yield Statistic(label, lambda s: s.correlation(lag=1), _PERSIST, 0.03, cases=in_seasons(data))
    if len(data.places) > 1:
        words = f"{_PERSIST[0]} in places", f"{_PERSIST[1]} in places"
        yield Statistic(label, _local_persistence, words, 0.1, cases=[f"at {x}" for x in data.places.names], worst=True)
    for lag in (5, 30):
        if len(calendar) >= 2 * lag:
            yield Statistic(f"correlation after {lag} {step}s", partial(_at_lags, [lag]), _PERSIST, 0.03)
    if len(calendar) > 2 and not data.variable.is_rain:
        words = "are too smooth in time", "are too jagged in time"
        yield Statistic("typical second difference in time", _jaggedness, words, share=0.1, units=units)
    for period, adjective, share in ("day", "daily", 0.05), ("month", "monthly", 0.05), ("year", "annual", 0.1):
        if period in calendar.periods and len(calendar.periods[period].sizes) * len(data.values) > 3:
            words = f"vary too little from {period} to {period}", f"vary too much from {period} to {period}"
            label = f"standard deviation of {adjective} means"
            yield Statistic(label, partial(_spread_of_means, period), words, share=share, units=units)
    lags = _PLOTTED_LAGS[: max(np.searchsorted(_PLOTTED_LAGS, len(calendar) // 2, "right"), 1)]
    if len(lags) > 1:
        yield Curve("Correlation in time", partial(_at_lags, lags), lags, f"lag ({step}s)", "correlation")


def space_measures(data: Sample) -> Iterator[Measure]:
    """Correlation with the nearest place and with the farthest, and roughness."""
    places, units = data.places, data.variable.units
    if len(places) < 2:
        return
    ends = [("nearest", 0, 0.03, ("are too patchy", "are too alike at neighbouring places"))]
    if len(places) > 2:
        ends.append(("farthest", -1, 0.05, ("have patterns that are too small", "have patterns that are too large")))
        xlabel = with_units("distance", places.distance_units)
        yield Curve("Correlation in space", _by_distance, places.distances, xlabel, "correlation")
    for name, rank, tolerance, words in ends:
        distance = quantity(number(places.distances[rank]), places.distance_units)
        label = f"correlation with the {name} place ({distance} away)"
        yield Statistic(label, partial(_with_partners, rank), words, tolerance, cases=in_seasons(data))
    words = "are too smooth in space", "are too rough in space"
    yield Statistic("typical difference between neighbours", _roughness, words, share=0.15, units=units)


def large_scale_measures(data: Sample) -> Iterator[Measure]:
    """The spread of the amplitudes of uniform, north-south and trend patterns.

    Single values can be calibrated while these are not. Within 15%, the draws' 90% interval for an amplitude holds
    84 to 94% of the data's.
    """
    places, times = data.places, min(len(data.calendar), _STRETCH)
    words = "have too little large-scale variability", "have too much large-scale variability"
    statistic = partial(Statistic, meanings=words, share=0.15, units=data.variable.units)
    stretch = f"{times} {data.calendar.step_name}s"
    if len(places) > 1:
        yield statistic("standard deviation of the area mean", lambda s: root_mean_square(s.area_anomalies))
    if len(data.values) * len(data.calendar) < 2 * times:
        return
    if times > 1:
        label = f"standard deviation of the mean over all places and {stretch}"
        yield statistic(label, lambda s: _amplitude(s, s.area_anomalies, times))
        label = f"standard deviation of the area mean's trend across {stretch}"
        yield statistic(label, lambda s: _amplitude(s, s.area_anomalies, times, trend=True))
    if np.ptp(places.northing) > 0:
        label = f"standard deviation of the contrast {places.direction}" + (times > 1) * f" over {stretch}"
        yield statistic(label, lambda s: _amplitude(s, _contrast(s), times))


def _at_lags(lags: np.ndarray | list[int], sample: Sample) -> np.ndarray:
    return np.concatenate([sample.correlation(lag=lag, seasonal=False) for lag in lags])


def _with_partners(rank: int, sample: Sample) -> np.ndarray:
    return sample.correlation(partners=sample.places.partners[rank])


def _by_distance(sample: Sample) -> np.ndarray:
    z, present = (table.reshape(-1, table.shape[-1]) for table in (sample.z, sample.present))
    products = ratio(z.T @ z, present.T @ present)
    correlations = ratio(products, np.sqrt(np.outer(products.diagonal(), products.diagonal())))
    return area_mean(correlations[np.arange(len(products)), sample.places.partners])


def _local_persistence(sample: Sample) -> np.ndarray:
    pairs = sample.present[:, 1:] * sample.present[:, :-1] * sample.calendar.follows(1)[:, None]
    earlier, later = sample.z[:, :-1] * pairs, sample.z[:, 1:] * pairs
    dot = partial(np.einsum, "mtp,mtp->p")
    return ratio(dot(earlier, later), np.sqrt(dot(earlier, earlier) * dot(later, later)))


def _jaggedness(sample: Sample) -> np.ndarray:
    values = sample.values
    differences = np.abs(np.diff(values, 2, axis=1))
    differences[:, ~sample.calendar.follows(2)] = np.nan
    return mean_present(differences)


def _roughness(sample: Sample) -> np.ndarray:
    nearest = sample.places.partners[0]
    both = sample.present * sample.present.take(nearest, axis=-1)
    differences = (sample.anomalies - sample.anomalies.take(nearest, axis=-1)) * both
    return np.sqrt(ratio(np.vdot(differences, differences), both.sum()))


def _spread_of_means(period: str, sample: Sample) -> np.ndarray | float:
    if period not in sample.calendar.periods:
        return np.nan
    means = sample.period_means(sample.anomalies, sample.calendar.periods[period])
    return sample.pooled(root_mean_square(means, axis=(0, 1)))


def _contrast(sample: Sample) -> np.ndarray:
    """The difference between the two ends of the domain, by the least-squares slope across it: (members, times)."""
    weights, northing = sample.places.weights, sample.places.northing
    pattern = (northing - weights @ northing) / np.ptp(northing)
    departures = sample.anomalies @ (weights * pattern) - sample.area_anomalies * (sample.present @ (weights * pattern))
    return ratio(departures, sample.present @ (weights * pattern**2))


def _amplitude(sample: Sample, series: np.ndarray, length: int, *, trend: bool = False) -> np.ndarray | float:
    """The root mean square, over stretches without a jump, of their mean or of their rise from start to end."""
    runs = Groups(np.cumsum(np.r_[0, ~sample.calendar.follows(1)])).sizes
    firsts = zip(runs.cumsum() - runs, runs, strict=True)
    starts = np.concatenate([first + length * np.arange(size // length) for first, size in firsts])
    stretches = series[:, starts[:, None] + np.arange(length)]
    means = area_mean(stretches)
    if not trend:
        return root_mean_square(means)
    ramp = np.linspace(-0.5, 0.5, length)
    return root_mean_square(area_mean((stretches - means[..., None]) * ramp) / np.mean(ramp**2))
