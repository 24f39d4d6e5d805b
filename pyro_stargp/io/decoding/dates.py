"""Dates in the forms that xarray leaves undecoded or cannot write, as NumPy's or cftime's."""

import datetime
import re
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from ..axes import is_time_name
from ..messages import with_note
from ..timing.calendars import (
    DAY,
    DateParts,
    add_months,
    add_seconds,
    calendar_named,
    days_in_month,
    holds_dates,
    make_dates,
)
from ..units import seconds_in

_ISO = re.compile(
    r"(\d{4})[-/](\d\d?)(?:[-/](\d\d?)(?:[T_ ](\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?)?"
    r" ?(Z|UTC|GMT|[+-]\d\d?(?::?\d\d)?)?"
)
_DIGITS = {6: "YYYYMM", 8: "YYYYMMDD", 10: "YYYYMMDDhh", 12: "YYYYMMDDhhmm", 14: "YYYYMMDDhhmmss"}
_LIKELY_YEARS = (1000, 2999)  # bare numbers that would be dates of other years are counters
_STAMPS = ("Times", "xtime")  # where WRF and MPAS keep their dates


def decode_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with every coordinate that holds dates, in whatever form, as dates."""
    dataset = _with_stamps(dataset)
    parents = {
        axis.attrs["bounds"]: axis for axis in dataset.coords.values() if isinstance(axis.attrs.get("bounds"), str)
    }
    decoded, notes = {}, []
    for name in [*dataset.coords, *(name for name in parents if name in dataset.data_vars)]:
        variable, parent = dataset[name].variable, parents.get(name, dataset[name])
        attrs = parent.attrs | variable.attrs
        is_time = is_time_name(parent.name) or attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
        if (
            not variable.size
            or variable.dtype.kind == "m"
            or (variable.ndim > 1 and name not in parents and " since " not in str(attrs.get("units")))
        ):
            continue
        try:
            dates, note = _decode(variable, attrs, is_time)
        except (ValueError, OverflowError):
            continue  # numbers then serve as they are, and text is refused where it is needed as time
        if dates is not None:
            kept = {key: value for key, value in variable.attrs.items() if key not in ("units", "calendar")}
            decoded[name] = xr.Variable(variable.dims, dates.reshape(variable.shape), kept)
            notes += [f"{name!r} as {note}"] if note and name not in parents else []
    return with_note(dataset.assign_coords(decoded), *notes) if decoded else dataset


def _with_stamps(dataset: xr.Dataset) -> xr.Dataset:
    """Make a variable of time stamps the coordinate of its dimension, if that has no dates of its own."""
    for name, stamps in dataset.variables.items():
        if name in dataset.dims or not (name in _STAMPS or is_time_name(name)) or not stamps.ndim:
            continue
        dim = stamps.dims[0]
        if dim in dataset.coords and name not in _STAMPS:
            continue
        if stamps.dtype == "S1" and stamps.ndim == 2:
            stamps = xr.Variable(dim, [b"".join(row) for row in stamps.values])
        if stamps.ndim == 1 and stamps.dtype.kind in "SUO" and name in dataset.data_vars:
            return dataset.drop_vars([name]).assign_coords({dim: (dim, stamps.values)})
    return dataset


def _decode(variable: xr.Variable, attrs: dict, is_time: bool) -> tuple[np.ndarray | None, str | None]:
    """Return the dates, or None if there is nothing to decode, and in words what was a guess."""
    if isinstance(variable.dtype, pd.DatetimeTZDtype):
        return _without_zone(pd.DatetimeIndex(variable.to_index()))
    values, calendar = np.asarray(variable.values).ravel(), calendar_named(attrs.get("calendar"))
    units = str(attrs.get("units", "")).strip()
    if values.dtype.kind in "Mm" or holds_dates(values) or pd.isna(values).any():
        return None, None
    if values.dtype.kind in "iuf":
        if " since " in units.lower():
            return _since(values.astype(np.float64), units, calendar), None
        if match := re.fullmatch(r"(day as %Y%m%d|month as %Y%m)(\.%f)?", units):
            whole = np.floor(values).astype(np.int64)
            if match[1].startswith("month"):
                return _from_digits(whole, 6, calendar), None
            return add_seconds(_from_digits(whole, 8, calendar), np.round((values - whole) * 1440) * 60), None
        declared = units.upper().startswith("YYYYMM")
        if (declared or (is_time and not seconds_in(units))) and not (values % 1).any():
            digits = len(units) if declared else len(str(int(values.max())))
            years = values // 10.0 ** (digits - 4)
            if digits in _DIGITS and (declared or _LIKELY_YEARS[0] <= years.min() <= years.max() <= _LIKELY_YEARS[1]):
                return _from_digits(values.astype(np.int64), digits, calendar), f"dates written {_DIGITS[digits]}"
        return None, None
    if isinstance(values[0], pd.Period):
        fields = [
            (t.year, t.month, t.day, 3600 * t.hour + 60 * t.minute + t.second)
            for t in (p.asfreq("s", "start") for p in values)
        ]
        return make_dates(DateParts(*np.array(fields).T)), None
    if isinstance(values[0], datetime.date):
        return _from_text([value.isoformat() for value in values], calendar)
    if isinstance(values[0], datetime.timedelta):
        return values.astype("m8[us]"), None
    if not is_time:
        return None, None
    texts = [(value.decode() if isinstance(value, bytes) else str(value)).strip(" \0") for value in values]
    if all(text.isdigit() and len(text) > 4 for text in texts):
        return _decode(xr.Variable("time", np.array(texts, np.int64)), attrs, is_time)
    return _from_text(texts, calendar)


def _without_zone(index: pd.DatetimeIndex) -> tuple[np.ndarray, str]:
    """Days keep their local dates, and hours go to UTC, so that summer time breaks the spacing of neither."""
    local = index.tz_localize(None)
    if _are_days((local - local.normalize()).total_seconds().values):
        return local.values, f"local dates of {index.tz}"
    return index.tz_convert(None).values, "UTC"


def _are_days(seconds: np.ndarray) -> bool:
    return bool((seconds == (seconds[0] if len(seconds) > 1 else 0)).all())


def _from_text(texts: list[str], calendar: str | None) -> tuple[np.ndarray, str | None]:
    fields = []
    for text in texts:
        if not (match := _ISO.fullmatch(text)):
            raise ValueError(f"{text!r} is no date")
        year, month, day, hour, minute, second, zone = match.groups()
        sign, hours, minutes = re.fullmatch(r"(-?)\+?(\d??\d)?:?(\d\d)?\D*", zone or "").groups()  # type: ignore[union-attr]
        if hours is None or (zone and len(zone) == 3 and zone[1:].isdigit()):
            hours, minutes = (zone[1:] if zone and zone[0] in "+-" else 0), 0
        ahead = (-1 if sign else 1) * (3600 * int(hours) + 60 * int(minutes or 0))
        seconds = 3600 * int(hour or 0) + 60 * int(minute or 0) + float(second or 0)
        fields.append((int(year), int(month), int(day or 1), seconds, ahead))
    *parts, ahead_of_utc = np.array(fields).T
    dates = _in_some_calendar(DateParts(*parts), calendar)
    if not ahead_of_utc.any():
        return dates, None
    return (dates, "local dates") if _are_days(parts[3]) else (add_seconds(dates, -ahead_of_utc), "UTC")


def _from_digits(numbers: np.ndarray, digits: int, calendar: str | None) -> np.ndarray:
    padded = numbers * 10 ** (14 - digits)
    month, day, hour, minute, second = (padded // 10**power % 100 for power in (8, 6, 4, 2, 0))
    if (hour > 24).any() or (minute > 59).any() or (second > 59).any():
        raise ValueError("these are no dates")
    if digits == 6 or not day.any():  # day 0 stands for the whole month
        day = day + 1
    return _in_some_calendar(DateParts(padded // 10**10, month, day, 3600 * hour + 60 * minute + second), calendar)


def _in_some_calendar(parts: DateParts, calendar: str | None) -> np.ndarray:
    if calendar is None and ((parts.month == 2) & (parts.day == 30)).any():
        calendar = "360_day"
    return make_dates(parts, calendar)


def _since(values: np.ndarray, units: str, calendar: str | None) -> np.ndarray:
    word, epoch = re.split(r"(?i) +since +", units, maxsplit=1)
    months = {"month": 1, "mon": 1, "year": 12, "yr": 12}.get(word.lower().removesuffix("s").removeprefix("calendar_"))
    if months is None:
        if not (size := seconds_in(word)):
            raise ValueError(f"{word!r} is no unit of time")
        attrs = {"units": f"seconds since {epoch}", "calendar": calendar or "standard"}
        with suppress(ValueError):
            return xr.coders.CFDatetimeCoder(time_unit="us").decode(xr.Variable("t", values * size, attrs)).values
    year, rest = re.fullmatch(r"(\d*)(.*)", epoch).groups()  # type: ignore[union-attr]
    origin, _ = _from_text([year.zfill(4) + (rest or "-01")], calendar)
    if months is None:
        return add_seconds(origin, values * (seconds_in(word) or np.nan))
    if int(year) == 0:
        raise ValueError("the months of a climatology have no year")
    whole = np.floor(values * months + 0.01)  # twelfths of a year are not exact
    fraction = (values * months - whole).clip(0)
    starts = add_months(origin, whole.astype(np.int64), int(xr.DataArray(origin).dt.day[0]))
    if np.ptp(fraction) < 0.02:  # the same day of every month
        return add_seconds(starts, np.full(len(starts), min(round(30 * fraction[0]), 27) * DAY))
    return add_seconds(starts, np.round(fraction * days_in_month(starts) * 24) * 3600)
