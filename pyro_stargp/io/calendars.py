"""Arithmetic on arrays of dates, whether NumPy's or cftime's of any calendar."""

from typing import NamedTuple

import cftime
import numpy as np

DAY = 86400.0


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
