"""Moves numbers between the caller's arrays and the lanes."""

import math
from typing import Any

import numpy as np

from ..cursors import gather, prefetch, row, to_indices
from ..functions import LOG2_E, exp2, if_less
from ..layout import DECAY, EVIDENCE, NUM_PRIOR, Cursor, Factors, Problem, Source, Work
from ..target import TILE, formula, step


@formula
def clear(start: Cursor, count: int) -> None:
    for i in range(count):
        start[i] = 0.0


@step
def read_regressions(problem: Problem, group: int, f: Factors) -> None:
    """Fill f.scalars, f.points, f.remoteness, f.damping and f.weights."""
    clear(f.weights, f.m)
    following = min(group + 1, len(problem.members) - 1)
    for lane in range(problem.members.shape[1]):
        ahead = problem.members[following, lane]
        prefetch(problem.targets, ahead)
        prefetch(problem.prior, ahead * NUM_PRIOR)
        prefetch(problem.inputs, ahead * f.m)
        prefetch(problem.inputs, ahead * f.m + f.m - 1)
        p = np.uint64(problem.members[group, lane])
        for i in range(NUM_PRIOR):
            f.scalars[i, lane] = problem.prior[p, i]
        for k in range(problem.weights.shape[1]):
            f.weights[k, lane] = problem.weights[p, k]
        for k in range(f.m):
            f.points[k, lane] = float(problem.inputs[p, np.uint64(k)])
        f.points[f.m, lane] = float(problem.targets[p])
        for k in range(f.m if len(problem.remoteness) > 1 else 0):
            f.remoteness[k, lane] = problem.remoteness[p, k]
    for k in range(f.m if len(problem.remoteness) == 1 else 0):
        f.remoteness[k] = problem.remoteness[0, k]
    rate = f.scalars[DECAY] * (-2 * LOG2_E)
    for k in range(f.m):
        exponent = rate * f.remoteness[k]
        damping = exp2(if_less(exponent, -1000.0, -1000.0, if_less(exponent, 1000.0, exponent, 1000.0)))
        # Numbers near the end of the range make some CPUs crawl. At the upper end, the regression has failed.
        f.damping[k] = if_less(damping, 1e-250, 0.0, if_less(damping, 1e300, damping, math.inf))


@formula
def _starts(f: Factors, k: int, shift: Any, stride: int) -> Any:
    """Where each lane's k-th point starts in the data. An absent input borrows the address of its target."""
    return to_indices((if_less(f.points[k], 0.0, f.points[f.m], f.points[k]) + shift) * stride)


@step
def read_panels(f: Factors, source: Source, shift: Any, first: int, count: int, out: Cursor) -> None:
    """Fill panels of m + 1 rows with the inputs and the target in `count` cases, and pad the last with zeros.

    Each lane reads `shift` rows further down.
    """
    offsets = source.offsets[first:]
    for k in range(f.m + 1 if count else 0):
        for start in _starts(f, k, shift, source.stride):
            prefetch(source.data, start + offsets[0])
            prefetch(source.data, start + offsets[count - 1])
    for k in range(f.m + 1):
        starts, point = _starts(f, k, shift, source.stride), f.points[k]
        for done in range(0, count, TILE):
            into = out + (done * (f.m + 1) + k * TILE)
            for i in range(TILE):
                if done + i < count:
                    into[i] = if_less(point, 0.0, 0.0, gather(source.data, starts, offsets[np.uint64(done + i)]))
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
    w.loc[0] = if_less(-math.inf, f.scalars[EVIDENCE], row(w.loc), 0.0)
    w.scale[0] = if_less(-math.inf, f.scalars[EVIDENCE], row(w.scale), math.inf)
    for lane in range(problem.sizes[group]):
        p = problem.members[group, lane]
        for i in range(min(count, TILE)):
            loc[p, first + i], scale[p, first + i] = w.loc[i, lane], w.scale[i, lane]


@step
def read_row(problem: Problem, group: int, array: np.ndarray, first: int, count: int, out: Cursor) -> None:
    """Fill a row with `count` columns of a (P, queries) array, and pad it with zeros."""
    for lane in range(problem.members.shape[1]):
        for i in range(TILE):
            out[i, lane] = array[problem.members[group, lane], first + i] if i < count else 0.0
