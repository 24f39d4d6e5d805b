"""The mapping between labelled arrays and the tables (members, times, places) that the distributions work on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._warn import warn
from .axes import Axes, find_axes, is_member_label, is_vertical
from .decoding.directions import Circle
from .decoding.missing import VALID
from .decoding.values import check_units, label
from .messages import count, listing
from .places import Cells
from .reading import variable_of
from .timing.times import Clock, sort_times, time_coordinate
from .units import factor_between

DEFAULT_REPLICATE = "member"
# How a variable is stored, as far as it carries over to draws.
_STORAGE = ("_FillValue", "missing_value")


@dataclass(frozen=True, eq=False)
class Layout:
    """One variable, or several, on one grid, without the values.

    A *table* is (members, times, places), or (members, places) without time. Its places are the cells that ever hold
    a value, sorted by position, so that it does not depend on the order of the dimensions or of their labels.
    `arrange`, `gather` and `scatter` keep Dask-backed arrays lazy.

    A *joint* layout has `variables`, each on its own cells, and is otherwise the first one's on the cells of all.
    If they are two or more, a last axis of its table counts them.
    """

    name: str
    dims: tuple[str, ...]  # in the input's order, the members' included
    dtype: str
    attrs: dict[str, Any]
    fill_value: float
    grid: xr.Dataset  # the coordinates that do not run along the members, and the file's attributes
    axes: Axes
    cells: np.ndarray  # (places,): flat indices into the spatial dimensions
    places: np.ndarray  # (places, d): points on the unit sphere, or Cartesian coordinates
    circle: Circle | None = None  # for directions, which a table holds unrolled
    variables: tuple["Layout", ...] = ()

    @classmethod
    def of(cls, dataset: xr.Dataset, axes: Axes) -> "Layout":
        """Describe the variable of `dataset`, whose times are sorted. This reads every value once, to find the mask."""
        data = variable_of(dataset)
        member = axes.replicate or DEFAULT_REPLICATE
        others = [dim for dim in data.dims if dim not in axes.space_dims]
        present = np.flatnonzero(data.variable.max(others, skipna=True).notnull().values)
        if not present.size:
            raise ValueError(f"{label(data)} has no values, only missing ones; check the variable and the selection")
        every_cell = Cells.of(data, axes)
        every_cell.check(present, axes.space)
        cells, places = every_cell.canonical(present)

        grid = dataset.drop_vars([data.name])
        for name in axes.space:
            if member in data[name].dims:
                grid = grid.assign_coords({name: data[name].variable.max(member, keep_attrs=True)})
        own = [key for key, axis in grid.coords.items() if member in axis.dims or is_member_label(grid, key)]
        grid = grid.drop_vars(key for key in own if key not in axes.space_dims).load().copy()
        # Positions stand in for labels that are absent, so that the grid knows every length.
        grid = grid.assign_coords({dim: data[dim].values for dim in data.dims if dim not in (member, *grid.dims)})
        grid.encoding = {}
        dims = tuple(map(str, data.dims if axes.replicate else (member, *data.dims)))
        attrs, fill_value = _unpacked_attributes(data)
        axes = replace(axes, replicate=member)
        return cls(str(data.name), dims, data.dtype.name, attrs, fill_value, grid, axes, cells, places)

    @property
    def replicate(self) -> str:
        return self.axes.replicate or DEFAULT_REPLICATE

    @property
    def parts(self) -> tuple["Layout", ...]:
        """The layout of each variable."""
        return self.variables or (self,)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """The shape of one member at one time in a table."""
        return (len(self.cells), len(self.variables)) if len(self.variables) > 1 else (len(self.cells),)

    @cached_property
    def slots(self) -> list[np.ndarray]:
        """For each variable, where its places lie among all."""
        order = np.argsort(self.cells)
        return [order[np.searchsorted(self.cells, part.cells, sorter=order)] for part in self.parts]

    def split(self, table: Any) -> list[Any]:
        """Return each variable's own table."""
        if len(self.parts) == 1:
            return [table]
        return [table[..., slots, number] for number, slots in enumerate(self.slots)]

    def stack(self, tables: list[np.ndarray], absent: float = np.nan) -> np.ndarray:
        """Return the table of all variables, from each one's own."""
        if len(tables) == 1:
            return tables[0]
        joint = np.full((*tables[0].shape[:-1], *self.frame_shape), absent, np.result_type(*tables))
        for number, (slots, table) in enumerate(zip(self.slots, tables, strict=True)):
            joint[..., slots, number] = table
        return joint

    def labelled(self, table: np.ndarray, members: xr.Variable | None = None, grid: xr.Dataset | None = None) -> Any:
        """Return a table of values as a DataArray (members, time, ...), or as a Dataset of such for a joint layout."""
        tables = self.split(table)
        if self.variables:
            tables = [own.astype(part.dtype, copy=False) for part, own in zip(self.parts, tables, strict=True)]
        arrays = [part.label(part.scatter(own), members, grid) for part, own in zip(self.parts, tables, strict=True)]
        # Under different masks, lazy arrays come out in different chunks.
        return xr.Dataset({array.name: array for array in arrays}).unify_chunks() if self.variables else arrays[0]

    @property
    def draw_attrs(self) -> dict[str, Any]:
        """The attributes for draws. They have no valid range, by which a reader would hide those that leave it."""
        return {key: value for key, value in self.attrs.items() if key not in VALID}

    @property
    def table_dims(self) -> tuple[str, ...]:
        """The dimensions of a table once its places are spread over the grid."""
        return _table_dims(self.axes)

    @property
    def space_shape(self) -> tuple[int, ...]:
        return tuple(self.grid.sizes[dim] for dim in self.axes.space_dims)

    @cached_property
    def clock(self) -> Clock | None:
        """The training window's times."""
        return None if self.axes.time is None else Clock.of(time_coordinate(self.grid, self.axes.time))

    def arrange(self, data: xr.DataArray) -> tuple[xr.DataArray, Axes]:
        """Return other data of this variable with times sorted and dimensions as in a table, and their roles."""
        check_units(data, self.attrs.get("units"))
        data = self._at_own_levels(data)
        time = self.axes.time
        if time is not None and time not in data.dims and time in data.coords and data[time].ndim == 0:
            data = data.expand_dims(time)
        axes = find_axes(data, **self.hints(data))
        if time is None and axes.time is not None:
            if axes.replicate is not None and data.sizes[axes.time] > 1:
                raise ValueError(f"the model has no time but the data have {axes.time!r}; select one time")
            axes = replace(axes, time=None, replicate=axes.replicate or axes.time)
        if time is not None and axes.time is None:
            raise ValueError(f"found no time among {listing(data.dims)}; keep that dimension, and call it {time!r}")
        if axes.time is not None:
            data = data.isel({axes.time: sort_times(data, axes.time)})
        return arrange(data, axes)

    def hints(self, data: xr.DataArray) -> dict[str, Any]:
        """Return the options of `find_axes` that give the dimensions of other data the roles they had in training."""
        roles = {"replicate": self.axes.replicate, "time": self.axes.time}
        hints: dict[str, Any] = {role: name for role, name in roles.items() if name in data.dims}
        if self.axes.space and all(name in data.coords or name in data.dims for name in self.axes.space):
            names = self.axes.space
            hints |= {"lon": names[0], "lat": names[1]} if self.axes.spherical else {"space": names}
        return hints

    def locate(self, data: xr.DataArray, axes: Axes) -> np.ndarray:
        """Return where the model's places lie among the flattened cells of other data; refuse another grid."""
        own, theirs = Cells.of(self.grid, self.axes), Cells.of(data, axes)
        remedy = "regrid the data to the model's grid, or fit a model on theirs"
        if own.spherical != theirs.spherical or own.positions.shape != theirs.positions.shape:
            found, wanted = _describe_grid(data, axes), _describe_grid(self.grid, self.axes)
            raise ValueError(f"the data are on another grid: {found}, where the model has {wanted}; {remedy}")
        found_cells = own.locate(self.cells, theirs)
        if (found_cells < 0).any():
            position = own.positions[self.cells[np.argmax(found_cells < 0)]]
            where = listing(f"{name}={value:g}" for name, value in zip(self.axes.space, position, strict=True))
            raise ValueError(f"the data are on another grid: they have no cell at {where}; {remedy}")
        return found_cells

    def table(self, data: xr.DataArray, axes: Axes) -> np.ndarray:
        """Return the table of data that `arrange` gave, in memory."""
        data = data.compute()
        table = gather(data, axes, self.cells_in(data, axes))
        return table if self.circle is None else self.circle.unroll(table)

    def cells_in(self, data: xr.DataArray, axes: Axes) -> np.ndarray:
        """Return what `locate` does, and warn of values under the model's mask."""
        cells = self.locate(data, axes)
        outside = np.flatnonzero(data.variable.max(data.dims[: data.ndim - len(axes.space_dims)]).notnull().values)
        if unused := np.setdiff1d(outside, cells).size:
            warn(f"left out {count(unused, 'cell')} with values where training had none")
        return cells

    def scatter(self, table: Any) -> Any:
        """Return a table of the variable's values on the grid, with directions back in their usual range."""
        return self.spread(table if self.circle is None else self.circle.wrap(table))

    def spread(self, table: Any) -> Any:
        """Spread the last axis of any table over the spatial dimensions, with NaN under the mask."""
        source = np.full(int(np.prod(self.space_shape)), -1)
        source[self.cells] = np.arange(len(self.cells))
        if not isinstance(table, np.ndarray):
            values = np.where(source < 0, table.dtype.type(np.nan), np.take(table, source.clip(min=0), axis=-1))
        elif len(self.cells) == len(source):
            values = np.take(table, source, axis=-1, mode="wrap")
        else:  # −1 picks the column that is added
            padded = np.concatenate([table, np.full((*table.shape[:-1], 1), np.nan, table.dtype)], axis=-1)
            values = np.take(padded, source % padded.shape[-1], axis=-1, mode="wrap")
        return values.reshape(*table.shape[:-1], *self.space_shape)

    def label(self, values: Any, members: xr.Variable | None = None, grid: xr.Dataset | None = None) -> xr.DataArray:
        """Return scattered values as a DataArray (members, time, ...); dimensions of length 1 become scalars."""
        grid = self.grid if grid is None else grid
        grid = grid.squeeze([dim for dim in self.dims if dim not in self.table_dims])
        coords = {key: axis.variable for key, axis in grid.coords.items() if set(axis.dims) <= set(self.table_dims)}
        labels = np.arange(len(values)) if members is None else members.values
        coords[self.replicate] = xr.Variable(self.replicate, labels)
        return xr.DataArray(values, coords, self.table_dims, name=self.name, attrs=self.attrs)

    def _at_own_levels(self, data: xr.DataArray) -> xr.DataArray:
        """Pick the model's level from data that hold several; refuse data at another."""
        for name, level in self.grid.coords.items():
            if level.size != 1 or name in (*self.table_dims, *self.axes.space) or name not in data.coords:
                continue
            if (
                level.dtype.kind in "iuf"
                and data[name].dtype.kind in "iuf"
                and data[name].ndim <= 1
                and is_vertical(level)
            ):
                units = data[name].attrs.get("units"), level.attrs.get("units")
                factor = factor_between(*units) if all(units) and units[0] != units[1] else None
                matches = np.flatnonzero(np.isclose(data[name].values * (factor or 1), level.item(), rtol=1e-5, atol=0))
                if not matches.size:
                    raise ValueError(
                        f"the data are at {name} {listing(data[name].values.ravel())} and the model at "
                        f"{level.item():g}; pass that level, or fit a model of theirs"
                    )
                data = data.isel(dict.fromkeys(data[name].dims, matches[:1]))
        return data


