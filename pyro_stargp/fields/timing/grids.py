"""A model's coordinates at other times than those of its training window."""

import numpy as np
import xarray as xr

from ...io.layout import Layout
from ...io.messages import option
from ...io.sizes import MAX_STEPS, check_count
from ...io.timing.calendars import DAY, date_parts, holds_dates
from ...io.timing.periods import same_times, steps_to
from ...io.timing.times import Clock, time_coordinate


def grid_at(layout: Layout, values: np.ndarray, like: xr.DataArray | None = None, start: int = 0) -> xr.Dataset:
    """Return the coordinates at these times, which begin at position `start` and take the attributes of `like`.

    Whatever else runs along time, such as its bounds, is kept only within the training window.
    """
    clock, time = layout.clock, str(layout.axes.time)
    assert clock is not None
    first = int(np.searchsorted(clock.ticks, (steps_to(clock, values[:1]) or 0.0) - 0.5))
    if same_times(values, clock.values[first : first + len(values)]):
        return layout.grid.isel({time: slice(first, first + len(values))})
    return _relabelled(layout, values, time_coordinate(layout.grid, time) if like is None else like, start)


def series_grid(layout: Layout, steps: int, *, can_extend: bool) -> xr.Dataset:
    """Return the coordinates over `steps` times from the start of the window. Winters go on as winters."""
    check_count("steps", steps, most=MAX_STEPS)
    if (clock := layout.clock) is None:
        raise ValueError(f"the model has no time, so it draws no series; leave out {option('steps')}")
    check_length(steps, layout, can_extend=can_extend)
    if steps <= len(clock.ticks):
        return layout.grid.isel({str(layout.axes.time): slice(steps)})
    later = _times_after(clock, steps - len(clock.ticks))
    return grid_at(layout, np.concatenate([clock.values.astype(later.dtype), later]))


def check_length(length: int, layout: Layout, *, can_extend: bool) -> None:
    """Refuse a series that goes past the training window unless the model can."""
    window = layout.grid.sizes[layout.axes.time]
    if length > window and not can_extend:
        raise ValueError(
            f"this needs {length:,} times, and the model ends after {window:,} as each time has its own regressions; "
            f"ask for fewer, or fit the default method with {option('share')}"
        )


def _times_after(clock: Clock, number: int) -> np.ndarray:
    """The next times; of a record with jumps, only those at a date and hour that it has."""
    if clock.is_even or not holds_dates(clock.values) or clock.step > clock.year_length / 2:
        return clock.after(np.arange(1.0, number + 1), clock)

    def dates(values: np.ndarray) -> np.ndarray:
        _, month, day, second = date_parts(values)
        return month if clock.monthly else (31 * month + day) * DAY + second

    known = np.unique(dates(clock.values))
    years = number // len(known) + 2  # two more for leap days, and for the rest of the last year
    ticks = np.arange(1.0, 1.1 * years * clock.year_length / clock.step)
    later = clock.after(ticks, clock) if len(ticks) <= MAX_STEPS else clock.values[:0]
    later = later[np.isin(dates(later), known)]
    return later[:number] if len(later) >= number else clock.after(np.arange(1.0, number + 1), clock)


def _relabelled(layout: Layout, values: np.ndarray, like: xr.DataArray, start: int = 0) -> xr.Dataset:
    time = str(layout.axes.time)
    grid = layout.grid
    for name in layout.axes.space:
        if time in grid[name].dims:
            grid = grid.assign_coords({name: grid[name].variable.max(time, keep_attrs=True)})
    attrs = {key: value for key, value in like.attrs.items() if key not in ("bounds", "climatology", "actual_range")}
    name, leads = str(time_coordinate(grid, time).name), grid[time].variable
    if name != time and not holds_dates(values):  # the data bring leads without dates
        name = time
    coords = {name: xr.Variable(time, values, attrs, like.encoding)}
    if name != time:  # the dates stand beside the dimension's own labels, which are leads or a counter
        labels = np.arange(start, start + len(values))
        if len(leads) > 1 and leads.dtype.kind in "iufm" and (leads.values[1:] > leads.values[:-1]).all():
            clock = Clock.of(xr.DataArray(leads))
            later = clock.after(np.arange(1.0, start + len(values) - len(leads) + 1), clock)
            labels = np.concatenate([leads.values, later])[labels]
        coords[time] = xr.Variable(time, labels, leads.attrs)
    return grid.drop_dims(time).assign_coords(coords)
