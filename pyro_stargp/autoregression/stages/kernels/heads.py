"""What a stage predicts at one site."""

from typing import Any

from ....regression.simd.blocks import zero_lanes
from ....regression.simd.cursors import prefetch_vector
from ....regression.simd.functions import sqrt
from ....regression.simd.lanes import Lanes, traced
from ....regression.simd.pointers import integers, numbers, vectors, weighted_sum
from ....regression.simd.target import WIDTH, formula
from ..stage import ROOT, ROOT_FLOOR, SOFT_LIMIT, SPREAD

# The seasonal weights of thousands of sites outgrow the cache, so those of a later site are asked for early.
_SITES_AHEAD = 2


@traced
def _soft(x: Lanes) -> Lanes:
    return x / (1 + (x / SOFT_LIMIT).square()).sqrt()


@traced
def _matern(square: Lanes) -> Lanes:
    r = square.sqrt()
    return (1 + r) * (-r).exp()


@formula
def read_features(stage: Any, site: int, state: Any, features: Any) -> None:
    """f = (1, pools, inputs)."""
    inputs, slots = features + (1 + stage.num_pools), integers(stage.inputs, site * stage.num_inputs)
    features[0] = 1.0
    for k in range(stage.num_inputs):
        inputs[k] = state[slots[k]]

    kinds, gains, ends = integers(stage.pool_kinds, 0), numbers(stage.pool_gains, 0), integers(stage.pool_ends, 0)
    members, weights, k = integers(stage.pool_inputs, 0), numbers(stage.pool_weights, 0), 0
    for pool in range(stage.num_pools):
        summary, square = zero_lanes(), zero_lanes()
        while k < ends[pool]:
            value = inputs[members[k]]
            summary, square = summary + weights[k] * value, square + weights[k] * value * value
            k += 1
        if kinds[pool] == SPREAD:
            summary = sqrt(square - summary * summary + ROOT_FLOOR)
        if kinds[pool] == ROOT:
            features[1 + pool] = sqrt(gains[pool] * summary + ROOT_FLOOR)
        else:
            features[1 + pool] = _soft(gains[pool] * summary)


@formula
def linear(head: Any, site: int, cycles: Any, features: Any) -> Any:
    """Σ_k (weight_k + Σ_j cycle_j cyclic_jk) f_k. The weights of this time step are found a vector at a time."""
    weights, total, num_cycles = vectors(head.weights) + site * head.size, zero_lanes(), head.cycles
    for _ in range(head.varying):
        present, ahead = weights[0], weights + _SITES_AHEAD * head.size
        prefetch_vector(ahead)
        for j in range(num_cycles):
            prefetch_vector(ahead + (1 + j))
            present = present + cycles[j] * weights[1 + j]
        total = total + weighted_sum(present, features)
        weights, features = weights + (1 + num_cycles), features + WIDTH
    for group in range(head.groups - head.varying):
        total = total + weighted_sum(weights[group], features + group * WIDTH)
    return total


@formula
def process(stage: Any, site: int, features: Any) -> Any:
    """Σ_j amplitude_j (1 + r_j) exp(−r_j)."""
    inputs, relevance, total = features + (1 + stage.num_pools), numbers(stage.relevance, 0), zero_lanes()
    for row in range(site * stage.num_centres, (site + 1) * stage.num_centres):
        centre, square = numbers(stage.centres, row * stage.process_inputs), zero_lanes()
        for k in range(stage.process_inputs):
            difference = relevance[k] * inputs[k] - centre[k]
            square = square + difference * difference
        total = total + numbers(stage.amplitudes, row)[0] * _matern(square)
    return total


@formula
def roughness(stage: Any, site: int, errors: Any) -> Any:
    """A weighted mean of the sizes of earlier errors."""
    first, total = site * stage.rough_size, zero_lanes()
    slots, weights = integers(stage.rough_slots, first), numbers(stage.rough_weights, first)
    for k in range(stage.rough_size):
        total = total + weights[k] * errors[slots[k]]
    return total
