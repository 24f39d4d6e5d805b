"""Drawing along the neighbour graph. Threads factor their groups freely, and wait only before reading the inputs."""

import math
from typing import NamedTuple

import numpy as np

from .cholesky import factorize
from .layout import EVIDENCE, Factors, Problem, Source, Work, open_factors, open_work
from .predict import predict_panel
from .target import TILE, entry, step
from .tickets import claim, post, wait
from .transfer import read_panels


class Schedule(NamedTuple):
    """Tasks in the order (turn, group, part): one group draws the shifts of one turn in one part of the columns."""

    needs: np.ndarray  # (G,) the last group that each group reads from, or −1
    turn: int  # shifts per turn
    parts: int
    part: int  # columns per part


@step
def _draw_shift(
    problem: Problem,
    group: int,
    f: Factors,
    w: Work,
    values: Source,
    first: int,
    last: int,
    innovations: np.ndarray,
    known: np.ndarray,
) -> None:
    """Set target = loc + scale · innovation for the queries from `first` to `last`, which share one shift."""
    for query in range(first, last, TILE):
        count = min(TILE, last - query)
        read_panels(problem, group, values, query, count, w.queries, w)
        predict_panel(f, w, np.bool_(False))
        for lane in range(problem.sizes[group]):
            p, ok = problem.members[group, lane], f.scalars[EVIDENCE, lane] > -math.inf
            if not known[p, first // values.stride]:
                for i in range(count):
                    drawn = w.loc[i, lane] + w.scale[i, lane] * innovations[p, query + i]
                    values.data[problem.targets[p] * values.stride + values.offsets[query + i]] = (
                        drawn if ok else math.nan
                    )


@entry
def draw_tasks(
    problem: Problem,
    scratch: np.ndarray,
    schedule: Schedule,
    board: np.ndarray,
    worker: int,
    stop: int,
    values: Source,
    innovations: np.ndarray,
    known: np.ndarray,
) -> None:
    """Claim and do tasks until the ticket `stop`. `innovations` is (P, queries) and `known` (P, shifts)."""
    w, groups, columns = open_work(problem, scratch), len(problem.members), values.stride
    while True:
        ticket = claim(board, worker, stop)
        if ticket < 0:
            return
        group, part = ticket // schedule.parts % groups, ticket % schedule.parts
        needed = ticket - (group - schedule.needs[group]) * schedule.parts
        first_shift = ticket // (schedule.parts * groups) * schedule.turn
        f, factored = open_factors(problem, group, w), group < len(problem.stored)
        for shift in range(first_shift, min(first_shift + schedule.turn, known.shape[1])):
            wanted = False
            for lane in range(problem.sizes[group]):
                wanted |= not known[problem.members[group, lane], shift]
            if wanted:
                if not factored:
                    factorize(problem, group, f, w, np.bool_(False))
                    factored = True
                wait(board, needed, shift)
                first = shift * columns + part * schedule.part
                last = min(first + schedule.part, (shift + 1) * columns)
                _draw_shift(problem, group, f, w, values, first, last, innovations, known)
            post(board, worker, ticket, shift + 1)
