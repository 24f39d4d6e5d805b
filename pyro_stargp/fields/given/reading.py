"""From whatever the user passes as `given` to a list of series."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ...io.axes import find_places, find_replicate_and_time, is_member_label
from ...io.decoding.values import as_floats
from ...io.files.opening import open_dataset
from ...io.layout import Layout, arrange
from ...io.members import EXPERIMENT, Members
from ...io.messages import listing, option
from ...io.reading import expand_paths, read, variable_names, variable_of
from ...io.tables import is_table, read_table
from ...io.timing.gaps import with_absent_times
from ...io.timing.periods import pace_of, with_dated_years
from ...io.timing.times import sort_times
from .series import Series

_One: TypeAlias = xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame | str | os.PathLike
Given: TypeAlias = _One | Sequence[_One]


def read_given(given: Given | None, layout: Layout, wanted: Sequence[str] = ()) -> list[Series]:
    """Return each variable that has times. Of a source that holds any of the `wanted`, only those are taken."""
    if given is None:
        return []
    if layout.clock is None:
        raise ValueError(f"the data have no time to match {option('given')} by; leave it out")
    found = [
        _series(name, dataset, layout, is_picked)
        for name, dataset, is_picked in _variables(given if isinstance(given, list | tuple) else [given], wanted)
    ]
    if not found:
        raise ValueError(f"{option('given')} holds no variable that runs along time; pass a series or a field")
    return found


def split_name(item: str | os.PathLike) -> tuple[str, list[str]]:
    """Return the path and the variables of FILE, FILE:VAR or FILE:VAR,VAR."""
    path, _, names = str(item).rpartition(":")
    if len(path) < 2 or os.path.exists(os.path.expanduser(item)) or any(mark in names for mark in "/\\"):
        return str(item), []  # a drive's letter, or a colon in the name
    return path, names.split(",")


def _variables(items: Sequence[Any], wanted: Sequence[str]) -> Iterator[tuple[str | None, xr.Dataset, bool]]:
    files: dict[tuple[str, bool], list[Path]] = defaultdict(list)  # those of one variable are joined
    for item in items:
        names: list[str] = []
        if isinstance(item, str | os.PathLike):
            item, names = split_name(item)
        if isinstance(item, pd.Series):
            item = xr.DataArray(item.rename_axis(item.index.name or "time"))
        if isinstance(item, xr.DataArray):
            yield None if item.name is None else str(item.name), read(item), False
        elif isinstance(item, xr.Dataset) or is_table(item):
            dataset = item if isinstance(item, xr.Dataset) else read_table(item, var=names)
            yield from (
                (name, read(dataset, var=name), bool(names)) for name in _timed(dataset, () if names else wanted)
            )
        elif isinstance(item, str):
            for path in expand_paths(item):
                for name in names or _timed(open_dataset(path), wanted):
                    files[name, bool(names)].append(path)
        else:
            raise ValueError(
                f"{option('given')} takes a DataArray, a Dataset, a file or a list of these, not a "
                f"{type(item).__name__}; wrap the values in an xarray.DataArray with times"
            )
    for (name, is_picked), paths in files.items():
        yield name, read(paths, var=name), is_picked


def _timed(dataset: xr.Dataset, wanted: Sequence[str]) -> list[str]:
    names = variable_names(dataset)
    return [name for name in names if name in wanted] or [n for n in names if find_replicate_and_time(dataset[n])[1]]


def _series(name: str | None, dataset: xr.Dataset, layout: Layout, is_picked: bool) -> Series:
    assert layout.clock is not None
    data, label = variable_of(dataset), "the given array" if name is None else f"the given {name!r}"
    scenarios = [dim for dim in map(str, data.dims) if dim in (layout.replicate, EXPERIMENT, "scenario")]
    members = scenarios or [str(dim) for dim in data.dims if is_member_label(data, dim)]
    known = layout.axes.time if layout.axes.time in data.dims else None
    replicate, time = find_replicate_and_time(data, replicate=next(iter(members), None), time=known)
    if time is None:
        raise ValueError(
            f"{label} has no time among its dimensions ({listing(data.dims)}); call that one {layout.axes.time!r}"
        )
    axes = replace(find_places(data, {replicate, time}), replicate=replicate, time=time)
    for dim, size in data.sizes.items():
        if (size != 1 and dim not in (replicate, time, *axes.space_dims)) or not size:
            raise ValueError(
                f"{label} has the dimension {dim!r} of length {size:,}, which is not members, time or space; "
                "pick one label, or make each a variable of its own"
            )
    pace, dataset = pace_of(dataset, time, layout.clock), dataset.isel({time: sort_times(data, time)})
    edges = {str(key): axis.attrs.get("bounds", axis.encoding.get("bounds")) for key, axis in data.coords.items()}
    edges = {key: own for key, own in edges.items() if own in dataset.coords and dataset[own].shape[1:] == (2,)}
    dated = with_dated_years(as_floats(variable_of(dataset), ()), time, layout.clock).to_dataset()
    dataset = with_absent_times(dated.assign_coords({own: dataset[own].variable for own in edges.values()}), time)[0]
    data, bounds = dataset[data.name], {key: dataset[own].values for key, own in edges.items()}
    if not axes.space_dims and np.isinf(data.values).any():
        raise ValueError(f"{label} holds infinite values; correct them")
    return Series(name, *arrange(data, axes), Members.of(data, replicate, time, pace), is_picked, bounds)
