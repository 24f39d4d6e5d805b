"""Moves numbers between the caller's arrays and the lanes."""

import math

import numpy as np

from .blocks import exp2, if_less
from .cursors import gather, lane_indices
from .layout import DECAY, EVIDENCE, NUM_PRIOR, Cursor, Factors, Problem, Source, Work
from .target import TILE, WIDTH, step

LOG2_E = math.log2(math.e)


@step
def read_prior(problem: Problem, group: int, f: Factors) -> None:
    for lane in range(WIDTH):
        p = problem.members[group, lane]
        for i in range(NUM_PRIOR):
            f.scalars[i, lane] = problem.prior[p, i]
        for k in range(problem.weights.shape[1]):
            f.weights[k, lane] = problem.weights[p, k]
    exponent = f.scalars[DECAY] * (-2 * LOG2_E)
    ratio = exp2(if_less(exponent, -1000.0, -1000.0, if_less(exponent, 1000.0, exponent, 1000.0)))
    damping = ratio
    for k in range(f.m):
        # Numbers near the end of the range make some CPUs crawl.
        damping = if_less(damping, 1e-250, 0.0, damping)
        f.damping[k] = damping
        damping *= ratio
        if problem.weights.shape[1] == 0:
            f.weights[k] = 0.0


@step
def read_panels(problem: Problem, group: int, source: Source, first: int, count: int, out: Cursor, w: Work) -> None:
    """Fill panels of m + 1 rows with the inputs and the target in `count` cases, and pad the last with zeros."""
    m = problem.inputs.shape[1]
    for k in range(m + 1):
        for lane in range(WIDTH):
            p = problem.members[group, lane]
            point = problem.inputs[p, k] if k < m else problem.targets[p]
            # An absent input takes the address of the target, which is always valid, and is masked below.
            w.starts[0, lane] = float((point if point >= 0 else problem.targets[p]) * source.stride)
            w.starts[1, lane] = float(point)
        starts, points = lane_indices(w.starts), w.starts[1]
        for done in range(0, count, TILE):
            into = out + (done * (m + 1) + k * TILE)
            for i in range(TILE):
                if done + i < count:
                    offset = source.offsets[np.uint64(first + done + i)]
                    into[i] = if_less(points, 0.0, 0.0, gather(source.data, starts, offset))
                else:
                    into[i] = 0.0


@step
def add_prior_gradient(problem: Problem, group: int, f: Factors, w: Work, out: np.ndarray) -> None:
    """Add `w.prior_bar` to the group's rows of `out`, which may leave out the weights. Failures add nothing."""
    for lane in range(problem.sizes[group]):
        if f.scalars[EVIDENCE, lane] > -math.inf:
            for i in range(out.shape[1]):
                if math.isfinite(w.prior_bar[i, lane]):
                    out[problem.members[group, lane], i] += w.prior_bar[i, lane]


@step
def write_predictions(
    problem: Problem, group: int, f: Factors, w: Work, first: int, count: int, loc: np.ndarray, scale: np.ndarray
) -> None:
    """Copy w.loc and w.scale to `count` columns of `loc` and `scale`."""
    for lane in range(problem.sizes[group]):
        p, ok = problem.members[group, lane], f.scalars[EVIDENCE, lane] > -math.inf
        for i in range(count):
            loc[p, first + i] = w.loc[i, lane] if ok else 0.0
            scale[p, first + i] = w.scale[i, lane] if ok else math.inf


@step
def read_row(problem: Problem, group: int, array: np.ndarray, first: int, count: int, out: Cursor) -> None:
    """Fill a row with `count` columns of a (P, queries) array, and pad it with zeros."""
    for lane in range(WIDTH):
        for i in range(TILE):
            out[i, lane] = array[problem.members[group, lane], first + i] if i < count else 0.0
