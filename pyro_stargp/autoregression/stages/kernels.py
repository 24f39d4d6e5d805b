"""The compiled steps of a draw. Each lane of a vector register holds one series; the formulas are in `stage` and `law`.

Nothing here checks bounds.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...margins.limits import ABOVE, BELOW, OBSERVED
from ...margins.spline import GRID, REACH, SPACING
from ...regression.simd.blocks import zero_lanes
from ...regression.simd.cursors import cursor
from ...regression.simd.functions import LOG2_E, exp2, if_less, sqrt
from ...regression.simd.target import entry, formula, step
from .law import HIGHEST, LARGEST_ERROR, SIZE_FLOOR, SLOPE, SMALLEST_CHANCE
from .slots import FIRST_GIVEN, MEMORIES, ONE, ZERO, Block
from .stage import LARGEST_LOG_SCALE, ROOT, ROOT_FLOOR, SOFT_LIMIT, SPREAD

_LAST_PIECE = len(GRID) - 1
# Rows of the scratch memory. The features follow them.
_LOWER, _UPPER, _ERROR, _FEATURES = range(4)
# exp2 holds for arguments up to this size.
_LARGEST_POWER = 1000.0


class Arrays(NamedTuple):
    """A stage as plain arrays. A head is (weights, cyclic), with no columns where it is absent."""

    block: Block
    centre: float
    checkpoints: np.ndarray
    inputs: np.ndarray
    pool_kinds: np.ndarray
    pool_gains: np.ndarray
    pool_inputs: np.ndarray  # (pools, k) positions among the inputs
    pool_weights: np.ndarray  # (pools, k), padded with 0
    mean: tuple[np.ndarray, np.ndarray]
    log_scale: tuple[np.ndarray, np.ndarray]
    lower: tuple[np.ndarray, np.ndarray]
    upper: tuple[np.ndarray, np.ndarray]
    relevance: np.ndarray
    centres: np.ndarray
    amplitudes: np.ndarray
    rough_slots: np.ndarray
    rough_weights: np.ndarray
    errors: np.ndarray


class Series(NamedTuple):
    """One variable in up to a vector's width of series: z on the way in, and u on the way out."""

    values: np.ndarray  # (lanes, T, sites)
    kinds: np.ndarray  # the same, or empty without atoms
    fixed: np.ndarray  # (T, sites), or empty


def scratch_size(stage: Arrays) -> int:
    """The vectors of scratch memory that a stage needs."""
    return _FEATURES + 1 + len(stage.pool_kinds) + stage.inputs.shape[1]


