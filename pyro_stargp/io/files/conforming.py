"""Laying out several files alike: their names, calendars, units, levels and the order of their places."""

from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

from ..axes import (
    Axes,
    find_places,
    find_replicate_and_time,
    is_horizontal_coordinate,
    is_lead,
    is_reference_time,
    is_time_name,
    is_vertical,
)
from ..messages import listing
from ..places import Cells
from ..timing.calendars import calendar_of, date_parts, holds_dates, make_dates
from ..units import factor_between, same_units, seconds_in

_GREGORIAN = {None, "standard", "proleptic_gregorian"}


def with_time_dimension(datasets: list[xr.Dataset]) -> list[xr.Dataset]:
    """Give files of a single time a dimension for it, if that time is not the same in all of them."""
    dims = [find_replicate_and_time(_variable(dataset))[1] for dataset in datasets]
    if all(dims):
        return datasets
    timeless = [dataset for dataset, dim in zip(datasets, dims, strict=True) if dim is None]
    data = _variable(timeless[0])
    scalars = [str(key) for key in data.coords if all(key in part.coords and not part[key].ndim for part in timeless)]
    times = [key for key in scalars if is_lead(data, key, or_time=True)]
    varying = [key for key in times if len({str(part[key].values) for part in timeless}) > 1]
    times = times if any(dims) else varying
    if not times:
        return datasets
    # Leads come first, since the dates of several forecasts overlap.
    time = min(
        times,
        key=lambda key: (key not in dims, not is_lead(data, key), is_reference_time(data, key), not is_time_name(key)),
    )
    along = [key for key in times if key != time and not (is_lead(data, time) and is_reference_time(data, key))]

    def expanded(dataset: xr.Dataset) -> xr.Dataset:
        bounds = [key for key in dataset.coords if key == dataset[time].attrs.get("bounds")]
        moved = {key: dataset[key].variable.set_dims((time, *dataset[key].dims)) for key in (time, *along, *bounds)}
        return dataset.expand_dims(time).assign_coords(moved)

    return [dataset if dim else expanded(dataset) for dataset, dim in zip(datasets, dims, strict=True)]


def in_one_calendar(datasets: list[xr.Dataset], paths: list[Path]) -> list[xr.Dataset]:
    """Return dates of one type. Those of one calendar come as NumPy's up to 2262, and as cftime's beyond."""
    found: dict[str | None, Path] = {}
    for dataset, path in zip(datasets, paths, strict=True):
        found |= {calendar_of(axis.values): path for axis in _dates(dataset).values()}
    if len(found) < 2:
        return datasets
    if set(found) - _GREGORIAN:
        named = listing(f"{path} ({calendar or 'standard'})" for calendar, path in found.items())
        raise ValueError(f"the files use different calendars: {named}; bring them to one with convert_calendar")
    calendar = "standard" if "standard" in found else "proleptic_gregorian"

    def converted(axis: xr.Variable) -> xr.Variable:
        dates = make_dates(date_parts(axis.values.ravel()), calendar).reshape(axis.shape)
        return xr.Variable(axis.dims, dates, axis.attrs, axis.encoding | {"calendar": calendar})

    return [data.assign_coords({key: converted(axis) for key, axis in _dates(data).items()}) for data in datasets]


def check_units_agree(datasets: list[xr.Dataset], paths: list[Path]) -> str | None:
    """Return the files' units. One that states none must at least have values within the range of those that do."""
    stated = [
        (_variable(data), path)
        for data, path in zip(datasets, paths, strict=True)
        if _variable(data).attrs.get("units")
    ]
    if not stated:
        return None
    units = stated[0][0].attrs["units"]
    for data, path in stated:
        if not same_units(data.attrs["units"], units):
            raise ValueError(
                f"{path} is in {data.attrs['units']!r} and {stated[0][1]} in {units!r}; "
                "convert the values and the units attribute"
            )
    if len(stated) < len(datasets):
        low, high = min(float(data.min()) for data, _ in stated), max(float(data.max()) for data, _ in stated)
        for data, path in zip(map(_variable, datasets), paths, strict=True):
            if data.attrs.get("units"):
                continue
            least, most = float(data.min()), float(data.max())
            # Seasons differ by about the range within one; other units differ by far more, or in their spread.
            apart = max(least - high, low - most) > 2 * (high - low)
            if apart or not 1 / 30 < (most - least) / (high - low or 1) < 30:
                raise ValueError(
                    f"{path} states no units, and its values ({least:.4g} to {most:.4g}) are unlike those in "
                    f"{units!r} of {stated[0][1]} ({low:.4g} to {high:.4g}); convert them, and set the units attribute"
                )
    return units


