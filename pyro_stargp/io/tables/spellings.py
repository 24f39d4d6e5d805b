"""The usual spellings of dates, and templates that spell other dates alike."""

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from .names import DATE_PARTS

ISO_DAY = "%(year)04d-%(month)02d-%(day)02d"
ISO_CLOCK = "%(hour)02d:%(minute)02d:%(second)02d"

_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
MONTH_NUMBERS = {name[:size].lower(): index for index, name in enumerate(_MONTHS, 1) for size in (3, 4, 9)}
HOUR = (
    r"(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.(?P<fraction>\d+))?)?)? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?"
)
_CLOCK = rf"(?:(?:t|_|,? +){HOUR})?"
_DAY, _YEAR, _NAME = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)", r"(?P<name>[a-z]{3,9})\.?"
SPELLINGS = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        rf"(?P<year>\d{{4,5}})(?P<_>[-/. ])(?P<month>\d\d?)(?P=_)(?P<day>\d\d?){_CLOCK}",
        rf"(?P<first>\d\d?)(?P<_>[-/. ]|\. )(?P<other>\d\d?)(?P=_){_YEAR}{_CLOCK}",
        rf"(?P<year>[1-9]\d{{3}})(?P<month>\d\d)(?P<day>\d\d)(?:\.0|(?:t| +){HOUR})?",
        r"(?P<year>[1-9]\d{3})(?P<month>\d\d)(?P<day>\d\d)"
        r"[t _]?(?P<hour>\d\d)(?::?(?P<minute>\d\d)(?P<second>\d\d)?)?z?",
        rf"(?:[a-z]{{3,9}},? )?{_DAY}\.?[-/ ]?{_NAME}[-/ ]?{_YEAR}{_CLOCK}",
        rf"(?:[a-z]{{3,9}},? )?{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_YEAR}{_CLOCK}",
        rf"(?P<year>\d{{4}})[-/ ]{_NAME}(?:[-/ ]{_DAY}{_CLOCK})?",
        r"(?P<year>\d{4})[-/m](?P<month>\d\d?)",
        r"(?P<year>[1-9]\d{3})(?P<month>\d\d)",
        r"(?P<month>\d\d|\d(?!\.))[-/.](?P<year>\d{4})",
        rf"{_NAME}[-/ ]?(?P<year>\d{{4}})",
    )
]


def date_parts(dates: np.ndarray) -> dict[str, np.ndarray]:
    """Return year, month and so on of dates of any calendar."""
    accessor = xr.DataArray(dates).dt
    return {part: getattr(accessor, part).values for part in (*DATE_PARTS, "microsecond")}


def spell(parts: Mapping[str, np.ndarray], template: str) -> np.ndarray:
    """Return the dates that `date_parts` took apart, as text."""
    rows = (dict(zip(parts, row, strict=True)) for row in zip(*(part.tolist() for part in parts.values()), strict=True))
    return np.array([template % (row | {"name": _MONTHS[row["month"] - 1]}) for row in rows], object)


def template_of(sample: re.Match, narrow: set[str], order: str | None, in_utc: bool) -> str:
    """Return the spelling of one date with its numbers left open. Years get four digits, and clocks 24 hours."""
    names = dict(
        zip(
            ("first", "other", "year"),
            ({"d": "day", "m": "month", "y": "year"}[key] for key in order or "dmy"),
            strict=True,
        )
    )
    spans = sorted((sample.span(key), key) for key, text in sample.groupdict().items() if text and key != "_")
    template, end = "", spans[0][0][0]
    for (start, stop), key in spans:
        part = names.get(key, key)
        other = {"year": "%(year)04d", "fraction": "%(microsecond)06d", "half": "", "zone": "Z" * in_utc}
        other["name"] = "%(name).3s" if stop - start <= 4 else "%(name)s"
        between = re.sub(r"^(st|nd|rd|th)", "", sample.string[end:start])
        template += between + other.get(part, f"%({part}){'' if key in narrow else '02'}d")
        end = stop
    return template.strip()
