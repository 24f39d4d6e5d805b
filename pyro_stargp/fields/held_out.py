"""Taking in data that a fitted model is to score, or to forecast from."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from .._warn import warn
from ..fitting.dependence.setting import MOST_LAGS
from ..io.axes import Axes, is_reference_time
from ..io.calendars import holds_dates
from ..io.decoding.missing import packings_of
from ..io.gaps import with_absent_times
from ..io.layout import Layout
from ..io.members import merge_starts, start_phases
from ..io.messages import count, option
from ..io.placing import from_the_start_of_a_cycle, last_block, place_past, warn_of_another_start
from ..io.reading import Source, read, variable_of
from ..io.records import split_record
from ..io.sizes import MAX_STEPS, check_count, check_memory
from ..io.times import Clock, format_time, time_coordinate
from ..io.training import Intake
from ..io.values import as_floats, check_values, label
from .draws import PAST_DIM


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Other data of a model's variable, as a table over the model's places."""

    table: np.ndarray
    members: xr.Variable
    grid: xr.Dataset  # the model's coordinates at the times of the table, or of the forecast from it
    clock: Clock | None = None  # the data's own times, those of the first member where they differ
    starts: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))  # as in Intake


def read_held_out(
    source: Source, layout: Layout, intake: Intake, *, any_length: bool, by_dates: bool = False
) -> HeldOut:
    """Return whole windows. A long record is cut as the training record was.

    `by_dates` says that the model takes season and hour from the dates, so that data may start at any.
    """
    data, axes, grid = select_held_out(source, layout, intake, any_length=any_length, by_dates=by_dates)
    return _held_out(_table(data, axes, layout, intake), data, axes, grid, layout)


def select_held_out(
    source: Source, layout: Layout, intake: Intake, *, any_length: bool, by_dates: bool = False
) -> tuple[xr.DataArray, Axes, xr.Dataset]:
    """Return those windows unread, their roles, and the model's coordinates at their times."""
    data, axes = _read(source, layout)
    grid = layout.grid
    if axes.time is not None and layout.clock is not None:
        window = len(layout.clock.ticks)
        if intake.block is not None and data.sizes[axes.time] > window:
            data = data if by_dates else from_the_start_of_a_cycle(data, axes, layout.clock, intake)
            data = split_record(data, window, replicate=axes.replicate, time=axes.time)
        times = time_coordinate(data, axes.time)
        clock = _check_spacing(times, layout.clock)
        if len(times) != window and not any_length:
            remedy = "cut them with --block (split_record in Python)" if len(times) > window else "pass whole windows"
            raise ValueError(f"the data have {count(len(times), 'time')} and the model {window:,}; {remedy}")
        if not by_dates:
            warn_of_another_start(data, axes, layout.clock, intake)
        if len(times) != window:
            grid = at_times(layout, clock.values, times)
    return data, axes, grid


