"""Station tables, from files or DataFrames, as an xarray Dataset."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ..._warn import warn
from ..messages import count, listing, option
from ..reading import expand_paths
from .assembly import assemble
from .form import MEMBER, STATION, TIME, Form, TableOptions
from .names import name_key, usual_role
from .records import Records, Request, read_records
from .sheet import Sheet, from_frame, station_key
from .stations import Stations
from .text import read_sheet

Table: TypeAlias = pd.DataFrame | str | os.PathLike | Sequence[str | os.PathLike | pd.DataFrame]

_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat")
_WORKBOOKS = (".xlsx", ".xls", ".ods")
_BINARY_STARTS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF", b"GRIB")


def read_table(
    table: Table,
    *,
    var: str | Sequence[str] | None = None,
    stations: str | os.PathLike | pd.DataFrame | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: float | str | Sequence[float | str] = (),
    time: str | None = None,
    replicate: str | None = None,
    lon: str | None = None,
    lat: str | None = None,
    space: Sequence[str] | None = None,
) -> xr.Dataset:
    """Read a station table as a Dataset over (time, station), or (member, time, station) if it has members.

    Args:
        table: A text file, a DataFrame, or several. The long form has a row for each time and station, and the wide
            form a column for each station.
        var: The variables to read; by default all. For wide tables, the variable's name, or one for each file.
        stations: A table of station, lon, lat and perhaps alt. The wide form needs it.
        date_order: "dmy", "mdy" or "ymd", where the dates themselves do not tell.
        decimal: "." or ",", where the numbers themselves do not tell.
        encoding: That of a file which is neither Unicode nor cp1252.
        missing: Numbers and words that mark a gap, besides blanks and NA.
        time: The column of dates, if its name is not a usual one.
        replicate: The column of members, likewise.
        lon: The column of longitudes, likewise.
        lat: The column of latitudes, likewise.
        space: Columns of Cartesian positions, in place of `lon` and `lat`.

    Example:
        >>> wide = pd.DataFrame({"date": ["30.01.2001", "31.01.2001"], "Bern": ["1,5", "NA"], "Sion": [0, 2]})
        >>> positions = pd.DataFrame({"station": ["Bern", "Sion"], "lon": [7.5, 7.3], "lat": [47.0, 46.2]})
        >>> read_table(wide, var="pr", stations=positions).pr.values.tolist()
        [[1.5, 0.0], [nan, 2.0]]
    """
    space = [space] if isinstance(space, str) else list(space or ())
    roles = {TIME: time, MEMBER: replicate, "lon": lon, "lat": lat} | {name: name for name in space}
    named = {role: name for role, name in roles.items() if name is not None}
    request = Request(_names(var), named=named, missing=as_fills(missing), decimal=decimal, date_order=date_order)
    return _read(table, request, stations, encoding, space)


def read_like(
    table: Table,
    grid: xr.Dataset,
    *,
    variables: Sequence[str],
    space_dims: Sequence[str],
    space: Sequence[str],
    missing: Sequence[float] = (),
    var: str | None = None,
    **options: Unpack[TableOptions],
) -> xr.Dataset:
    """Read a table for a model with the coordinates `grid`, which supply whatever the table leaves out."""
    form = Form.of(grid.attrs)
    listed = Stations.of_grid(grid, space_dims[0]) if len(space_dims) == 1 else Stations()
    if not space_dims and STATION in grid.dims:
        listed = Stations.of_grid(grid, STATION)
    listed.facts = {usual_role(name)[0] or name: facts for name, facts in listed.facts.items() if name in space}
    own = [name for name in space if not usual_role(name)[0]]
    dates = [axis.values.flat[0] for axis in grid.coords.values() if axis.dtype == object and axis.size]
    request = Request(
        _names(var) or variables,
        insists=var is not None,
        named={name: name for name in own},
        listed=listed,
        missing=(*missing, *form.gap_words),
        decimal=options.get("decimal"),
        date_order=options.get("date_order"),
        usual_order=form.date_order,
        calendar=next((date.calendar for date in dates if hasattr(date, "calendar")), None),
    )
    remembered = {role: header for header, role in form.columns if role in (TIME, MEMBER, "lon", "lat") and header}
    return _read(table, request, options.get("stations"), options.get("encoding"), own, remembered)


def is_table(source: object) -> bool:
    """Return whether a source is DataFrames or text files. Tables among files of another kind are refused."""
    items = list(source) if isinstance(source, list | tuple) else [source]
    if not items or not all(isinstance(item, pd.DataFrame | str | os.PathLike) for item in items):
        return False
    kinds = [isinstance(item, pd.DataFrame) or _is_text(item) for item in _expand(items)]
    if any(kinds) and not all(kinds):
        raise ValueError("some of the files are tables and some are not; give files of one kind")
    return all(kinds)


def as_fills(missing: Any) -> list[float | str]:
    """Return what marks a gap as numbers and, where it is none, as words."""
    fills: list[float | str] = []
    for fill in np.ravel(np.array(missing, object)):
        try:
            fills.append(float(fill))
        except (TypeError, ValueError):
            fills.append(str(fill))
    return fills


def _read(
    table: Table,
    request: Request,
    positions: Any,
    encoding: str | None,
    space: Sequence[str],
    remembered: Mapping[str, str] | None = None,
) -> xr.Dataset:
    remembered = remembered or {}
    known = [*request.named.values(), *remembered.values()]
    sheets = [_sheet(item, encoding, known) for item in _expand(table)]
    model = request.listed
    if positions is not None:
        request = replace(request, listed=_positions(positions, sheets, request, encoding), overrules=True)
    stations = Stations()
    records: list[Records] = []
    # As many names as files: each wide table is a variable of its own.
    in_turn = len(request.variables) == len(sheets) > 1 and not _has_columns(sheets, request.variables)
    for index, sheet in enumerate(sheets):
        usual = {role: name for role, name in remembered.items() if _has_columns([sheet], [name])}
        own = replace(request, named={**usual, **request.named})
        if in_turn:
            own = replace(own, variables=request.variables[index : index + 1])
        elif records and records[0].form.wide and not request.variables:
            own = replace(own, variables=[records[0].series[0].variable], insists=False)
        records.append(read_records(sheet, own, stations))
    found = {series.variable.casefold() for sheet in records for series in sheet.series}
    for name in request.variables if request.insists else ():
        if name_key(name) not in map(name_key, found):
            columns = listing(dict.fromkeys(column.name for sheet in sheets for column in sheet.columns), 20)
            raise ValueError(f"there is no variable {name!r}; set {option('var')} to one of the columns {columns}")
    is_placed = request.overrules or any(
        len(facts) == len(stations.names) for name, facts in stations.facts.items() if name in model.facts
    )
    stations.adopt(request.listed, overrule=request.overrules)
    others = [key for key in stations.names if key not in model.names]
    # With no model the table stands as it is. Stations under other names than a model's are matched by position.
    if len(others) == len(stations.names) or (is_placed and len(stations.names) == len(model.names) and others):
        return assemble(records, stations, space)
    _conform(stations, model, others)
    return assemble(records, stations, space).isel({STATION: slice(len(model.names))})


def _conform(stations: Stations, model: Stations, others: Sequence[str]) -> None:
    """Put the model's stations first. One without rows is a gap, as a day without rows is."""
    if absent := [name for key, name in model.names.items() if key not in stations.names]:
        warn(f"the table lacks {count(len(absent), 'station')} of the model ({listing(absent, 4)}), taken as gaps")
    if others:
        warn(f"left out the stations {listing((stations.names[key] for key in others), 4)}, which the model lacks")
    stations.names = model.names | {key: stations.names[key] for key in others}
    stations.adopt(model, overrule=False)
    for facts in stations.facts.values() if others else ():
        facts |= {key: next(iter(facts.values()), np.nan) for key in others}  # they are cut off later


