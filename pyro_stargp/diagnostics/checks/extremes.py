"""Extremes and spells of one variable."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..labels import with_units
from ..statistics import mean_present, quantiles, ratio
from .climate import typical_spread
from .findings import Finding, number, quantity
from .measures import Curve, Measure, Statistic
from .sample import Sample

_SPELL = 6  # time steps, as in the ETCCDI indices of warm and cold spells
_RETURN_PERIOD = 10  # years; a record of twenty tells it without a fitted law
_LEAST_MAXIMA = 4  # for a plot of return levels
_PLOTTED = 12  # points of a curve


def extreme_measures(data: Sample) -> Iterator[Measure]:
    """Percentiles, annual extremes and return levels, each taken at a place and averaged over the places."""
    variable, spread = data.variable, typical_spread(data)
    is_annual = "year" in data.calendar.periods
    statistic = partial(Statistic, units=variable.units)
    low, high = variable.adjectives
    upper = "have extremes that are too weak", "have extremes that are too strong"
    sides: list[tuple[str, np.ufunc, tuple[str, str]]] = [("maximum", np.fmax, upper)]
    tolerance, share = (0.0, 0.05) if variable.is_rain else (0.1 * spread, 0.0)
    if variable.is_rain:
        cases = ["99th percentile", "99.9th percentile"][: 1 + (data.values[..., 0].size >= 5000)]
        levels = np.array([0.99, 0.999][: len(cases)])
        yield statistic("", lambda s: _percentiles(s, s.values, levels), upper, share=0.05, cases=cases)
    else:
        upper = f"have {high} extremes that are too weak", f"have {high} extremes that are too strong"
        lower = f"have {low} extremes that are too strong", f"have {low} extremes that are too weak"
        sides = [("maximum", np.fmax, upper), ("minimum", np.fmin, lower)]
        for name, side, words in ("99th", 1, upper), ("1st", 0, lower):
            yield statistic(f"{name} percentile of the anomalies", partial(_tail, side), words, share=0.1)
    if len(data.calendar) < 2:
        return

    count = len(_extremes(data, np.fmax, is_annual))
    for name, extreme, words in sides:
        levels_of = partial(_return_levels, extreme, is_annual)
        label = f"mean annual {name}" if is_annual else f"{name} over all times at a typical place"
        yield statistic(label, partial(_mean_extreme, extreme, is_annual), words, tolerance, share)
        if is_annual and count >= _RETURN_PERIOD:
            label = f"{_RETURN_PERIOD}-year return level of the annual {name}"
            yield statistic(label, partial(levels_of, np.array([_RETURN_PERIOD])), words, 2 * tolerance, 2 * share)
        if count >= _LEAST_MAXIMA:
            periods = (count + 1) / np.unique(np.geomspace(1, count, _PLOTTED).round())[::-1]
            xlabel = f"return period ({'years' if is_annual else 'members'})"
            ylabel = with_units(is_annual * "annual " + name, variable.units)
            yield Curve(f"Return levels of the {name}", partial(levels_of, periods), periods, xlabel, ylabel, "log")


def spell_measures(data: Sample) -> Iterator[Measure]:
    """Dry and wet spells or, of other variables, runs in the lowest and the highest tenth of the anomalies."""
    calendar, step = data.calendar, data.calendar.step_name
    if data.variable.is_rain and len(data.places) > 1:
        words = "are dry everywhere too seldom", "are dry everywhere too often"
        yield Statistic(f"share of {step}s that are dry everywhere", _dry_everywhere, words, 0.5, 0.1, "%")
    if len(calendar) < 3:
        return
    for side, adjective in enumerate(data.variable.adjectives):
        words = f"have {adjective} spells that are too short", f"have {adjective} spells that are too long"
        if data.variable.is_rain:
            yield Statistic(f"mean {adjective} spell", partial(_mean_spell, side), words, share=0.1, units=f"{step}s")
        elif len(calendar) >= 2 * _SPELL:
            words = f"have too few long {adjective} spells", f"have too many long {adjective} spells"
            label = f"number of {adjective} spells of {_SPELL} {step}s or more in 1,000 {step}s"
            a_few = 3000 / max(data.present.sum(), 1)
            yield Statistic(label, partial(_spell_rates, side, np.array([_SPELL])), words, a_few, 0.15)
        if (longest := np.count_nonzero(data.spell_counts[side][1:] >= 3)) > 2:
            lengths = np.unique(np.linspace(1, longest, _PLOTTED).round().astype(int))
            rates = partial(_spell_rates, side, lengths)
            labels = f"lasting at least ({step}s)", f"spells in 1,000 {step}s"
            yield Curve(f"{adjective.capitalize()} spells", rates, lengths, *labels, yscale="log")
    if data.variable.is_rain and "year" in calendar.periods:
        words = "have droughts that are too short", "have droughts that are too long"
        yield Statistic("longest dry spell of a year", _longest_dry_spell, words, share=0.1, units=f"{step}s")


def range_finding(data: Sample, ends: np.ndarray, drawn_ends: np.ndarray) -> Finding:
    """Whether draws pass the record by a sane amount. Wild draws widen every margin of chance, so this uses none.

    The allowance is the length of the data's own tail beyond its outer tenth, or three standard deviations.

    Args:
        data: A sample of the data.
        ends: Their least and greatest value, at all places.
        drawn_ends: The same for each sample of draws, (samples, 2).
    """
    deciles = quantiles(data.values.reshape(-1, 1), np.array([0.1, 0.9]))[:, 0]
    allowance = np.fmax((1 + data.variable.is_rain) * np.abs(ends - deciles), 3 * typical_spread(data))
    excess = ratio((drawn_ends - ends) * [-1, 1], allowance).max(axis=1)
    both = (drawn_ends[:, 0].min(), drawn_ends[:, 1].max()), ends
    spans = [" to ".join(number(value, np.ptp(ends) / 10) for value in pair) for pair in both]
    text = f"range from {quantity(spans[0], data.variable.units)}, and the data from {spans[1]}."
    if np.mean(excess > 1) > 0.2 or excess.max() > 3:
        return Finding("differs", f"Draws reach far beyond the data: they {text}")
    if excess.max() > 1:
        return Finding("unclear", f"Perhaps draws reach too far, though they outnumber the data: they {text}")
    return Finding("agrees", f"Draws {text}")


def _percentiles(sample: Sample, table: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return sample.pooled(quantiles(table.reshape(-1, table.shape[-1]), levels))


def _tail(side: int, sample: Sample) -> np.ndarray:
    return sample.pooled(sample.anomaly_percentiles[side])


def _extremes(sample: Sample, extreme: np.ufunc, is_annual: bool) -> np.ndarray:
    """Those of each year or else of each member, (count, places)."""
    if not is_annual:
        return extreme.reduce(sample.values, axis=1)
    return sample.annual_maxima if extreme is np.fmax else sample.annual_minima


def _mean_extreme(extreme: np.ufunc, is_annual: bool, sample: Sample) -> np.ndarray:
    return sample.pooled(mean_present(_extremes(sample, extreme, is_annual), axis=0))


def _return_levels(extreme: np.ufunc, is_annual: bool, periods: np.ndarray, sample: Sample) -> np.ndarray:
    levels = 1 - 1 / periods if extreme is np.fmax else 1 / periods
    return _percentiles(sample, _extremes(sample, extreme, is_annual), levels)


def _spell_rates(side: int, lengths: np.ndarray, sample: Sample) -> np.ndarray:
    counts = sample.spell_counts[side].take(lengths, mode="clip")
    return 1000 * ratio(counts, sample.counts(sample.calendar.whole).sum())


def _mean_spell(side: int, sample: Sample) -> np.ndarray:
    return ratio(sample.spell_counts[side][1:].sum(), sample.spell_counts[side][1])


def _longest_dry_spell(sample: Sample) -> np.ndarray:
    return sample.pooled(mean_present(sample.annual(np.fmax, sample.ages[0]), axis=0))


def _dry_everywhere(sample: Sample) -> np.ndarray:
    return 100 * mean_present(1 - sample.wet.max(axis=-1)[sample.present.any(axis=-1)])
