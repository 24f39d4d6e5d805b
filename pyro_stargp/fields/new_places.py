"""Draws at places that were never seen: reading the places, and the step that carries draws there."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from .._warn import warn
from ..downscaling.places.network import Network, NewPlaces
from ..io.axes import Axes, find_places, find_replicate_and_time, is_horizontal_coordinate
from ..io.files.opening import open_dataset
from ..io.layout import Layout
from ..io.messages import count, listing, option
from ..io.places import Cells
from ..io.reading import expand_paths
from ..io.tables import is_table
from ..io.tables.form import STATION
from ..io.tables.sheet import from_frame
from ..io.tables.stations import Stations
from ..io.tables.text import read_sheet
from ..io.units import factor_between
from ..margins.context import Context
from .draws import Draws
from .model_file import Model
from .timing.contexts import each_member

Places: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame | Mapping[str, Any] | str | os.PathLike

_ALTITUDES = ("alt", "altitude", "elevation", "elev", "orog", "orography", "surface_altitude", "topography", "height")


@dataclass(frozen=True, eq=False)
class Moving:
    """Turns draws at the model's places into draws at new ones, in the contexts that the members take in turn."""

    places: NewPlaces
    contexts: Sequence[Context]

    def __call__(
        self, pieces: Iterator[np.ndarray], runs: list[int], seeds: list[tuple[int, ...]]
    ) -> Iterator[np.ndarray]:
        return self.places.extend(pieces, [self.contexts[run % len(self.contexts)] for run in runs], seeds)


def at_places(draws: Draws, model: Model, at: Places) -> Draws:
    """Return the plan of the same draws at other places."""
    staged, layout = model.staged, model.layout
    _check_model(model)
    assert staged is not None
    places, axes = _read_places(at, layout)
    cells = Cells.of(places, axes)
    known, altitude = _altitude(layout.grid, layout.axes), _altitude(places, axes)
    known = None if known is None else known[layout.cells]
    present = np.isfinite(cells.positions).all(axis=1) & (True if altitude is None else np.isfinite(altitude))
    if not present.any() or (len(axes.space_dims) < 2 and not present.all()):
        raise ValueError(f"{count(int((~present).sum()), 'new place')} lack a position or an altitude; fill them in")
    cells.check(np.flatnonzero(present), axes.space)
    index, points = cells.canonical(np.flatnonzero(present))
    unit = Cells.of(layout.grid, layout.axes).unit
    points = points * ((factor_between(cells.unit, unit) or 1.0) if cells.unit and unit else 1.0)
    is_whole = known is not None and bool(np.isfinite(known).all())
    if is_whole != (altitude is not None):
        lacking = "the new places" if is_whole else "some or all of the model's places"
        warn(f"{lacking} have no altitude, so it is not used; give both a coordinate alt, in metres")
    known, altitude = (known, altitude[index]) if is_whole and altitude is not None else (None, None)

    inputs = Context() if model.inputs is None else model.inputs.training()
    trained = each_member(inputs, [staged.model.context.calendar])  # type: ignore[list-item]
    members = [(table, trained[k % len(trained)]) for k, table in enumerate(model.data)]
    new = Network.fit(staged.model, layout.places, known, members).at(points, altitude)
    grid = _with_places(draws.grid, layout, places)
    moved = _moved(layout, grid, axes, index, points)
    return replace(draws, layout=moved, grid=grid, steps=(*draws.steps, Moving(new, draws.contexts or trained)))


def _check_model(model: Model) -> None:
    if model.staged is None:
        raise ValueError(
            f"{option('at')} needs data in even time steps, and regressions shared across time; fit the default "
            f"method with {option('share')}"
        )
    if not model.layout.axes.space or any(part.circle is not None for part in model.layout.parts):
        raise ValueError(f"{option('at')} needs places with positions, and no variable that is a direction")
    if any(own.baselines is not None for own in model.staged.model.variables):
        raise ValueError(
            f"this model describes departures from given means, which new places lack; for {option('at')}, fit a model "
            "without them, and condition it on these draws"
        )


