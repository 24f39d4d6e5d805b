"""The climate of one variable: its mean, spread and shape by season, by hour, and at the worst place."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..labels import with_units
from ..statistics import mean_present, ratio
from .calendar import Groups
from .measures import Curve, Measure, Statistic
from .sample import Sample

VARIES = "vary too little", "vary too much"
_MONTHS = "JFMAMJJASOND"
_PARTS = 10  # of a window, each long enough to average some weather out
_LEAST_AT_PLACE = 10  # values in a season; statistics of fewer are too far from normal to judge the worst of many


def in_seasons(data: Sample) -> list[str]:
    """The words for each season's case."""
    return [name and f"in {name}" for name in data.calendar.season_names]


def typical_spread(data: Sample) -> float:
    """The standard deviation of the anomalies, which sets the tolerances that are in the variable's units."""
    return float(data.pooled(data.spread(data.calendar.whole))[0])


def too(data: Sample) -> tuple[str, str]:
    """What draws are if their values are lower, and if they are higher."""
    low, high = data.variable.adjectives
    return f"are too {low}", f"are too {high}"


def climate_measures(data: Sample) -> Iterator[Measure]:
    """Means, spreads and frequencies, averaged over the places."""
    variable, spread = data.variable, typical_spread(data)
    seasonal = partial(Statistic, cases=in_seasons(data))
    amount = _mean_tolerance(data, data.pooled(data.seasonal_mean), spread, 0.05)
    yield seasonal("mean", lambda s: s.pooled(s.seasonal_mean), too(data), amount, units=variable.units)
    if len(data.calendar.season_names) > 1:
        yield _overall_mean(data, spread)
    if variable.is_rain:
        label, words = _wet_frequency(data)
        yield seasonal(label, lambda s: 100 * s.pooled(s.mean(s.wet)), words, 0.2, 0.05, "%")
    else:
        yield seasonal("standard deviation", lambda s: s.pooled(s.seasonal_spread), VARIES, 0, 0.05, variable.units)
        low, high = variable.adjectives
        leaning = f"lean too far toward {low} extremes", f"lean too far toward {high} extremes"
        yield seasonal("skewness", _skewness, leaning, 0.1, 0.1)
    for side, bound, compare in ("lower", variable.floor, np.less_equal), ("upper", variable.ceiling, np.greater_equal):
        if bound is not None:
            label, state = f"share of values at the {side} bound", f"are at the {side} bound"
            if variable.is_rain and side == "lower":
                label, state = f"share of {data.calendar.step_name}s with no precipitation at all", "are wholly dry"
            share = partial(_share_at, compare, bound)
            yield Statistic(label, share, (f"{state} too seldom", f"{state} too often"), 3, units="%")
    yield from _cycles(data, spread)
    if len(data.calendar.season_names) == 1 < len(data.calendar):
        yield from _course(data, spread)


def worst_place_measures(data: Sample) -> Iterator[Measure]:
    """The same at each place and season. Errors of both signs cancel in a mean over places, and one place is lost."""
    if len(data.places) < 2:
        return
    variable, enough = data.variable, data.counts(data.calendar.seasons).sum(axis=0) >= _LEAST_AT_PLACE
    cases = [f"{season} at {place}".strip() for season in in_seasons(data) for place in data.places.names]
    local = partial(Statistic, cases=cases, worst=True)
    blank = np.where(enough, 0, np.nan)

    def somewhere(words: tuple[str, str]) -> tuple[str, str]:
        return f"{words[0]} in places", f"{words[1]} in places"

    amount = _mean_tolerance(data, data.seasonal_mean, data.seasonal_spread, 0.2)
    yield local("mean", lambda s: s.seasonal_mean + blank, somewhere(too(data)), amount, units=variable.units)
    if variable.is_rain:
        label, words = _wet_frequency(data)
        yield local(label, lambda s: 100 * s.mean(s.wet) + blank, somewhere(words), 3, 0.15, "%")
    else:
        least = 0.01 * typical_spread(data)  # for places that hardly vary
        words = somewhere(VARIES)
        yield local("standard deviation", lambda s: s.seasonal_spread + blank, words, least, 0.2, variable.units)


def _overall_mean(data: Sample, spread: float) -> Statistic:
    """A bias that chance may explain in each season can be plain in all of them together."""
    label, factor, units = "mean over all seasons", 1.0, data.variable.units
    if data.variable.is_rain and data.variable.depth and "year" in data.calendar.periods:
        steps = float(np.quantile(data.calendar.periods["year"].sizes, 0.5, method="higher"))
        label, factor, units = "mean annual total", steps * data.variable.depth, "mm"

    def mean(sample: Sample) -> np.ndarray:
        return sample.pooled(sample.mean(sample.filled, sample.calendar.whole))

    amount = factor * _mean_tolerance(data, mean(data), spread, 0.05)
    return Statistic(label, lambda s: factor * mean(s), too(data), amount, units=units)


