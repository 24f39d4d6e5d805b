"""Matching two time axes, one of which may come in longer periods: years against months, or days against hours."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .calendars import DAY, DateParts, calendar_of, date_parts, holds_dates, make_dates, seconds_without_leap_days
from .times import Clock

# The shortest year, month and day of any calendar.
_YEAR, _MONTH = 360 * DAY, 28 * DAY
_UNITS = (_YEAR, _MONTH, DAY)
# Steps that differ by less than this factor are the same: calendar months differ by a tenth.
_SAME_STEP = 1.15


def same_times(one: np.ndarray, other: np.ndarray) -> bool:
    """Return whether two axes hold the same times, in the same calendar."""
    kinds = {"f" if own.dtype.kind in "iu" else own.dtype.kind for own in (one, other)}
    if len(one) != len(other) or len(kinds) > 1 or calendar_of(one) != calendar_of(other):
        return False
    return bool((one == other).all())


def is_longer(one: Clock, other: Clock) -> bool:
    """Return whether the first has clearly longer time steps than the second."""
    return one.has_unit == other.has_unit and one.step > _SAME_STEP * other.step


def is_calendar_step(clock: Clock) -> bool:
    """Return whether the dates come one to a year, a month or a day."""
    return holds_dates(clock.values) and any(unit <= clock.step < _SAME_STEP * unit for unit in _UNITS)


def with_dated_years(data: Any, time: str, like: Clock) -> Any:
    """Return data whose times are numbers of years with dates in their place, or the reverse, to suit a clock."""
    values = data[time].values
    if holds_dates(like.values) and _are_years(values) and (len(values) > 1 or time.lower() == "year"):
        # A yearly clock lends its own day of the year, so that draws line up with its data.
        stamp = [part[0] for part in date_parts(like.values[:1])[1:]] if like.step >= _YEAR else (7, 1, 0)
        parts = DateParts(values, *(np.full(len(values), part) for part in stamp))
        return data.assign_coords({time: make_dates(parts, calendar_of(like.values))})
    if holds_dates(values) and _are_years(like.values) and not Clock.of(data[time]).step < _YEAR:
        return data.assign_coords({time: date_parts(values).year})
    return data


def pace_of(dataset: xr.Dataset, time: str, model: Clock) -> Clock:
    """Return a clock with the step that a single time stands for: the model's, unless the data tell of a longer one."""
    if dataset.sizes[time] > 1:
        return model
    axis = dataset[time]
    index: Any = dataset.indexes.get(time)
    if axis.attrs.get("bounds") in dataset.variables:
        ends = dataset[axis.attrs["bounds"]].values.ravel()[:2]
    else:  # xarray's resample leaves its frequency on the index
        has_frequency = getattr(index, "freq", None)
        ends = np.append(axis.values[:1], index.shift(1, index.freq)[:1]) if has_frequency else axis[:0]
    own = Clock.of(xr.DataArray(ends)) if len(ends) == 2 else model
    return replace(model, step=model.year_length) if time.lower() == "year" else own if is_longer(own, model) else model


def positions_in(periods: Clock, times: Clock) -> np.ndarray:
    """Return for each of `times` the position of the period that it lies in, or −1.

    A period is the year, month or day of its date, whichever the step is; shorter ones must match to the second.
    """
    if holds_dates(periods.values) != holds_dates(times.values):
        return np.full(len(times.values), -1)
    step = times.step if np.isnan(periods.step) else periods.step
    offered, wanted = _keys(periods.values, step), _keys(times.values, step)
    found = np.searchsorted(offered, wanted).clip(max=len(offered) - 1)
    return np.where(offered[found] == wanted, found, -1)


def times_within(periods: Clock, model: Clock) -> Clock:
    """Return the times, in the model's steps and calendar, that lie in longer periods; or these, if not longer."""
    if not (is_longer(periods, model) and holds_dates(periods.values) and holds_dates(model.values)):
        return periods.paced_like(model)
    # A period reaches at most one step to either side of its date.
    margin = _SAME_STEP * periods.step / model.step
    first, last = (steps_to(model, periods.values[[end]]) or 0.0 for end in (0, -1))
    ticks = np.arange(np.floor(first - margin), last + margin)
    around = replace(model, values=model.advance(model.values[:1], ticks), ticks=ticks)
    inside = positions_in(periods, around) >= 0
    return replace(model, values=around.values[inside], ticks=ticks[inside] - ticks[inside][:1])


def steps_to(clock: Clock, time: np.ndarray) -> float | None:
    """Return by how many steps a time (1,) follows the clock's first; None if they are of different kinds."""
    first = clock.values[:1]
    if np.isnan(clock.step) or holds_dates(first) != holds_dates(time):
        return None
    if not holds_dates(first):
        if (first.dtype.kind == "m") != (time.dtype.kind == "m"):
            return None
        return float((time[0] - first[0]) / (clock.values[-1] - first[0]) * clock.ticks[-1])
    own, other = date_parts(first), date_parts(time)
    if clock.step >= _YEAR:
        return float(other.year[0] - own.year[0]) / round(clock.step / clock.year_length)
    if clock.monthly:
        months = 12 * (other.year - own.year) + other.month - own.month
        return float(months[0]) / round(12 * clock.step / clock.year_length)
    if clock.skips_leap_days or calendar_of(first) != calendar_of(time):
        seconds = float((seconds_without_leap_days(time) - seconds_without_leap_days(first))[0])
        return seconds * clock.year_length / (365 * DAY) / clock.step
    if first.dtype.kind == "M":  # nanoseconds overflow across three centuries
        return float((time.astype("M8[ms]") - first.astype("M8[ms]"))[0] / np.timedelta64(1, "s")) / clock.step
    return (time[0] - first[0]).total_seconds() / clock.step


def _are_years(values: np.ndarray) -> bool:
    is_whole = values.dtype.kind in "iuf" and bool((values % 1 == 0).all())
    return is_whole and values.min() >= 1 and values.max() <= 9999 and (len(values) < 2 or np.diff(values).min() == 1)


def _keys(values: np.ndarray, step: float) -> np.ndarray:
    """Numbers that increase with time and are equal within a period, in any calendar."""
    if not holds_dates(values):
        return values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values.astype(np.float32)
    year, month, day, second = date_parts(values)
    months = 12 * year + month
    keys = (year, months, 31 * months + day)
    exact = keys[-1] * int(DAY) + np.rint(second).astype(np.int64)
    return next((key for key, unit in zip(keys, _UNITS, strict=True) if not step < unit), exact)
