"""Between labelled arrays and tensors in the order of a model's distribution."""

from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..distributions import CensoredMap, TransportMap
from ..io.axes import Axes
from ..io.reading import Source
from .given.reading import Given
from .held_out import read_held_out, read_windows
from .model_file import Model
from .timing.contexts import batched, contexts_at, select_given
from .timing.grids import series_grid


def to_tensor(model: Model, source: Source) -> Tensor:
    """Return (members, *event), without the first axis for data that have no dimension of members."""
    layout, held_out = model.layout, read_held_out(source, model)
    table = layout.stack(layout.split(held_out.table), absent=0.0)
    return torch.from_numpy(table if _has_members(held_out.data, held_out.axes) else table[0]).to(model.device)


def from_tensor(model: Model, values: Tensor | np.ndarray) -> Any:
    """Return fields (..., *event) on the model's grid, at the times that follow the start of its window."""
    layout = model.layout
    table = values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
    rank = len(model.field.event_shape)
    if table.dtype.kind != "f" or table.ndim < rank or table.shape[-len(layout.frame_shape) :] != layout.frame_shape:
        event = ", ".join(map(str, model.field.event_shape))
        raise ValueError(f"got {table.dtype} values of shape {table.shape}; pass real fields (..., {event})")
    grid = layout.grid if layout.clock is None else series_grid(layout, table.shape[-rank], can_extend=True)
    labelled = layout.labelled(table.reshape(-1, *table.shape[-rank:]), grid=grid)
    labelled = labelled.transpose(*(dim for dim in layout.dims if dim in labelled.dims))
    return labelled if table.ndim > rank else labelled.isel({layout.replicate: 0}, drop=True)


def distribution_at(model: Model, source: Source, given: Given | None) -> TransportMap | CensoredMap:
    """Return the distribution over the times of some data."""
    held_out, _ = read_windows(source, model)
    contexts = contexts_at(model, held_out.members, select_given(model, given, (held_out.table, held_out.members)))
    if not contexts:
        return model.field if model.layout.clock is None else model.field.extend(held_out.table.shape[1])
    if (context := batched(contexts)) is None:
        raise ValueError("the members lie at different dates, and each has a distribution of its own; pass one of them")
    return model.field.with_given(context)


def _has_members(data: xr.DataArray, axes: Axes) -> bool:
    return data.sizes[axes.replicate] > 1 or axes.replicate in data.coords
