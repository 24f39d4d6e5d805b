"""Dates in their usual spellings, read only where they can mean one thing."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import cftime
import numpy as np

from ..._warn import warn
from ..sizes import MAX_STEPS
from .numbers import Numerals
from .sheet import Column
from .spellings import HOUR, MONTH_NUMBERS, SPELLINGS, date_parts, template_of

ORDERS = ("dmy", "mdy", "ymd")

_ORDER_OPTION = "--date-order (date_order= in Python)"
_RANGES = {"year": (1, 99999), "month": (1, 12), "day": (1, 31), "dayofyear": (1, 366)}
_RANGES |= {"hour": (0, 24), "minute": (0, 59), "second": (0, 59)}
_SERIALS = (10_000, 80_000)  # a spreadsheet's day numbers of 1927 to 2119
_NO_DATE = "is not a date; write it as 2001-01-31 or 2001-01-31 06:00, or remove the row"


@dataclass(frozen=True, eq=False)
class Times:
    """Row k is at `values[codes[k]]`."""

    values: np.ndarray
    codes: np.ndarray
    spelling: str = ""  # a template for `spell`
    order: str | None = None  # of day and month, where the spelling leaves it open
    has_clock: bool = False


def read_dates(
    column: Column, order: str | None = None, usual: str | None = None, calendar: str | None = None
) -> Times:
    """Read a column of dates, or of plain numbers that count time.

    Args:
        column: The cells, all spelled in one way.
        order: The order of day, month and year, as the user gave it.
        usual: The order to take if the dates do not tell: that of the table that a model was fitted to.
        calendar: A CF calendar, if not the usual one.
    """
    if order not in (None, *ORDERS):
        raise ValueError(f"there is no order of dates {order!r}; set {_ORDER_OPTION} to dmy, mdy or ymd")
    texts, codes = column.labels()
    column = Column(column.name, np.array(texts, object), codes, column.source, column.lines)
    pattern = next((pattern for text in texts[:2] for pattern in SPELLINGS if pattern.fullmatch(text)), None)
    if pattern is None:
        return _plain_numbers(column)
    fields = np.zeros((len(texts), 5), np.int64)  # year, month, day, and microseconds of the clock and of its zone
    zoned, short, sample, narrow = np.zeros(len(texts), bool), np.zeros(len(texts), bool), None, set()
    for entry, text in enumerate(texts):
        if (match := pattern.fullmatch(text)) is None:
            unlike = any(other.fullmatch(text) for other in SPELLINGS)
            raise column.fault(entry, "is spelled unlike the other dates; write all alike" if unlike else _NO_DATE)
        parts = {key: value for key, value in match.groupdict().items() if value is not None}
        month = (
            MONTH_NUMBERS.get(parts["name"].lower(), 0) if "name" in parts else parts.get("month", parts.get("other"))
        )
        day = parts.get("day", parts.get("first", 1))
        fields[entry] = int(parts["year"]), int(month or 0), int(day), *_clock(parts, column, entry)
        zoned[entry], short[entry] = "zone" in parts, len(parts["year"]) == 2
        narrow |= {key for key, value in parts.items() if len(value) == 1}
        sample = match if sample is None or len(text) > len(sample[0]) else sample
    for marked, what in ((zoned, "time zone"), (short, "century")):
        if marked.any() and not marked.all():
            raise column.fault(int(np.argmax(marked != marked[0])), f"differs from the first in giving a {what} or not")
    if "first" in pattern.groupindex:
        order = _settle_order(fields, column, order, usual, two_digits=bool(short[0]))
        fields[:, :3] = _in_order(fields, order)
    else:
        order = None
    if short[0]:
        fields[:, 0] = _with_century(fields[:, 0])
        warn(f"years of two digits in {column.name!r} were read as {fields[:, 0].min()} to {fields[:, 0].max()}")
    # Daily values keep their local date: in UTC, summer time would make their steps uneven.
    in_utc = bool(zoned[0]) and bool(np.ptp(fields[:, 3]) or (len(fields) == 1 and fields[0, 3]))
    values = _assemble(fields[:, :3], fields[:, 3] - in_utc * fields[:, 4], calendar, column)
    assert sample is not None
    return Times(values, codes, template_of(sample, narrow, order, in_utc), order, bool(fields[:, 3].any()))


def read_parts(parts: Mapping[str, Column], calendar: str | None = None) -> Times:
    """Read dates from columns of year, month and day or day of the year, and perhaps of the time of day."""
    for part, needed in (("day", "month"), ("hour", "dayofyear" if "dayofyear" in parts else "day")):
        if part in parts and needed not in parts:
            raise parts[part].fault_at(0, f"makes no date without a column {needed!r}; add one")
    by_year = "dayofyear" in parts and "day" not in parts
    key = _whole(parts["year"], "year")
    for part in ("", "dayofyear") if by_year else ("month", "day"):
        key = 1000 * key + (_whole(parts[part], part) if part in parts else 1)
    distinct, codes = np.unique(key, return_inverse=True)
    days = np.column_stack([distinct // 10**6, distinct // 1000 % 1000, distinct % 1000])
    if days[0, 0] > 1 and days[-1, 0] < 100:  # a simulation would count from 1
        warn(f"the years in {parts['year'].name!r} run from {days[0, 0]} to {days[-1, 0]}, and were given no century")
    shown = np.array(
        [f"{year}, day {day}" if by_year else f"{year}-{month}-{day}" for year, month, day in days], object
    )
    last = parts.get("dayofyear" if by_year else "day", parts["year"])
    column, shift = Column(last.name, shown, codes, last.source, last.lines), np.zeros(len(days), np.int64)
    if by_year:
        shift, days[:, 2] = (days[:, 2] - 1) * 86_400_000_000, 1
    values = _assemble(days, shift, calendar, column)
    if (beyond := date_parts(values)["year"] != days[:, 0]).any():
        raise column.fault(int(np.argmax(beyond)), "is no day of the calendar; mend it")
    return Times(values, codes)


def with_clock(times: Times, parts: Mapping[str, Column]) -> Times:
    """Add the time of day from a column of hours or of clock times, and from those of minutes and seconds."""
    hours = parts["hour"]
    offsets = np.zeros(len(hours.texts), np.int64)
    for entry, text in enumerate(hours.texts):
        match = re.fullmatch(HOUR, re.sub(r"^(\d+)[.,]0+$", r"\1", text), re.IGNORECASE | re.ASCII)
        if match is None:
            raise hours.fault(entry, "is not a time of day; write it as 6 or 06:00")
        clock, zone = _clock({key: value for key, value in match.groupdict().items() if value}, hours, entry)
        offsets[entry] = clock - zone
    offsets = offsets[hours.codes]
    for part, size in (("minute", 60_000_000), ("second", 1_000_000)):
        offsets += size * _whole(parts[part], part) if part in parts else 0
    clocks, which = np.unique(offsets, return_inverse=True)
    pairs, codes = np.unique(times.codes.astype(np.int64) * len(clocks) + which, return_inverse=True)
    values = _later(times.values[pairs // len(clocks)], clocks[pairs % len(clocks)])
    return Times(values, codes, times.spelling, times.order, True)


def _plain_numbers(column: Column) -> Times:
    for entry, text in enumerate(column.texts):
        if not re.fullmatch(r"-?\d+([.,]\d+)?", text):
            raise column.fault(entry, _NO_DATE)
    values = np.array([float(text.replace(",", ".")) for text in column.texts])
    if _SERIALS[0] <= values.min() <= _SERIALS[1] and values.max() <= _SERIALS[1]:
        raise column.fault(0, "looks like a spreadsheet's day number; format the column as dates and save it again")
    if values.max() > MAX_STEPS or values.min() > _SERIALS[1]:  # no count of steps, but dates with a slip
        raise column.fault(0, _NO_DATE)
    return Times(
        values.astype(np.int64) if (values % 1 == 0).all() and abs(values).max() < 2**53 else values, column.codes
    )


def _whole(column: Column, part: str) -> np.ndarray:
    if part == "month" and all(text.lower() in MONTH_NUMBERS for text in column.texts):
        return np.array([MONTH_NUMBERS[text.lower()] for text in column.texts])[column.codes]
    values, (least, most) = Numerals().read(column), _RANGES[part]
    if (wrong := ~((values >= least) & (values <= most) & (values % 1 == 0))).any():
        raise column.fault_at(int(np.argmax(wrong)), f"is not a whole number from {least} to {most}; mend it")
    return values.astype(np.int64)


def _clock(parts: Mapping[str, str], column: Column, entry: int) -> tuple[int, int]:
    """Return the microseconds since midnight, and those by which the zone is ahead of UTC."""
    hour, minute, second = (int(parts.get(key, 0)) for key in ("hour", "minute", "second"))
    zone = re.sub(r"\D", "", parts.get("zone", "")).ljust(4, "0")
    wrong = max(minute, second, int(zone[2:])) > 59 or (hour, minute, second) > (24, 0, 0) or int(zone[:2]) > 14
    if wrong or ("half" in parts and not 1 <= hour <= 12):
        raise column.fault(entry, "is no time of day; mend it")
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    ahead = (-1 if parts.get("zone", "").startswith("-") else 1) * (60 * int(zone[:2]) + int(zone[2:]))
    fraction = int(parts.get("fraction", "")[:6].ljust(6, "0"))
    return ((hour * 60 + minute) * 60 + second) * 1_000_000 + fraction, ahead * 60_000_000


def _in_order(fields: np.ndarray, order: str) -> np.ndarray:
    """Return year, month and day of fields that were read as day, month, year."""
    return fields[:, {"dmy": [0, 1, 2], "mdy": [0, 2, 1], "ymd": [2, 1, 0]}[order]]


def _settle_order(fields: np.ndarray, column: Column, order: str | None, usual: str | None, *, two_digits: bool) -> str:
    if order is not None and (order != "ymd" or two_digits):
        return order
    readings = {name: _in_order(fields, name) for name in ORDERS[: 2 + two_digits]}
    faults = {
        name: int(((days[:, 1] > 12) | (days[:, 2] > 31) | (days[:, 2] < 1)).sum()) for name, days in readings.items()
    }
    # 31/01/24 could be a day of 2031, but then a month of data would be spread over thirty years.
    if two_digits and len(set(readings["ymd"][:, 0])) > min(len(set(fields[:, 0])), len(fields)):
        del faults["ymd"]
    possible = [name for name in faults if faults[name] == min(faults.values())]
    if min(faults.values()) or all(np.array_equal(readings[name], readings[possible[0]]) for name in possible):
        return usual if usual in possible else possible[0]
    if usual in possible:
        return usual
    entry = int(np.argmax((readings[possible[0]] != readings[possible[-1]]).any(axis=1)))
    doubt = "year, month and day could be in any order" if "ymd" in possible else "day and month could be either"
    raise column.fault(entry, f"is ambiguous, as {doubt}; set {_ORDER_OPTION} to {' or '.join(possible)}")


def _with_century(years: np.ndarray) -> np.ndarray:
    """Return the years as one stretch, as short as can be, that ends by next year."""
    distinct = np.unique(years)
    last = distinct[np.argmax(np.diff(distinct, append=distinct[0] + 100))]
    latest = date.today().year + 1
    return latest - (latest - last) % 100 - (last - years) % 100


def _assemble(days: np.ndarray, microseconds: np.ndarray, calendar: str | None, column: Column) -> np.ndarray:
    complaint = "is no day of the calendar; mend it"
    if calendar is None:
        months = (12 * (days[:, 0] - 1970) + days[:, 1] - 1).astype("M8[M]")
        dates = months.astype("M8[D]") + (days[:, 2] - 1).astype("m8[D]")
        if (wrong := (dates.astype("M8[M]") != months) | (days[:, 1] < 1) | (days[:, 1] > 12) | (days[:, 0] < 1)).any():
            raise column.fault(int(np.argmax(wrong)), complaint)
        return _later(dates, microseconds)
    kind, dates = type(cftime.num2date(0, "days since 2000-01-01", calendar)), np.empty(len(days), object)
    for entry, day in enumerate(days.tolist()):
        try:
            dates[entry] = kind(*day)
        except ValueError:
            raise column.fault(entry, complaint) from None
    return _later(dates, microseconds)


def _later(dates: np.ndarray, microseconds: np.ndarray) -> np.ndarray:
    shifts = microseconds.astype("m8[us]")
    return dates + (shifts.astype(object) if dates.dtype == object else shifts)
