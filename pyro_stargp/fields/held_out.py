"""Taking in data that a fitted model is to score, or to forecast from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import torch
import xarray as xr

from .._warn import warn
from ..io.axes import Axes, is_reference_time
from ..io.decoding.missing import packings_of
from ..io.decoding.values import as_floats, check_values, label
from ..io.layout import DEFAULT_REPLICATE, Layout
from ..io.members import BLOCK_START, MEMBER_START, SOURCE, Members, merge_starts
from ..io.messages import count, listing
from ..io.placing import from_the_start_of_a_cycle, warn_of_another_start
from ..io.reading import Source, read, variable_of
from ..io.records import split_record
from ..io.sizes import check_memory
from ..io.timing.gaps import with_absent_times
from ..io.timing.periods import is_longer
from ..io.timing.times import Clock, time_coordinate
from ..io.variables import align_members, sources_by_variable
from .model_file import Model
from .timing.dating import starts_elsewhere
from .timing.grids import grid_at

Prepare = Callable[[xr.DataArray, Axes], xr.DataArray]

# A few values past a bound are faults of the record. More than this share are other units, or another variable.
_MOST_STRAYS = 0.05
# Values that are checked at a time.
_PIECE_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Other data of a model's variables, as a table over the model's places.

    Attributes:
        table: The values.
        members: Their labels and true times.
        data: The first variable, as (members, time, ...) and perhaps unread, for its coordinates.
        axes: The roles of its dimensions.
    """

    table: np.ndarray
    members: Members
    data: xr.DataArray
    axes: Axes

    @property
    def labels(self) -> xr.Variable:
        """The coordinate of the members."""
        return self.data[self.axes.replicate].variable

    @property
    def times(self) -> xr.DataArray:
        return time_coordinate(self.data, str(self.axes.time))

    @property
    def reference_times(self) -> dict:
        """The scalar coordinates that say when a forecast was started."""
        coords = self.data.coords.items()
        return {key: axis.variable for key, axis in coords if not axis.ndim and is_reference_time(self.data, key)}


def read_windows(source: Source, model: Model) -> tuple[HeldOut, xr.Dataset]:
    """Return data to score, and the model's coordinates at their times. A record is cut as the training record was."""
    layout, intake, clock = model.layout, model.intake, model.layout.clock
    if clock is None:
        return read_held_out(source, model), layout.grid
    window, is_record = len(clock.ticks), len(model.table) == 1

    def prepare(data: xr.DataArray, axes: Axes) -> xr.DataArray:
        if intake.block is not None and data.sizes[axes.time] > window:
            data = from_the_start_of_a_cycle(data, axes, clock, intake)
            data = split_record(data, window, replicate=axes.replicate, time=axes.time)
        check_spacing(time_coordinate(data, str(axes.time)), model)
        if model.staged is None:
            if (length := data.sizes[axes.time]) != window and not (is_record and model.field.can_extend):
                remedy = "cut them with --block (split_record in Python)" if length > window else "pass whole windows"
                raise ValueError(f"the data have {count(length, 'time')} and the model {window:,}; {remedy}")
            warn_of_another_start(data, axes, clock, intake)
        return data

    held_out = read_held_out(source, model, prepare)
    own = held_out.members.clock
    assert own is not None
    by_dates = model.staged is not None and (is_record or model.inputs is not None or starts_elsewhere(model, own))
    if len(own.ticks) == window and not by_dates:
        return held_out, layout.grid
    return held_out, grid_at(layout, own.values, held_out.times)


def aligned(source: Source, model: Model) -> Any:
    """Return data to score on the model's grid, with the labels by which they find their dates and their inputs."""
    held_out, grid = read_windows(source, model)
    layout, members = model.layout, held_out.members
    data = layout.labelled(model.machine.exposed(layout, held_out.table), held_out.labels, grid)
    if model.staged is None:
        return data
    labels = {name: own for name, own in (members.labels or {}).items() if name not in grid.coords}
    wanted = labels if model.inputs is not None else set(labels) & {BLOCK_START, MEMBER_START}
    return data.assign_coords({name: (layout.replicate, labels[name]) for name in wanted})


def derived_given(source: Source, model: Model) -> xr.DataArray | None:
    """Return the global mean that a model derives from its own variable; None for any other model."""
    if model.inputs is None or (warming := model.inputs.warming) is None or not warming.is_modelled:
        return None
    held_out = read_held_out(source, model)
    data = warming.of_data(model.layout, held_out.table, held_out.members, model.machine).data
    return data[0] if len(data) == 1 else data.rename(member=model.layout.replicate)


