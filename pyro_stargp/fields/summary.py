"""What a model was fitted to and what the fit found, in words."""

from collections import Counter

import numpy as np

from ..geometry import Scales
from ..io.decoding.directions import Circle
from ..io.layout import Layout
from ..io.messages import count, listing
from ..io.timing.times import format_time
from .model_file import Model


def summarize(model: Model) -> str:
    """Return aligned "label: text" lines."""
    layout, intake, field = model.layout, model.intake, model.field
    num_cells = int(np.prod(layout.space_shape))
    masked = num_cells - len(layout.cells)
    lines = {
        "variable" + "s" * (len(layout.parts) > 1): ", ".join(
            _describe_variable(part, layout) for part in layout.parts
        ),
        "members": intake.members,
        "time": _describe_time(layout),
        "space": _describe_space(layout),
        "masked": f"{masked:,} of {count(num_cells, 'cell')}, which never hold a value" if masked else "no cells",
        "dropped": "; ".join(intake.dropped) or "nothing",
    }
    if len(set(intake.experiments)) > 1:
        lines["experiments"] = listing(f"{name} ({number})" for name, number in Counter(intake.experiments).items())
    if intake.notes:
        lines["read"] = "; ".join(intake.notes)
    for part in layout.parts:
        if part.circle is not None:
            lines[part.name if layout.variables else "directions"] = _describe_circle(part.circle)
    if model.inputs is not None:
        lines |= model.inputs.lines()
    if not model.has_data:
        lines["data"] = "left out of the model file"
    if intake.missing:
        lines["fill values"] = f"{listing(f'{value:.7g}' for value in intake.missing)}, read as missing"
    lines |= {"scales": _describe_scales(layout, model.scales), "ordering": str(field.structure.ordering)}
    lines |= model.summary.lines
    width = max(map(len, lines)) + 2
    return "\n".join(f"{label + ':':<{width}}{text}" for label, text in lines.items())


def _describe_variable(part: Layout, layout: Layout) -> str:
    fewer = f"at {count(len(part.cells), 'place')}" * (len(part.cells) < len(layout.cells))
    remarks = ", ".join(filter(None, (str(part.attrs.get("units") or ""), fewer)))
    return f"{part.name} ({remarks})" if remarks else part.name


def _describe_circle(circle: Circle) -> str:
    text = "on the circle, opened at each place's rarest direction"
    if circle.is_crossed:
        text += f"; {circle.near_cut:.0%} of the values lie within 30° of it, and turns across it are not modelled"
    return text


def _describe_time(layout: Layout) -> str:
    clock = layout.clock
    if clock is None:
        return "none"
    span = f"{format_time(clock.values[0])} to {format_time(clock.values[-1])}"
    calendar = f", {clock.values[0].calendar} calendar" if clock.values.dtype.kind == "O" else ""
    calendar += ", without 29 February" * clock.skips_leap_days
    return f"{len(clock.ticks):,} along {layout.axes.time!r}, {span} in {clock.describe_step()}{calendar}"


def _describe_space(layout: Layout) -> str:
    axes = layout.axes
    if not axes.space:
        return "one place"
    sizes = " × ".join(f"{dim} {size:,}" for dim, size in zip(axes.space_dims, layout.space_shape, strict=True))
    kind = "on the sphere" if axes.spherical else "Cartesian"
    return f"{count(len(layout.cells), 'place')} ({sizes or 'one cell'}), {kind}, at {listing(axes.space)}"


def _describe_scales(layout: Layout, scales: Scales) -> str:
    def estimate(value: float, error: float | None) -> str:
        return f"{value:.3g}" if error is None else f"{value:.3g} ± {error:.2g}"

    axes = layout.axes
    own_unit = layout.grid[axes.space[0]].attrs.get("units", "") if axes.space else ""
    text = f"space {estimate(scales.space, scales.space_se)} {'sphere radii' if axes.spherical else own_unit}".strip()
    return text if scales.time is None else f"{text}, time {estimate(scales.time, scales.time_se)} steps"
