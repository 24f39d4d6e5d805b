"""The periods that given values stand for, and the fine time steps that fall in each."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..io.timing.calendars import DAY, add_months, add_seconds, date_parts, days_in_month, holds_dates
from ..io.timing.times import Clock, format_time

MONTH = 365.25 / 12 * DAY
# Steps that differ by less are the same: 28 days against 31, or 360 against 365.
_SAME = 1.15
# Times are the same within this share of a step, which covers storage as float32.
_SLACK = 0.01


@dataclass(frozen=True)
class Pace:
    """The length of a time step: in seconds for dates and durations, and otherwise in the times' own numbers."""

    step: float
    monthly: bool

    @classmethod
    def of(cls, times: np.ndarray) -> "Pace":
        """That of sorted times. The step of a single time is NaN."""
        clock = Clock.of(xr.DataArray(times))
        return cls(clock.step, clock.monthly)

    @property
    def months(self) -> int:
        return round(self.step / MONTH)

    def is_longer_than(self, other: "Pace") -> bool:
        return self.step > _SAME * other.step

    def advance(self, times: np.ndarray, steps: np.ndarray | float) -> np.ndarray:
        """The times so many steps later."""
        steps = np.broadcast_to(steps, times.shape)
        if self.monthly:
            return add_months(times, np.rint(steps * self.months).astype(int), date_parts(times).day)
        return times + steps * self.step if times.dtype.kind in "iuf" else add_seconds(times, steps * self.step)

    def keys(self, times: np.ndarray) -> np.ndarray:
        """Numbers that agree for the same step, whichever hour of a day or day of a month it is stamped with."""
        if not holds_dates(times):
            return as_numbers(times) / self.step
        parts = date_parts(times)
        if self.monthly:
            return 1.0 * (parts.year if self.months == 12 else 12 * parts.year + parts.month)
        return as_numbers(times) // DAY if self.step >= DAY else as_numbers(times) / self.step


@dataclass(frozen=True, eq=False)
class Steps:
    """Where fine time steps lie among the given ones. Arrays are (members or 1, T), or (T,) for one member.

    Attributes:
        period: The position of each step's period among the given times.
        phase: The share of that period that has passed at the middle of the step.
        count: The number of steps in the whole period.
    """

    period: np.ndarray
    phase: np.ndarray
    count: np.ndarray

    def at(self, index: int | slice) -> "Steps":
        """Those of one member or, of one member's, a stretch of time."""
        return Steps(self.period[index], self.phase[index], self.count[index])