def read_past(
    source: Source,
    layout: Layout,
    intake: Intake,
    *,
    steps: int | None,
    can_extend: bool,
    record: Any = None,
    by_dates: bool = False,
) -> HeldOut:
    """Return what a forecast starts from, with the grid at the times that it is for.

    `record` is the table (times, places) of a model fitted to one long record. A past is then put at its own season.
    `by_dates` says that the model takes season and hour from the dates, so that a past needs no placing.
    """
    if layout.clock is None:
        raise ValueError("the model has no time, so there is nothing to forecast; use sample")
    window = len(layout.clock.ticks)
    data, axes = _read(source, layout)
    time = str(axes.time)
    reference = {
        key: axis.variable for key, axis in data.coords.items() if not axis.ndim and is_reference_time(data, key)
    }
    if intake.block is not None:
        data = last_block(data, axes, layout.clock, intake)
    _check_spacing(time_coordinate(data, time), layout.clock)
    room = np.inf if can_extend else window - check_count("steps", 1 if steps is None else steps, most=MAX_STEPS)
    offset = 0 if by_dates else place_past(data, axes, layout.clock, intake, is_record=record is not None, room=room)
    if not offset and data.sizes[time] == window > 1 and steps is None and not can_extend:
        data = data.isel({time: slice(window // 2)})
        warn(
            f"the past fills the model's window of {window:,} times, beyond which this model cannot go, so the last "
            f"{window - window // 2:,} are forecast from the first {window // 2:,}; pass fewer times to choose"
        )
    known = offset + data.sizes[time]
    if steps is None:
        steps = window - known if known < window else window
    check_length(known + check_count("steps", steps, most=MAX_STEPS), layout, can_extend=can_extend)

    times = time_coordinate(data, time)
    if known + steps <= window and _same_times(times.values, layout.clock.values[offset:known]):
        grid = layout.grid.isel({str(layout.axes.time): slice(known, known + steps)})
    else:
        ticks = layout.clock.ticks_until(known + steps)
        grid = at_times(layout, Clock.of(times).after(ticks[known:] - ticks[known - 1], layout.clock), times, known)
    members = data[axes.replicate].variable
    if len(members) > 1:
        grid = grid.assign_coords({PAST_DIM: (PAST_DIM, members.values, {"long_name": "member forecast from"})})
    grid = _without_reference_times(grid).assign_coords(reference)
    grid = grid.assign_attrs(stargp_forecast_from=format_time(times.values[-1]))
    table = _table(data, axes, layout, intake)
    if offset:
        table = _lead_in(
            np.full((offset, table.shape[-1]), np.nan, table.dtype) if record is None else record[:offset], table
        )
    return _held_out(table, data, axes, grid, layout)


def series_grid(layout: Layout, steps: int, *, can_extend: bool) -> xr.Dataset:
    """Return the model's coordinates over `steps` times from the start of its window."""
    check_count("steps", steps, most=MAX_STEPS)
    if layout.clock is None:
        raise ValueError(f"the model has no time, so it draws no series; leave out {option('steps')}")
    check_length(steps, layout, can_extend=can_extend)
    clock, time = layout.clock, str(layout.axes.time)
    if steps <= len(clock.ticks):
        return layout.grid.isel({time: slice(steps)})
    later = clock.after(np.arange(1.0, steps - len(clock.ticks) + 1), clock)
    earlier = clock.values.astype(later.dtype)
    return at_times(layout, np.concatenate([earlier, later]), time_coordinate(layout.grid, time))


def check_length(length: int, layout: Layout, *, can_extend: bool) -> None:
    """Refuse a series that goes past the training window unless the model can."""
    window = layout.grid.sizes[layout.axes.time]
    if length > window and not can_extend:
        raise ValueError(
            f"this needs {length:,} times, and the model ends after {window:,} as each time has its own regressions; "
            f"ask for fewer, or fit the default method with {option('share')}"
        )


def at_times(layout: Layout, values: np.ndarray, like: xr.DataArray, start: int = 0) -> xr.Dataset:
    """Return the model's coordinates at other times, from position `start` on. What else ran along time is dropped."""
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


def _read(source: Source, layout: Layout) -> tuple[xr.DataArray, Axes]:
    dataset = read(source, prefer=layout.name, coordinates=layout.axes.space)
    hints = layout.hints(variable_of(dataset))
    data, axes = layout.arrange(
        variable_of(merge_starts(dataset, replicate=hints.get("replicate"), time=hints.get("time")))
    )
    layout.locate(data, axes)  # another grid is the first thing to say, before any remark on the times
    model = layout.clock
    if (
        axes.time is not None
        and model is not None
        and not Clock.of(time_coordinate(data, axes.time)).spaces_like(model)
    ):
        data = with_absent_times(data.to_dataset(name=layout.name), axes.time)[0][layout.name]
    return data, axes


def _held_out(table: np.ndarray, data: xr.DataArray, axes: Axes, grid: xr.Dataset, layout: Layout) -> HeldOut:
    model = layout.clock
    clock = None if model is None else Clock.of(time_coordinate(data, str(axes.time))).paced_like(model)
    starts = start_phases(data, axes.replicate, axes.time, model)
    return HeldOut(table, data[axes.replicate].variable, grid, clock, starts)


def _without_reference_times(grid: xr.Dataset) -> xr.Dataset:
    return grid.drop_vars([key for key, axis in grid.coords.items() if not axis.ndim and is_reference_time(grid, key)])


def _table(data: xr.DataArray, axes: Axes, layout: Layout, intake: Intake) -> np.ndarray:
    check_memory(3 * data.nbytes, f"reading {count(data.size, 'value')}", "pass a few members at a time")
    table = layout.table(as_floats(data, intake.missing), axes)
    check_values(table, label(data), remedy="declare it in the file as _FillValue", packings=packings_of(data))
    return table


def _lead_in(earlier: Any, pasts: np.ndarray) -> np.ndarray:
    """Put the training record's earlier times before the pasts, so that these fall at the right position.

    They are only padding: those that a regression could reach from the forecast are left unknown.
    """
    padding = np.array(earlier, np.result_type(earlier.dtype, pasts.dtype))
    padding[max(0, len(padding) + pasts.shape[1] - MOST_LAGS - 1) :] = np.nan
    return np.concatenate([np.broadcast_to(padding, (len(pasts), *padding.shape)), pasts], axis=1)


def _check_spacing(times: xr.DataArray, model: Clock) -> Clock:
    clock = Clock.of(times)
    if not clock.spaces_like(model):
        raise ValueError(
            f"the data's {times.name!r} comes in {clock.describe_step()} and the model's in {model.describe_step()}; "
            "resample the data to the model's times, or cut them at each jump"
        )
    return clock


def _same_times(one: np.ndarray, other: np.ndarray) -> bool:
    return list(map(format_time, one)) == list(map(format_time, other)) and type(one[0]) is type(other[0])
