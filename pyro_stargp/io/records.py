"""Cutting a long record into blocks that serve as replicates."""

import numpy as np
import xarray as xr

from .._warn import warn
from .axes import find_replicate_and_time
from .decoding.dates import decode_dates
from .members import BLOCK_START, MEMBER_START
from .messages import count, listing, option
from .sizes import check_count
from .timing.calendars import DAY, holds_dates, is_leap_day
from .timing.gaps import with_absent_times
from .timing.times import Clock, format_time, sort_times, time_coordinate

_VALUES = "stargp_values"


def split_record(
    data: xr.DataArray, length: int, *, replicate: str | None = None, time: str | None = None
) -> xr.DataArray:
    """Cut a long record into members of `length` consecutive times, never across a jump in time.

    Each unbroken stretch is cut from its start; a warning says what is left over. All members take the first
    block's times, and the coordinate `block_start` holds the true first time of each. Where the record has
    members already, each is cut alike, earlier blocks first, and `source_member` says where a block came from.

    Absent times become gaps. Blocks of whole years leave out 29 February, so that all start on the same date.

    Args:
        data: The record, with a time dimension. A Dask-backed array stays lazy.
        length: Times in a block.
        replicate: The dimension of the members it has already, if that is not found by itself.
        time: The time dimension, likewise.

    Example:
        >>> record = xr.DataArray(np.zeros((60, 3)), coords={"time": np.arange(60), "x": [0.0, 1.0, 2.0]})
        >>> dict(split_record(record, length=20).sizes)
        {'member': 3, 'time': 20, 'x': 3}
    """
    if not isinstance(data, xr.DataArray):
        raise ValueError(f"split_record takes a DataArray, not a {type(data).__name__}; pick one variable")
    record = decode_dates(data.to_dataset(name=_VALUES))[_VALUES].rename(data.name)
    blocks, dropped, _ = cut_blocks(record, length, replicate=replicate, time=time)
    if dropped:
        warn(f"dropped {dropped}")
    return blocks


def cut_blocks(
    data: xr.DataArray, length: int, *, replicate: str | None, time: str | None
) -> tuple[xr.DataArray, str | None, list[str]]:
    """Return what `split_record` does, and in words what was left over and how the times were evened out."""
    length = check_count("the block length", length)
    replicate, time = find_replicate_and_time(data, replicate=replicate, time=time)
    if time is None:
        raise ValueError(f"found no time to cut among {listing(data.dims)}; name it with {option('time')}")
    data = data.isel({time: sort_times(data, time)})
    data, notes = _even_record(data, time, length)
    clock = Clock.of(time_coordinate(data, time))
    runs = clock.runs()
    starts = np.array([start for run in runs for start in run[: len(run) - len(run) % length : length]], dtype=int)
    if not starts.size:
        raise ValueError(
            f"no block of {length:,} fits: the longest stretch of {time!r} without a jump has "
            f"{count(max(map(len, runs)), 'time')}; use shorter blocks or a longer record"
        )
    positions = (starts[:, None] + np.arange(length)).ravel()
    member = replicate or "member"
    sources = data.sizes.get(member, 1)

    record = data.variable if replicate else data.variable.set_dims((member, *data.dims))
    rest = [dim for dim in record.dims if dim not in (member, time)]
    kept = record.isel({time: positions}).transpose(member, time, *rest).data
    values = kept.reshape(sources, len(starts), length, *kept.shape[2:]).swapaxes(0, 1)
    values = values.reshape(sources * len(starts), length, *kept.shape[2:])

    first = data.isel({time: positions[:length]})
    coords = {name: axis.variable for name, axis in first.coords.items() if member not in (name, *axis.dims)}
    for name, axis in data.coords.items():
        # A label such as the winter's year belongs to each block, not to the nominal times.
        if axis.dims == (time,) and name not in (time, time_coordinate(data, time).name):
            labels = axis.values[positions].reshape(len(starts), length)
            if length > 1 and (labels == labels[:, :1]).all():
                coords[name] = xr.Variable(member, np.repeat(labels[:, 0], sources), axis.attrs)
    coords[member] = xr.Variable(member, np.arange(len(values)), {"standard_name": "realization"})
    coords[BLOCK_START] = xr.Variable(member, np.repeat(clock.values[starts], sources))
    if replicate:
        for name, axis in data.coords.items():
            if axis.dims == (replicate,) and name not in (replicate, BLOCK_START, MEMBER_START):
                coords[name] = xr.Variable(member, np.tile(axis.values, len(starts)), axis.attrs)
        if (
            (own := next((data[name].values for name in (BLOCK_START, MEMBER_START) if name in data.coords), None))
            is not None
            and own.ndim
            and holds_dates(own)
            and clock.has_unit
        ):
            later = clock.advance(np.tile(own, len(starts)), np.repeat(clock.ticks[starts], sources), like=own)
            coords[BLOCK_START] = xr.Variable(member, later)
        coords["source_member"] = xr.Variable(member, np.tile(data[replicate].values, len(starts)))
    blocks = xr.DataArray(values, coords, (member, time, *rest), name=data.name, attrs=data.attrs)
    blocks.encoding = {key: value for key, value in data.encoding.items() if "chunk" not in key}
    order = (member, *(dim for dim in data.dims if dim != member))
    return blocks.transpose(*order), _describe_left_over(clock, positions, length), notes


def _even_record(data: xr.DataArray, time: str, length: int) -> tuple[xr.DataArray, list[str]]:
    """Put in the absent times and, for blocks of whole years, take out the leap days."""
    clock = Clock.of(time_coordinate(data, time))
    cycle = clock.cycle_within(length)
    dataset, added = with_absent_times(data.to_dataset(name=_VALUES), time, any_length=cycle is not None)
    data, notes = dataset[_VALUES].rename(data.name), [added] if added else []
    if cycle is not None and clock.step <= DAY and cycle * clock.step > 2 * DAY:
        leap = is_leap_day(time_coordinate(data, time).values)
        if leap.any():
            data = data.isel({time: np.flatnonzero(~leap)})
            notes.append(f"years of 365 days, without the {count(int(leap.sum()), 'time')} on 29 February")
    return data, notes


def _describe_left_over(clock: Clock, used: np.ndarray, length: int) -> str | None:
    left = np.delete(clock.values, used)
    if not left.size:
        return None
    return (
        f"{left.size:,} of {count(len(clock.values), 'time')}, too few for a block of {length:,} before a jump "
        f"or the end ({listing(map(format_time, left), 3)})"
    )
