"""Checks on the numbers themselves: type, units, infinities and fill values that the file does not declare."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import xarray as xr

_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999, 9.99e8, 1e9, 1e10)
_USUAL_FILLS = np.array([*_NINES, 32767, 32768, 65535, 2**30, 2**31])
_HUGE = 1e15

_UNIT_SPELLINGS = {
    "K": ("k", "kelvin", "kelvins", "degk", "degreek", "degreesk", "degreeskelvin"),
    "degC": ("c", "°c", "degc", "celsius", "degreec", "degreesc", "degreecelsius", "degreescelsius"),
    "m": ("meter", "meters", "metre", "metres"),
    "mm": ("millimeter", "millimeters", "millimetre", "millimetres"),
    "s": ("sec", "second", "seconds"),
    "d": ("day", "days"),
    "h": ("hr", "hour", "hours"),
    "%": ("percent",),
    "knot": ("knots", "kt", "kts"),
    "hPa": ("mb", "mbar", "millibar", "millibars"),
}
_UNIT_SYMBOLS = {spelling: symbol for symbol, spellings in _UNIT_SPELLINGS.items() for spelling in spellings}


def as_floats(data: xr.DataArray, missing: Sequence[float]) -> xr.DataArray:
    """Return the values as float32 or float64, with NaN for the fill values `missing`. Floats are not copied."""
    if data.dtype.kind not in "iuf":
        raise ValueError(f"{label(data)} holds {data.dtype} values; only real numbers can be modelled")
    floats = data if data.dtype in (np.float32, np.float64) else data.astype(np.float64)
    for fill in missing:
        slack = abs(fill) * (1e-3 if abs(fill) >= _HUGE else 1e-6)  # so that 9.97e36 names NetCDF's default
        floats = floats.where((floats < fill - slack) | (floats > fill + slack))
    if floats is not data:
        floats.attrs, floats.encoding = data.attrs, data.encoding
    return floats


def check_values(table: np.ndarray, name: str, remedy: str | None = None) -> None:
    """Refuse infinities and undeclared fill values in a table (members, ...), without copying it whole."""
    low, high = float(np.fmin.reduce(table, axis=None)), float(np.fmax.reduce(table, axis=None))
    if np.isnan(low):
        raise ValueError(f"{name} has no values, only missing ones; check the variable and the selection")
    if np.isinf(low) or np.isinf(high):
        raise ValueError(f"{name} holds infinite values (the log of zero?); mend them, or set them to NaN as gaps")
    for extreme in (low, high):
        suspect = abs(extreme) >= _HUGE or np.isclose(abs(extreme), _USUAL_FILLS, rtol=1e-6, atol=0).any()
        if suspect and _stands_apart(table, extreme):
            remedy = remedy or f"declare it with --missing={extreme:.7g} (missing= in Python)"
            raise ValueError(
                f"{name} holds {extreme:.7g}, far from its other values, which looks like an undeclared fill value; "
                f"{remedy}, or set those values to NaN"
            )


def check_varies(values: np.ndarray, name: str) -> None:
    """Refuse data whose values, or whose extremes, are all the same."""
    if (low := np.fmin.reduce(values, axis=None)) == np.fmax.reduce(values, axis=None):
        raise ValueError(f"{name} is {low:g} throughout; check the variable and the selection")


def check_units(data: xr.DataArray, expected: object) -> None:
    """Refuse data whose units differ from the model's by more than spelling."""
    units = data.attrs.get("units")
    if units and expected and _unit_powers(str(units)) != _unit_powers(str(expected)):
        raise ValueError(
            f"{label(data)} is in {units!r} and the model in {expected!r}; convert the values and the units attribute"
        )


def label(data: xr.DataArray) -> str:
    """Return what to call the data in a message."""
    return "the array" if data.name is None else f"variable {data.name!r}"


def _stands_apart(table: np.ndarray, extreme: float) -> bool:
    low, high = np.inf, -np.inf
    for part in np.array_split(table, min(len(table), 1 + table.size // 2**22)):
        others = part[np.abs(part) != abs(extreme)]
        low, high = np.fmin.reduce(others, initial=low), np.fmax.reduce(others, initial=high)
    if low > high:
        return abs(extreme) >= _HUGE
    low, high = float(low), float(high)
    if abs(extreme) >= _HUGE:
        return abs(extreme) > 1e3 * max(abs(low), abs(high))
    # Below values that are never negative, a small gap is telling. A real maximum of 99 or 999 is not rare.
    gap = max(low - extreme, extreme - high)
    return gap > (0.0 if extreme < 0 <= low else 0.25 if extreme < 0 else 1.0) * (high - low)


def _unit_powers(units: str) -> Counter[str]:
    """Return each unit's power, so that "kg m-2 s-1", "kg/m^2/s" and "kg m**-2 s**-1" compare equal."""
    units = re.sub(r"(?i)(deg(?:rees?)?)[ _]", r"\1", units).replace("**", "").replace("^", "")
    powers: Counter[str] = Counter()
    for slash, word, power in re.findall(r"(/?)\s*([^\s\d/*.+-]+|[\d.]+(?:e[+-]?\d+)?)([+-]?\d*)", units):
        if word != "1":
            powers[_UNIT_SYMBOLS.get(word.lower(), word)] += int(power.rstrip("+-") or 1) * (-1 if slash else 1)
    return powers
