"""The plan of draws that are conditioned on observations."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..._warn import warn
from ...inference import condition
from ...io.members import Members
from ...io.sizes import check_memory
from ...io.timing.periods import steps_to, times_within
from ...io.timing.times import Clock, format_time
from ..conserving import Conserving
from ..draws import Draws
from ..given.reading import Given
from ..model_file import Model
from ..plans import make_draws
from ..timing.contexts import contexts_at, select_given
from ..timing.grids import check_length, grid_at
from .reading import Noise, Observed, read_observations


@dataclass(frozen=True, eq=False)
class Conditioned(Draws):
    """Draws of `field` given rows (operator, values, noise), from its step `start` on. They share one solver."""

    rows: Any = None
    start: int = 0
    refine: int | None = None
    is_plain: ClassVar[bool] = False

    def batches(self) -> list[range]:
        return [range(self.num_draws)]

    def _fields(self, past: int, members: range) -> Iterator[Tensor]:
        operator, values, noise = self.rows
        options: dict[str, Any] = {"num_draws": len(members), "refine": self.refine, "seed": self.seed}
        draws = condition(self.field, torch.tensor(values), operator=operator, noise=torch.tensor(noise), **options)
        yield draws[:, self.start :] if self.layout.axes.time else draws


def plan_condition(
    model: Model,
    source: Any,
    num_draws: int,
    seed: int | None,
    given: Given | None,
    *,
    noise: Noise,
    totals: bool | None,
    refine: int | None,
) -> Draws:
    """Plan draws over the times of the observations."""
    layout, field, series = model.layout, model.field, select_given(model, given)
    observed = read_observations(source, model, noise, totals)
    clock, grid, start, length = None, layout.grid, 0, 1
    contexts: list[Any] = []
    if layout.clock is not None:
        members = _covered(observed, layout.clock)
        clock = members.clock
        assert clock is not None
        grid, length = grid_at(layout, clock.values), len(clock.ticks)
        if contexts := contexts_at(model, members, series):
            field = field.with_given(contexts[0])
        else:
            start = _position(clock, layout.clock)
            check_length(start + length, layout, can_extend=field.can_extend)
            length = start + length if field.can_extend else len(layout.clock.ticks)
            field = field.extend(length)
    operators, values, errors = zip(*(own.rows(layout, clock, start, length) for own in observed), strict=True)
    rows = sparse.vstack(operators, format="csr"), np.concatenate(values), np.concatenate(errors)
    plain = make_draws(model, "conditioning", grid, num_draws, seed)
    size = 8 * plain.num_draws * field.event_shape.numel()
    check_memory(2 * size, "holding these draws", "ask for fewer, or condition a shorter period")
    parts = {part.name: getattr(plain, part.name) for part in fields(plain)}
    parts.update(field=field, contexts=contexts[:1])
    is_seen = abs(rows[0]).T @ (rows[2] == 0) > 0
    parts["steps"] = Conserving.steps(model, contexts, fixed=is_seen.reshape(length, len(layout.cells), -1))
    return Conditioned(**parts, rows=rows, start=start, refine=refine)


def _covered(observed: list[Observed], model: Clock) -> Members:
    """The times, in the model's steps, of the observations that cover the most."""
    each = [replace(own.members, clock=times_within(own.members.clock, model)) for own in observed]  # type: ignore[arg-type]
    return max(each, key=lambda members: len(members.clock.ticks))  # type: ignore[union-attr]


def _position(clock: Clock, window: Clock) -> int:
    """Where times begin in the window of a model that knows only positions: at their own date, or else at its start."""
    if not clock.spaces_like(window) and not (clock.is_even and window.is_even):
        raise ValueError("the observations have jumps in time where the model has none; pass one stretch at a time")
    if len(clock.ticks) < len(window.ticks):
        elapsed = steps_to(window, clock.values[:1])
        if elapsed is not None and (at := np.flatnonzero(np.abs(window.ticks - elapsed) < 0.5)).size:
            return int(at[0])
        if (position := window.position_of(clock.values[:1])) is not None:
            return position
    if window.year_phase is not None and window.position_of(clock.values[:1]) != 0:
        warn(
            f"the observations start on {format_time(clock.values[0])} and the model's window on "
            f"{format_time(window.values[0])}; times are matched by position, so the season may not be the model's"
        )
    return 0