def conform(dataset: xr.Dataset, first: xr.Dataset, member: str) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the dataset laid out as the first is, and the first with any positions that only this one gives."""
    (name,), (expected,) = dataset.data_vars, first.data_vars
    roles = find_replicate_and_time(first[expected])
    for own, theirs in zip(find_replicate_and_time(dataset[name]), roles, strict=True):
        if own and theirs and own != theirs:
            dataset = dataset.drop_vars(theirs, errors="ignore").rename({own: theirs})
    free = {member, roles[1]}
    places = [_places(data, free) for data in (dataset, first)]
    located = (
        all(axes.space for axes in places)
        and len({(a.spherical, len(a.space), len(a.space_dims)) for a in places}) == 1
    )
    if located:
        dataset = _named_alike(dataset, first, *places)
    if name != expected or set(dataset[name].dims) != set(first[name].dims):
        found, wanted = (f"{key}({listing(data[key].dims)})" for data, key in ((dataset, name), (first, expected)))
        raise ValueError(f"it holds {found}, not {wanted}; name only files of one variable")
    for dim in set(first[name].dims) - free:
        if dataset.sizes[dim] != first.sizes[dim]:
            raise ValueError(f"{dim!r} has length {dataset.sizes[dim]}, not {first.sizes[dim]}; regrid it first")
    if located:
        dataset, first = _same_places(dataset, first, places[1])
        free |= set(places[1].space_dims)
    for dim in set(first[name].dims) - free:
        if not dataset[dim].variable.equals(first[dim].variable):
            dataset = dataset.isel({dim: np.argsort(dataset[dim].values)[np.argsort(np.argsort(first[dim].values))]})
    for key, axis in first[name].coords.items():
        if key not in dataset.coords or set(axis.dims) & free or key in free:
            continue
        if axis.ndim and not _same(dataset[key], axis):
            raise ValueError(f"its {key!r} differs; put all files on one grid and level first")
        if not axis.ndim and _tells_what_is_measured(first, str(key)) and not _same(dataset[key], axis):
            raise ValueError(f"its {key!r} is {dataset[key].values}, not {axis.values}; name only files of one {key}")
    return dataset, first


def _variable(dataset: xr.Dataset) -> xr.DataArray:
    return next(iter(dataset.data_vars.values()))


def _dates(dataset: xr.Dataset) -> dict[Hashable, xr.Variable]:
    return {
        key: axis.variable
        for key, axis in dataset.coords.items()
        if axis.dtype.kind in "MO" and holds_dates(axis.values)
    }


def _places(dataset: xr.Dataset, taken: set[str | None]) -> Axes:
    with suppress(ValueError):  # the user will have to name the positions; until then labels are compared
        return find_places(_variable(dataset), taken)
    return Axes(None, None, (), (), False)


def _named_alike(dataset: xr.Dataset, first: xr.Dataset, own: Axes, theirs: Axes) -> xr.Dataset:
    names = dict(zip(own.space, theirs.space, strict=True))
    if set(own.space_dims) != set(theirs.space_dims):
        for one, other in list(names.items()):
            names = dict(zip(map(str, dataset[one].dims), map(str, first[other].dims), strict=False)) | names
    names = {old: new for old, new in names.items() if old != new and new not in (*dataset.variables, *dataset.dims)}
    return dataset.rename(names)


def _same_places(dataset: xr.Dataset, first: xr.Dataset, axes: Axes) -> tuple[xr.Dataset, xr.Dataset]:
    """Match places as held-out data are matched. Where one file holds no value, its position may be anything."""
    own, theirs = Cells.of(first, axes), Cells.of(dataset, axes)
    found = own.locate(np.arange(len(own.positions)), theirs)
    shape = tuple(first.sizes[dim] for dim in axes.space_dims)
    matched = np.flatnonzero(found >= 0)
    orders = {dim: np.arange(size) for dim, size in zip(axes.space_dims, shape, strict=True)}
    for order, at, source in zip(
        orders.values(), np.unravel_index(matched, shape), np.unravel_index(found[matched], shape), strict=True
    ):
        order[at] = source
    source = np.ravel_multi_index(np.ix_(*orders.values()), shape).ravel() if shape else np.zeros(1, int)
    dataset = dataset.isel({dim: order for dim, order in orders.items() if (np.diff(order) != 1).any()})
    wrong = (source != found) | (len(np.unique(source)) < len(source))
    if wrong.any():
        held = [_variable(data).notnull() for data in (first, dataset)]
        in_first, in_other = (mask.any(set(mask.dims) - set(orders)).transpose(*orders).values.ravel() for mask in held)
        if (clash := wrong & in_first & in_other).any():
            cell = np.argmax(clash)
            key = axes.space[
                np.argmax(np.nan_to_num(abs(own.positions[cell] - theirs.positions[source[cell]]), nan=np.inf))
            ]
            raise ValueError(f"its {key!r} differs; put all files on one grid first")
        given = xr.Variable(axes.space_dims, (wrong & in_other).reshape(shape))
        for key in axes.space:
            if given.any() and set(first[key].dims) == set(axes.space_dims):
                merged = first[key].variable.where(~given, dataset[key].variable)
                first = first.assign_coords(
                    {key: first[key].variable.copy(data=merged.transpose(*first[key].dims).data)}
                )
    return dataset, first


def _tells_what_is_measured(dataset: xr.Dataset, key: str) -> bool:
    """Return whether a scalar coordinate is a level, a position or a band, and not a time or a file's bookkeeping."""
    axis = dataset[key]
    if axis.dtype.kind not in "iuf" or seconds_in(axis.attrs.get("units")):
        return False
    return is_vertical(axis) or is_horizontal_coordinate(dataset, key) or axis.attrs.get("units", "1") not in ("1", "")


def _same(one: xr.DataArray, other: xr.DataArray) -> bool:
    if set(one.dims) != set(other.dims):
        return False
    values, expected = one.transpose(*other.dims).values, other.values
    if values.dtype.kind not in "iuf" or expected.dtype.kind not in "iuf":
        return bool(np.array_equal(values, expected))
    units = one.attrs.get("units"), other.attrs.get("units")
    factor = factor_between(*units) if all(units) and units[0] != units[1] else None
    return bool(np.allclose(values * (factor or 1), expected, rtol=1e-5, atol=1e-9, equal_nan=True))
