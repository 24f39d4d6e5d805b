"""From the user's source to the table that a model is fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .._warn import warn
from .axes import Axes, find_axes
from .decoding.directions import Circle
from .decoding.missing import VALID, packings_of
from .decoding.values import as_floats, check_values, check_varies, label
from .layout import Layout, arrange
from .machine import HERE, Machine
from .members import BLOCK_START, EXPERIMENT, MEMBER_START, Members, merge_starts, start_phases
from .messages import NOTES, count, listing, notes_of, option
from .reading import variable_of
from .records import cut_blocks
from .sizes import MAX_VALUES_PER_MEMBER, check_count, check_memory
from .timing.gaps import with_absent_times
from .timing.times import format_time, sort_times, time_coordinate
from .variables import conform_variables, join_layouts


@dataclass(frozen=True)
class Intake:
    """How the training data were taken in. Held-out data are taken in the same way."""

    block: int | None  # the length of the blocks that a record was cut into
    missing: Sequence[float]  # fill values that the file did not declare
    seasons: Sequence[float]  # the times of year, in months, at which the members start
    members: str  # what the members are, in words
    dropped: Sequence[str]  # what was left out, in words
    notes: Sequence[str] = ()  # what was guessed or changed in reading, in words
    starts: Sequence[Sequence[float]] = ()  # for each member, the fractions of the year and the day at its first time
    experiments: Sequence[str] = ()  # for each member, the scenario that it follows, if the data say
    staggered: bool = False  # whether the members start at different dates, so that the window's are nominal
    extremes: Sequence[Sequence[float]] = ()  # each variable's least and greatest value

    def of_members(self, kept: Sequence[int]) -> "Intake":
        """Return the record for some of the members."""
        starts, experiments = ([each[k] for k in kept] if each else () for each in (self.starts, self.experiments))
        return replace(self, starts=starts, experiments=experiments)  # type: ignore[arg-type]


def select_training_data(
    dataset: xr.Dataset,
    *,
    block: int | None,
    members: int | None,
    missing: Sequence[float],
    allow_one_field: bool = False,
    **roles: Any,
) -> tuple[xr.Dataset, Axes, Intake]:
    """Sort the times, cut the blocks and pick the members. Dask-backed data stay lazy.

    Args:
        dataset: What `read` gave.
        block: The length of the blocks to cut a record into.
        members: How many of the first members to keep.
        missing: Fill values to turn into NaN.
        allow_one_field: Whether the method can learn from a single field at a single time.
        **roles: The options of `find_axes`.
    """
    dataset = merge_starts(dataset, replicate=roles.get("replicate"), time=roles.get("time"))
    data = variable_of(dataset)
    axes = find_axes(data, **roles)
    dropped, notes = [], notes_of(dataset)
    dataset = dataset.copy()
    dataset.attrs = {key: value for key, value in dataset.attrs.items() if key != NOTES}
    if members is not None:
        check_count("the number of members", members)
    if block is not None:
        if data.chunks is None:
            check_memory(
                3 * data.nbytes, f"cutting {count(data.size, 'value')} into blocks", "pick a region or a period"
            )
        blocks, left_over, evened = cut_blocks(data, block, replicate=axes.replicate, time=axes.time)
        dataset = _with_blocks(dataset, blocks, str(axes.time))
        axes = find_axes(blocks, **roles | {"replicate": str(blocks.dims[0]), "time": axes.time})
        notes += evened
        dropped += [left_over] if left_over else []
    elif axes.time is not None:
        dataset = dataset.isel({axes.time: sort_times(data, axes.time)})
        dataset, added = with_absent_times(dataset, axes.time)
        notes += [added] if added else []
    if axes.replicate is None and (axes.time is None or dataset.sizes[axes.time] == 1) and not allow_one_field:
        raise ValueError(
            f"{label(data)} ({listing(data.dims)}) is a single field, and a model needs several; "
            f"pass one file for each member, name their dimension with {option('replicate')}, "
            f"or set {option('method')} to gaussian"
        )

    available = dataset.sizes.get(axes.replicate, 1)
    if members is not None and members > available:
        raise ValueError(f"asked for {count(members, 'member')} of {available:,}; lower {option('members')}")
    if members is not None and members < available:
        dataset = dataset.isel({str(axes.replicate): slice(members)})
        dropped.append(f"all but the first {members:,} of {available:,} members, as asked")
    data = variable_of(dataset)
    _check_size(data, axes, in_memory=data.chunks is None)
    is_cut = BLOCK_START in data.coords and axes.time is not None
    floats = as_floats(data, missing, notes)
    starts = start_phases(data, axes.replicate, axes.time)
    named = EXPERIMENT in data.coords and data[EXPERIMENT].dims == (axes.replicate,)
    intake = Intake(
        block=data.sizes[axes.time] if is_cut else None,
        missing=tuple(missing),
        seasons=sorted(set((12 * starts[:, 0]).round(2).tolist())),
        members=_describe_members(data, axes, is_cut),
        dropped=tuple(dropped),
        notes=tuple(notes),
        starts=starts.tolist(),
        experiments=data[EXPERIMENT].values.astype(str).tolist() if named else (),
        staggered=any(name in data.coords and data[name].size > 1 for name in (BLOCK_START, MEMBER_START)),
    )
    return dataset.assign({data.name: floats.variable}), axes, intake


def load_table(dataset: xr.Dataset, axes: Axes, intake: Intake) -> tuple[Layout, np.ndarray, Intake]:
    """Read the selected data into memory, check them, and leave out members that have no value."""
    return load_tables([(dataset, axes, intake)], joint=False)[:3]


def load_tables(
    selected: list[tuple[xr.Dataset, Axes, Intake]], *, joint: bool, machine: Machine = HERE
) -> tuple[Layout, np.ndarray, Intake, Members]:
    """Do the same for one variable or several, and say who the members are. `selected` is emptied to free memory."""
    _, axes, intake = selected[0]
    intake = replace(intake, notes=tuple(dict.fromkeys(note for *_, own in selected for note in own.notes)))
    datasets = conform_variables([own[:2] for own in selected]) if joint else [selected[0][0]]
    selected.clear()
    members = Members.of(variable_of(datasets[0]), axes.replicate, axes.time)
    names = variable_of(datasets[0])[axes.replicate].values if axes.replicate else np.zeros(1)
    loaded = (_load_variable(datasets.pop(0), axes, machine) for _ in range(len(datasets)))
    layouts, tables, ends = zip(*loaded, strict=True)
    layout = join_layouts(layouts) if joint else layouts[0]
    table = machine.join(layout, list(tables))
    intake = replace(intake, extremes=[[float(np.nanmin(own)), float(np.nanmax(own))] for own in ends])
    empty = np.isnan(ends).all(axis=(0, 1))
    if empty.any():
        names = (names if members.starts is None else members.starts)[empty]
        note = f"{count(len(names), 'member')} without any value ({listing(map(format_time, names), 3)})"
        kept = np.flatnonzero(~empty).tolist()
        intake = replace(intake, dropped=(*intake.dropped, note)).of_members(kept)
        whole, before = table, (slice(None),) * (tables[0].ndim - 2)
        table = machine.derive(lambda places: whole[kept, *before, places], len(layout.cells), 1 + len(before))
        members = members.take(kept)
    return layout, table, intake, members


def _load_variable(dataset: xr.Dataset, axes: Axes, machine: Machine) -> tuple[Layout, np.ndarray, np.ndarray]:
    """Return the layout, the table, and the members' least and greatest values."""
    _check_size(variable_of(dataset), axes, in_memory=not machine.is_shared)
    dataset = dataset if machine.is_shared else dataset.compute()
    layout = Layout.of(dataset, axes)
    data, axes = arrange(variable_of(dataset), axes)
    table = machine.gather(data, axes, layout.cells)
    rows = machine.ends(table).reshape(len(table), -1)
    check_values(rows, label(data), packings=packings_of(data))
    ends = np.stack([np.fmin.reduce(rows, axis=1), np.fmax.reduce(rows, axis=1)])
    check_varies(ends, label(data))
    if (circle := Circle.of(layout.name, layout.attrs, table)) is not None:
        attrs = {key: value for key, value in layout.attrs.items() if key not in VALID}
        layout, table = replace(layout, circle=circle, attrs=attrs), machine.unroll(circle, table)
        if circle.is_crossed:
            warn(
                f"{label(data)} points all round the circle, and draws will seldom turn through a place's rarest "
                "direction; where that matters, model the eastward and northward components"
            )
    return layout, table, ends


