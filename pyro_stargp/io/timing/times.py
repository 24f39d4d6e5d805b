"""Time axes of any calendar, as plain numbers in units of their own step."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from ..messages import listing, option
from ..units import seconds_in
from .calendars import (
    add_months,
    add_seconds,
    date_parts,
    days_in_month,
    holds_dates,
    is_leap_day,
    phase_distance,
    seconds_without_leap_days,
    year_fraction,
)

_DAY = 86400.0
_MONTH = 365.25 / 12 * _DAY
_SECONDS = {"year": 12 * _MONTH, "month": _MONTH, "day": _DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0}
_DAYS_IN_YEAR = {"noleap": 365.0, "all_leap": 366.0, "360_day": 360.0}
_MONTH_SLACK = 0.11  # 28 days against 31
_ROUNDING_SLACK = 0.01  # times stored as float32


@dataclass(frozen=True)
class Clock:
    """An increasing time axis, measured from its first time."""

    values: np.ndarray  # as the user gave them: dates, durations or numbers
    ticks: np.ndarray  # in steps: 0, 1, 2, ... for an even axis
    step: float  # in seconds if `has_unit`; NaN for a single time
    has_unit: bool
    monthly: bool  # dates whole calendar months apart
    skips_leap_days: bool = False  # in a calendar that has them

    @classmethod
    def of(cls, time: xr.DataArray) -> "Clock":
        """Measure a sorted time coordinate."""
        months = _month_numbers(time.values)
        elapsed, has_unit = _elapsed(time) if months is None else ((months - months[0]) * _MONTH, True)
        skips = months is None and _lacks_leap_days(time.values, elapsed)
        gaps = np.diff(seconds_without_leap_days(time.values) if skips else elapsed)
        step = float(np.quantile(gaps, 0.5, method="lower")) if gaps.size else np.nan
        ratios = gaps / step
        # Monthly leads that are given in days or hours are even steps too.
        month_like = 28 <= (step / _DAY if has_unit else step) <= 31
        slack = _MONTH_SLACK if month_like else _ROUNDING_SLACK
        whole = (np.abs(ratios - ratios.round()) <= slack) & (ratios > 0.5)
        ticks = np.concatenate([[0.0], np.cumsum(np.where(whole, ratios.round(), ratios.round(9)))])
        return cls(time.values, ticks, step, has_unit, months is not None, skips)

    @property
    def is_even(self) -> bool:
        return bool((np.diff(self.ticks) == 1).all())

    @property
    def year_length(self) -> float:
        """The mean length of a year, in seconds."""
        calendar = "noleap" if self.skips_leap_days else getattr(self.values[0], "calendar", "")
        return 12 * _MONTH if self.monthly else _DAYS_IN_YEAR.get(calendar, 365.25) * _DAY

    def cycle_within(self, length: int) -> int | None:
        """Return the steps in a year or else in a day, if `length` steps are a whole number of those."""
        if not holds_dates(self.values) or np.isnan(self.step):
            return None
        year = self.year_length if self.monthly else self.year_length // _DAY * _DAY  # without the leap day
        cycles = (round(seconds / self.step, 6) for seconds in (year, _DAY))
        return next((int(steps) for steps in cycles if steps >= 2 and steps % 1 == 0 and length % steps == 0), None)

    @property
    def period(self) -> float | None:
        """The steps in a year, or in a day where a window of short steps covers no year; None if not known."""
        if not self.has_unit or not self.is_even or np.isnan(self.step):
            return None
        year = self.year_length
        cycle = _DAY if self.step < _DAY and len(self.ticks) * self.step < year else year
        return cycle / self.step if cycle >= 2 * self.step else None

    @cached_property
    def year_phase(self) -> np.ndarray | None:
        """The fraction of its year at each time, in [0, 1); None without dates, or for steps of a year or more.

        Monthly data count from the middle of each of twelve equal months, whichever day they are stamped with.
        """
        if not holds_dates(self.values) or self.step >= 360 * _DAY:
            return None
        if self.skips_leap_days:
            return seconds_without_leap_days(self.values) / (365 * _DAY) % 1
        return (date_parts(self.values).month - 0.5) / 12 if self.monthly else year_fraction(self.values)

    @cached_property
    def day_phase(self) -> np.ndarray | None:
        """The fraction of its day at each time, in [0, 1); None without dates, or for steps of a day or more."""
        if not holds_dates(self.values) or self.step >= (1 - _ROUNDING_SLACK) * _DAY:
            return None
        return date_parts(self.values).second / _DAY

    def paced_like(self, model: "Clock") -> "Clock":
        """Return this clock with the model's step if it has a single time, which does not tell its own."""
        return replace(self, step=model.step, monthly=model.monthly) if np.isnan(self.step) else self

    def runs(self) -> list[range]:
        """Return the stretches of positions within which every step is the usual one."""
        edges = [0, *(np.flatnonzero(np.diff(self.ticks) != 1) + 1).tolist(), len(self.ticks)]
        return [range(start, stop) for start, stop in pairwise(edges)]

    def ticks_until(self, length: int) -> np.ndarray:
        """Return the first `length` ticks, going on in whole steps past the end."""
        return np.concatenate([self.ticks, self.ticks[-1] + np.arange(1, length - len(self.ticks) + 1)])[:length]

    def spaces_like(self, model: "Clock") -> bool:
        """Return whether these times are spaced as the model's are, from its first time on."""
        own, expected = np.diff(self.ticks), np.diff(model.ticks_until(len(self.ticks)))
        if not own.size or np.isnan(model.step):
            return True
        # Bare numbers can be held against dates only by their pattern.
        ratio = self.step / model.step if self.has_unit == model.has_unit else expected[0] / own[0]
        slack = _MONTH_SLACK if model.step >= (28 * _DAY if model.has_unit else 28) else _ROUNDING_SLACK
        return bool(np.allclose(own * ratio, expected, rtol=slack, atol=0))

    def after(self, ticks: np.ndarray, model: "Clock") -> np.ndarray:
        """Return the times that lie `ticks` of the model's steps after the last one here, in the same calendar."""
        last, pace = self.values[-1], model if np.isnan(self.step) or not model.is_even else self
        if self.values.dtype.kind in "iuf":
            if pace.values.dtype.kind not in "iuf":
                return last + ticks
            later = last + ticks * float(np.quantile(np.diff(pace.values), 0.5, method="lower"))
            return later.astype(np.int64) if self.values.dtype.kind in "iu" and (later % 1 == 0).all() else later
        if not pace.has_unit:
            raise ValueError("the model's times have no unit, so one date does not say when the next is; give two")
        skips = holds_dates(self.values) and (self.skips_leap_days or model.skips_leap_days)
        pace = replace(pace, skips_leap_days=skips and not is_leap_day(self.values).any())
        return pace.advance(self.values[-1:], ticks, like=self.values)

    def advance(self, times: np.ndarray, ticks: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
        """Return dates or durations so many steps later. Months end where the dates `like` are all month ends."""
        if not (self.monthly and holds_dates(times)):
            return add_seconds(times, ticks * self.step, skip_leap_days=self.skips_leap_days)
        like = self.values if like is None else like
        day = 31 if (date_parts(like).day == days_in_month(like)).all() else date_parts(times).day
        return add_months(times, np.rint(ticks * self.step / _MONTH).astype(int), day)

    def position_of(self, date: np.ndarray, *, any_season: bool = False) -> int | None:
        """Return the position at the hour and time of year of `date` (1,), in the nearest year, or None."""
        if self.year_phase is None or not (holds_dates(date) and self.is_even) or np.isnan(self.step):
            return None
        other = replace(self, values=date, ticks=np.zeros(1))
        assert other.year_phase is not None
        apart = phase_distance(self.year_phase, other.year_phase) * self.year_length
        if self.day_phase is not None and other.day_phase is not None:
            apart[phase_distance(self.day_phase, other.day_phase) * _DAY > 0.501 * self.step] = np.inf
        if not np.isfinite(apart.min()) or (apart.min() > max(0.75 * self.step, 2 * _DAY) and not any_season):
            return None
        # Leap days move a date's phase by up to a day, so the date itself decides among the nearest.
        near = np.flatnonzero(apart <= apart.min() + _DAY)
        own, wanted = date_parts(self.values[near]), date_parts(date)
        other_day = (own.month != wanted.month) | (own.day != wanted.day)
        return int(
            near[np.lexsort((np.abs(own.year - wanted.year), np.where(other_day, apart[near], 0), other_day))[0]]
        )

    def describe_step(self) -> str:
        """Return the spacing in words."""
        if np.isnan(self.step):
            return "no step"
        text = f"{self.step:g}"
        if self.has_unit:
            whole = (
                unit for unit, size in _SECONDS.items() if round(self.step / size, 6) % 1 == 0 and self.step >= size
            )
            unit = next(whole, "second")
            number = self.step / _SECONDS[unit]
            text = f"{number:g} {unit}{'' if number == 1 else 's'}"
        return f"steps of {text}" if self.is_even else f"uneven steps, typically {text}"


def time_coordinate(data: xr.DataArray | xr.Dataset, dim: str) -> xr.DataArray:
    """Return the coordinate that tells the time along `dim`; positions 0, 1, ... if there is none."""
    if dim in data.coords and holds_dates(data[dim].values):
        return data[dim]
    along = [axis for axis in data.coords.values() if axis.dims == (dim,) and holds_dates(axis.values)]
    named = [axis for axis in along if axis.attrs.get("standard_name") == "time"]
    along = [axis for axis in along if axis.attrs.get("standard_name") != "forecast_reference_time"] or along
    if named or (along and dim not in data.coords):
        return (named or along)[0]
    return data[dim]


def sort_times(data: xr.DataArray, dim: str) -> np.ndarray | slice:
    """Return the positions along `dim` in order of time, refusing times that are missing or repeated."""
    values = time_coordinate(data, dim).values
    if values.dtype.kind not in "Mmiuf" and not holds_dates(values):
        raise ValueError(
            f"the times in {dim!r} are text ({listing(values, 3)}); write them as YYYY-MM-DD hh:mm, "
            f"or name another dimension with {option('time')}"
        )
    unknown = ~np.isfinite(values) if values.dtype.kind == "f" else pd.isna(values)
    if unknown.any():
        raise ValueError(f"{dim!r} has no time at position {np.argmax(unknown)}; give it one or drop that step")
    order = np.argsort(values, kind="stable")
    repeated = values[order][1:][values[order][1:] == values[order][:-1]]
    if repeated.size:
        raise ValueError(
            f"{dim!r} repeats {listing(map(format_time, np.unique(repeated)), 3)}; "
            f"keep one of each, for example with xarray's drop_duplicates({dim!r})"
        )
    return slice(None) if (np.diff(order) == 1).all() else order


def format_time(value: object) -> str:
    """Return a date without its midnight, or any other time as it prints."""
    if isinstance(value, np.datetime64):
        value = np.datetime_as_string(value, unit="s").replace("T", " ")
    elif isinstance(value, np.timedelta64):
        value = pd.Timedelta(value)
    return str(value).removesuffix(" 00:00:00")


def _lacks_leap_days(values: np.ndarray, elapsed: np.ndarray) -> bool:
    """Return whether 29 February was taken out of the dates: there is none, and a step passes over one."""
    if len(values) < 3 or not holds_dates(values) or getattr(values[0], "calendar", "") in _DAYS_IN_YEAR:
        return False
    gaps = np.diff(elapsed)
    longer = np.flatnonzero(gaps == gaps.min() + _DAY)
    if not longer.size or gaps.min() >= 28 * _DAY or is_leap_day(values).any():
        return False
    shortened = seconds_without_leap_days(values[longer + 1]) - seconds_without_leap_days(values[longer])
    return bool((shortened == gaps.min()).any())


def _elapsed(time: xr.DataArray) -> tuple[np.ndarray, bool]:
    values = time.values
    if values.dtype.kind == "O":
        days, seconds = np.array([date.toordinal() for date in values]), date_parts(values).second
        return _DAY * (days - days[0]) + (seconds - seconds[0]), True
    if values.dtype.kind in "Mm":
        # Step by step, since nanoseconds overflow across three centuries.
        return np.concatenate([[0.0], np.cumsum(np.diff(values) / np.timedelta64(1, "s"))]), True
    unit = str(time.attrs.get("units", "")).lower().split(" ")[0].removesuffix("s")
    size = _SECONDS.get(unit) or seconds_in(time.attrs.get("units"))
    return (values - values[0]).astype(np.float64) * (size or 1.0), size is not None


def _month_numbers(values: np.ndarray) -> np.ndarray | None:
    """Return 12 year + month for dates that stand for whole months: their starts, middles or ends."""
    if len(values) < 2 or not holds_dates(values):
        return None
    parts = date_parts(values)
    months = 12 * parts.year + parts.month
    return months if (np.diff(months) > 0).all() and np.ptp(parts.day) <= 3 else None
