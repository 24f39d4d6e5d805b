"""Drawing along the neighbour graph. Threads factor their groups freely, and wait only before reading the inputs."""

import math
from typing import NamedTuple

import numpy as np

from ..cursors import row
from ..functions import if_less
from ..layout import EVIDENCE, Factors, Problem, Source, Work, open_factors, open_work
from ..target import TILE, entry, step
from .cholesky import factorize
from .predict import predict_panel
from .tickets import claim, post, wait
from .transfer import read_panels


class Schedule(NamedTuple):
    """Tasks in the order (turn, group, part): one group draws the shifts of one turn in one part of the columns."""

    needs: np.ndarray  # (G,) the last other group that each group reads from, or −1
    lags: np.ndarray  # (G, WIDTH) how many shifts each lane stays behind the first
    turn: int  # shifts per turn
    parts: int
    part: int  # columns per part


class Drawing(NamedTuple):
    values: Source  # its offsets are the columns
    shifts: np.ndarray
    innovations: np.ndarray  # (P, shifts, columns)
    known: np.ndarray  # (P, shifts)


@step
def _aim(
    problem: Problem, group: int, lags: np.ndarray, job: Drawing, lead: int, begin: int, end: int, w: Work
) -> bool:
    """Set w.steps to the number of each lane's shift, or −1 if it rests, and w.shifts to a shift that it may read.

    Return whether any lane has work.
    """
    busy = False
    for lane in range(lags.shape[1]):
        own = lead - lags[group, lane]
        rests = own < begin or own >= end or job.known[problem.members[group, lane], own]
        w.steps[0, lane] = -1.0 if rests else float(own)
        w.shifts[0, lane] = float(job.shifts[begin if rests else own])
        busy |= not rests
    return busy


@step
def _draw_columns(problem: Problem, group: int, f: Factors, w: Work, job: Drawing, first: int, last: int) -> None:
    """Set target = loc + scale · innovation in the columns from `first` to `last`."""
    for column in range(first, last, TILE):
        count = min(TILE, last - column)
        read_panels(f, job.values, w.shifts[0], column, count, w.queries)
        predict_panel(f, w, np.bool_(False))
        w.loc[0] = if_less(-math.inf, f.scalars[EVIDENCE], row(w.loc), math.nan)
        for lane in range(problem.sizes[group]):
            p, own = problem.members[group, lane], int(w.steps[0, lane])
            if own >= 0:
                target = (problem.targets[p] + job.shifts[own]) * job.values.stride + column
                for i in range(count):
                    job.values.data[target + i] = (
                        w.loc[i, lane] + w.scale[i, lane] * job.innovations[p, own, column + i]
                    )


@entry
def draw_tasks(
    problem: Problem, scratch: np.ndarray, schedule: Schedule, job: Drawing, board: np.ndarray, worker: int, stop: int
) -> None:
    """Claim and do tasks until the ticket `stop`."""
    w, groups = open_work(problem, scratch), len(problem.members)
    while True:
        ticket = claim(board, worker, stop)
        if ticket < 0:
            return
        group, first = ticket // schedule.parts % groups, ticket % schedule.parts * schedule.part
        begin = ticket // (schedule.parts * groups) * schedule.turn
        end, lag = min(begin + schedule.turn, len(job.shifts)), schedule.lags[group, -1]
        needed = ticket - (group - schedule.needs[group]) * schedule.parts
        f, factored = open_factors(problem, group, w), group < len(problem.stored)
        for lead in range(begin, end + lag):
            if _aim(problem, group, schedule.lags, job, lead, begin, end, w):
                if not factored:
                    factorize(problem, group, f, w, np.bool_(False))
                    factored = True
                wait(board, needed, min(lead, end - 1))
                _draw_columns(problem, group, f, w, job, first, min(first + schedule.part, job.values.stride))
            post(board, worker, ticket, max(lead - lag + 1, 0))
