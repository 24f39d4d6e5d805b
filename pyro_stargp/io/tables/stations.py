"""Stations: their names, their positions, and what else a table says of each."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ..messages import listing, option
from .form import STATION
from .names import split_units, usual_role
from .numbers import Numerals, holds_numbers
from .roles import Roles, headers
from .sheet import Column, Sheet, quoted, station_key, tidy

POSITIONS = ("lon", "lat", "x", "y", "alt")

_ATTRIBUTES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "alt": {"long_name": "altitude of the station"},
}
_LIMITS = {"lon": 360.0, "lat": 90.0}
_ROUNDING = 1e-6  # of a position that passed through float32


@dataclass
class Stations:
    """The stations met so far, in order, under the keys of their names."""

    names: dict[str, str] = field(default_factory=dict)
    facts: dict[str, dict[str, Any]] = field(default_factory=dict)  # coordinate → key → value
    units: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of_sheet(
        cls, sheet: Sheet, named: Mapping[str, str], decimal: str | None, wanted: Collection[str]
    ) -> "Stations":
        """Read a table of positions. Of its columns of names, that one counts which has most of the keys `wanted`."""
        roles = Roles.of(sheet, named)
        positions = position_columns(roles, named)
        others = [column for column in sheet.columns if column not in positions.values()]
        if not others or not set(positions) - {"alt"}:
            raise ValueError(
                f"{sheet.name} has the columns {headers(sheet.columns)}; positions need station, lon and lat"
            )

        def merit(column: Column) -> tuple[bool, int, bool]:
            shared = len(set(map(station_key, column.labels()[0])).intersection(wanted))
            is_named = usual_role(column.name)[0] == STATION
            return bool(shared) and is_named, shared, column is roles.columns.get(STATION)

        stations = cls()
        keys, codes = stations.meet(max(others, key=merit))
        numerals = Numerals.of(positions.values(), decimal, separator=sheet.separator, title=sheet.title)
        for name, column in positions.items():
            stations.learn(name, column, numerals.read(column), keys, codes)
        return stations

    @classmethod
    def of_grid(cls, grid: xr.Dataset, dim: str) -> "Stations":
        """Return the stations along a dimension of a model's coordinates."""
        labels = [axis for axis in grid.coords.values() if axis.dims == (dim,) and "cf_role" in axis.attrs]
        names = [tidy(name) for name in station_names(labels[0] if labels else grid[dim])]
        keys = list(map(station_key, names))
        along = {str(name): axis for name, axis in grid.coords.items() if axis.dims == (dim,) and name != dim}
        facts = {name: dict(zip(keys, axis.values.tolist(), strict=True)) for name, axis in along.items()}
        return cls(dict(zip(keys, names, strict=True)), facts)

    def meet(self, column: Column) -> tuple[list[str], np.ndarray]:
        """Take in a column of names. Return their keys, and which of these each row holds."""
        names, codes = column.labels(station_key)
        if "" in names:
            raise column.fault_at(int(np.argmax(codes == names.index(""))), "names no station; fill it in")
        return self.add(names), codes

    def add(self, names: Sequence[str]) -> list[str]:
        keys = list(map(station_key, names))
        for key, name in zip(keys, names, strict=True):
            self.names.setdefault(key, name)
        return keys

    def learn(self, name: str, column: Column, values: np.ndarray, keys: Sequence[str], codes: np.ndarray) -> None:
        """Note a position that each row gives for its station, refusing a station that moves."""
        if (wrong := np.abs(values) > _LIMITS.get(name, np.inf)).any():
            raise column.fault_at(int(np.argmax(wrong)), f"is not in degrees; for metres, use {option('space')}")
        known = self.facts.setdefault(name, {})
        own = np.array([known.get(key, np.nan) for key in keys], float)
        own = np.where(np.isnan(own), first_of_each(values, codes, len(keys)), own)
        if (moved := np.abs(values - own[codes]) > _ROUNDING * np.abs(values)).any():
            row = int(np.argmax(moved))
            raise column.fault_at(
                row,
                f"is not the {own[codes[row]]:.10g} that {quoted(self.names[keys[codes[row]]])} has above; "
                f"give each station one position, here or with {option('stations')}",
            )
        known.update((key, value) for key, value in zip(keys, own.tolist(), strict=True) if not np.isnan(value))
        if units := column.units or split_units(column.name)[1]:
            self.units[name] = units

    def describe(self, name: str, column: Column, keys: Sequence[str], codes: np.ndarray) -> bool:
        """Keep a column of text if it says one thing of each station, such as its full name."""
        texts, which = column.labels()
        own = first_of_each(which.astype(float), codes, len(keys)).astype(int)
        if is_fixed := bool((own[codes] == which).all()):
            self.facts.setdefault(name, {}).update(zip(keys, (texts[index] for index in own), strict=True))
        return is_fixed

    def adopt(self, other: "Stations", *, overrule: bool) -> None:
        """Take the spelling of `other`, and what it knows of these stations."""
        self.names = {key: other.names.get(key, name) for key, name in self.names.items()}
        for name, theirs in other.facts.items():
            own = self.facts.get(name, {})
            self.facts[name] = own | theirs if overrule else theirs | own
        self.units |= other.units

    def coordinates(self, space: Sequence[str]) -> dict[str, xr.Variable]:
        """Return names and facts along the stations. Several stations need positions."""
        needed = space or (("x", "y") if "x" in self.facts and "lon" not in self.facts else ("lon", "lat"))
        for name in needed if len(self.names) > 1 or set(needed) & set(self.facts) else ():
            if lacking := [label for key, label in self.names.items() if key not in self.facts.get(name, ())]:
                raise ValueError(
                    f"there is no {name} for the stations {listing(map(quoted, lacking), 4)}; give it in a column "
                    f"{name}, or in a table of station, {', '.join(needed)} with {option('stations')}"
                )
        coords = {STATION: xr.Variable(STATION, np.array(list(self.names.values())), {"cf_role": "timeseries_id"})}
        for name, known in self.facts.items():
            if not (own := [known[key] for key in self.names if key in known]):
                continue
            values = np.array([known.get(key, "" if isinstance(own[0], str) else np.nan) for key in self.names])
            attrs = ({"units": self.units[name]} if name in self.units else {}) | _ATTRIBUTES.get(name, {})
            coords[name] = xr.Variable(STATION, values, attrs)
        return coords


def position_columns(roles: Roles, named: Mapping[str, str]) -> dict[str, Column]:
    """Return the columns of positions by the name of their coordinate."""
    wanted = (*POSITIONS, *(role for role in named if role not in ("time", "member")))
    found = {role: roles.columns[role] for role in wanted if role in roles.columns}
    return {role: column for role, column in found.items() if role != "alt" or holds_numbers(column)}


def first_of_each(values: np.ndarray, codes: np.ndarray, size: int) -> np.ndarray:
    """Return for each code the first of its values that is no gap."""
    rows = np.full(size, len(values))
    present = np.flatnonzero(~np.isnan(values))
    np.minimum.at(rows, codes[present], present)
    return np.append(values, np.nan)[rows]


def station_names(labels: xr.DataArray) -> list[str]:
    return [
        label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels.values.tolist()
    ]
