"""One sheet, long or wide, as series of values that each know their time, station and member."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..messages import option
from .dates import Times
from .form import MEMBER, PAST, STATION, TIME, Form
from .names import DATE_PARTS, name_key, split_units, usual_role
from .numbers import Numerals, holds_numbers
from .roles import Roles, headers
from .sheet import Column, Sheet, quoted, station_key
from .spellings import ISO_CLOCK
from .stations import POSITIONS, Stations, first_of_each, position_columns

_UNNAMED = "value"
_TAKEN = (TIME, STATION, MEMBER, PAST, *POSITIONS)


@dataclass(frozen=True)
class Request:
    """What is asked of every sheet."""

    variables: Sequence[str] = ()  # all, if empty
    insists: bool = True  # otherwise the variables are a model's, and a table may call them something else
    named: Mapping[str, str] = field(default_factory=dict)  # role → column
    listed: Stations = field(default_factory=Stations)  # from a table of positions, or from a model
    overrules: bool = False  # whether those positions count in place of a sheet's own
    missing: Sequence[float | str] = ()
    decimal: str | None = None
    date_order: str | None = None
    usual_order: str | None = None
    calendar: str | None = None


@dataclass(frozen=True, eq=False)
class Series:
    """One column's values. Row k is at the station `keys[codes[k]]`."""

    variable: str
    units: str
    column: Column
    values: np.ndarray
    keys: Sequence[str]
    codes: np.ndarray


@dataclass(frozen=True, eq=False)
class Records:
    """All that one sheet holds."""

    name: str
    times: Times
    labels: dict[str, tuple[list[str], np.ndarray]]  # of members and of pasts, with each row's
    series: list[Series]
    form: Form


def read_records(sheet: Sheet, request: Request, stations: Stations) -> Records:
    """Read a sheet, and add what it says of its stations to `stations`."""
    listed = request.listed.names
    is_long = any(usual_role(column.name) == (STATION, 0) for column in sheet.columns)
    reserved = {*map(station_key, request.variables), *(() if is_long else listed)}
    optional = {role: name for role, name in request.named.items() if role in (TIME, MEMBER) or not listed}
    present = {name_key(column.name) for column in sheet.columns}
    named = optional | {role: name for role, name in request.named.items() if name_key(name) in present}
    roles = Roles.of(sheet, named, reserved).with_time()
    times = roles.times(request.date_order, request.usual_order, request.calendar)
    rest = [column for column in roles.rest if not _counts_rows(column, sheet)]
    positions = position_columns(roles, named)
    # A second id of the station, or a second spelling of the date, is no variable.
    numeric = [column for column in rest if usual_role(column.name)[0] not in (STATION, TIME) and holds_numbers(column)]
    numerals = Numerals.of(
        [*numeric, *positions.values()], request.decimal, request.missing, separator=sheet.separator, title=sheet.title
    )
    meaning = {column: role for role, column in roles.columns.items()}
    by_station = [column for column in rest if station_key(column.name) in listed]
    wide = STATION not in roles.columns and not positions and bool(by_station)
    if wide:
        series = _wide_series(sheet, by_station, numeric, request, numerals, stations)
    else:
        keys, codes = _stations_of_rows(roles, positions, numeric, request, numerals, stations)
        for name, column in positions.items():
            if request.overrules and all(key in request.listed.facts.get(name, ()) for key in keys):
                continue
            values = numerals.read(column)
            if name_key(column.name) == "height" and (values > first_of_each(values, codes, len(keys))[codes]).any():
                numeric.append(column)  # of waves or of a river, and not of the station
            else:
                stations.learn(name, column, values, keys, codes)
        chosen = _choose_variables(sheet, rest, numeric, request)
        series = [
            Series(name, _units(column), column, numerals.read(column, name), keys, codes)
            for column, name in chosen.items()
        ]
        meaning |= chosen
        for column in rest if STATION in roles.columns else ():
            name = _variable_name(column.name)
            is_text = column not in numeric and column not in chosen and column.name and not column.is_blank
            if is_text and stations.describe(name, column, keys, codes):
                meaning[column] = name
    numerals.warn_of_traces()
    if "hour" in roles.columns and ":" in (clock := roles.columns["hour"].texts[0]):
        meaning[roles.columns["hour"]] = ISO_CLOCK if clock.count(":") > 1 else ISO_CLOCK.rpartition(":")[0]
    form = Form(
        columns=[
            (column.name, _as_stored(meaning[column], column, roles)) for column in sheet.columns if column in meaning
        ],
        wide=wide,
        separator=sheet.separator,
        decimal="," if numerals.mark == "," else ".",
        encoding=sheet.encoding,
        dates=times.spelling,
        date_order=times.order,
        gap_words=[word for word in request.missing if isinstance(word, str)],
    )
    labels = {role: _labels(roles.columns[role]) for role in (PAST, MEMBER) if role in roles.columns}
    return Records(sheet.name, times, labels, series, form)


