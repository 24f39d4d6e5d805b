"""Checks on the numbers themselves: type, units, infinities and fill values that the file does not declare."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..units import same_units
from .missing import equals, packed_fills, without_invalid

# What archives write for a missing value: nines, and the limits of integer types.
_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999, 9.99e8, 1e9, 1e10)
_USUAL_FILLS = np.array([*_NINES, 32767, 32768, 65535, 2**30, 2**31])
# No physical field in usual units is this large, and fills such as 1e20 and 9.97e36 are.
_HUGE = 1e15


def as_floats(data: xr.DataArray, missing: Sequence[float], notes: list[str] | None = None) -> xr.DataArray:
    """Return the values as float32 or float64, with NaN for the fill values `missing` and for what CF rules out.

    What the latter was is added to `notes`. Floats that need no change are not copied.
    """
    if data.dtype.kind not in "iuf":
        raise ValueError(f"{label(data)} holds {data.dtype} values; only real numbers can be modelled")
    floats = data if data.dtype in (np.float32, np.float64) else data.astype(np.float64)
    floats = floats.copy(deep=False)
    floats.attrs, floats.encoding = data.attrs, data.encoding
    floats, masked = without_invalid(floats)
    if notes is not None:
        notes += masked
    attrs, encoding = floats.attrs, floats.encoding
    for fill in missing:
        slack = abs(fill) * (1e-3 if abs(fill) >= _HUGE else 1e-6)  # so that 9.97e36 names NetCDF's default
        floats = floats.where((floats < fill - slack) | (floats > fill + slack))
    floats.encoding = encoding
    for fill, scale in packed_fills(floats, missing):
        floats = floats.where(~equals(floats, fill, scale))
    floats.attrs, floats.encoding = attrs, encoding
    return floats


def check_values(
    table: np.ndarray, name: str, remedy: str | None = None, packings: Sequence[tuple[float, float]] = ()
) -> None:
    """Refuse infinities and undeclared fill values in a table (members, ...), without copying it whole."""
    low, high = float(np.fmin.reduce(table, axis=None)), float(np.fmax.reduce(table, axis=None))
    if np.isnan(low):
        raise ValueError(f"{name} has no values, only missing ones; check the variable and the selection")
    if np.isinf(low) or np.isinf(high):
        raise ValueError(f"{name} holds infinite values (the log of zero?); mend them, or set them to NaN as gaps")
    for extreme in (low, high):
        stored = [extreme, *(round((extreme - offset) / scale) for scale, offset in packings if scale)]
        usual = [fill for fill in stored if np.isclose(abs(fill), _USUAL_FILLS, rtol=1e-6, atol=0).any()]
        if (usual or abs(extreme) >= _HUGE) and _stands_apart(table, extreme):
            fill = usual[0] if usual else extreme
            remedy = remedy or f"declare it with --missing={fill:.7g} (missing= in Python)"
            packed = "" if fill == extreme else f" (packed as {fill})"
            raise ValueError(
                f"{name} holds {extreme:.7g}{packed}, far from its other values, which looks like an undeclared fill "
                f"value; {remedy}, or set those values to NaN"
            )


def check_varies(values: np.ndarray, name: str) -> None:
    """Refuse data whose values, or whose extremes, are all the same."""
    if (low := np.fmin.reduce(values, axis=None)) == np.fmax.reduce(values, axis=None):
        raise ValueError(f"{name} is {low:g} throughout; check the variable and the selection")


def check_units(data: xr.DataArray, expected: object) -> None:
    """Refuse data whose units differ from the model's by more than spelling."""
    units = data.attrs.get("units")
    if units and expected and not same_units(units, expected):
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
