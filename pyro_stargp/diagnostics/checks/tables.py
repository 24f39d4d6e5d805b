"""Labelled data and draws, as tables (members, times, places) at the same few places."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ...io.axes import Axes, find_axes
from ...io.layout import arrange
from ...io.messages import listing
from ...io.timing.times import sort_times, time_coordinate

Labelled = xr.DataArray | xr.Dataset


def variables_of(data: Labelled) -> dict[str, xr.DataArray]:
    """Return the fields by name. Bounds, masks and other variables with fewer dimensions are none."""
    if isinstance(data, xr.DataArray):
        return {str(data.name or "value"): data.rename(data.name or "value")}
    if not isinstance(data, xr.Dataset) or not data.data_vars:
        raise ValueError(f"got a {type(data).__name__} with no labelled values; pass a DataArray or a Dataset")
    dims = set(max(data.data_vars.values(), key=lambda values: values.size).dims)
    return {str(name): values for name, values in data.data_vars.items() if set(values.dims) == dims}


def arranged(data: Labelled, roles: dict[str, Any]) -> tuple[dict[str, xr.DataArray], Axes]:
    """Return each field as (members, time, ...) with its times in order, and the roles of the dimensions."""
    found = {}
    for name, values in variables_of(data).items():
        hints = roles if roles.get("replicate") in values.dims else roles | {"replicate": None}
        found[name], axes = arrange(values, find_axes(values, **hints))
        if axes.time is not None:
            found[name] = found[name].isel({axes.time: sort_times(found[name], axes.time)})
    return found, axes


def times_of(data: xr.DataArray, axes: Axes) -> xr.DataArray:
    """The time coordinate; a field without time has one step."""
    return xr.DataArray([0]) if axes.time is None else time_coordinate(data, axes.time)


def flatten(data: xr.DataArray, axes: Axes) -> np.ndarray:
    """(members, times, cells) of an arranged field."""
    values = data.values if data.dtype.kind == "f" else data.values.astype(np.float64)
    return values.reshape(len(data), 1 if axes.time is None else data.shape[1], -1)


@dataclass(frozen=True, eq=False)
class Tables:
    """By variable: values at the chosen cells, and each member's least and greatest at all cells, (members, 2)."""

    values: dict[str, np.ndarray]
    ends: dict[str, np.ndarray]

    @classmethod
    def of(cls, batches: Iterable[dict[str, np.ndarray]], cells: np.ndarray) -> "Tables":
        """Keep that much of each batch of flattened members, so that only one batch is ever held whole."""
        values: dict[str, list[np.ndarray]] = {}
        ends: dict[str, list[np.ndarray]] = {}
        for batch in batches:
            for name, table in batch.items():
                values.setdefault(name, []).append(table.take(cells, axis=-1))
                both = [extreme.reduce(table, axis=(1, 2)) for extreme in (np.fmin, np.fmax)]
                ends.setdefault(name, []).append(np.column_stack(both).astype(np.float64))
            batch = table = None  # type: ignore[assignment]  # freed before the next is drawn
        return cls(*({name: np.concatenate(parts) for name, parts in kept.items()} for kept in (values, ends)))

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))


def flatten_like(
    other: Labelled, data: dict[str, xr.DataArray], axes: Axes, roles: dict[str, Any], *, any_length: bool = False
) -> dict[str, np.ndarray]:
    """Flatten draws or held-out data, which must have the variables and the grid of `data`."""
    fields, own_axes = arranged(other, roles)
    if len(fields) == len(data) == 1:
        fields = dict(zip(data, fields.values(), strict=True))
    if absent := [name for name in data if name not in fields]:
        raise ValueError(f"the draws lack {listing(absent)}; pass the same variables as in the data")
    first, own = next(iter(data.values())), next(iter(fields.values()))
    if set(own_axes.space_dims) != set(axes.space_dims) or not all(
        np.array_equal(own[dim], first[dim]) for dim in axes.space_dims
    ):
        raise ValueError("the data and the draws are on different grids; pass the data through Emulator.align")
    times, wanted = times_of(own, own_axes), times_of(first, axes)
    if not any_length and len(times) != len(wanted):
        raise ValueError(f"the draws have {len(times):,} times and the data {len(wanted):,}; draw the data's times")
    return {name: flatten(fields[name].transpose(..., *axes.space_dims), own_axes) for name in data}