@dataclass(frozen=True, eq=False)
class Periods:
    """The times of one given variable.

    Attributes:
        times: As they are stamped.
        pace: Their step.
        fine: The step of the field that is modelled.
        starts: The first instant of each period; None where the two steps are the same.
    """

    times: np.ndarray
    pace: Pace
    fine: Pace
    starts: np.ndarray | None

    @classmethod
    def of(cls, times: np.ndarray, pace: Pace, fine: Pace, bounds: np.ndarray | None, centred: bool) -> "Periods":
        """Periods follow their CF `bounds`, or else the calendar. Others start at their stamp, unless `centred`."""
        if not pace.is_longer_than(fine):
            return cls(times, pace, fine, None)
        if bounds is not None:
            return cls(times, pace, fine, bounds.min(axis=1))
        if pace.monthly:
            return cls(times, pace, fine, _first_of_months(times, pace.months))
        if holds_dates(times) and pace.step == DAY:
            second = date_parts(times).second
            at_noon = np.abs(second - DAY / 2) <= fine.step
            return cls(times, pace, fine, add_seconds(times, -second * at_noon))
        return cls(times, pace, fine, pace.advance(times, -centred * (1 - fine.step / pace.step) / 2))

    @property
    def follows(self) -> np.ndarray:
        """Which periods come straight after the one before."""
        if len(self.times) == 1:
            return np.zeros(1, bool)
        clock = Clock.of(xr.DataArray(self.times))
        return np.append(False, np.diff(clock.ticks) * clock.step < _SAME * self.pace.step)

    @property
    def counts(self) -> np.ndarray:
        """The number of fine steps in each period."""
        if self.starts is None:
            return np.ones(len(self.times), int)
        lengths = _between(self.starts, self.pace.advance(self.starts, 1))
        return np.rint(lengths / self.fine.step).astype(int)

    def fine_times(self, offset: float) -> np.ndarray:
        """All fine times in these periods. Each lies `offset` (seconds, or numbers) after the start of its step."""
        if self.starts is None:
            return self.times
        counts = self.counts
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        times = Pace(offset, False).advance(self.fine.advance(np.repeat(self.starts, counts), within), 1)
        is_whole = self.times.dtype.kind in "iu" and (times % 1 == 0).all()
        return times.astype(np.int64) if is_whole else times

    def offset(self, time: np.ndarray) -> float:
        """How long after the start of its step a fine time (1,) lies."""
        if self.starts is None:
            return 0.0
        if self.fine.monthly:  # Every month has a 28th.
            return float((min(date_parts(time).day[0], 28) - 1) * DAY + date_parts(time).second[0])
        return float((as_numbers(time) - as_numbers(self.starts[:1]))[0] % min(self.fine.step, self._longest_offset))

    def locate(self, times: np.ndarray, name: str) -> Steps:
        """Find fine times of any shape, and refuse those that the variable `name` does not cover."""
        flat = times.ravel()
        if holds_dates(flat) != holds_dates(self.times):
            raise ValueError(
                f"the times of {name} ({format_time(self.times[0])}, ...) and of the data ({format_time(flat[0])}, ...)"
                " cannot be compared; give both dates, or both numbers"
            )
        if self.starts is None:
            own, wanted = self.pace.keys(self.times), self.pace.keys(flat)
            period = np.searchsorted(own, wanted - _SLACK).clip(max=len(own) - 1)
            found, position = np.abs(own[period] - wanted) <= _SLACK, np.zeros(len(flat))
        else:
            period = (np.searchsorted(as_numbers(self.starts), as_numbers(flat), side="right") - 1).clip(min=0)
            position = self._position(self.starts[period], flat)
            found = (position >= 0) & (position < self.counts[period])
        if not found.all():
            raise ValueError(
                f"{name} lacks {np.sum(~found):,} of the data's times, the first being {format_time(flat[~found][0])}"
                f" (it runs from {format_time(self.times[0])} to {format_time(self.times[-1])}); pass it for all of"
                " them, or select the times that both have"
            )
        count = self.counts[period]
        return Steps(*(part.reshape(times.shape) for part in (period, (position + 0.5) / count, count)))

    @property
    def _longest_offset(self) -> float:
        # `as_numbers` counts 31 days a month, so only the time of day survives a difference.
        return DAY if holds_dates(self.times) else np.inf

    def _position(self, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        if self.fine.monthly:
            months = replace(self.fine, step=MONTH)
            return (months.keys(times) - months.keys(starts)) // self.fine.months
        return np.floor(_between(starts, times) / self.fine.step + _SLACK)


def as_numbers(times: np.ndarray) -> np.ndarray:
    """Numbers in the order of the times, equal for the same date in any calendar: seconds, at 31 days a month."""
    if holds_dates(times):
        year, month, day, second = date_parts(times)
        return ((12 * (year - 1970) + month - 1) * 31 + day - 1) * DAY + second
    return times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times.astype(np.float64)


def is_centred(times: np.ndarray, pace: Pace, fine_times: np.ndarray, fine: Pace) -> bool:
    """Whether the first period is stamped with the mean of the first fine times, as xarray's `coarsen` does."""
    if holds_dates(times) != holds_dates(fine_times):
        return False
    return bool(abs(_between(fine_times[:1], times[:1])[0] - (pace.step - fine.step) / 2) <= _SLACK * fine.step)


def _between(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The seconds, or numbers, from one time to another."""
    if starts.dtype.kind == stops.dtype.kind == "M":
        return (stops - starts) / np.timedelta64(1, "s")
    if not holds_dates(starts):
        return as_numbers(stops) - as_numbers(starts)
    return _ordinal_seconds(stops) - _ordinal_seconds(starts)


def _ordinal_seconds(dates: np.ndarray) -> np.ndarray:
    if dates.dtype.kind == "M":  # cftime counts Julian days, of which 1970 began with the 2,440,588th.
        return (dates.astype("M8[s]").astype(np.int64) + 2_440_588 * DAY).astype(np.float64)
    return np.array([date.toordinal() for date in dates]) * DAY + date_parts(dates).second


def _first_of_months(times: np.ndarray, months: int) -> np.ndarray:
    """The starts of periods of so many months that are stamped with their first day, their last, or their middle."""
    parts = date_parts(times)
    at_end = (parts.day == days_in_month(times)).all()
    back = 0 if (parts.day == 1).all() else months - 1 if at_end else months // 2
    return add_seconds(add_months(times, np.full(len(times), -back), 1), -parts.second)