def _with_blocks(dataset: xr.Dataset, blocks: xr.DataArray, time: str) -> xr.Dataset:
    """Return the blocks with the bounds and attributes that the record had."""
    times = time_coordinate(dataset, time).values
    order = np.argsort(times, kind="stable")
    wanted = time_coordinate(blocks, time).values
    window = dataset.isel({time: order[np.searchsorted(times[order], wanted).clip(max=len(times) - 1)]})
    is_whole = np.array_equal(time_coordinate(window, time).values, wanted)
    extras = {
        name: axis.variable
        for name, axis in window.coords.items()
        if not set(axis.dims) <= set(blocks.dims)
        and blocks.dims[0] not in axis.dims
        and (is_whole or time not in axis.dims)
    }
    return blocks.to_dataset().assign_coords(extras).assign_attrs(dataset.attrs)


def _check_size(data: xr.DataArray, axes: Axes, *, in_memory: bool) -> None:
    per_member = data.size // data.sizes.get(axes.replicate, 1)
    if per_member > MAX_VALUES_PER_MEMBER:
        raise ValueError(
            f"a member has {per_member:,} values and the limit is {MAX_VALUES_PER_MEMBER:,}; "
            f"pick a region, or a shorter window with {option('block')}"
        )
    if in_memory:
        check_memory(
            2 * (4 if data.dtype == np.float32 else 8) * data.size,
            f"fitting {count(data.size, 'value')}",
            f"pick a region, a shorter period, or fewer members with {option('members')}",
        )


def _describe_members(data: xr.DataArray, axes: Axes, is_cut: bool) -> str:
    if axes.replicate is None:
        return "1 (one long record)" if data.sizes.get(axes.time, 1) > 1 else "1 (one field)"
    number = data.sizes[axes.replicate]
    if is_cut:
        sources = len(set(data["source_member"].values.ravel().tolist())) if "source_member" in data.coords else 1
        return f"{count(number, 'block')} of {data.sizes[axes.time]:,} times, cut from {count(sources, 'record')}"
    return f"{number:,} along {axes.replicate!r}"