def _read_places(at: Places, layout: Layout) -> tuple[xr.Dataset, Axes]:
    """The coordinates of the places, and their roles."""
    if isinstance(at, Mapping) and not isinstance(at, xr.Dataset):
        at = pd.DataFrame({name: np.atleast_1d(values) for name, values in at.items()})
    if isinstance(at, pd.DataFrame) or is_table(at):
        at = _stations(at)
    elif isinstance(at, str | os.PathLike):
        at = open_dataset(expand_paths(at)[0])
    elif isinstance(at, xr.DataArray):
        at = at.to_dataset(name="values" if at.name is None or at.name in at.coords else at.name)
    if not isinstance(at, xr.Dataset):
        raise ValueError(f"{option('at')} takes a Dataset, a DataArray, a table or a file, not a {type(at).__name__}")
    named = (str(name) for name in at.data_vars)
    at = at.set_coords([name for name in named if is_horizontal_coordinate(at, name) or _is_altitude(at[name])])
    every = xr.DataArray(np.broadcast_to(0.0, tuple(at.sizes.values())), at.coords, tuple(at.sizes))
    axes = find_places(every, set(find_replicate_and_time(every)))
    if (len(axes.space), axes.spherical) != (len(layout.axes.space), layout.axes.spherical):
        raise ValueError(
            f"the model lies at {listing(layout.axes.space)} and the new places at {listing(axes.space) or 'nothing'}; "
            "give them the same kind of coordinates"
        )
    kept = {
        name: axis.variable
        for name, axis in at.coords.items()
        if set(axis.dims) <= set(axes.space_dims) and (axis.ndim or name in axes.space or _is_altitude(axis))
    }
    places = xr.Dataset(coords=kept).load()
    return places.assign_coords({dim: places[dim].values for dim in axes.space_dims if dim not in kept}), axes


def _stations(table: Any) -> xr.Dataset:
    if isinstance(table, pd.DataFrame) and all(dtype.kind in "iuf" for dtype in table.dtypes) and STATION not in table:
        table = table.assign(**{STATION: table.index.astype(str)}).reset_index(drop=True)
    sheet = from_frame(table) if isinstance(table, pd.DataFrame) else read_sheet(expand_paths(table)[0])
    return xr.Dataset(coords=Stations.of_sheet(sheet, {}, None, ()).coordinates(()))


def _is_altitude(axis: xr.DataArray) -> bool:
    name = str(axis.name).lower()
    # A single height is that of the instrument above the ground.
    is_named = name in _ALTITUDES and (name != "height" or axis.ndim > 0)
    return axis.dtype.kind in "iuf" and (is_named or axis.attrs.get("standard_name") in _ALTITUDES[:-1])


def _altitude(grid: xr.Dataset, axes: Axes) -> np.ndarray | None:
    """That of every cell, in metres."""
    for axis in grid.coords.values():
        if _is_altitude(axis) and set(axis.dims) == set(axes.space_dims):
            factor = factor_between(axis.attrs.get("units", "m"), "m") or 1.0
            return factor * axis.transpose(*axes.space_dims).values.ravel().astype(np.float64)
    return None


def _with_places(grid: xr.Dataset, layout: Layout, places: xr.Dataset) -> xr.Dataset:
    old = [name for name, axis in grid.variables.items() if set(axis.dims) & set(layout.axes.space_dims)]
    old += [name for part in layout.parts for name in str(part.attrs.get("grid_mapping", "")).split()]
    grid = grid.drop_vars([*old, *layout.axes.space], errors="ignore").assign_coords(places.coords)
    stale = ("stargp_table", "featureType") if STATION not in places.dims else ()
    grid.attrs = {key: value for key, value in grid.attrs.items() if key not in stale}
    return grid


def _moved(layout: Layout, grid: xr.Dataset, axes: Axes, cells: np.ndarray, points: np.ndarray) -> Layout:
    return replace(
        layout,
        dims=(*(dim for dim in layout.dims if dim not in layout.axes.space_dims), *axes.space_dims),
        attrs={key: value for key, value in layout.attrs.items() if key not in ("grid_mapping", "cell_measures")},
        grid=grid,
        axes=replace(axes, replicate=layout.axes.replicate, time=layout.axes.time),
        cells=cells,
        places=points,
        variables=tuple(_moved(part, grid, axes, cells, points) for part in layout.variables),
    )
