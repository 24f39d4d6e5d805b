"""From the user's data to a fitted model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from .._warn import warn
from ..fitting import bounds_from_attributes, fit
from ..geometry import Scales, Structure, build_structure, estimate_scales
from ..geometry.frames import RepeatingStructure
from ..io.layout import Layout
from ..io.machine import HERE, Machine
from ..io.members import Members
from ..io.messages import count, listing, option
from ..io.reading import read
from ..io.sizes import check_count, check_memory, factor_budget
from ..io.timing.times import format_time
from ..io.training import Intake, load_tables, select_training_data
from ..io.units import same_units
from ..io.variables import join_layouts, sources_by_variable
from ..margins.context import Context
from .given.inputs import Inputs
from .model_file import Model
from .sources import names_of
from .timing.dating import training_calendar

ORDERINGS = ("time", "maximin")

# Ordering, neighbours and standardisation of a model with a regression for each value, with their working copies.
_BYTES_PER_POINT = 600
# The table, and the standardised values, errors and working space of regressions that are shared across time.
_COPIES = 5
# Where all time steps share one order, the scales only start the fit, and 16 blocks of 80 points tell them well enough.
_ROUGH_POINTS = 1280


def take_in(
    source: Any, var: str | Sequence[str] | None, roles: dict[str, Any], machine: Machine = HERE, **selection: Any
) -> tuple[Layout, np.ndarray, Intake, Members]:
    """Read the training data of one variable, or of a list of them. `selection` is for `select_training_data`."""
    joint = not isinstance(var, str | None)
    sources: dict[Any, Any] = sources_by_variable(source, names_of(var)) if joint else {var: source}
    named = [name for name in (roles["time"], roles["lon"], roles["lat"], *(roles["space"] or ())) if name is not None]
    selected = []
    for name, own in sources.items():
        try:
            selected.append(
                select_training_data(
                    read(own, var=name, coordinates=named, lazy=machine.is_shared), **selection, **roles
                )
            )
        except ValueError as error:
            if not joint:
                raise
            raise ValueError(f"in {name!r}: {error}") from error
    return load_tables(selected, joint=joint, machine=machine)


def estimate_model(
    layout: Layout,
    table: np.ndarray,
    intake: Intake,
    inputs: Inputs | None = None,
    *,
    method: str,
    ordering: str,
    scales: Scales | None,
    options: dict[str, Any],
    device: torch.device,
    machine: Machine = HERE,
) -> Model:
    """Estimate the scales unless they are given, order the values, and fit the map with `options`."""
    calendar = training_calendar(layout.clock, intake)
    may_share = method == "auto" and ordering == "time" and calendar is not None and options.get("share") is not False
    _check_request(layout, table, inputs, method, ordering, options, may_share=may_share)
    _check_size(table, may_share=may_share, is_held=not machine.is_shared)
    if len(experiments := dict.fromkeys(intake.experiments)) > 1 and inputs is None:
        warn(
            f"the members follow different experiments ({listing(experiments, 4)}), so draws will mix their climates; "
            f"name the files of one scenario, or add {option('global_mean')} or {option('given')}"
        )
    if layout.circle is not None and not layout.variables and "bounds" in options:  # they are those of the raw angles
        circle, unrolled = layout.circle, table
        table = machine.derive(lambda places: circle.wrap(unrolled[..., places]), len(layout.cells))
        layout = replace(layout, circle=None)
    structure, scales = _order(layout, table, ordering, scales, may_share=may_share)

    y: Any = torch.from_numpy(table).to(device)
    if len(layout.parts) > 1:
        y = {part.name: y[..., number] for number, part in enumerate(layout.parts)}
    given = replace(Context() if inputs is None else inputs.training(to_fit=True), calendar=calendar)
    field = fit(
        structure,
        y,
        method,
        given=given,
        memory_budget=factor_budget(table.nbytes),
        workspace=machine.workspace,
        **_known(layout, options),
    )
    model = Model(field, layout, table, intake, scales, options, inputs, machine=machine)
    if model.staged is None:
        _warn_of_jumps(layout)
    elif field.y.device.type == "cpu" and field.y.numpy().dtype == table.dtype:
        model = replace(model, table=field.y.numpy())  # the same values, held once
    return model


def refit_model(model: Model, method: str, members: int | None) -> Model:
    """Fit the same data, or their first members, with the same scales and ordering."""
    layout, table, intake, inputs, machine = model.layout, model.data, model.intake, model.inputs, model.machine
    if members is not None and check_count("members", members, most=len(table)) < len(table):
        parts, tables = zip(
            *map(partial(_without_empty_places, machine), layout.parts, machine.split(layout, table[:members])),
            strict=True,
        )
        layout = join_layouts(parts) if layout.variables else parts[0]
        table, inputs = machine.join(layout, list(tables)), inputs and inputs.of_members(members)
        intake = replace(intake.of_members(range(members)), members=f"the first {members:,} of {intake.members}")
    same = method == model.summary.method
    options = {key: value for key, value in model.options.items() if same or key in ("marginal", "bounds")}
    settings: dict[str, Any] = {
        "ordering": model.field.structure.ordering,
        "scales": model.scales,
        "device": model.device,
    }
    return estimate_model(layout, table, intake, inputs, method=method, options=options, machine=machine, **settings)


def _check_request(
    layout: Layout,
    table: np.ndarray,
    inputs: Inputs | None,
    method: str,
    ordering: str,
    options: dict[str, Any],
    *,
    may_share: bool,
) -> None:
    if ordering not in ORDERINGS:
        raise ValueError(f"there is no ordering {ordering!r}; set {option('ordering')} to time or maximin")
    is_one_field = method == "gaussian" and table[0].size == len(layout.cells)
    if (
        len(table) == 1
        and not is_one_field
        and (method == "paper" or ordering == "maximin" or options.get("share") is False)
    ):
        raise ValueError(
            "there is one member, and only regressions shared across time can learn from that; "
            f"cut the record into members with {option('block')}, or use the default method and ordering"
        )
    if not may_share and (len(layout.parts) > 1 or inputs is not None):
        raise ValueError(
            f"several variables and {option('given')} need evenly spaced times, and the default method and ordering "
            "with regressions shared across time; leave out those options, or fit one variable alone"
        )


def _check_size(table: np.ndarray, *, may_share: bool, is_held: bool) -> None:
    held = table.nbytes * is_held
    check_memory(
        _COPIES * held if may_share else 2 * held + _BYTES_PER_POINT * table[0].size,
        f"fitting {count(table.size, 'value')}",
        f"pick a region, a shorter period, or fewer members with {option('members')}",
    )


def _order(
    layout: Layout, table: np.ndarray, ordering: str, scales: Scales | None, *, may_share: bool
) -> tuple[Structure, Scales]:
    time = None if layout.clock is None else layout.clock.ticks[:, None]
    repeats = may_share and time is not None and len(time) > 1
    if scales is None:
        values = table[..., 0] if len(layout.parts) > 1 else table
        options: dict = {"num_points": _ROUGH_POINTS} if repeats else {}
        scales = estimate_scales(layout.places, time, values, **options)
    if repeats and time is not None:
        return RepeatingStructure.scaled(layout.places, time, scales), scales
    return build_structure(layout.places, time, scales=scales, ordering="maximin" if time is None else ordering), scales


def _known(layout: Layout, options: dict[str, Any]) -> dict[str, Any]:
    """The user's options, and what the attributes and the times add to them."""
    parts, names = layout.parts, [part.name for part in layout.parts]
    known: dict[str, Any] = {"period": layout.clock and layout.clock.period} | options
    for key in ("bounds", "marginal"):
        if isinstance(known.get(key), Mapping) and (unknown := set(known[key]) - set(names)):
            raise ValueError(f"{option(key)} names {listing(sorted(unknown))}; the variables are {listing(names)}")

    def own(key: str, part: Layout, default: Any) -> Any:
        return known[key].get(part.name, default) if isinstance(known.get(key), Mapping) else known.get(key, default)

    by_name = {
        "bounds": {part.name: own("bounds", part, bounds_from_attributes(part.name, part.attrs)) for part in parts},
        "marginal": {part.name: own("marginal", part, "auto") for part in parts},
    }
    if len(parts) == 1:
        return known | {key: values[layout.name] for key, values in by_name.items()}
    spelled = [part.attrs.get("units") if part.circle is None else f"direction of {part.name}" for part in parts]
    units = [unit and next(str(other) for other in spelled if other and same_units(unit, other)) for unit in spelled]
    return known | by_name | {"units": dict(zip(names, units, strict=True))}


def _without_empty_places(machine: Machine, layout: Layout, table: np.ndarray) -> tuple[Layout, np.ndarray]:
    present = ~np.isnan(np.fmax.reduce(table.reshape(-1, table.shape[-1]), axis=0))
    if present.all():
        return layout, table
    circle = layout.circle and replace(layout.circle, cuts=np.array(layout.circle.cuts)[present].tolist())
    layout = replace(layout, cells=layout.cells[present], places=layout.places[present], circle=circle)
    return layout, machine.derive(
        lambda places: np.ascontiguousarray(table[..., np.flatnonzero(present)[places]]), len(layout.cells)
    )


def _warn_of_jumps(layout: Layout) -> None:
    """Point out a record of separate seasons. An axis that is uneven throughout is taken to be meant so."""
    if (clock := layout.clock) is None:
        return
    jumps = np.flatnonzero(np.diff(clock.ticks) > 2)
    if 0 < len(jumps) <= len(clock.ticks) / 3:
        warn(
            f"time has {count(len(jumps), 'jump')}, the first after {format_time(clock.values[jumps[0]])}, and is "
            f"modelled as one window; to take the stretches as members, use {option('block')}"
        )
