"""From a request for draws or forecasts to its plan: the times, the pasts and what is given."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._version import __version__
from .._warn import warn
from ..io.axes import Axes, is_reference_time
from ..io.files.parts import EXPERIMENT_ATTRIBUTES
from ..io.members import Members
from ..io.messages import count, option
from ..io.placing import last_block, place_past
from ..io.reading import Source
from ..io.sizes import MAX_DRAWS, MAX_STEPS, check_count
from ..io.timing.periods import positions_in, same_times
from ..io.timing.times import Clock, format_time, time_coordinate
from .conserving import Conserving
from .draws import PAST_DIM, Draws, choose_seed
from .given.reading import Given
from .given.series import Series
from .held_out import HeldOut, check_spacing, read_held_out, set_strays_aside
from .model_file import Model
from .timing.contexts import contexts_at, each_member, members_of, select_given
from .timing.dating import first_step
from .timing.grids import check_length, grid_at, series_grid


def plan_sample(model: Model, num_draws: int, seed: int | None, steps: int | None, given: Given | None) -> Draws:
    """Plan draws over the training window, its first `steps` times or more, or the times of what is given."""
    layout, inputs, runs = model.layout, model.inputs, []
    if given is not None:
        series = select_given(model, given)
        members = members_of(model, series)
        assert members.clock is not None
        if steps is not None:
            clock = members.clock
            _check_covered(check_count("steps", steps, most=MAX_STEPS), len(clock.ticks), "the given inputs")
            members = replace(members, clock=replace(clock, values=clock.values[:steps], ticks=clock.ticks[:steps]))
        grid = grid_at(layout, members.clock.values)  # type: ignore[union-attr]
        # Under other inputs, the draws no longer belong to the training experiment.
        grid = grid.drop_attrs(deep=False).assign_attrs(
            {key: value for key, value in grid.attrs.items() if key not in EXPERIMENT_ATTRIBUTES}
        )
        contexts, runs = contexts_at(model, members, series), members.names()
    else:
        grid = layout.grid if steps is None else series_grid(layout, steps, can_extend=model.field.can_extend)
        contexts = []
        if model.staged is not None and inputs is not None:
            length, calendar = grid.sizes[layout.axes.time], model.staged.model.context.calendar
            _check_covered(length, model.table.shape[1], "the training inputs")
            contexts, runs = each_member(inputs.training(), [calendar]), list(inputs.runs)  # type: ignore[list-item]
        elif model.staged is not None and grid.sizes[layout.axes.time] > model.table.shape[1]:
            contexts = contexts_at(model, Members(1, Clock.of(time_coordinate(grid, str(layout.axes.time)))), [], [0.0])
    draws = make_draws(model, "sample", grid, num_draws, seed)
    return replace(
        draws, contexts=contexts, runs=runs if len(contexts) > 1 else (), steps=Conserving.steps(model, contexts)
    )


def plan_forecast(
    model: Model, source: Source, num_draws: int, seed: int | None, steps: int | None, given: Given | None
) -> Draws:
    """Plan draws of the times that follow a past."""
    window = model.layout.clock
    if window is None:
        raise ValueError("the model has no time, so there is nothing to forecast; use sample")
    if model.field.structure.ordering != "time":
        raise ValueError(f"a forecast needs the past to come first; fit with {option('ordering')} set to time")
    if steps is not None:
        check_count("steps", steps, most=MAX_STEPS)
    series = select_given(model, given)

    def prepare(data: xr.DataArray, axes: Axes) -> xr.DataArray:
        data = data if model.intake.block is None else last_block(data, axes, window, model.intake)
        check_spacing(time_coordinate(data, str(axes.time)), model)
        return data

    past = read_held_out(source, model, prepare)
    set_strays_aside(past.table, model)
    contexts: list[Any] = []
    if model.staged is None:
        table, last, grid = _by_position(model, past, steps)
    else:
        table, last, (grid, contexts) = past.table, past.times.values[-1], _by_dates(model, past, steps, series)
    if len(table) > 1:
        grid = grid.assign_coords({PAST_DIM: (PAST_DIM, past.labels.values, {"long_name": "member forecast from"})})
    stale = [key for key, axis in grid.coords.items() if not axis.ndim and is_reference_time(grid, key)]
    grid = grid.drop_vars(stale).assign_coords(past.reference_times)
    grid = grid.assign_attrs(stargp_forecast_from=format_time(last))
    draws = make_draws(model, "forecast", grid, num_draws, seed)
    return replace(draws, pasts=table, contexts=contexts, steps=Conserving.steps(model, contexts, pasts=table))


def make_draws(model: Model, kind: str, grid: xr.Dataset, num_draws: int, seed: int | None) -> Draws:
    """Return the plan of plain draws on a grid, whose attributes then say how they came about."""
    seed, num_draws = choose_seed(seed), check_count("the number of draws", num_draws, most=MAX_DRAWS)
    summary = model.summary
    options = {"method": summary.method, "ordering": model.field.structure.ordering, "block": model.intake.block}
    options |= {"members": len(model.table)} | summary.options
    history = f"{kind} by pyro-stargp {__version__}, seed {seed}: emulated values, not the source's own"
    attrs = {key: value for key, value in grid.attrs.items() if key not in ("tracking_id", "coordinates")}
    attrs |= {
        "Conventions": attrs.get("Conventions", "CF-1.8"),
        "history": f"{attrs.get('history', '')}\n{history}".strip(),
        "stargp_version": __version__,
        "stargp_options": json.dumps(options),
        "stargp_seed": seed,
    }
    grid = grid.copy()
    grid.attrs = attrs
    return Draws(
        model.field, model.layout, grid, num_draws, seed, extremes=model.intake.extremes, machine=model.machine
    )


def _by_dates(model: Model, past: HeldOut, steps: int | None, given: list[Series]) -> tuple[xr.Dataset, list[Any]]:
    """The grid of a forecast, and the contexts over past and forecast together."""
    window, clock = model.layout.clock, past.members.clock
    assert window is not None and clock is not None
    start = first_step(model, clock)
    if steps is None and given:
        covered = members_of(model, given).clock
        assert covered is not None
        last = positions_in(covered, clock)[-1]
        if last < 0 or not (steps := next(run.stop for run in covered.runs() if last in run) - int(last) - 1):
            raise ValueError(
                f"what is given does not reach from the past beyond {format_time(clock.values[-1])}; "
                "pass it for the past and for the times to forecast"
            )
    elif steps is None:
        # A record's window is reckoned from the same date in its nearest year.
        position = window.position_of(clock.values[:1]) if len(model.table) == 1 else None
        known = len(clock.ticks) + (position or (int(start) if 0 < start < len(window.ticks) else 0))
        steps = len(window.ticks) - known if known < len(window.ticks) else len(window.ticks)
    ahead = np.arange(1.0, steps + 1)
    later = Clock.of(past.times).after(ahead, window)
    values = np.concatenate([clock.values.astype(later.dtype), later])
    whole = replace(clock, values=values, ticks=np.append(clock.ticks, clock.ticks[-1] + ahead))
    starts = [first_step(model, own) for own in past.members.clocks]
    contexts = contexts_at(model, replace(past.members, clock=whole), given, starts)
    return grid_at(model.layout, later, past.times, len(clock.ticks)), contexts


def _by_position(model: Model, past: HeldOut, steps: int | None) -> tuple[np.ndarray, Any, xr.Dataset]:
    """The pasts as the start of a window, their last time, and the grid of the forecast."""
    layout, table, times, can_extend = model.layout, past.table, past.times, model.field.can_extend
    assert layout.clock is not None
    window, is_record = len(layout.clock.ticks), len(model.table) == 1 and can_extend
    room = np.inf if can_extend else window - (steps or 1)
    offset = place_past(past.data, past.axes, layout.clock, model.intake, is_record=is_record, room=room)
    if not offset and len(times) == window > 1 and steps is None and not can_extend:
        table, times = table[:, : window // 2], times[: window // 2]
        warn(
            f"the past fills the model's window of {window:,} times, beyond which this model cannot go, so the last "
            f"{window - window // 2:,} are forecast from the first {window // 2:,}; pass fewer times to choose"
        )
    known = offset + len(times)
    steps = steps or (window - known if known < window else window)
    check_length(known + steps, layout, can_extend=can_extend)
    ticks = layout.clock.ticks_until(known + steps)
    later = layout.clock.values[known : known + steps]
    if len(later) < steps or not same_times(times.values, layout.clock.values[offset:known]):
        later = Clock.of(times).after(ticks[known:] - ticks[known - 1], layout.clock)
    if offset:
        earlier = model.table[0, :offset] if is_record else np.full((offset, table.shape[-1]), np.nan, table.dtype)
        table = _lead_in(earlier, table)
    return table, times.values[-1], grid_at(layout, later, times, known)


def _lead_in(earlier: np.ndarray, pasts: np.ndarray) -> np.ndarray:
    """Put the training record's earlier times before the pasts, so that these fall at the right position.

    They are only padding: those that a regression could reach from the forecast are left unknown.
    """
    from ..fitting.dependence.setting import MOST_LAGS  # drawing needs nothing else of the fit

    padding = np.array(earlier, np.result_type(earlier.dtype, pasts.dtype))
    padding[max(0, len(padding) + pasts.shape[1] - MOST_LAGS - 1) :] = np.nan
    return np.concatenate([np.broadcast_to(padding, (len(pasts), *padding.shape)), pasts], axis=1)


def _check_covered(steps: int, available: int, what: str) -> None:
    if steps > available:
        raise ValueError(
            f"{what} cover {count(available, 'time')} and {steps:,} are asked for; "
            f"pass a series of that length with {option('given')}"
        )
