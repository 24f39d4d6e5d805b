"""Time axes of any calendar, as plain numbers in units of their own step."""

from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from .calendars import date_parts, holds_dates, year_fraction
from .messages import listing, option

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

    @classmethod
    def of(cls, time: xr.DataArray) -> "Clock":
        """Measure a sorted time coordinate."""
        months = _month_numbers(time.values)
        elapsed, has_unit = _elapsed(time) if months is None else ((months - months[0]) * _MONTH, True)
        gaps = np.diff(elapsed)
        step = float(np.quantile(gaps, 0.5, method="lower")) if gaps.size else np.nan
        ratios = gaps / step
        # Monthly leads that are given in days or hours are even steps too.
        month_like = 28 <= (step / _DAY if has_unit else step) <= 31
        slack = _MONTH_SLACK if month_like else _ROUNDING_SLACK
        whole = (np.abs(ratios - ratios.round()) <= slack) & (ratios > 0.5)
        ticks = np.concatenate([[0.0], np.cumsum(np.where(whole, ratios.round(), ratios.round(9)))])
        return cls(time.values, ticks, step, has_unit, months is not None)

    @property
    def is_even(self) -> bool:
        return bool((np.diff(self.ticks) == 1).all())

    @property
    def period(self) -> float | None:
        """The steps in a year, or in a day where a window of short steps covers no year; None if not known."""
        if not self.has_unit or not self.is_even or np.isnan(self.step):
            return None
        year = (
            12 * _MONTH if self.monthly else _DAYS_IN_YEAR.get(getattr(self.values[0], "calendar", ""), 365.25) * _DAY
        )
        cycle = _DAY if self.step < _DAY and len(self.ticks) * self.step < year else year
        return cycle / self.step if cycle >= 2 * self.step else None

    @cached_property
    def year_phase(self) -> np.ndarray | None:
        """The fraction of its year at each time, in [0, 1); None without dates, or for steps of a year or more.

        Monthly data count from the middle of each of twelve equal months, whichever day they are stamped with.
        """
        if not holds_dates(self.values) or self.step >= 360 * _DAY:
            return None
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
        if holds_dates(self.values) and pace.monthly:
            return _add_months(self.values, np.rint(ticks * pace.step / _MONTH).astype(int))
        if self.values.dtype.kind in "iuf":
            if pace.values.dtype.kind not in "iuf":
                return last + ticks
            later = last + ticks * float(np.quantile(np.diff(pace.values), 0.5, method="lower"))
            return later.astype(np.int64) if self.values.dtype.kind in "iu" and (later % 1 == 0).all() else later
        if not pace.has_unit:
            raise ValueError("the model's times have no unit, so one date does not say when the next is; give two")
        microseconds = np.rint(ticks * pace.step * 1e6).astype(np.int64)
        if self.values.dtype.kind == "O":
            return np.array([last + timedelta(microseconds=int(shift)) for shift in microseconds])
        return _microseconds(self.values)[-1] + microseconds.astype("m8[us]")

    def position_in_season(self, date: np.ndarray) -> int | None:
        """Return the position at the time of year of `date` (1,), in the nearest year; None if there is none."""
        if not (holds_dates(self.values) and holds_dates(date) and self.is_even):
            return None
        apart = np.abs((time_of_year(self.values) - time_of_year(date) + 6) % 12 - 6)
        if not apart.min() <= max(self.step, 2 * _DAY) / _MONTH:
            return None
        years = np.abs(xr.DataArray(self.values).dt.year.values - xr.DataArray(date).dt.year.values)
        return int(np.lexsort((years, apart.round(6)))[0])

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
    if named or (along and dim not in data.coords):
        return (named or along)[0]
    return data[dim]


def sort_times(data: xr.DataArray, dim: str) -> np.ndarray | slice:
    """Return the positions along `dim` in order of time, refusing times that are missing or repeated."""
    values = time_coordinate(data, dim).values
    if values.dtype.kind not in "Mmiuf" and not holds_dates(values):
        raise ValueError(
            f"the times in {dim!r} are text ({listing(values, 3)}); turn them into dates or numbers, "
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


def time_of_year(dates: np.ndarray) -> np.ndarray:
    """Return how far into its year each date lies, in months."""
    parts = xr.DataArray(dates).dt
    return parts.month.values - 1 + (parts.day.values - 1 + parts.hour.values / 24) / 31


def _elapsed(time: xr.DataArray) -> tuple[np.ndarray, bool]:
    values = time.values
    if values.dtype.kind == "O":
        return np.array([(value - values[0]).total_seconds() for value in values]), True
    if values.dtype.kind in "Mm":
        # Step by step, since nanoseconds overflow across three centuries.
        return np.concatenate([[0.0], np.cumsum(np.diff(values) / np.timedelta64(1, "s"))]), True
    unit = str(time.attrs.get("units", "")).lower().split(" ")[0].removesuffix("s")
    return (values - values[0]).astype(np.float64) * _SECONDS.get(unit, 1.0), unit in _SECONDS


def _month_numbers(values: np.ndarray) -> np.ndarray | None:
    """Return 12 year + month for dates that stand for whole months: their starts, middles or ends."""
    if len(values) < 2 or not holds_dates(values):
        return None
    parts = xr.DataArray(values).dt
    months = 12 * parts.year.values + parts.month.values
    return months if (np.diff(months) > 0).all() and np.ptp(parts.day.values) <= 3 else None


def _add_months(dates: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    parts = xr.DataArray(dates).dt
    day = 31 if (parts.day == parts.days_in_month).all() else int(parts.day[-1])  # month ends stay month ends
    if dates.dtype.kind == "M":
        last = _microseconds(dates)[-1]
        months = last.astype("M8[M]") + shifts.astype("m8[M]")
        one_day, one_month = np.timedelta64(1, "D"), np.timedelta64(1, "M")
        days = np.minimum(months.astype("M8[D]") + (day - 1) * one_day, (months + one_month).astype("M8[D]") - one_day)
        return days + (last - last.astype("M8[D]"))
    last = dates[-1]
    years, months = np.divmod(12 * last.year + last.month - 1 + shifts, 12)
    firsts = (
        last.replace(year=int(year), month=int(month) + 1, day=1) for year, month in zip(years, months, strict=True)
    )
    return np.array([first.replace(day=min(day, first.daysinmonth)) for first in firsts])


def _microseconds(values: np.ndarray) -> np.ndarray:
    # Nanosecond dates end in 2262, which a long series passes.
    return values.astype(f"{values.dtype.kind}8[us]")