def _as_stored(meaning: str, column: Column, roles: Roles) -> str:
    """Parts of the date are stored as templates, which no variable's name can be mistaken for."""
    return f"%({meaning})d" if meaning in DATE_PARTS and roles.columns.get(meaning) is column else meaning


def _wide_series(
    sheet: Sheet, columns: list[Column], numeric: list[Column], request: Request, numerals: Numerals, stations: Stations
) -> list[Series]:
    unknown = [column for column in numeric if column not in columns]
    if unknown and (request.overrules or not all(column.name for column in unknown)):
        raise ValueError(
            f"{sheet.name} has the columns {headers(unknown)}, and the table of positions has no such stations; "
            "add them there, or remove them here"
        )
    if len(request.variables) > 1:
        raise ValueError(f"{sheet.name} has a column for each station, and so one variable; give one file for each")
    stem = sheet.stem if sheet.stem.isidentifier() and sheet.stem.lower() not in _TAKEN else _UNNAMED
    name, first = (request.variables or [stem])[0], np.zeros(len(columns[0].codes), np.int32)
    return [
        Series(name, column.units, column, numerals.read(column, name), stations.add([column.name]), first)
        for column in (*columns, *unknown)
    ]


def _stations_of_rows(
    roles: Roles,
    positions: Mapping[str, Column],
    numeric: list[Column],
    request: Request,
    numerals: Numerals,
    stations: Stations,
) -> tuple[list[str], np.ndarray]:
    sheet = roles.sheet
    if STATION in roles.columns:
        return stations.meet(roles.columns[STATION])
    if horizontal := [column for name, column in positions.items() if name != "alt"]:
        points = [numerals.read(column) for column in horizontal]
        for column, values in zip(horizontal, points, strict=True):
            if np.isnan(values).any():
                raise column.fault_at(int(np.argmax(np.isnan(values))), "is no position, and no station is named")
        codes, distinct = pd.MultiIndex.from_arrays(points).factorize()
        return stations.add([" ".join(f"{value:.10g}" for value in point) for point in distinct]), codes
    first = np.zeros(len(sheet.columns[0].codes), np.int32)
    if station_key(sheet.stem) in request.listed.names:  # one file for each station
        return stations.add([sheet.stem]), first
    asked = {name_key(name) for name in request.variables} & {name_key(column.name) for column in numeric}
    if request.overrules or len(request.listed.names) > 1:
        raise ValueError(
            f"{sheet.name} has no column station, and none of {headers(roles.rest)} is among the stations "
            f"{', '.join(map(quoted, list(request.listed.names.values())[:3]))}, ...; use the same names in both"
        )
    if len(numeric) > 1 and not asked:
        raise ValueError(
            f"{sheet.name} has no column station; if {headers(numeric)} are stations, give their positions with "
            f"{option('stations')}, and if they are variables of one place, choose with {option('var')}"
        )
    return stations.add(list(request.listed.names.values()) or ["1"]), first


def _choose_variables(sheet: Sheet, rest: list[Column], numeric: list[Column], request: Request) -> dict[Column, str]:
    """Return the columns to read, each with the name of its variable."""
    chosen: dict[Column, str] = {}
    for name in request.variables:
        exact = [
            column
            for column in rest
            if name.casefold() in (column.name.casefold(), _variable_name(column.name).casefold())
        ]
        chosen |= dict.fromkeys(exact[:1], _variable_name(name))
    if chosen or (request.variables and request.insists):
        return chosen
    if not numeric:
        raise ValueError(f"{sheet.name} has no column of values among {headers(sheet.columns)}; add one of numbers")
    for column in numeric:
        if not column.name:
            raise column.fault_at(0, "stands in a column without a name; name it in the header")
        if (name := _variable_name(column.name)).casefold() in map(str.casefold, chosen.values()):
            raise ValueError(f"{sheet.name} has two columns {quoted(name)}; give each a name of its own")
        chosen[column] = name
    return chosen


def _variable_name(header: str) -> str:
    """Return a name that NetCDF takes, and that no coordinate has."""
    name = re.sub(r"^\W|[/\\\s%]", "_", split_units(header)[0])
    return f"{name}_" if name in (TIME, STATION, MEMBER, PAST) else name


def _units(column: Column) -> str:
    return column.units or split_units(column.name)[1]


def _counts_rows(column: Column, sheet: Sheet) -> bool:
    """Return whether this is the index that pandas and R write first."""
    is_unnamed = name_key(column.name) in ("", "unnamed0", "index")
    return is_unnamed and column is sheet.columns[0] and all(text.isdigit() for text in column.texts)


def _labels(column: Column) -> tuple[list[str], np.ndarray]:
    labels, codes = column.labels(station_key)
    if "" in labels:
        raise column.fault_at(int(np.argmax(codes == labels.index(""))), "names no member; fill it in")
    return [station_key(label) if station_key(label).isdecimal() else label for label in labels], codes