def arrange(data: xr.DataArray, axes: Axes) -> tuple[xr.DataArray, Axes]:
    """Return the data as (members, time, ...) without other dimensions of length 1. A lone record is one member."""
    data = data.squeeze([dim for dim in data.dims if dim not in (axes.replicate, axes.time, *axes.space_dims)])
    if axes.replicate is None:
        axes = replace(axes, replicate=DEFAULT_REPLICATE)
        data = data.drop_vars(DEFAULT_REPLICATE, errors="ignore").expand_dims(DEFAULT_REPLICATE)
    return data.transpose(*_table_dims(axes)), axes


def gather(data: xr.DataArray, axes: Axes, cells: np.ndarray) -> Any:
    """Return the table of the `cells` of data that `arrange` gave: a new C-ordered array, or a lazy one."""
    values, leading = data.data, data.shape[: data.ndim - len(axes.space_dims)]
    if not isinstance(values, np.ndarray):
        return values.reshape(*leading, -1)[..., cells]
    table = np.empty((*leading, len(cells)), values.dtype)
    for member, row in zip(values, table, strict=True):  # flattening a transposed whole would copy it
        np.take(np.reshape(member, (*leading[1:], -1)), cells, axis=-1, out=row)
    return table


def _table_dims(axes: Axes) -> tuple[str, ...]:
    return tuple(dim for dim in (axes.replicate, axes.time, *axes.space_dims) if dim is not None)


def _describe_grid(data: xr.DataArray | xr.Dataset, axes: Axes) -> str:
    sizes = " × ".join(f"{dim} {data.sizes[dim]}" for dim in axes.space_dims) or "one place"
    return f"{sizes} (at {listing(axes.space)})" if axes.space else sizes


def _unpacked_attributes(data: xr.DataArray) -> tuple[dict[str, Any], float]:
    """Return the attributes and the fill value for draws, which are never packed: they may leave the packed range."""
    attrs = {key: value for key, value in data.attrs.items() if key not in (*_STORAGE, "actual_range", "coordinates")}
    stored = (data.encoding.get(key) for key in _STORAGE)
    fill = next((float(np.ravel(value)[0]) for value in stored if value is not None), np.nan)
    # Only a huge one is safe from being drawn, and from being mistaken for a value.
    return attrs, fill if abs(fill) >= 1e15 else np.nan