def _course(data: Sample, spread: float) -> Iterator[Measure]:
    """Where no seasons order the times, the mean and the spread in each part of the window."""
    times, units, step = len(data.calendar), data.variable.units, data.calendar.step_name
    parts = Groups(np.arange(times) * min(times, _PARTS) // times)
    ends = parts.sizes.cumsum()
    spans = zip(ends - parts.sizes + 1, ends, strict=True)
    cases = [f"in {step} {last}" if first == last else f"in {step}s {first} to {last}" for first, last in spans]

    def mean(sample: Sample) -> np.ndarray:
        return sample.pooled(sample.mean(sample.filled, parts)) if len(sample.calendar) == times else np.nan * ends

    def deviation(sample: Sample) -> np.ndarray:
        return sample.pooled(sample.spread(parts)) if len(sample.calendar) == times else np.nan * ends

    kinds = [("mean", mean, too(data), _mean_tolerance(data, mean(data), spread, 0.2), 0.0)]
    if not data.variable.is_rain:
        kinds.append(("standard deviation", deviation, VARIES, np.array(0.01 * spread), 0.15))
    for label, of, (lower, higher), amount, share in kinds:
        yield Statistic(label, of, (f"{lower} at times", f"{higher} at times"), amount, share, units, cases, True)
        yield Curve(f"Course of the {label}", of, ends - parts.sizes // 2, step, with_units(label, units))


def _mean_tolerance(data: Sample, mean: np.ndarray, spread: float | np.ndarray, share: float) -> np.ndarray:
    """A share of the standard deviation or, for precipitation, of the amount, with a floor for dry seasons."""
    if not data.variable.is_rain:
        return share * np.fmax(spread, 0.01 * typical_spread(data))
    amount = mean - data.variable.floor
    return share * np.fmax(amount, 0.2 * mean_present(amount))


def _wet_frequency(data: Sample) -> tuple[str, tuple[str, str]]:
    step = data.calendar.step_name
    label = f"wet-{step} frequency" if " " not in step else "frequency of wet time steps"
    return label, (f"have too few wet {step}s", f"have too many wet {step}s")


def _skewness(sample: Sample) -> np.ndarray:
    squares = np.square(sample.z)
    return ratio(sample.pooled(sample.mean(squares * sample.z)), sample.pooled(sample.mean(squares)) ** 1.5)


def _share_at(compare: np.ufunc, bound: float, sample: Sample) -> np.ndarray:
    return 100 * ratio(compare(sample.values, bound).sum(), sample.counts(sample.calendar.whole).sum())


def _cycles(data: Sample, spread: float) -> Iterator[Measure]:
    calendar, units = data.calendar, data.variable.units
    if len(calendar.season_names) > 1:
        monthly = partial(Curve, x=np.arange(12), xlabel="month", ticks=_MONTHS)
        label = with_units("mean", units)
        yield monthly("Annual cycle", lambda s: s.pooled(s.mean(s.filled, s.calendar.months)), ylabel=label)
        if data.variable.is_rain:
            label = with_units(_wet_frequency(data)[0], "%")
            yield monthly("Wet or dry", lambda s: 100 * s.pooled(s.mean(s.wet, s.calendar.months)), ylabel=label)
        else:
            label = with_units("standard deviation", units)
            yield monthly("Annual cycle of the spread", lambda s: s.pooled(s.spread(s.calendar.months)), ylabel=label)
    if calendar.has_hours:
        hours = np.unique(calendar.hour.astype(int))

        def by_hour(sample: Sample) -> np.ndarray:
            return sample.pooled(sample.mean(sample.filled, Groups(sample.calendar.hour.astype(int), 24)))[hours]

        def swing(sample: Sample) -> np.ndarray:
            return by_hour(sample) - mean_present(by_hour(sample))

        yield Curve("Daily cycle", by_hour, hours, "hour", with_units("mean", units))
        label, cases = "departure from the daily mean", [f"at {hour:02d}:00" for hour in hours]
        words = too(data)[0] + " at some hours", too(data)[1] + " at some hours"
        amount = _mean_tolerance(data, by_hour(data), spread, 0.1)
        yield Statistic(label, swing, words, amount, units=units, cases=cases, worst=True)
