"""Arithmetic on arrays of dates, whether NumPy's or cftime's of any calendar."""

from datetime import timedelta
from typing import NamedTuple

import cftime
import numpy as np

DAY = 86400.0

_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_CFTIME_TYPES = {
    "noleap": cftime.DatetimeNoLeap,
    "all_leap": cftime.DatetimeAllLeap,
    "360_day": cftime.Datetime360Day,
    "julian": cftime.DatetimeJulian,
    "proleptic_gregorian": cftime.DatetimeProlepticGregorian,
}


class DateParts(NamedTuple):
    """The calendar fields of an array of dates."""

    year: np.ndarray
    month: np.ndarray  # from 1
    day: np.ndarray  # from 1
    second: np.ndarray  # since midnight


def holds_dates(values: np.ndarray) -> bool:
    """Return whether the values are dates of any calendar."""
    return values.dtype.kind == "M" or (values.size > 0 and isinstance(values.flat[0], cftime.datetime))


def date_parts(dates: np.ndarray) -> DateParts:
    """Take a vector of dates apart."""
    if dates.dtype.kind == "M":
        months, days = dates.astype("M8[M]"), dates.astype("M8[D]")
        years, month = np.divmod(months.astype(np.int64), 12)
        day = (days - months).astype(np.int64)
        return DateParts(years + 1970, month + 1, day + 1, (dates - days) / np.timedelta64(1, "s"))
    fields = [(t.year, t.month, t.day, 3600 * t.hour + 60 * t.minute + t.second, t.microsecond) for t in dates]
    year, month, day, second, microsecond = np.array(fields, np.int64).reshape(-1, 5).T
    return DateParts(year, month, day, second + microsecond / 1e6)


def year_fraction(dates: np.ndarray) -> np.ndarray:
    """Return how far into its calendar's year each date lies, in [0, 1)."""
    parts = date_parts(dates)
    if dates.dtype.kind == "M":
        years = dates.astype("M8[Y]")
        days, first, following = (
            part.astype("M8[D]").astype(np.int64) for part in (dates, years, years + np.timedelta64(1, "Y"))
        )
    else:
        days = np.array([date.toordinal() for date in dates])
        _, example, which = np.unique(parts.year, return_index=True, return_inverse=True)
        first = np.array([date.replace(month=1, day=1).toordinal() for date in dates[example]])[which]
        decembers = [date.replace(month=12, day=1) for date in dates[example]]
        following = np.array([date.toordinal() + date.daysinmonth for date in decembers])[which]
    return (days - first + parts.second / DAY) / (following - first)


def is_leap_day(dates: np.ndarray) -> np.ndarray:
    """Return which dates are a 29 February that other years of their calendar lack."""
    parts = date_parts(dates)
    every_year_alike = getattr(dates[0], "calendar", "") in ("360_day", "all_leap")
    return (parts.month == 2) & (parts.day == 29) & (not every_year_alike)


def make_dates(parts: DateParts, calendar: str | None = None) -> np.ndarray:
    """Put dates together: NumPy's, or cftime's of a `calendar`. A day that does not exist is a ValueError."""
    year, month, day = (np.asarray(part, np.int64) for part in parts[:3])
    microseconds = np.rint(np.asarray(parts.second) * 1e6).astype(np.int64)
    if calendar is not None:
        kind = _CFTIME_TYPES.get(calendar, cftime.DatetimeGregorian)
        dates = (kind(*fields) for fields in np.stack([year, month, day], axis=1).tolist())
        return np.array([date + timedelta(0, 0, t) for date, t in zip(dates, microseconds.tolist(), strict=True)])
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    midnights = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    if ((month < 1) | (month > 12) | (midnights.astype("M8[M]") != months)).any():
        raise ValueError("a day is not in the calendar")
    return midnights + microseconds.astype("m8[us]")


def calendar_of(dates: np.ndarray) -> str | None:
    """Return the calendar of cftime's dates, and None for NumPy's."""
    return getattr(dates.flat[0], "calendar", None)


def calendar_named(name: object) -> str | None:
    """Return the CF calendar that an attribute stands for; None for the usual one."""
    name = str(name).strip().lower()
    days = {"360": "360_day", "365": "noleap", "366": "all_leap", "no_leap": "noleap"}
    name = days.get(name.removesuffix("_day").removesuffix("_days"), name)
    return name if name in _CFTIME_TYPES and name != "proleptic_gregorian" else None


def seconds_without_leap_days(dates: np.ndarray) -> np.ndarray:
    """Return the seconds since 1970 as if every year had 365 days."""
    year, month, day, second = date_parts(dates)
    return (365 * (year - 1970) + _DAYS_BEFORE[month - 1] + day - 1) * DAY + second


def add_seconds(dates: np.ndarray, seconds: np.ndarray, *, skip_leap_days: bool = False) -> np.ndarray:
    """Return dates or durations so much later; the two arrays broadcast."""
    if skip_leap_days:
        days, second = np.divmod(seconds_without_leap_days(dates) + seconds, DAY)
        years, day = np.divmod(days, 365)
        month = np.asarray(np.searchsorted(_DAYS_BEFORE, day, side="right"))
        return make_dates(DateParts(years + 1970, month, day - _DAYS_BEFORE[month - 1] + 1, second), calendar_of(dates))
    shifts = np.rint(seconds * 1e6).astype(np.int64).astype("m8[us]")
    # Nanosecond dates end in 2262, which a long series passes.
    return (
        dates + shifts.astype(object) if dates.dtype.kind == "O" else dates.astype(f"{dates.dtype.kind}8[us]") + shifts
    )


def add_months(dates: np.ndarray, shifts: np.ndarray, day: np.ndarray | int) -> np.ndarray:
    """Return the `day` of the months so much later, or their last day; the arrays broadcast."""
    parts, calendar = date_parts(dates), calendar_of(dates)
    year, month = np.divmod(12 * parts.year + parts.month - 1 + shifts, 12)
    firsts = make_dates(DateParts(year, month + 1, np.ones_like(year), np.zeros(len(year))), calendar)
    return add_seconds(firsts, (np.minimum(day, days_in_month(firsts)) - 1) * DAY + parts.second)


def days_in_month(dates: np.ndarray) -> np.ndarray:
    if dates.dtype.kind == "O":
        return np.array([date.daysinmonth for date in dates])
    months = dates.astype("M8[M]")
    return ((months + np.timedelta64(1, "M")).astype("M8[D]") - months.astype("M8[D]")).astype(np.int64)


def phase_distance(one: np.ndarray | float, other: np.ndarray | float) -> np.ndarray:
    """Return how far apart fractions of a cycle are, the short way round."""
    return np.abs((np.subtract(one, other) + 0.5) % 1 - 0.5)
