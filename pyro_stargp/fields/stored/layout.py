"""A layout as the settings, the grid and the arrays of a model file."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from ...io.axes import Axes
from ...io.decoding.directions import Circle
from ...io.layout import Layout
from ...io.writing import storable, storable_attributes

_VARIABLE = "stargp_variable"  # an empty stand-in that carries a variable's attributes
_FEW_COORDINATES = 1000  # compressing fewer saves less than its bookkeeping takes


def layout_to_state(layout: Layout) -> tuple[dict[str, Any], xr.Dataset, dict[str, np.ndarray]]:
    """Split a layout. What belongs to variable k of a joint one bears the suffix _k."""
    grid, described = storable(layout.grid), []
    arrays: dict[str, np.ndarray] = {}
    for suffix, own in [("", layout), *((f"_{k}", part) for k, part in enumerate(layout.variables))]:
        variable = {"name": own.name, "dims": own.dims, "dtype": own.dtype, "fill": str(own.fill_value)}
        described.append({"variable": variable, "circle": own.circle and asdict(own.circle)})
        grid[_VARIABLE + suffix] = xr.Variable((), np.int8(0), storable_attributes(own.attrs, grid))
        arrays |= {f"cells{suffix}": own.cells, f"places{suffix}": own.places}
    for axis in grid.variables.values():
        if axis.size > _FEW_COORDINATES and axis.dtype.kind in "iufM":
            axis.encoding |= {"zlib": True, "shuffle": True, "contiguous": False}
    return described[0] | {"axes": asdict(layout.axes), "variables": described[1:]}, grid, arrays


def layout_from_state(settings: dict[str, Any], stored: xr.Dataset, arrays: dict[str, np.ndarray]) -> Layout:
    """Undo `layout_to_state`."""
    axes = Axes(**settings["axes"] | {key: tuple(settings["axes"][key]) for key in ("space_dims", "space")})
    grid = stored.drop_vars([name for name in stored.data_vars if str(name).startswith(_VARIABLE)])
    grid = grid.set_coords(set(grid.data_vars))

    def build(described: dict[str, Any], suffix: str) -> Layout:
        variable = described["variable"]
        return Layout(
            name=variable["name"],
            dims=tuple(variable["dims"]),
            dtype=variable["dtype"],
            attrs=dict(stored[_VARIABLE + suffix].attrs),
            fill_value=float(variable["fill"]),
            grid=grid,
            axes=axes,
            cells=arrays[f"cells{suffix}"],
            places=arrays[f"places{suffix}"],
            circle=Circle(**described["circle"]) if described.get("circle") else None,
        )

    variables = tuple(build(own, f"_{k}") for k, own in enumerate(settings.get("variables", ())))
    return replace(build(settings, ""), variables=variables)
