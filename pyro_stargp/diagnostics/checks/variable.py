"""What kind of variable the data hold, which decides the statistics that it is checked by and their words."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...margins.limits import NOISE
from ..labels import units_of
from .calendar import DAY, Calendar

_MOST_VALUES = 2**18  # enough to find a share of 1%
_LEAST_ATOM = 0.01  # of the values; fewer at a bound change no statistic
_WET_DAY, _WET_HOUR = 1.0, 0.1  # mm, as in the ETCCDI indices and in studies of hourly rain
_RAIN_NAMES = re.compile(r"precip|rain|^(pr|prcp|tp|rr|ppt)$", re.IGNORECASE)
_RAIN_UNITS = re.compile(r"(?:mm|kgm-2|kg/m2)(?:/?(s|h|d)(?:ec|r|our|ay)?(?:-1)?)?")
_SECONDS = {"s": 1.0, "h": 3600.0, "d": DAY}
_TEMPERATURE_UNITS = re.compile(r"k|kelvin|celsius|(deg(rees?)?_? ?|°)(c|f|k|celsius)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable, as its data show it. A model that ignores dry days is thus still checked on them."""

    name: str
    units: str
    floor: float | None  # values up to this are at a lower bound that holds many of them
    ceiling: float | None
    wet: float | None  # for precipitation, the least value of a wet time step
    wet_words: str  # that threshold, for a reader
    depth: float | None  # the millimetres that a value of 1 brings in a time step, if the units say
    levels: np.ndarray | None  # the values that occur, if the data are rounded

    @classmethod
    def of(cls, data: xr.DataArray, table: np.ndarray, calendar: Calendar) -> "Variable":
        """Describe `data` from its attributes and from a table of its values."""
        values = table[~np.isnan(table)]
        if values.size > _MOST_VALUES:
            values = values[np.random.default_rng(0).integers(values.size, size=_MOST_VALUES)]
        values = np.sort(values).astype(np.float64)
        floor, negated_ceiling = _atom(values), _atom(-values[::-1])
        units = units_of(data)
        depth = _RAIN_UNITS.fullmatch(re.sub(r"[ .*^]", "", units.lower().replace(" per ", "/")))
        names = (data.name, data.attrs.get("standard_name"), data.attrs.get("long_name"))
        per_step = calendar.step / _SECONDS.get(depth[1], calendar.step) if depth and calendar.step > 0 else None
        wet, words = None, ""
        if floor is not None and (depth or any(_RAIN_NAMES.search(str(name)) for name in names)):
            wet, words = floor, "any precipitation"
            if per_step and calendar.step < 1.05 * DAY:
                millimetres = _WET_DAY if calendar.step > 0.95 * DAY else _WET_HOUR
                # A stored 1.0 may read as a little less.
                least = (1 - NOISE) * millimetres / per_step
                if floor < least < values[-1]:
                    wet, words = least, f"at least {millimetres:g} mm"
        ceiling = None if negated_ceiling is None else -negated_ceiling
        return cls(str(data.name), units, floor, ceiling, wet, words, per_step, _levels(values))

    @property
    def is_rain(self) -> bool:
        return self.wet is not None

    @property
    def adjectives(self) -> tuple[str, str]:
        """The words for low values and for high ones."""
        if self.is_rain:
            return "dry", "wet"
        return ("cold", "warm") if _TEMPERATURE_UNITS.fullmatch(self.units) else ("low", "high")


def _atom(values: np.ndarray) -> float | None:
    """Just above the value that many of the lowest sorted values share. A few strays may lie below it."""
    bound, slack = values[len(values) // 1000], NOISE * values.std()
    below, up_to = np.searchsorted(values, [bound - slack, bound + slack])
    holds_many = up_to - below > max(_LEAST_ATOM * len(values), 10, 30 * below)
    return float(bound + slack) if holds_many else None


def _levels(values: np.ndarray) -> np.ndarray | None:
    """Their steps need not be even: whole degrees Fahrenheit, kept as tenths of a degree Celsius, are not."""
    distinct, counts = np.unique(values, return_counts=True)
    # The commonest value is left out, since dry days repeat in any data.
    return distinct if 1 < len(distinct) < (len(values) - counts.max()) / 2 else None
