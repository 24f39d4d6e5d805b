"""What the members are: start dates and members as one dimension, and the date at which each begins."""

import numpy as np
import xarray as xr

from .axes import is_lead, is_member_label, is_reference_time, start_dimensions
from .calendars import DAY, add_seconds, date_parts, holds_dates, year_fraction
from .decoding.units import seconds_in
from .messages import with_note
from .times import Clock, time_coordinate

BLOCK_START = "block_start"
MEMBER_START = "member_start"
EXPERIMENT = "experiment"


def merge_starts(dataset: xr.Dataset, *, replicate: str | None = None, time: str | None = None) -> xr.Dataset:
    """Return hindcasts (starts × members × leads) with one member for each start and member, and with their dates."""
    data = next(iter(dataset.data_vars.values()))
    starts = [dim for dim in start_dimensions(data) if dim != time]
    others = [str(dim) for dim in data.dims if dim not in (time, *starts)]
    members = [dim for dim in others if dim == replicate or is_member_label(data, dim)]
    leads = [time] if time in data.dims else [dim for dim in others if is_lead(data, dim, or_time=True)]
    if len(starts) == len(members) == 1 and leads and data.sizes[starts[0]] > 1 and data.sizes[members[0]] > 1:
        dataset = _stack(dataset, starts[0], members[0], replicate if replicate in starts else members[0])
    return _with_valid_times(dataset, str(leads[0])) if len(leads) == 1 else dataset


def start_phases(data: xr.DataArray, replicate: str | None, time: str | None, like: Clock | None = None) -> np.ndarray:
    """Return (members, 2): the fractions of the year and of the day at which each starts; empty without dates."""
    if time is None:
        return np.zeros((0, 2))
    times = time_coordinate(data, time)
    name = next((name for name in (BLOCK_START, MEMBER_START) if name in data.coords), None)
    starts = times.values[:1] if name is None else data[name].values.ravel()
    if not holds_dates(starts):
        return np.zeros((0, 2))
    parts = date_parts(starts)
    monthly = (like or Clock.of(times[:3])).monthly
    phases = np.stack([(parts.month - 0.5) / 12 if monthly else year_fraction(starts), parts.second / DAY], axis=1)
    return np.broadcast_to(phases, (data.sizes.get(replicate, 1), 2))


def _stack(dataset: xr.Dataset, start: str, member: str, merged: str) -> xr.Dataset:
    sizes = dataset.sizes[start], dataset.sizes[member]
    picks = {
        dim: xr.Variable("_", index.ravel()) for dim, index in zip((start, member), np.indices(sizes), strict=True)
    }
    stacked = dataset.assign_coords({dim: dataset[dim] for dim in picks}).isel(picks)
    stacked = stacked.rename({merged: f"source_{merged}"}).rename_dims({"_": merged})
    if merged != start and holds_dates(stacked[start].values):
        stacked[start].attrs = stacked[start].attrs | {"standard_name": "forecast_reference_time"}
        if start == "time":  # the name would be taken for the time of the values
            stacked = stacked.rename(time="forecast_reference_time")
    stacked = stacked.assign_coords({merged: (merged, np.arange(np.prod(sizes)), {"standard_name": "realization"})})
    return with_note(stacked, f"{sizes[0]:,} of {start!r} × {sizes[1]:,} of {member!r} as members")


def _with_valid_times(dataset: xr.Dataset, lead: str) -> xr.Dataset:
    """Date the leads by the first member's reference time, and say when each member starts."""
    data = next(iter(dataset.data_vars.values()))
    leads = data[lead]
    starts = [*start_dimensions(data), "time"]  # beside leads, that is the start
    found = [axis for name, axis in data.coords.items() if is_reference_time(data, name) or name in starts]
    found = [axis for axis in found if axis.ndim <= 1 and lead not in axis.dims and holds_dates(axis.values)]
    if not found or holds_dates(time_coordinate(data, lead).values) or not is_lead(data, lead):
        return dataset
    reference, seconds = found[0], None
    if leads.dtype.kind == "m":
        seconds = leads.values / np.timedelta64(1, "s")
    elif leads.dtype.kind in "iuf" and (unit := seconds_in(leads.attrs.get("units"))) and unit < 28 * DAY:
        seconds = leads.values * unit
    dates, coords = reference.values.ravel(), {}
    if seconds is not None and np.isfinite(seconds).all():
        dataset = dataset.drop_vars([key for key, axis in data.coords.items() if _dates_of_both(axis, lead)])
        coords["valid_time"] = xr.Variable(lead, add_seconds(dates[:1], seconds), {"standard_name": "time"})
        dates = add_seconds(dates, seconds.min())
    if reference.ndim:
        coords[MEMBER_START] = xr.Variable(reference.dims, dates)
    return dataset.assign_coords(coords)


def _dates_of_both(axis: xr.DataArray, lead: str) -> bool:
    return axis.ndim > 1 and lead in axis.dims and holds_dates(axis.values)
