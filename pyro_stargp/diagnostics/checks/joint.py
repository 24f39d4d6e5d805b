"""Whether variables belong together as they do in the data. These measures take a sample of each, by name."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations, permutations

import numpy as np

from ..statistics import mean_present, quantiles, ratio
from .calendar import Groups
from .climate import in_seasons, typical_spread
from .findings import Finding
from .measures import Curve, Measure, Statistic
from .sample import Sample

Samples = dict[str, Sample]

_MOST_BREACHES = 0.005  # share of the data that may break an order, by errors of measurement
_MOST_CURVES = 9  # pairs, which grow as the square of the variables


def joint_measures(data: Samples) -> Iterator[Measure]:
    """Correlations and compound events for each pair. Pairs are many, so a check is of the worst season."""
    for number, (a, b) in enumerate(combinations(data, 2)):
        calendar, step = data[a].calendar, data[a].calendar.step_name
        seasonal = partial(Statistic, cases=in_seasons(data[a]), worst=True)
        words = f"have too low a correlation of {a} with {b}", f"have too high a correlation of {a} with {b}"
        yield seasonal(f"correlation of {a} with {b}", partial(_correlation, a, b, 0), words, 0.05)
        if len(calendar) > 1:
            for first, second in (a, b), (b, a):
                label = f"correlation of {first} with the next {step}'s {second}"
                yield seasonal(label, partial(_correlation, first, second, 1), words, 0.05)
        if len(seasons := calendar.season_names) > 1 and number < _MOST_CURVES:
            x = np.arange(len(seasons))
            yield Curve(f"{a} with {b}", partial(_correlation, a, b, 0), x, "season", "correlation", ticks=seasons)

        rain, other = (a, b) if data[a].variable.is_rain else (b, a)
        period = "month" if "month" in calendar.periods else step
        for side in 0, 1:
            states = data[other].variable.adjectives[1], data[rain].variable.adjectives[side]
            event = f"{period}s with {states[0]} {other} and {states[1]} {rain}"
            if states[0] == "warm" and data[rain].variable.is_rain:
                event = f"hot ({other}) and {states[1]} {period}s"
            words = f"have too few {event}", f"have too many {event}"
            yield seasonal(f"share of {event}", partial(_compound, other, rain, side), words, 3, units="%")
        if data[rain].variable.is_rain and not data[other].variable.is_rain:
            label = f"excess of {other} on wet {step}s over dry ones"
            low, high = (f"have wet {step}s that are too {word}" for word in data[other].variable.adjectives)
            tolerance, units = 0.075 * typical_spread(data[other]), data[other].variable.units
            yield seasonal(label, partial(_wet_excess, other, rain), (low, high), tolerance, units=units)


def order_findings(data: dict[str, np.ndarray], draws: dict[str, np.ndarray], units: dict[str, str]) -> list[Finding]:
    """Whether draws keep each order between two variables, such as tasmin ≤ tasmax, that the data keep."""
    found = []
    for low, high in permutations(data, 2):
        if units[low] != units[high]:
            continue
        (seen, count), (drawn, _) = (_breaches(tables[low], tables[high]) for tables in (data, draws))
        if count and seen <= _MOST_BREACHES:
            text = f"{low} exceeds {high} in {100 * drawn:.2g}% of drawn values, and in {100 * seen:.2g}% of the data."
            # No breach in n values leaves room for a chance of 3/n.
            keeps = drawn <= seen + 3 / count
            verb = "keep" if keeps else "break"
            found.append(Finding("agrees" if keeps else "differs", f"Draws {verb} the order {low} ≤ {high}: {text}"))
    return found


def _breaches(low: np.ndarray, high: np.ndarray) -> tuple[float, int]:
    breaches = int(np.count_nonzero(low > high))
    count = breaches + int(np.count_nonzero(low <= high))
    return breaches / max(count, 1), count


def _correlation(first: str, second: str, lag: int, samples: Samples) -> np.ndarray:
    return samples[first].correlation(samples[second], lag=lag)


def _compound(first: str, second: str, side: int, samples: Samples) -> np.ndarray:
    """The share of months with `first` in its top third and `second` in its bottom or top third; 11% if unrelated."""
    calendar = samples[first].calendar
    periods = calendar.periods.get("month") or Groups(np.arange(len(calendar)))
    x, y = (samples[name].period_means(samples[name].z, periods) for name in (first, second))
    thirds = [quantiles(table.reshape(-1, table.shape[-1]), np.array([1 / 3, 2 / 3])) for table in (x, y)]
    both = (x > thirds[0][1]) & (y > thirds[1][1] if side else y < thirds[1][0])
    seasons = Groups(calendar.seasons.labels[periods.sizes.cumsum() - 1], len(calendar.season_names))
    return 100 * ratio(seasons.sums(both).sum(axis=(0, 2)), seasons.sums(~np.isnan(x + y)).sum(axis=(0, 2)))


def _wet_excess(other: str, rain: str, samples: Samples) -> np.ndarray:
    sample, wet = samples[other], samples[rain].wet
    means = [
        ratio(sample.mean(sample.anomalies * days), sample.mean(sample.present * days))
        for days in (wet, samples[rain].present - wet)
    ]
    return mean_present(means[0] - means[1], axis=-1)