@entry
def sweep(
    openings: Any,
    stages: Any,
    series: Any,
    given: np.ndarray,
    cycles: np.ndarray,
    opens: np.ndarray,
    width: int,
    memory: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Draw all time steps of all variables. `memory` (slots, lanes) is the state, and `given` is (lanes, T, given)."""
    state, work, end = cursor(memory), cursor(scratch), stages[0].block.errors
    for time in range(len(opens)):
        for slot in range(end - 1, width - 1, -1):
            state[slot] = state[slot - width]
        state[ZERO], state[ONE] = 0.0, 1.0
        for lane in range(len(given)):
            for column in range(given.shape[2]):
                state[FIRST_GIVEN + column, lane] = given[lane, time, column]
        for number in range(len(stages)):
            stage = openings[number] if opens[time] else stages[number]
            _draw_variable(stage, series[number], time, cycles[time], opens[time], state, work)
        for slot in range(width, end if opens[time] else 0):
            state[slot] = state[slot - width]


@step
def _draw_variable(stage: Arrays, series: Series, time: int, cycles: Any, opens: bool, state: Any, work: Any) -> None:
    block, features = stage.block, work + _FEATURES
    errors, values, flags = state + block.errors, state + block.values, state + block.flags
    errors[0] = 1.0
    for slot in range(1, block.size + 1):
        errors[block.size + slot] = zero_lanes() + 1.0 if opens else errors[slot]

    value_sum, flag_sum, size_sum, reached = zero_lanes(), zero_lanes(), zero_lanes(), 0
    for site in range(block.num_sites):
        if len(series.fixed) and series.fixed[time, site]:
            values[site], errors[1 + site] = 0.0, 1.0
            if block.flags >= 0:
                flags[site] = 0.0
        else:
            _read_features(stage, site, state, features)
            mean = _head(stage.mean, site, cycles, features) + _process(stage, site, features)
            log_scale = _head(stage.log_scale, site, cycles, features)
            scale = _exp(if_less(LARGEST_LOG_SCALE, log_scale, LARGEST_LOG_SCALE, log_scale))
            roughness = _roughness(stage, site, errors)
            if block.flags < 0:
                _draw_plain(stage, series, time, site, mean, scale, roughness, state, work)
            else:
                work[_LOWER] = _chance(stage.lower, site, cycles, features)
                work[_UPPER] = (1.0 - work[_LOWER]) * _chance(stage.upper, site, cycles, features)
                _draw_hurdle(stage, series, time, site, mean, scale, roughness, state, work)

        value_sum, size_sum = value_sum + values[site], size_sum + errors[1 + site]
        if block.flags >= 0:
            flag_sum = flag_sum + flags[site]
        if site + 1 == stage.checkpoints[reached]:
            at = block.num_sites + reached
            values[at], errors[1 + at] = value_sum / (site + 1), size_sum / (site + 1)
            if block.flags >= 0:
                flags[at] = flag_sum / (site + 1)
            reached += 1

    for index in range(len(MEMORIES)):
        old = zero_lanes() if opens else state[block.running + index]
        state[block.running + index] = old + (values[block.size - 1] - stage.centre - old) / MEMORIES[index]
    for slot in range(1, block.size + 1 if opens else 0):
        errors[slot] = 1.0


@formula
def _read_features(stage: Arrays, site: int, state: Any, features: Any) -> None:
    """f = (1, pools, inputs)."""
    inputs = features + (1 + len(stage.pool_kinds))
    features[0] = 1.0
    for k in range(stage.inputs.shape[1]):
        inputs[k] = state[stage.inputs[site, k]]
    for pool in range(len(stage.pool_kinds)):
        mean, square = zero_lanes(), zero_lanes()
        for k in range(stage.pool_inputs.shape[1]):
            value = inputs[stage.pool_inputs[pool, k]]
            part = zero_lanes() + stage.pool_weights[pool, k] * value
            mean, square = mean + part, square + part * value
        if stage.pool_kinds[pool] == SPREAD:
            mean = sqrt(square - mean * mean + ROOT_FLOOR)
        mean = zero_lanes() + stage.pool_gains[pool] * mean
        if stage.pool_kinds[pool] == ROOT:
            features[1 + pool] = sqrt(mean + ROOT_FLOOR)
        else:
            features[1 + pool] = mean / sqrt(1.0 + mean * mean * SOFT_LIMIT**-2)


@formula
def _dot(weights: Any, vectors: Any) -> Any:
    """Σ weights[k] · vectors[k], in two sums that do not wait for each other."""
    even, odd = zero_lanes(), zero_lanes()
    for k in range(1, len(weights), 2):
        even, odd = even + weights[k - 1] * vectors[k - 1], odd + weights[k] * vectors[k]
    if len(weights) % 2:
        even = even + weights[len(weights) - 1] * vectors[len(weights) - 1]
    return even + odd


@formula
def _head(head: Any, site: int, cycles: Any, features: Any) -> Any:
    """weights·f + Σ_j cycle_j (cyclic_j·f)."""
    weights, cyclic = head
    total = _dot(weights[site], features)
    for j in range(cyclic.shape[1] if cyclic.shape[2] else 0):
        total = total + cycles[j] * _dot(cyclic[site, j], features)
    return total


@formula
def _exp(x: Any) -> Any:
    power = zero_lanes() + x * LOG2_E
    power = if_less(power, -_LARGEST_POWER, -_LARGEST_POWER, power)
    return exp2(if_less(_LARGEST_POWER, power, _LARGEST_POWER, power))


@formula
def _chance(head: Any, site: int, cycles: Any, features: Any) -> Any:
    """1 / (1 + exp(−head)), or 0 where there is no such atom."""
    if head[0].shape[1] == 0:
        return zero_lanes()
    return 1.0 / (1.0 + _exp(0.0 - _head(head, site, cycles, features)))


@formula
def _process(stage: Arrays, site: int, features: Any) -> Any:
    """Σ_j amplitude_j (1 + r_j) exp(−r_j)."""
    inputs, total = features + (1 + len(stage.pool_kinds)), zero_lanes()
    for j in range(stage.amplitudes.shape[1]):
        square = zero_lanes()
        for k in range(len(stage.relevance)):
            difference = stage.relevance[k] * inputs[k] - stage.centres[site, j, k]
            square = square + difference * difference
        r = sqrt(square)
        total = total + (stage.amplitudes[site, j] * (1.0 + r)) * _exp(0.0 - r)
    return total


@formula
def _roughness(stage: Arrays, site: int, errors: Any) -> Any:
    total = zero_lanes()
    for k in range(stage.rough_slots.shape[1]):
        total = total + stage.rough_weights[site, k] * errors[stage.rough_slots[site, k]]
    return total


@formula
def _draw_plain(
    stage: Arrays, series: Series, time: int, site: int, mean: Any, scale: Any, roughness: Any, state: Any, work: Any
) -> None:
    """u = mean + scale · roughness² · errors(z)."""
    block, work[_ERROR] = stage.block, 0.0
    for lane in range(len(series.values)):
        work[_ERROR, lane] = curve(stage.errors[site], series.values[lane, time, site])
    error = zero_lanes() + roughness * roughness * work[_ERROR]
    state[block.values + site] = mean + scale * error
    state[block.errors + 1 + site] = _error_size(error)
    for lane in range(len(series.values)):
        series.values[lane, time, site] = state[block.values + site, lane]


@formula
def _draw_hurdle(
    stage: Arrays, series: Series, time: int, site: int, mean: Any, scale: Any, roughness: Any, state: Any, work: Any
) -> None:
    """The tails of z go to the atoms; what lies between them is stretched to a standard normal, and drawn as above."""
    value, flag, size = stage.block.values + site, stage.block.flags + site, stage.block.errors + 1 + site
    work[_ERROR] = 0.0
    for lane in range(len(series.values)):
        z, lower, upper = series.values[lane, time, site], work[_LOWER, lane], work[_UPPER, lane]
        tail = max(0.5 * math.erfc(abs(z) / math.sqrt(2)), SMALLEST_CHANCE)
        below, above = (tail, 1 - tail) if z < 0 else (1 - tail, tail)
        kind = BELOW if below <= lower else ABOVE if above <= upper else OBSERVED
        series.kinds[lane, time, site] = kind
        if kind == OBSERVED:
            inner = _normal_quantile(min(below - lower, above - upper) / (1 - lower - upper))
            work[_ERROR, lane] = curve(stage.errors[site], inner if below - lower < above - upper else -inner)
        else:
            series.values[lane, time, site] = math.log(lower / below if kind == BELOW else upper / above)

    error = zero_lanes() + roughness * roughness * work[_ERROR]
    state[value], state[flag], state[size] = mean + scale * error, 1.0, _error_size(error)
    for lane in range(len(series.values)):
        kind = series.kinds[lane, time, site]
        if kind == OBSERVED:
            series.values[lane, time, site] = state[value, lane]
            state[value, lane] = min(max(1 + SLOPE * state[value, lane], 0.0), HIGHEST)
        else:
            state[value, lane], state[flag, lane], state[size, lane] = HIGHEST * (kind == ABOVE), kind + 1.0, 1.0


@formula
def _error_size(error: Any) -> Any:
    square = error * error + SIZE_FLOOR
    return sqrt(sqrt(square / (1.0 + square * LARGEST_ERROR**-2)))


@formula
def curve(coefficients: Any, x: float) -> float:
    """`spline.evaluate` for one number."""
    position = (x + REACH) / SPACING
    if not position > 0.5:
        return coefficients[0] + position * (coefficients[1] - coefficients[0])
    if position >= _LAST_PIECE - 0.5:
        return coefficients[-1] + (position - _LAST_PIECE) * (coefficients[-1] - coefficients[-2])
    piece = int(position + 0.5)
    left, right = coefficients[piece] - coefficients[piece - 1], coefficients[piece + 1] - coefficients[piece]
    t = position - piece
    return coefficients[piece] + t * (left + right) / 2 + (right - left) * (t * t / 2 + 0.125)


@formula
def _normal_quantile(chance: float) -> float:
    """Φ⁻¹ of a chance up to ½: Abramowitz and Stegun's 26.2.23, and the Taylor series of Φ⁻¹ about that guess."""
    chance = max(chance, SMALLEST_CHANCE)
    t = math.sqrt(-2 * math.log(chance))
    x = (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    r = (chance - 0.5 * math.erfc(-x / math.sqrt(2))) * math.sqrt(2 * math.pi) * math.exp(x * x / 2)
    return x + r * (1 + r * (x / 2 + r * (2 * x * x + 1) / 6))
