"""Where other data fall in a model's window, by their dates, for a model that knows only positions in it."""

import numpy as np
import xarray as xr

from .._warn import warn
from .axes import Axes
from .members import BLOCK_START, MEMBER_START, start_phases
from .messages import count
from .timing.calendars import DAY, holds_dates, phase_distance
from .timing.times import Clock, format_time, time_coordinate
from .training import Intake

_SEASON_SLACK = 0.75  # months: monthly data that are off by one step are in another season


def last_block(data: xr.DataArray, axes: Axes, model: Clock, intake: Intake) -> xr.DataArray:
    """Return the block that a record ends in, finished or not: by its dates if blocks are whole days or years, and
    otherwise counting from its last jump as training did."""
    time, length = str(axes.time), len(model.ticks)
    clock = Clock.of(time_coordinate(data, time))
    run = clock.runs()[-1]
    start = run[::length][-1] if data.sizes[time] > length else 0
    cycle = _shared_cycle(model, intake)
    if cycle is not None and (end := _position_in_cycle(clock.values[-1:], model, cycle)) is not None:
        whole_cycles = (len(clock.ticks) - start - 1) // cycle * cycle
        start = max(run.start, len(clock.ticks) - 1 - end - whole_cycles)
    if not start:
        return data
    return data.isel({time: slice(start, None)}).drop_vars([BLOCK_START, MEMBER_START], errors="ignore")


def from_the_start_of_a_cycle(data: xr.DataArray, axes: Axes, model: Clock, intake: Intake) -> xr.DataArray:
    """Leave out the times of a record before the date or hour at which the model's blocks start."""
    time, cycle = str(axes.time), _shared_cycle(model, intake)
    times = time_coordinate(data, time).values
    if cycle is None or not (position := _position_in_cycle(times[:1], model, cycle)):
        return data
    skipped = cycle - position
    if len(times) - skipped < len(model.ticks):
        return data
    if _position_in_cycle(times[skipped : skipped + 1], model, cycle) and len(times) - skipped > len(model.ticks):
        skipped += 1  # a leap day
    warn(f"dropped the {count(skipped, 'time')} before {format_time(times[skipped])}, where the model's blocks start")
    return data.isel({time: slice(skipped, None)})


def _shared_cycle(model: Clock, intake: Intake) -> int | None:
    """Return the steps in a day or a year, if the window is a whole number of them and all members start alike."""
    cycle = model.cycle_within(len(model.ticks)) if model.is_even else None
    if cycle is None:
        return None
    year, day = _training_starts(model, intake).T
    is_day = cycle * model.step < 2 * DAY
    spread = phase_distance(day, day[0]) * DAY if is_day else phase_distance(year, year[0]) * model.year_length
    return cycle if spread.max() < (model.step / 2 if is_day else 2 * DAY) else None


def _position_in_cycle(date: np.ndarray, model: Clock, cycle: int) -> int | None:
    position = model.position_of(date, any_season=True)
    return None if position is None else position % cycle


def place_past(data: xr.DataArray, axes: Axes, model: Clock, intake: Intake, *, is_record: bool, room: float) -> int:
    """Return the position in the window at which a past starts, by its dates; warn if none is right.

    The past must end within the first `room` times, to leave those that are to be forecast.
    """
    times = time_coordinate(data, str(axes.time)).values
    position = model.position_of(times[:1])
    if is_record and position is not None:
        return position
    months, hours = _distance_from_training(data, axes, model, intake)
    cycle = _shared_cycle(model, intake)
    if cycle is not None:
        position = _position_in_cycle(times[:1], model, cycle)
    elif hours:
        position = model.position_of(times[:1], any_season=True) if position is None else position
        position = position if position is None or is_record else position % max(round(DAY / model.step), 1)
    elif not months:
        return 0
    own = start_phases(data, axes.replicate, axes.time, model)
    alike = len(own) and phase_distance(own, own[0])[:, 1].max() < 1e-6 and np.ptp(own[:, 0]) < 0.01
    if not position or not alike or position + len(times) > room:
        warn_of_another_start(data, axes, model, intake)
        return 0
    if months and (model.position_of(times[:1]) is None or (cycle or np.inf) * model.step < 2 * DAY):
        warn_of_another_start(data, axes, model, intake, hour_is_placed=True)
    return position


def _training_starts(model: Clock, intake: Intake) -> np.ndarray:
    if len(intake.starts) or not holds_dates(model.values):
        return np.reshape(intake.starts, (-1, 2))
    day = 0.0 if model.day_phase is None else model.day_phase[0]  # older model files hold the seasons alone
    return np.array([(season / 12 + model.monthly / 24, day) for season in intake.seasons or [0.0]])


def _distance_from_training(data: xr.DataArray, axes: Axes, model: Clock, intake: Intake) -> tuple[float, float]:
    """Return by how many months and hours the data start away from every training member; 0 for what is near."""
    own, trained = start_phases(data, axes.replicate, axes.time, model), _training_starts(model, intake)
    if not own.size or not trained.size or model.step > 300 * DAY:
        return 0.0, 0.0
    year, day = (
        phase_distance(np.unique(own[:, k])[:, None], np.unique(trained[:, k])).min(axis=1).max() for k in (0, 1)
    )
    return 12 * year * (12 * year > _SEASON_SLACK), 24 * day * (model.step < DAY and day * DAY > 0.501 * model.step)


def warn_of_another_start(
    data: xr.DataArray, axes: Axes, model: Clock, intake: Intake, hour_is_placed: bool = False
) -> None:
    months, hours = _distance_from_training(data, axes, model, intake)
    if months:
        warn(
            f"the data start {count(round(months), 'month')} away in the year from any training member, and times are "
            "matched by position, so the season may not be the model's"
        )
    if hours and not hour_is_placed:
        warn(
            f"the data start {hours:.3g} hours away in the day from any training member, and times are matched "
            "by position, so the hour is not the model's; pass data from the training members' first hour"
        )
