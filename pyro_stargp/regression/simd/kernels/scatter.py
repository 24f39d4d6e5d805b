"""Adds the groups' shares of a gradient to a table, on one thread and in a fixed order."""

import numpy as np

from ..cursors import cursor
from ..layout import Problem, Source
from ..target import TILE, WIDTH, entry, formula


@formula
def _share_at(shares: np.ndarray, group: int, case: int, m: int) -> int:
    """Where the first input of a case lies in `shares`; the others follow TILE apart."""
    return group * (shares.shape[1] // WIDTH) + case // TILE * TILE * (m + 1) + case % TILE


@entry
def add_shares(
    problem: Problem,
    start: int,
    stop: int,
    into: Source,
    first: int,
    last: int,
    shares: np.ndarray,
    scaling: np.ndarray,
) -> None:
    """Add the shares at the inputs. Given a `scaling` (P,), scale them, and add the last row's at the target."""
    m, scaled = problem.inputs.shape[1], len(scaling) > 0
    for group in range(start, stop):
        for lane in range(problem.sizes[group]):
            p = problem.members[group, lane]
            factor = scaling[p] if scaled else 1.0
            for k in range(m + scaled):
                point = problem.inputs[p, k] if k < m else problem.targets[p]
                if point >= 0:
                    for case in range(first, last):
                        share = cursor(shares)[_share_at(shares, group - start, case - first, m) + k * TILE, lane]
                        into.data[point * into.stride + into.offsets[case]] += factor * share


@entry
def undo_draws(
    problem: Problem,
    start: int,
    stop: int,
    into: Source,
    first: int,
    last: int,
    shares: np.ndarray,
    known: np.ndarray,
    drawn_bar: np.ndarray,
    innovations_bar: np.ndarray,
) -> None:
    """The backward sweep of a draw. `shares` holds each target's derivative by its inputs, then by its innovation.

    The gradient in `into` moves from each drawn target to its inputs, and `drawn_bar` (P, queries) records it.
    """
    m = problem.inputs.shape[1]
    for query in range(last - 1, first - 1, -1):
        offset, shift = into.offsets[query], query // into.stride
        for group in range(stop - 1, start - 1, -1):
            share = cursor(shares) + _share_at(shares, group - start, query - first, m)
            for lane in range(problem.sizes[group]):
                p = problem.members[group, lane]
                if not known[p, shift]:
                    target = problem.targets[p] * into.stride + offset
                    bar, into.data[target] = into.data[target], 0.0
                    drawn_bar[p, query], innovations_bar[p, query] = bar, bar * share[m * TILE, lane]
                    for k in range(m):
                        if problem.inputs[p, k] >= 0:
                            into.data[problem.inputs[p, k] * into.stride + offset] += bar * share[k * TILE, lane]
