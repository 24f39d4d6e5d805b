"""The records of one or several sheets, put together as one Dataset."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..._warn import warn
from ..messages import count
from ..sizes import check_memory
from .form import MEMBER, PAST, STATION, TIME
from .records import Records, Series
from .stations import Stations


def assemble(sheets: Sequence[Records], stations: Stations, space: Sequence[str]) -> xr.Dataset:
    """Return every variable over (time, station), after the members if there are any. What no row gives is a gap."""
    first = sheets[0]
    for other in sheets[1:]:
        if set(other.labels) != set(first.labels) or _is_dated(other) != _is_dated(first):
            raise ValueError(f"{first.name} and {other.name} differ in having members or dates; give both the same")
    axes = {
        dim: _label_axis([sheet.labels[dim][0] for sheet in sheets]) for dim in (PAST, MEMBER) if dim in first.labels
    }
    times = np.unique(np.concatenate([sheet.times.values for sheet in sheets]))
    places = pd.Index(list(stations.names))
    shape = (*map(len, axes.values()), len(times), len(places))
    names = {series.variable.casefold(): series.variable for sheet in reversed(sheets) for series in sheet.series}
    check_memory(
        8 * math.prod(shape) * len(names),
        f"a table of {count(len(times), 'time')} at {count(len(places), 'station')}",
        "bring all stations to the same times, or read a part",
    )
    variables: dict[str, xr.Variable] = {}
    for sheet in sheets:
        rows = np.zeros(len(sheet.times.codes), np.int64)
        for dim, axis in axes.items():
            labels, codes = sheet.labels[dim]
            rows = rows * len(axis) + axis.get_indexer(labels)[codes]
        rows = rows * len(times) + np.searchsorted(times, sheet.times.values)[sheet.times.codes]
        for series in sheet.series:
            name = names[series.variable.casefold()]
            if name not in variables:
                variables[name] = xr.Variable((*axes, TIME, STATION), np.full(shape, np.nan))
            _take_units(variables[name], series)
            _fill(
                variables[name].values.reshape(-1),
                rows * len(places) + places.get_indexer(series.keys)[series.codes],
                series,
            )
    coords = {dim: _numbered(axis) for dim, axis in axes.items()} | {TIME: times}
    described = {name: axis for name, axis in stations.coordinates(space).items() if name not in variables}
    dataset = xr.Dataset(variables, coords | described, first.form.as_attributes())
    _warn_of_respellings(dataset)
    return dataset


def _warn_of_respellings(dataset: xr.Dataset) -> None:
    """Two names at one position that never report at the same time are most likely one station."""
    if not {"lon", "lat"} <= set(dataset.coords):
        return
    firsts: dict[tuple[float, float], int] = {}
    for index, point in enumerate(zip(dataset["lon"].values, dataset["lat"].values, strict=True)):
        if (first := firsts.setdefault(point, index)) == index:
            continue
        pair = dataset.isel({STATION: [first, index]})
        seen = pair.notnull().to_dataarray().any("variable")
        if seen.any([dim for dim in seen.dims if dim != STATION]).all() and not seen.all(STATION).any():
            one, other = pair[STATION].values.tolist()
            warn(f"{one!r} and {other!r} share a position and no time; if they are one station, give them one name")


def _is_dated(sheet: Records) -> bool:
    return sheet.times.values.dtype.kind in "MO"


def _label_axis(labels: list[list[str]]) -> pd.Index:
    distinct = list(dict.fromkeys(label for own in labels for label in own))
    return pd.Index(sorted(distinct, key=int) if _are_numbers(distinct) else distinct)


def _are_numbers(labels: Sequence[str] | pd.Index) -> bool:
    return all(label.isdecimal() and len(label) < 19 for label in labels)


def _numbered(axis: pd.Index) -> np.ndarray:
    return np.array([int(label) for label in axis] if _are_numbers(axis) else list(axis))


def _take_units(variable: xr.Variable, series: Series) -> None:
    if (
        series.units
        and (units := variable.attrs.setdefault("units", series.units)).casefold() != series.units.casefold()
    ):
        raise series.column.fault_at(0, f"is in {series.units!r}, and others in {units!r}; convert it")


def _fill(flat: np.ndarray, cells: np.ndarray, series: Series) -> None:
    """Put the values in their cells. A cell may be given twice, but not with two values."""
    rows = np.flatnonzero(~np.isnan(series.values))
    cells, values = cells[rows], series.values[rows]
    clash = np.abs(flat[cells] - values) > 0
    other = "an earlier table"
    if not clash.any():
        flat[cells] = values
        if not (clash := flat[cells] != values).any():
            return
        same = np.flatnonzero(cells == cells[np.argmax(clash)])
        clash[:] = False
        clash[same[np.argmax(values[same] != values[same[0]])]] = True
        other = series.column.place(rows[same[0]]).rpartition(", ")[2]
    raise series.column.fault_at(
        rows[np.argmax(clash)],
        f"differs from what {other} gives for the same time and station; keep one, "
        "or tell them apart by a column hour or member",
    )