def read_held_out(source: Source, model: Model, prepare: Prepare = lambda data, _: data) -> HeldOut:
    """Return the table of all the model's variables, each of which `prepare` may first check and cut."""
    layout, machine = model.layout, model.machine
    names = [part.name for part in layout.parts]
    sources = sources_by_variable(source, names) if layout.variables else {layout.name: source}
    found: list[HeldOut] = []
    for part in layout.parts:
        data, axes = _read(sources[part.name], part, by_dates=model.staged is not None, lazy=machine.is_shared)
        data = prepare(data, axes)
        members = Members.of(data, axes.replicate, axes.time, layout.clock)
        if found:
            data = data.isel({axes.replicate: align_members(part.name, members, names[0], found[0].members)})
        if not machine.is_shared:
            check_memory(3 * data.nbytes, f"reading {count(data.size, 'value')}", "pass a few members at a time")
        table = machine.read(part, as_floats(data, model.intake.missing), axes)
        check_values(
            machine.ends(table), label(data), remedy="declare it in the file as _FillValue", packings=packings_of(data)
        )
        found.append(HeldOut(table, members, data, axes))
    return replace(found[0], table=machine.join(layout, [own.table for own in found]))


def set_strays_aside(table: np.ndarray, model: Model) -> int:
    """Turn the values that lie past a bound, or break an order between variables, into gaps; return their number."""
    if (staged := model.staged) is None:
        return 0
    length, num_variables = max(_PIECE_VALUES // table[0, 0].size, 1), len(model.layout.parts)
    pieces = [
        (k, slice(start, start + length)) for k in range(len(table)) for start in range(0, table.shape[1], length)
    ]

    def strays(piece: tuple[int, slice]) -> np.ndarray:
        return staged.strays(torch.from_numpy(table[piece]).to(staged.device)).cpu().numpy()

    by_piece = model.machine.each(
        lambda piece: strays(piece).reshape(-1, num_variables).sum(axis=0), pieces, "checking"
    )
    if (counts := np.sum(by_piece, axis=0)).any():
        named = listing(f"{n:,} of {part.name!r}" for part, n in zip(model.layout.parts, counts, strict=True) if n)
        found = f"{count(int(counts.sum()), 'value')} ({named}) past a bound, or out of the order that training kept"
        if counts.max() > max(_MOST_STRAYS * table.size / len(counts), 1):
            raise ValueError(f"the data have {found}; check their units and names, or fit with wider bounds")
        warn(f"took as gaps {found}")
        for piece in compress(pieces, map(np.any, by_piece)):
            table[piece][strays(piece)] = np.nan
    return int(counts.sum())


def check_spacing(times: xr.DataArray, model: Model) -> None:
    """Refuse another time step. Only a model that follows the dates takes jumps wherever they fall."""
    clock, window = Clock.of(times), model.layout.clock
    assert window is not None
    has_same_step = not (is_longer(clock, window) or is_longer(window, clock) or (clock.ticks % 1).any())
    if not (clock.spaces_like(window) or (model.staged is not None and has_same_step)):
        raise ValueError(
            f"the data's {times.name!r} comes in {clock.describe_step()} and the model's in {window.describe_step()}; "
            "resample the data to the model's times, or cut them at each jump"
        )


def _read(source: Source, layout: Layout, *, by_dates: bool, lazy: bool) -> tuple[xr.DataArray, Axes]:
    dataset = read(source, prefer=layout.name, coordinates=layout.axes.space, lazy=lazy)
    hints = layout.hints(variable_of(dataset))
    if DEFAULT_REPLICATE in dataset.coords and not dataset[DEFAULT_REPLICATE].ndim and SOURCE not in dataset.coords:
        dataset = dataset.rename({DEFAULT_REPLICATE: SOURCE})  # a lone member's own dimension takes that name
    data, axes = layout.arrange(
        variable_of(merge_starts(dataset, replicate=hints.get("replicate"), time=hints.get("time")))
    )
    layout.locate(data, axes)  # another grid is the first thing to say, before any remark on the times
    if axes.time is None or layout.clock is None:
        return data, axes
    if by_dates or not Clock.of(time_coordinate(data, axes.time)).spaces_like(layout.clock):
        data = with_absent_times(data.to_dataset(name=layout.name), axes.time)[0][layout.name]
    return data, axes
