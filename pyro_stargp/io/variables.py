"""Several variables as one field: finding each in the user's files, and putting them on one grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .axes import Axes
from .files.opening import open_dataset
from .layout import Layout
from .members import Members
from .messages import count, listing
from .places import Cells
from .reading import expand_paths, variable_names, variable_of
from .timing.periods import same_times
from .timing.times import Clock, format_time


def sources_by_variable(source: Any, names: Sequence[str], *, may_lack: bool = False) -> dict[str, Any]:
    """Return what to read each variable from: the Dataset, or those of the files that hold it."""
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=names[0] if len(names) == 1 or source.name is None else source.name)
    if isinstance(source, xr.Dataset):
        offered = variable_names(source)
        found: dict[str, Any] = {name: source for name in names if name in source.data_vars}
    else:
        held = {path: open_dataset(path) for path in expand_paths(source)}
        offered = [name for dataset in held.values() for name in variable_names(dataset)]
        found = {name: [path for path, dataset in held.items() if name in dataset.data_vars] for name in names}
        found = {name: paths for name, paths in found.items() if paths}
        if found and (unused := [path for path in held if not any(path in paths for paths in found.values())]):
            raise ValueError(f"{unused[0]} holds none of {listing(names)}; leave that file out")
    if (lacking := [name for name in names if name not in found]) and not (may_lack and found):
        raise ValueError(
            f"the data lack {listing(map(repr, lacking))} and hold {listing(dict.fromkeys(offered), 20) or 'nothing'}; "
            f"pass a Dataset, or files, with all of {listing(names)}"
        )
    return found


def align_members(name: str, members: Members, first_name: str, first: Members) -> np.ndarray:
    """Return the order in which a variable's members are the first variable's; refuse other members or times."""
    own, other = members.clock, first.clock
    if not (own is other is None or (own and other and same_times(own.values, other.values))):
        raise ValueError(
            f"{name!r} has {_describe_times(members.clock)} and {first_name!r} {_describe_times(first.clock)}; "
            "give all variables the same times, with NaN where one has no value"
        )
    order = first.among(members) if members.count == first.count else None
    if order is None:
        raise ValueError(
            f"{name!r} has {count(members.count, 'member')} ({listing(members.names(), 4)}) and {first_name!r} "
            f"{first.count:,} ({listing(first.names(), 4)}); pass the same members of all variables"
        )
    return order


def conform_variables(selected: list[tuple[xr.Dataset, Axes]]) -> list[xr.Dataset]:
    """Return each variable with the dimensions, members and places of the first, and only the coordinates of all."""
    axes = selected[0][1]
    roles = {axes.replicate, axes.time, *axes.space_dims}
    datasets = [
        dataset.squeeze([dim for dim, size in variable_of(dataset).sizes.items() if size == 1 and dim not in roles])
        for dataset, _ in selected
    ]
    first = variable_of(datasets[0])
    members, cells = Members.of(first, axes.replicate, axes.time), Cells.of(first, axes)
    for number, (dataset, (_, own)) in enumerate(zip(datasets[1:], selected[1:], strict=True), start=1):
        data = variable_of(dataset)
        order = align_members(str(data.name), Members.of(data, own.replicate, own.time), str(first.name), members)
        is_alike = dict(data.sizes) == dict(first.sizes) and own.space == axes.space
        every = np.flatnonzero(np.isfinite(cells.positions).all(axis=1))
        if not is_alike or (cells.locate(every, Cells.of(data, axes)) != every).any():
            raise ValueError(
                f"{data.name!r} ({listing(data.dims)}) is not on the grid of {first.name!r} ({listing(first.dims)}); "
                "put all variables on one grid or one list of stations, with NaN where one has no value"
            )
        if (order != np.arange(len(order))).any():
            dataset = dataset.isel({axes.replicate: order})
        datasets[number] = dataset.assign({data.name: dataset[data.name].variable.transpose(*first.dims)})
    # A height of 2 m is true of the temperature, and not of the wind beside it.
    private = [
        name
        for name, axis in datasets[0].coords.items()
        if not axis.ndim
        and name not in axes.space
        and not all(name in other.coords and other[name].variable.equals(axis.variable) for other in datasets)
    ]
    return [datasets[0].drop_vars(private), *datasets[1:]]


def join_layouts(layouts: Sequence[Layout]) -> Layout:
    """Return the joint layout of variables on one grid."""
    first = layouts[0]
    grid = first.grid.copy()
    grid.attrs = {
        key: value
        for key, value in grid.attrs.items()
        if all(str(layout.grid.attrs.get(key)) == str(value) for layout in layouts)
    }
    cells, places = Cells.of(grid, first.axes).canonical(np.unique(np.concatenate([own.cells for own in layouts])))
    joint = replace(first, grid=grid, cells=cells, places=places, circle=None)
    return replace(joint, variables=tuple(replace(layout, grid=grid) for layout in layouts))


def _describe_times(clock: Clock | None) -> str:
    if clock is None:
        return "no time"
    return f"{count(len(clock.values), 'time')} from {format_time(clock.values[0])} to {format_time(clock.values[-1])}"
