"""What the members are: start dates and members as one dimension, and the date at which each begins."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from .axes import is_lead, is_member_label, is_reference_time, start_dimensions
from .messages import with_note
from .timing.calendars import DAY, add_seconds, date_parts, holds_dates, year_fraction
from .timing.times import Clock, time_coordinate
from .units import seconds_in

BLOCK_START = "block_start"
MEMBER_START = "member_start"
EXPERIMENT = "experiment"
SOURCE = "source_member"  # the label that a block, or a lone member, had in the user's data


@dataclass(frozen=True, eq=False)
class Members:
    """Who the members of some data are, and at which times each really lies.

    Attributes:
        count: How many there are.
        clock: The times of the time axis, which are the first member's where they differ.
        dim: Their dimension, if the data have one.
        labels: The coordinates along it, and for a lone member the scalar ones.
        starts: Each one's first time, where the data say that these differ.
    """

    count: int
    clock: Clock | None
    dim: str | None = None
    labels: dict[str, np.ndarray] | None = None
    starts: np.ndarray | None = None

    @classmethod
    def of(cls, data: xr.DataArray, replicate: str | None, time: str | None, like: Clock | None = None) -> "Members":
        """Read them off data whose times are sorted. A single time takes the step of the clock that it is `like`."""
        count = data.sizes.get(replicate, 1)
        labels = {
            str(name): np.broadcast_to(axis.values.ravel(), count)
            for name, axis in data.coords.items()
            if axis.dims == (replicate,) or (count == 1 and not axis.ndim)
        }
        if time is None:
            return cls(count, None, replicate, labels)
        clock = Clock.of(time_coordinate(data, time))
        clock = clock if like is None else clock.paced_like(like)
        starts = labels.get(BLOCK_START, labels.get(MEMBER_START))
        if starts is None or holds_dates(starts) != holds_dates(clock.values):
            return cls(count, clock, replicate, labels)
        # Blocks of whole years leave out 29 February, whether or not the first one shows it.
        is_years = (clock.cycle_within(len(clock.ticks)) or 0) * clock.step > 2 * DAY and clock.step <= DAY
        if BLOCK_START in labels and is_years and clock.year_length % DAY:
            clock = replace(clock, skips_leap_days=True)
        return cls(count, clock, replicate, labels, starts)

    @property
    def clocks(self) -> list[Clock]:
        """Each member's own times, or the one clock that all share."""
        clock = self.clock
        assert clock is not None
        if self.starts is None:
            return [clock]
        if not holds_dates(self.starts) or len(clock.ticks) == 1:
            return [replace(clock, values=start + (clock.values - clock.values[0])) for start in self.starts]
        firsts = (np.repeat(self.starts[k : k + 1], len(clock.ticks)) for k in range(self.count))
        return [replace(clock, values=clock.advance(first, clock.ticks)) for first in firsts]

    def take(self, kept: Sequence[int]) -> "Members":
        """Return some of them."""
        labels = {name: values[list(kept)] for name, values in (self.labels or {}).items()}
        starts = None if self.starts is None else self.starts[list(kept)]
        return replace(self, count=len(kept), labels=labels, starts=starts)

    def names(self) -> list[str]:
        """Return what to call each one."""
        telling = {name: values for name, values in (self.labels or {}).items() if len(set(values.tolist())) > 1}
        texts = {name: values for name, values in telling.items() if values.dtype.kind in "USO"}
        columns = [texts[self.dim]] if self.dim in texts else list(texts.values())
        return [" ".join(map(str, row)) for row in zip(*columns or [np.arange(self.count)], strict=True)]

    def among(self, others: "Members") -> np.ndarray | None:
        """Return where each of these stands among the others, by the labels that both bear; None if that is unclear.

        Mere numbers count only where the other labels leave a choice, and with no labels in common the order does.
        """
        own, theirs = dict(self.labels or {}), others.labels or {}
        if SOURCE in own and SOURCE not in theirs and others.dim and (others.dim == self.dim or others.dim not in own):
            own[others.dim] = own[SOURCE]
        shared = [name for name in own if name in theirs]
        telling = [name for name in shared if name != others.dim or theirs[name].dtype.kind not in "iu"]
        for names in filter(None, (telling, shared)):
            wanted, offered = (
                list(zip(*(side[name].astype(str) for name in names), strict=True)) for side in (own, theirs)
            )
            positions = {key: position for position, key in enumerate(offered)}
            if not set(wanted) <= set(positions):
                return None
            if len(positions) == len(offered):
                return np.array([positions[key] for key in wanted])
        return np.arange(self.count) if self.count == others.count else None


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
