"""Values that are missing by CF's rules but that xarray lets through: flags, default fills, and packed fills."""

from collections.abc import Sequence
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from ..._warn import warn
from ..messages import count, listing

VALID = ("valid_min", "valid_max", "valid_range")
FLAGS = ("flag_values", "flag_meanings")
PACKINGS = "stargp_packings"  # in the encoding: the (scale, offset) of each file that the values came from

_STORAGE = ("scale_factor", "add_offset", "dtype", "_Unsigned")
_MOST_FLAGS = 12  # more distinct values than this are measurements


def packings_of(data: xr.DataArray) -> list[tuple[float, float]]:
    """Return the scale and offset with which each source of the values was packed."""
    own = tuple(float(np.ravel(data.encoding.get(key, usual))[0]) for key, usual in zip(_STORAGE, (1, 0), strict=False))
    return data.encoding.get(PACKINGS, [] if own == (1, 0) else [own])


def without_invalid(data: xr.DataArray) -> tuple[xr.DataArray, list[str]]:
    """Return floats with NaN for what their attributes rule out, and in words what that was.

    The valid range of the result is in the units of its values. A range that the values contradict is dropped.
    """
    stored = np.dtype(data.encoding.get("dtype", data.dtype))
    unsigned = str(data.encoding.get("_Unsigned")).lower() == "true"
    has_default = stored.kind in "iu" and stored.itemsize > 1 and "_FillValue" not in data.encoding and not unsigned
    has_default &= "dtype" in data.encoding
    packings = packings_of(data)
    if not has_default and not any(key in data.attrs for key in (*VALID, *FLAGS)):
        return data, []
    scale, offset = packings[0] if packings and PACKINGS not in data.encoding else (1.0, 0.0)
    # Of data in partitions, the first gives the evidence.
    values = data.data
    seen = values if isinstance(values, np.ndarray) else np.asarray(values.blocks[(0,) * data.ndim])
    attrs = {key: value for key, value in data.attrs.items() if key not in VALID}
    notes = []

    def unpacked(numbers: Any) -> np.ndarray:
        numbers = np.ravel(numbers)
        if unsigned and numbers.dtype.kind == "i":
            numbers = numbers.astype(np.int64) % 2 ** (8 * stored.itemsize)
        return numbers.astype(np.float64) * scale + offset

    def masked(array: Any, rule: Any) -> Any:
        return np.where(rule(array), array.dtype.type(np.nan), array)

    rules = []
    if has_default:
        fill = unpacked(netCDF4.default_fillvals[stored.str[1:]])[0]
        rules.append(("NetCDF's default fill", lambda array: equals(array, fill, scale)))
    if np.asarray(attrs.get("flag_values", "")).dtype.kind in "iuf":
        flags = unpacked(attrs["flag_values"])
        if (~_among(seen, flags, scale) & ~np.isnan(seen)).any():  # otherwise the flags are the variable
            rules.append(("flag_values", lambda array: _among(array, flags, scale)))
            attrs = {key: value for key, value in attrs.items() if key not in FLAGS}
    for name, rule in rules:
        if (number := int(np.count_nonzero(rule(seen)))) or seen is not values:
            notes += [f"{count(number, 'value')} equal to {name} as missing"] if seen is values else []
            seen, values = (masked(seen, rule),) * 2 if seen is values else (masked(seen, rule), masked(values, rule))

    ends = np.ravel(data.attrs.get("valid_range", ()))
    given: list[Any] = list(ends) if len(ends) == 2 else [data.attrs.get(key) for key in VALID[:2]]
    given = [np.ravel(end)[0] if np.asarray(end).dtype.kind in "iuf" else None for end in given]
    if any(end is not None for end in given):
        is_integer = all(end.dtype.kind in "iu" for end in given if end is not None)
        is_narrow = is_integer and all(end.dtype.itemsize < 8 for end in given if end is not None)
        plain = [side * np.inf if end is None else float(end) for end, side in zip(given, (-1, 1), strict=True)]
        packed = [usual * scale if end is None else unpacked(end)[0] for end, usual in zip(given, plain, strict=True)]
        # The type of the attribute says which units it is in; a reading that goes against that may mask only flags.
        readings = [(sorted(packed), is_integer and stored.kind in "iu"), (plain, not is_narrow)]
        found = next((ends for ends, trusted in readings if _is_plausible(seen, ends, trusted, scale)), None)
        if found is None:
            notes.append(f"the valid range {plain[0]:g} to {plain[1]:g} as void, since the values contradict it")
            warn(f"read {notes[-1]}; if it is right, set the values outside it to NaN")
        else:
            outside = seen[_outside(seen, found, scale)]
            if outside.size:
                distinct = np.unique(outside)
                text = f"outside the valid range ({listing((f'{value:g}' for value in distinct), 3)}) as missing"
                notes.append(f"{count(outside.size, 'value') if seen is values else 'values'} {text}")
                if len(distinct) > _MOST_FLAGS:
                    warn(f"read {notes[-1]}; if they are real, delete the attribute of the valid range")
            if outside.size or seen is not values:
                values = masked(values, lambda array: _outside(array, found, scale))
            limits = {key: end for key, end in zip(VALID, found, strict=False) if np.isfinite(end)}
            attrs |= {"valid_range": np.array(found)} if len(ends) == 2 else limits
    result = data.copy(deep=False, data=values)
    result.attrs = attrs
    result.encoding = {key: value for key, value in data.encoding.items() if key not in _STORAGE} | {PACKINGS: packings}
    return result, notes


def packed_fills(data: xr.DataArray, missing: Sequence[float]) -> list[tuple[float, float]]:
    """Return the (value, scale) of those of the fills `missing` that are meant in the file's packed units.

    The evidence is that they lie beyond all other values: inside their range, they are ordinary ones.
    """
    fills = [(fill * scale + offset, scale) for scale, offset in packings_of(data) for fill in missing]
    if not fills:
        return []
    others = data.variable
    for fill, scale in fills:
        others = others.where(~equals(others, fill, scale))
    low, high = float(others.min().values), float(others.max().values)
    return [(fill, scale) for fill, scale in fills if not low < fill < high]


def equals(values: Any, target: float, scale: float) -> Any:
    """Return which values are the `target`, but for the rounding of unpacking."""
    return abs(values - float(target)) <= _slack(values, target, scale)


def _slack(values: Any, target: float, scale: float) -> float:
    rounding = 4 * float(np.finfo(values.dtype).eps) * abs(target) if np.isfinite(target) else 0.0
    return rounding if scale == 1 else max(rounding, 0.25 * abs(scale))


def _among(values: Any, targets: np.ndarray, scale: float) -> Any:
    return sum(equals(values, target, scale) for target in targets) > 0


def _outside(values: Any, ends: Sequence[float], scale: float) -> Any:
    low, high = ends
    return (values < low - _slack(values, low, scale)) | (values > high + _slack(values, high, scale))


def _is_plausible(values: np.ndarray, ends: Sequence[float], trusted: bool, scale: float) -> bool:
    """Return whether a range rules out only flags or, if `trusted`, less than half of the values."""
    outside, total = values[_outside(values, ends, scale)], np.count_nonzero(~np.isnan(values))
    if outside.size == total > 0:
        return False
    return len(np.unique(outside)) <= _MOST_FLAGS or (trusted and 2 * outside.size < total)
