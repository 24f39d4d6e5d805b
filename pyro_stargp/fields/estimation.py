"""From a table and its layout to a fitted model."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .._warn import warn
from ..fitting import bounds_from_attributes, fit
from ..geometry import Scales, Structure, build_structure, estimate_scales
from ..io.layout import Layout
from ..io.messages import listing, one_line, option
from ..io.sizes import check_count, factor_budget
from ..io.training import Intake
from .model_file import Model

ORDERINGS = ("time", "maximin")


def estimate_model(
    layout: Layout,
    table: np.ndarray,
    intake: Intake,
    *,
    method: str,
    ordering: str,
    scales: Scales | None,
    options: dict[str, Any],
    device: torch.device,
) -> Model:
    """Estimate the scales unless they are given, order the values, and fit the map with `options`."""
    if len(experiments := dict.fromkeys(intake.experiments)) > 1:
        warn(
            f"the members follow different experiments ({listing(experiments, 4)}), so draws will mix their climates; "
            "name the files of one scenario"
        )
    structure, scales, given = prepare_fit(layout, table, method, ordering, scales, options)
    field = fit(
        structure, torch.from_numpy(table).to(device), method, memory_budget=factor_budget(table.nbytes), **given
    )
    return Model(field, layout, table, intake, scales, options)


def prepare_fit(
    layout: Layout, table: Any, method: str, ordering: str, scales: Scales | None, options: dict[str, Any]
) -> tuple[Structure, Scales, dict[str, Any]]:
    """Return the structure, the scales, and the keyword arguments of `fit`. Only a sample of the table is read."""
    if ordering not in ORDERINGS:
        raise ValueError(f"there is no ordering {ordering!r}; set {option('ordering')} to time or maximin")
    if len(table) == 1 and (method == "paper" or ordering == "maximin" or options.get("share") is False):
        raise ValueError(
            "there is one member, and only regressions shared across time can learn from that; "
            f"cut the record into members with {option('block')}, or use the default method and ordering"
        )
    clock = layout.clock
    time = None if clock is None else clock.ticks[:, None]
    if scales is None:
        scales = estimate_scales(layout.places, time, table)
    structure = build_structure(layout.places, time, scales=scales, ordering="maximin" if time is None else ordering)
    known = {"bounds": bounds_from_attributes(layout.name, layout.attrs), "period": clock and clock.period}
    given: dict[str, Any] = {key: value for key, value in (known | options).items() if value is not None}
    return structure, scales, given


def first_members(model: Model, number: int) -> tuple[Layout, np.ndarray, Intake]:
    """Return the training data of the first members. A place where they have no value is masked."""
    layout, intake = model.layout, model.intake
    if check_count("members", number, most=len(model.table)) == len(model.table):
        return layout, model.table, intake
    table = model.table[:number]
    present = ~np.isnan(np.fmax.reduce(table.reshape(-1, table.shape[-1]), axis=0))
    if not present.all():
        layout = replace(layout, cells=layout.cells[present], places=layout.places[present])
        if layout.circle is not None:
            layout = replace(layout, circle=replace(layout.circle, cuts=np.array(layout.circle.cuts)[present].tolist()))
        table = table.compress(present, axis=-1)
    return layout, table, replace(intake.of_members(range(number)), members=f"the first {number:,} of {intake.members}")


def check_device(device: torch.device | str) -> torch.device:
    """Return the device if torch can compute on it in float64."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = one_line(error).split(". ")[0][:120]
        raise ValueError(f"cannot compute on device {device!r} ({cause}); set {option('device')} to cpu") from error
    return torch.device(device)
