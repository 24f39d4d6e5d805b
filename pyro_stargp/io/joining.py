"""Several files as one ensemble: a file for each member, for each period, or for each of both."""

from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np
import xarray as xr

from .axes import find_replicate_and_time, is_member_label
from .messages import listing
from .sizes import check_memory
from .times import Clock, sort_times, time_coordinate
from .values import check_units

_MEMBER_ATTRIBUTES = ("variant_label", "driving_model_ensemble_member", "realization", "ensemble_member")


def join_files(datasets: list[xr.Dataset], paths: list[Path]) -> xr.Dataset:
    """Join files of one variable each. Those that continue each other in time form one member's record."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("a file is named twice, which would count its values twice; name each once")
    name = next(iter(datasets[0].data_vars))
    if datasets[0][name].chunks is None:
        check_memory(2 * sum(dataset.nbytes for dataset in datasets), "joining these files", "name fewer of them")
    replicate, time = find_replicate_and_time(datasets[0][name])
    member = replicate or next((str(key) for key in datasets[0].coords if is_member_label(datasets[0], key)), "member")
    groups = defaultdict(list)
    for dataset, path in zip(datasets, paths, strict=True):
        try:
            conformed = _conform(dataset, datasets[0], {member, time})
        except ValueError as error:
            raise ValueError(f"{path} does not match {paths[0]}: {error}") from error
        if time is not None:
            conformed = conformed.isel({time: sort_times(conformed[name], time)})
        groups[_member_key(dataset, member)].append(conformed)

    members = [record for group in groups.values() for record in _join_periods(group, time)]
    if len(members) == 1:
        return members[0]
    if time is not None:
        _check_times(members, time)
    joined = _concat(members, member)
    if member not in joined.indexes or not joined.indexes[member].is_unique:
        joined = joined.assign_coords({member: np.arange(joined.sizes[member])})
    return joined


def _member_key(dataset: xr.Dataset, member: str) -> tuple[str, ...]:
    labels = dataset[member].values.ravel() if member in dataset.coords else ()
    return (*map(str, labels), *(str(dataset.attrs.get(key)) for key in _MEMBER_ATTRIBUTES))


def _conform(dataset: xr.Dataset, first: xr.Dataset, free: set[str | None]) -> xr.Dataset:
    """Return the dataset laid out as the first is, apart from the dimensions `free`."""
    (name,), (expected,) = dataset.data_vars, first.data_vars
    if name != expected or set(dataset[name].dims) != set(first[name].dims):
        found, wanted = (f"{key}({listing(data[key].dims)})" for data, key in ((dataset, name), (first, expected)))
        raise ValueError(f"it holds {found}, not {wanted}; name only files of one variable")
    check_units(dataset[name], first[name].attrs.get("units"))
    for dim in set(first[name].dims) - free:
        if dataset.sizes[dim] != first.sizes[dim]:
            raise ValueError(f"{dim!r} has length {dataset.sizes[dim]}, not {first.sizes[dim]}; regrid it first")
        if not dataset[dim].variable.equals(first[dim].variable):
            dataset = dataset.isel({dim: np.argsort(dataset[dim].values)[np.argsort(np.argsort(first[dim].values))]})
    for key, axis in first[name].coords.items():
        fixed = axis.ndim > 0 and not set(axis.dims) & free
        if fixed and key in dataset.coords and not _same(dataset[key].variable, axis.variable):
            raise ValueError(f"its {key!r} differs; put all files on one grid first")
    return dataset


def _same(one: xr.Variable, other: xr.Variable) -> bool:
    if set(one.dims) != set(other.dims):
        return False
    values, expected = one.transpose(*other.dims).values, other.values
    if values.dtype.kind in "iuf" and expected.dtype.kind in "iuf":
        return bool(np.allclose(values, expected, rtol=1e-6, atol=1e-9, equal_nan=True))
    return bool(np.array_equal(values, expected))


def _join_periods(parts: list[xr.Dataset], time: str | None) -> list[xr.Dataset]:
    """Return one record if the parts follow each other in time, and the parts as members otherwise."""
    if time is None or len(parts) == 1:
        return parts
    try:
        ordered = sorted(parts, key=lambda part: time_coordinate(part, time).values[0])
        times = [time_coordinate(part, time).values for part in ordered]
        if any(earlier[-1] >= later[0] for earlier, later in pairwise(times)):
            return parts
    except TypeError as error:
        raise ValueError("the files use different calendars; bring them to one with convert_calendar") from error
    record = _concat(ordered, time)
    # One December to a file: equal stretches with a jump after each are replicates.
    lengths = [len(run) for run in Clock.of(time_coordinate(record, time)).runs()]
    return parts if len(set(lengths)) == 1 and lengths[0] > 1 and lengths == list(map(len, times)) else [record]


def _check_times(members: list[xr.Dataset], time: str) -> None:
    clocks = [Clock.of(time_coordinate(member, time)) for member in members]
    for clock in clocks:
        if len(clock.ticks) != len(clocks[0].ticks) or not clock.spaces_like(clocks[0]):
            found, wanted = (f"{len(one.ticks):,} times in {one.describe_step()}" for one in (clock, clocks[0]))
            raise ValueError(
                f"one member has {wanted} and another {found}; cut them to one period, "
                "or join the files with xarray.open_mfdataset and pass the array"
            )


def _concat(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    """Concatenate along `dim`; every other coordinate is the first part's."""
    (name,) = parts[0].data_vars
    along = [key for key, axis in parts[0].coords.items() if dim in (key, *axis.dims)]
    along = [key for key in along if all(key in part.coords for part in parts)]
    shared = {key: axis.variable for key, axis in parts[0].coords.items() if dim not in (key, *axis.dims)}
    bare = [part.drop_vars(set(part.coords) - set(along)) for part in parts]
    joined = xr.concat(bare, dim, data_vars=[name], coords="minimal", compat="override", join="override")
    return joined.assign_coords(shared)
