"""From labelled data to stored members, with the checks that data in memory get, and those that partitions need."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..io.axes import Axes
from ..io.layout import Layout, arrange
from ..io.reading import variable_of
from ..io.values import as_floats, check_values, check_varies, label
from ..margins.limits import Limits
from .members import StoredMembers
from .store import stage
from .workspace import Workers

WITHOUT_CLUSTER = "leave out --scheduler (client= in Python)"


def stage_training_data(workers: Workers, dataset: xr.Dataset, axes: Axes) -> tuple[Layout, StoredMembers]:
    """Store and check the data that `select_training_data` gave."""
    with workers.working(), workers.client.as_current():
        layout = Layout.of(dataset, axes)
    data, axes = arrange(variable_of(dataset), axes)
    members = StoredMembers.of(stage(workers, data.data, layout.cells, has_time=axes.time is not None), workers)
    check_values(members.ends, label(data))
    check_varies(members.ends, label(data))
    return layout, members


def stage_held_out(
    workers: Workers, data: xr.DataArray, axes: Axes, layout: Layout, missing: Sequence[float]
) -> StoredMembers:
    """Store and check the data that `select_held_out` gave."""
    data = as_floats(data, missing)
    with workers.working(), workers.client.as_current():
        cells = layout.cells_in(data, axes)
    members = StoredMembers.of(stage(workers, data.data, cells, has_time=axes.time is not None), workers)
    check_values(members.ends, label(data), remedy="declare it in the file as _FillValue")
    return members


def refuse_gaps(values: np.ndarray, name: str) -> None:
    """Refuse NaN among the values, or among their ends."""
    if np.isnan(values).any():
        raise ValueError(
            f"{name} has gaps, whose values depend on the whole field and cannot be drawn in partitions; "
            f"fill them, mask their places in all members, or {WITHOUT_CLUSTER}"
        )


def refuse_censored(values: np.ndarray, limits: Limits, name: str) -> None:
    """Refuse an atom, and any of the values that lies on a bound or beyond."""
    extremes = float(values.min()), float(values.max())
    limits.check(*extremes)
    if limits.censors(*extremes):
        raise ValueError(
            f"{name} has values on a bound (as dry days are), whose latent values cannot be drawn in partitions; "
            f"{WITHOUT_CLUSTER}, or fit with no bounds (--bounds none none) to take them as ordinary values"
        )
