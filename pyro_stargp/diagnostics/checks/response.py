"""How one variable follows its covariates or, without any, the passing years."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import xarray as xr

from ...io.axes import Axes, find_replicate_and_time
from ...io.timing.calendars import holds_dates
from ...io.timing.times import time_coordinate
from ..labels import with_units
from ..statistics import mean_present, ratio
from .calendar import Groups, decimal_years
from .climate import in_seasons, typical_spread
from .measures import Curve, Measure, Statistic
from .sample import Sample

_LEAST_YEARS = 10  # for a trend
_BINS = 8  # of a covariate, in its plot


def covariates_of(given: xr.DataArray | xr.Dataset | None, data: xr.DataArray, axes: Axes) -> dict[str, np.ndarray]:
    """Return the series in `given` at the members and times of the data. Fields on a grid are no covariates."""
    if given is None or axes.time is None:
        return {}
    if not isinstance(given, xr.DataArray | xr.Dataset):
        raise ValueError(f"given is a {type(given).__name__}; pass a DataArray or a Dataset")
    series = {given.name or "covariate": given} if isinstance(given, xr.DataArray) else given.data_vars
    found, times = {}, time_coordinate(data, axes.time)
    for name, values in series.items():
        known = {"replicate": axes.replicate, "time": axes.time}
        member, time = find_replicate_and_time(values, **{k: dim for k, dim in known.items() if dim in values.dims})
        if time is None or values.size != values.sizes[time] * values.sizes.get(member, 1):
            continue
        rows = values.transpose(..., time).values.reshape(-1, values.sizes[time]).astype(np.float64)
        if len(rows) not in (1, len(data)):
            raise ValueError(f"{name!r} has {len(rows)} members and the data {len(data)}; pass one series for each")
        if not np.isfinite(rows).all():
            raise ValueError(f"{name!r} has missing values; fill them, or leave it out")
        nearest = _match(str(name), time_coordinate(values, time), times)
        found[str(name)] = np.broadcast_to(rows[:, nearest], data.shape[:2])
    return found


def response_measures(data: Sample) -> Iterator[Measure]:
    """Slopes of the mean, and of the spread or the chance of rain, averaged over the places."""
    variable, spread = data.variable, typical_spread(data)
    if not data.covariates and np.ptp(data.calendar.years) >= _LEAST_YEARS:
        decades = np.ptp(data.calendar.years) / 10
        words = "have a trend that is too low", "have a trend that is too high"
        yield Statistic("trend per decade", _trend, words, 0.15 * spread / decades, 0.1, variable.units)
    for name, covariate in data.covariates.items():
        if not covariate.std() > 0:
            continue
        parts: list[tuple[str, Callable[[Sample], np.ndarray], float, str]]
        parts = [("mean", lambda s: s.filled, spread, variable.units)]
        if variable.is_rain:
            parts.append(("wet frequency", lambda s: 100 * s.wet, 20.0, "%"))
        else:
            parts.append(("typical anomaly", lambda s: np.abs(s.anomalies), spread, variable.units))
        for what, table, size, units in parts:
            words = f"have a {what} that rises too little with {name}", f"have a {what} that rises too much with {name}"
            label, slope = f"change of the {what} for a unit of {name}", partial(_response, name, table)
            # A twentieth of the variable's spread, for one standard deviation of the covariate.
            yield Statistic(label, slope, words, 0.05 * size / covariate.std(), 0.1, units, in_seasons(data))
        edges = np.unique(np.quantile(covariate, np.linspace(0, 1, _BINS + 1)))
        ylabel = with_units("area mean", variable.units)
        yield Curve(f"Response to {name}", partial(_binned, name, edges), (edges[1:] + edges[:-1]) / 2, name, ylabel)


def _match(name: str, own: xr.DataArray, wanted: xr.DataArray) -> np.ndarray:
    """The position of the covariate's time that stands for each of the data's; an annual one serves its whole year."""
    known, needed = (decimal_years(t) if holds_dates(t.values) else t.values.astype(float) for t in (own, wanted))
    step = np.median(np.diff(known)) if len(known) > 1 else 0.0
    if holds_dates(wanted.values) and step > 0.9:
        known, needed = np.floor(known), np.floor(needed)
    nearest = np.searchsorted((known[1:] + known[:-1]) / 2, needed)
    if (np.abs(known[nearest] - needed) > 0.99 * step).any():
        raise ValueError(f"{name!r} does not cover the times of the data; pass it at all of them, in order")
    return nearest


def _slopes(sample: Sample, table: np.ndarray, driver: np.ndarray, groups: Groups) -> np.ndarray:
    """Least-squares slopes on a series (members, times), whose own cycle is taken out so that no season counts."""
    cycle = sample.calendar.cycle
    x = (driver - cycle @ (cycle.T @ driver.mean(axis=0)))[..., None] * sample.present
    mean = partial(sample.mean, groups=groups)
    centre = mean(x)
    return sample.pooled(ratio(mean(x * table) - centre * mean(table), mean(x * x) - centre**2))


def _trend(sample: Sample) -> np.ndarray:
    return _slopes(sample, sample.filled, sample.calendar.years[None] / 10, sample.calendar.whole)


def _response(name: str, table: Callable[[Sample], np.ndarray], sample: Sample) -> np.ndarray | float:
    if name not in sample.covariates:
        return np.nan
    return _slopes(sample, table(sample), sample.covariates[name], sample.calendar.seasons)


def _binned(name: str, edges: np.ndarray, sample: Sample) -> np.ndarray:
    if name not in sample.covariates:
        return np.nan * edges[1:]
    # Through departures from each place's mean, so that a gap does not move the area mean.
    means = sample.mean(sample.filled, sample.calendar.whole)[0]
    area = sample.pooled(sample.values - means) + sample.pooled(means)
    bins = np.digitize(sample.covariates[name], edges[1:-1])
    return np.array([mean_present(area[bins == k]) for k in range(len(edges) - 1)])
