"""The range of a variable, as a user or its attributes give it."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

Bounds = tuple[float | None, float | None]

_NON_NEGATIVE_NAMES = {"pr", "prc", "prsn", "prcp", "precip", "precipitation", "rain", "rainfall", "tp", "snd", "snw"}
_NON_NEGATIVE_NAMES |= {"wind", "sfcwind", "wind_speed", "huss", "rsds", "mrro"}
_NON_NEGATIVE_WORDS = {"precipitation", "rainfall", "snowfall", "wind_speed", "specific_humidity", "thickness"}
_NON_NEGATIVE_WORDS |= {"snow_amount", "runoff", "downwelling_shortwave", "concentration", "wave_significant_height"}
_FRACTION_NAMES = {"hurs", "hur", "clt", "tcc", "sic", "siconc", "aice", "snc"}
_FRACTION_WORDS = ("area_fraction", "relative_humidity", "albedo")
_FULL_BY_UNITS = {"%": 100.0, "percent": 100.0, "1": 1.0, "fraction": 1.0, "(0 - 1)": 1.0}


class LikelyBounds(NamedTuple):
    """Bounds that a variable's attributes suggest. Unlike a user's, they yield to data that contradict them."""

    lower: float | None
    upper: float | None


def bounds_from_attributes(name: object, attrs: Mapping[str, Any]) -> LikelyBounds | None:
    """Return the bounds suggested by a variable's name and its CF `standard_name`, `units` and valid range."""
    name, standard_name = str(name).lower(), str(attrs.get("standard_name", ""))
    lower, upper = None, None
    if not any(word in standard_name for word in ("anomaly", "tendency", "change")):
        if name in _FRACTION_NAMES or any(word in standard_name for word in _FRACTION_WORDS):
            lower, upper = 0.0, _FULL_BY_UNITS.get(str(attrs.get("units", "1")).strip().lower())
        elif name in _NON_NEGATIVE_NAMES or any(word in standard_name for word in _NON_NEGATIVE_WORDS):
            lower = 0.0
    valid = np.ravel(attrs.get("valid_range", ()))
    valid_min, valid_max = valid if len(valid) == 2 else (attrs.get("valid_min"), attrs.get("valid_max"))
    lower = _number(valid_min) if lower is None else lower
    upper = _number(valid_max) if upper is None else upper
    return None if lower is None and upper is None else LikelyBounds(lower, upper)


def check_bounds(bounds: Any) -> Bounds:
    """Return a user's bounds as two floats, with None for an infinite one."""
    try:
        lower, upper = (
            end if bound is None else float(bound) for bound, end in zip(bounds, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        lower = upper = math.nan
    if not lower < upper:
        raise ValueError(f"bounds={bounds!r} is no interval: pass (lower, upper), with None for a side without bound")
    return _number(lower), _number(upper)


def _number(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float | np.number) and math.isfinite(value) else None
