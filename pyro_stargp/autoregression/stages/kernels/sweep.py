"""One pass through all time steps, variables and sites, which draws values or evaluates them. No bound is checked."""

import math
from typing import Any

import numpy as np

from ....margins.limits import BELOW, OBSERVED
from ....regression.simd.blocks import zero_lanes
from ....regression.simd.cursors import cursor, to_indices
from ....regression.simd.functions import if_less
from ....regression.simd.pointers import any_equal, codes, integers, lane_numbers, numbers, pick, put
from ....regression.simd.special import exp
from ....regression.simd.target import entry, formula
from ..slots import FIRST_GIVEN, MEMORIES, ONE, ZERO
from . import heads, laws


@entry
def sweep(
    stages: np.ndarray,
    series: np.ndarray,
    first: int,
    count: int,
    given: np.ndarray,
    cycles: np.ndarray,
    opens: np.ndarray,
    width: int,
    memory: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Run `count` series from the `first` on. Their state is `memory` (slots, lanes); `given` is (B or 1, T, k).

    Idle lanes repeat the last series. They write the same results to the same places, so nothing need skip them.
    """
    state, features, end = cursor(memory), cursor(scratch), stages[0, 0].errors
    members = first + if_less(lane_numbers(), count, lane_numbers(), count - 1)
    given_rows = to_indices(members * (given.shape[1] * given.shape[2] * (len(given) > 1)))
    for time in range(len(opens)):
        for slot in range(end - 1, width - 1, -1):
            state[slot] = state[slot - width]
        state[ZERO], state[ONE] = 0.0, 1.0
        for column in range(given.shape[2]):
            state[FIRST_GIVEN + column] = pick(numbers(given.ctypes.data, time * given.shape[2] + column), given_rows)

        harmonics = numbers(cycles.ctypes.data, time * cycles.shape[1])
        for number in range(len(series)):
            stage = stages[1 if opens[time] else 0, number]
            rows = to_indices(members * (len(opens) * stage.num_sites) + time * stage.num_sites)
            _start_step(stage, opens[time], state)
            _visit_sites(stage, series[number], time, rows, harmonics, state, features)
            _end_step(stage, opens[time], state)

        # An opening stands in for the steps before it.
        for slot in range(width, end if opens[time] else 0):
            state[slot] = state[slot - width]


@formula
def _start_step(stage: Any, opens: bool, state: Any) -> None:
    """Before an opening, all error sizes were 1."""
    state[stage.errors] = 1.0
    for slot in range(1, stage.size + 1 if opens else 0):
        state[stage.errors + stage.size + slot] = 1.0


@formula
def _end_step(stage: Any, opens: bool, state: Any) -> None:
    """Move the running means toward the area mean, and keep the error sizes. An opening leaves those at 1."""
    running, area = state + stage.running, state[stage.values + stage.size - 1] - stage.centre
    for index in range(len(MEMORIES)):
        old = zero_lanes() if opens else running[index]
        running[index] = old + (area - old) / MEMORIES[index]
    sizes = state + (stage.errors + 1)
    for slot in range(stage.size):
        if opens:
            sizes[slot] = 1.0
        sizes[stage.size + slot] = sizes[slot]


@formula
def _visit_sites(stage: Any, series: Any, time: int, rows: Any, cycles: Any, state: Any, features: Any) -> None:
    """Put each site's value, flag and error size in the state, and at each checkpoint their means so far."""
    values, flags, sizes = state + stage.values, state + stage.flags, state + (stage.errors + 1)
    num_sites, has_atoms, checkpoints = stage.num_sites, stage.flags >= 0, integers(stage.checkpoints, 0)
    value_sum, flag_sum, size_sum, reached = zero_lanes(), zero_lanes(), zero_lanes(), 0
    for site in range(num_sites):
        if series.fixed and codes(series.fixed, time * num_sites)[site]:
            value, size, kind = zero_lanes(), zero_lanes() + 1.0, zero_lanes() + BELOW
        else:
            heads.read_features(stage, site, state, features)
            value, size, kind = _visit(stage, series, site, rows, cycles, state + stage.errors, features)
        if not series.log_density:
            put(numbers(series.u, site), rows, value)
            if has_atoms:
                put(codes(series.kinds, site), rows, kind)

        if has_atoms:
            value, flags[site], size = laws.as_inputs(value, size, kind)
            flag_sum = flag_sum + flags[site]
        values[site], sizes[site] = value, size
        value_sum, size_sum = value_sum + value, size_sum + size
        if site + 1 == checkpoints[reached]:
            at, share = num_sites + reached, 1 / (site + 1)
            values[at], sizes[at] = value_sum * share, size_sum * share
            if has_atoms:
                flags[at] = flag_sum * share
            reached += 1


@formula
def _visit(stage: Any, series: Any, site: int, rows: Any, cycles: Any, errors: Any, features: Any) -> Any:
    """Draw u from z or, if the series has log densities, find those and z. Return u, its error's size and kind."""
    draws, has_atoms = not series.log_density, stage.flags >= 0
    u = z = pick(numbers(series.z if draws else series.u, site), rows)
    kind = lower = inside = upper = below = above = error = log_density = zero_lanes()
    if has_atoms:
        lower, inside, upper = laws.chances(
            heads.linear(stage.lower, site, cycles, features) if stage.lower.size else zero_lanes() - math.inf,
            heads.linear(stage.upper, site, cycles, features) if stage.upper.size else zero_lanes() - math.inf,
        )
        if draws:
            kind, below, above = laws.classify(z, lower, upper)
        else:
            kind = pick(codes(series.kinds, site), rows)

    if any_equal(kind, OBSERVED):
        if draws and has_atoms:
            z = laws.inner_score(kind, below, above, lower, inside, upper)
        scale = exp(laws.bounded(heads.linear(stage.log_scale, site, cycles, features)))
        mean = heads.linear(stage.mean, site, cycles, features) + heads.process(stage, site, features)
        rough = heads.roughness(stage, site, errors)
        if draws:
            error = rough * rough * laws.to_error(stage, site, z)
            u = mean + scale * error
        else:
            error = (u - mean) / scale
            z, slope = laws.from_error(stage, site, error / (rough * rough))
            log_density = laws.normal_log_density(z, scale * rough * rough * slope)

    if draws and has_atoms:
        u = laws.or_depth(u, kind, below, above, lower, upper)
    elif not draws:
        if has_atoms:
            z, log_density = laws.merge(z, log_density, u, kind, lower, inside, upper)
        put(numbers(series.z, site), rows, z)
        put(numbers(series.log_density, site), rows, log_density)
    return u, laws.error_size(error), kind
