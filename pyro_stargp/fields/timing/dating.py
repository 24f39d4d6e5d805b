"""Where times lie for a model that takes season and hour from the dates: their `Calendar`."""

from dataclasses import replace

import numpy as np

from ..._warn import warn
from ...io.messages import count
from ...io.timing.calendars import DAY, holds_dates, phase_distance
from ...io.timing.periods import steps_to
from ...io.timing.times import Clock, format_time
from ...io.training import Intake
from ...margins.context import Calendar
from ..model_file import Model

# In years. Monthly data that are off by one step are in another season, and lagged starts are not.
_SAME_SEASON = 0.75 / 12
# Where more steps than this are jumps, the axis is uneven by design.
_MOST_JUMPS = 1 / 3


def training_calendar(clock: Clock | None, intake: Intake) -> Calendar | None:
    """Return the calendar of the training window, without a cycle in which the members start at different points."""
    if clock is None or (clock.ticks % 1).any() or len(clock.runs()) - 1 > _MOST_JUMPS * len(clock.ticks):
        return None
    if not holds_dates(clock.values):
        return Calendar.counting(clock.ticks, clock.period)
    starts = np.reshape(intake.starts, (-1, 2))
    seasons, hours = phase_distance(starts, starts[:1]).max(axis=0, initial=0.0)
    year = clock.year_phase if seasons <= _SAME_SEASON else None
    day = clock.day_phase if hours * DAY < clock.step / 2 else None
    lengths = (
        None if phase is None else cycle / clock.step for phase, cycle in ((year, clock.year_length), (day, DAY))
    )
    return Calendar(clock.ticks, year, day, *lengths)


def first_step(model: Model, clock: Clock) -> float:
    """Return how many steps after the first training time other times begin.

    That is a matter of their dates, unless the training window is nominal: the same days of any year, or the same
    leads from any start. They then begin where the window first has their season and hour.
    """
    window, trained = _window(model), _trained(model)
    elapsed, span = steps_to(window, clock.values[:1]), window.ticks[-1]
    if elapsed is None:
        return 0.0
    if len(model.table) == 1:
        return elapsed
    if len(clock.ticks) == len(window.ticks) and model.inputs is None:
        return 0.0
    are_runs = holds_dates(window.values) and span * window.step > window.year_length
    if not model.intake.staggered and (are_runs or 0 <= elapsed <= span + 1):
        return elapsed
    start = 0.0
    if trained.year is not None and clock.year_phase is not None and trained.steps_in_year:
        ahead = (clock.year_phase[0] - trained.year[0] + _SAME_SEASON) % 1 - _SAME_SEASON
        start = round(ahead * trained.steps_in_year)
        start = start if 0 <= start <= span else 0.0
    if trained.day is not None and clock.day_phase is not None and trained.steps_in_day:
        start -= start % trained.steps_in_day
        start += round((clock.day_phase[0] - trained.day[0]) % 1 * trained.steps_in_day)
    return float(start)


def calendar_at(model: Model, clock: Clock, start: float) -> Calendar:
    """Return the calendar of times that begin at step `start`. Without dates, the training cycles go on."""
    trained, steps = _trained(model), start + clock.ticks

    def phases(known: np.ndarray | None, own: np.ndarray | None, length: float | None) -> np.ndarray | None:
        if known is None or length is None:
            return None
        return own if own is not None and holds_dates(_window(model).values) else (known[0] + steps / length) % 1

    year = phases(trained.year, clock.year_phase, trained.steps_in_year)
    return replace(trained, steps=steps, year=year, day=phases(trained.day, clock.day_phase, trained.steps_in_day))


def warn_of_unseen_times(model: Model, clocks: list[Clock]) -> None:
    """Point out a season, or an hour, that training never covered."""
    window = _window(model)
    starts = np.reshape(model.intake.starts, (-1, 2))
    cycles = (("season", "year_phase", _SAME_SEASON), ("time of day", "day_phase", 0.501 * window.step / DAY))
    for number, (word, name, slack) in enumerate(cycles):
        if (known := getattr(window, name)) is None or getattr(clocks[0], name) is None:
            continue
        shifts = np.unique((starts[:, number] - starts[0, number]).round(3)) if len(starts) else np.zeros(1)
        seen = np.unique((np.unique(known.round(3))[:, None] + shifts).round(3) % 1)
        asked = np.concatenate([getattr(clock, name) for clock in clocks])
        after = np.searchsorted(seen, asked)
        unseen = np.minimum(*(phase_distance(asked, seen[at % len(seen)]) for at in (after - 1, after))) > slack + 1e-3
        if unseen.any():
            first = np.concatenate([clock.values for clock in clocks])[unseen.argmax()]
            warn(
                f"training never covered the {word} of {count(int(unseen.sum()), 'time')}, the first on "
                f"{format_time(first)}, so the model keeps the climate that it knows; fit it to data of that {word}"
            )


def starts_elsewhere(model: Model, clock: Clock) -> bool:
    """Return whether times begin at another season or hour than the training window does."""
    own, trained = calendar_at(model, clock, 0.0), _trained(model)
    cycles = ((own.year, trained.year, _SAME_SEASON), (own.day, trained.day, 0.501 / (trained.steps_in_day or 1)))
    return any(
        mine is not None and known is not None and phase_distance(mine[0], known[0]) > slack
        for mine, known, slack in cycles
    )


def _window(model: Model) -> Clock:
    assert model.layout.clock is not None
    return model.layout.clock


def _trained(model: Model) -> Calendar:
    assert model.staged is not None and model.staged.model.context.calendar is not None
    return model.staged.model.context.calendar
