"""What a model needs to know of other times: their calendar, and what is given at them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..._warn import warn
from ...io.members import Members
from ...io.messages import option
from ...io.timing.times import Clock, format_time
from ...margins.context import Calendar, Context
from ..given.reading import Given, read_given
from ..given.series import Series
from ..model_file import Model
from .dating import calendar_at, first_step, starts_elsewhere, warn_of_unseen_times


def select_given(model: Model, given: Given | None, data: tuple[np.ndarray, Members] | None = None) -> list[Series]:
    """Return a series for each of the model's inputs. A global mean may be derived from the table of `data`."""
    inputs, layout = model.inputs, model.layout
    if inputs is None:
        if given is not None:
            raise ValueError(f"the model was fitted without {option('given')}; leave it out, or fit again with it")
        return []
    return inputs.select(read_given(given, layout, inputs.names), layout, data, model.machine)


def members_of(model: Model, given: list[Series]) -> Members:
    """Return the members and the times, in the model's steps, that the inputs cover. The finest one sets the times."""
    assert model.layout.clock is not None and model.inputs is not None
    clock = model.inputs.times(given, model.layout.clock)
    members = max(given, key=lambda series: series.members.count).members
    return replace(members, clock=clock, starts=members.starts if clock.values is members.clock.values else None)  # type: ignore[union-attr]


def contexts_at(
    model: Model, members: Members, given: list[Series], starts: list[float] | None = None
) -> list[Context]:
    """Return one context for all the members, or one for each; none for a model that knows only positions.

    `starts` are the steps at which they begin, if not those of their own first times.
    """
    if model.staged is None:
        return []
    clocks = members.clocks
    warn_of_unseen_times(model, clocks)
    starts = starts or [first_step(model, clock) for clock in clocks]
    _warn_of_another_start(model, clocks, starts)
    calendars = [calendar_at(model, clock, own) for clock, own in zip(clocks, starts, strict=True)]
    calendars = calendars[:1] if all(_same(own, calendars[0]) for own in calendars) else calendars
    return each_member(Context() if model.inputs is None else model.inputs.at(given, members), calendars)


def each_member(inputs: Context, calendars: Sequence[Calendar]) -> list[Context]:
    """Split inputs along their leading axis. Whatever there is one of serves for all."""
    count = max(len(calendars), *map(len, inputs.tensors.values()), 1)

    def own(member: int) -> dict[str, Any]:
        return {name: tensor[member % len(tensor)] for name, tensor in inputs.tensors.items()}

    return [replace(inputs, calendar=calendars[k % len(calendars)], **own(k)) for k in range(count)]


def batched(contexts: Sequence[Context]) -> Context | None:
    """Return contexts as one with a batch axis; None if their calendars differ."""
    first = contexts[0]
    if all(own is first for own in contexts):
        return first
    if not all(_same(own.calendar, first.calendar) for own in contexts):
        return None
    tensors: dict[str, Any] = {name: torch.stack([own.tensors[name] for own in contexts]) for name in first.tensors}
    return replace(first, **tensors)


def _same(one: Any, other: Any) -> bool:
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in ("steps", "year", "day"))


def _warn_of_another_start(model: Model, clocks: list[Clock], starts: list[float]) -> None:
    """Margins that change along the window follow the position in it, whatever the date."""
    assert model.staged is not None
    margins = [variable.margin for variable in model.staged.model.variables]
    if len(model.table) == 1 or not any(own.mean.basis.trend or own.log_scale.basis.trend for own in margins):
        return
    for clock, start in zip(clocks, starts, strict=True):
        if start == 0 and starts_elsewhere(model, clock):
            warn(
                f"the data start on {format_time(clock.values[0])}, at another season or hour than the training "
                "members, and this model changes along its window by position; pass data that start as those do"
            )
            return