def _positions(source: Any, sheets: Sequence[Sheet], request: Request, encoding: str | None) -> Stations:
    if not isinstance(source, pd.DataFrame | str | os.PathLike):
        raise ValueError(f"{option('stations')} takes a file or a DataFrame, not a {type(source).__name__}")
    named = {role: name for role, name in request.named.items() if role not in (TIME, MEMBER)}
    wanted = {station_key(sheet.stem) for sheet in sheets}
    for column in (column for sheet in sheets for column in sheet.columns):
        wanted.update(map(station_key, column.labels()[0] if usual_role(column.name)[0] == STATION else [column.name]))
    sheet = _sheet(_expand(source)[0], encoding, list(named.values()))
    return Stations.of_sheet(sheet, named, request.decimal, wanted)


def _has_columns(sheets: Sequence[Sheet], names: Sequence[str]) -> bool:
    return any(name_key(column.name) in map(name_key, names) for sheet in sheets for column in sheet.columns)


def _names(var: str | Sequence[str] | None) -> list[str]:
    return [var] if isinstance(var, str) else list(var or ())


def _expand(source: Any) -> list[Any]:
    items = source if isinstance(source, list | tuple) and source else [source]
    return [one for item in items for one in ([item] if isinstance(item, pd.DataFrame) else expand_paths(item))]


def _sheet(item: Path | pd.DataFrame, encoding: str | None, named: Sequence[str]) -> Sheet:
    if isinstance(item, pd.DataFrame):
        return from_frame(item)
    if item.suffix.lower() in _WORKBOOKS:
        raise ValueError(f"{item} is a workbook; save its sheet as CSV, or pass pandas.read_excel(path) in Python")
    return read_sheet(item, encoding, named)


def _is_text(path: Path) -> bool:
    if not path.name.lower().removesuffix(".gz").endswith(_SUFFIXES + _WORKBOOKS) or not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            return not file.read(4).startswith(_BINARY_STARTS)
    except OSError:
        return True  # reading it will say why not
