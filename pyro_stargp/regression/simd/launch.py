"""Runs the kernels on NumPy arrays: finds their memory, and cuts the work into pieces for the threads."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ..._progress import progress_bar
from ..._threads import num_threads, run_in_pieces
from ..cache import FactorCache
from ..design import Design
from .kernels.draw import Drawing, Schedule, draw_tasks
from .kernels.evidence import evidence_of_groups, leave_one_out_of_groups
from .kernels.predict import predict_groups
from .kernels.pullback import evidence_to_model, predictions_to_model, predictions_to_values
from .kernels.scatter import add_shares, undo_draws
from .kernels.tickets import new_board
from .layout import Problem, Source, factors_at, work_at
from .plan import Plan
from .pointers import aligned
from .target import TILE, WIDTH

# Work is counted in vector operations, of which a core does a few billion a second.
SHORTEST_PIECE = 400_000  # less is not worth waking a thread
LONGEST_PIECE = 200_000_000  # Ctrl-C waits for a piece
SHORTEST_SHARED_TASK = 4_000  # threads that share shorter tasks of a draw only disturb each other
SHOWN_WORK = 2_000_000_000  # more gets a progress bar
BUFFER_BYTES = 2**23  # for shares of a gradient
HUGE_PAGE = 2**21

_local = threading.local()


def _scratch(vectors: int) -> np.ndarray:
    """This thread's scratch memory. On huge pages it maps evenly onto the CPU's cache; only a small one is kept."""
    kept = 4 * HUGE_PAGE // (8 * WIDTH)
    if vectors > kept:
        return aligned(1, vectors, HUGE_PAGE)
    if not hasattr(_local, "scratch"):
        _local.scratch = aligned(1, kept, HUGE_PAGE)
    return _local.scratch


@contextmanager
def _progress(description: str, work: int, total: int) -> Iterator[Callable[[int], object]]:
    if work < SHOWN_WORK:
        yield int
    else:
        with progress_bar(description, total) as bar:
            yield bar.update


class Launcher:
    """The kernels, applied to the groups of one plan."""

    def __init__(self, design: Design, prior: np.ndarray, weights: np.ndarray, training: Source, plan: Plan) -> None:
        self.plan, self.n, self.m = plan, len(training.offsets), design.num_inputs
        self.size = factors_at.py_func(0, self.n, self.m).end
        self.scratch_size = work_at.py_func(0, self.n, self.m, self.size).end
        nothing = np.empty((0, self.size * WIDTH))
        self.problem = Problem(
            design.targets,
            design.inputs,
            design.remoteness,
            prior,
            weights,
            plan.members,
            plan.sizes,
            training,
            nothing,
        )
        n, m = self.n + TILE, self.m
        self.factor_cost = n**3 // 6 + n * n * (m + 30) // 2 + 10 * n * m
        self.panel_cost = TILE * (n * n // 2 + n * (m + 30) + 10 * m)

    def use_cache(self, cache: FactorCache, uses: int) -> None:
        """Take the factors that `cache` holds, and fill it if that has become worthwhile."""
        key, row_bytes = (self.plan, self.n), self.size * WIDTH * 8
        stored = cache.entries.get(key)
        if stored is None and (count := int(min(cache.room(key, uses), len(self.plan) * row_bytes) // row_bytes)):
            stored = aligned(count, self.size)
            problem, size = self.problem._replace(stored=stored), len(self.problem.targets)
            self._map(evidence_of_groups, problem, count, self.factor_cost, np.empty(size), np.empty((size, 0)))
            cache.keep(key, stored, stored.nbytes)
        if stored is not None:
            self.problem = self.problem._replace(stored=stored)

    def evidence(self, evidence: np.ndarray, gradient: np.ndarray) -> None:
        self._map(evidence_of_groups, self.problem, len(self.plan), 2 * self.factor_cost, evidence, gradient)

    def leave_one_out(self, loc: np.ndarray, scale: np.ndarray) -> None:
        self._map(leave_one_out_of_groups, self.problem, len(self.plan), 2 * self.factor_cost, loc, scale)

    def predict(self, queries: Source, loc: np.ndarray, scale: np.ndarray) -> None:
        total, groups = len(queries.offsets), len(self.plan)
        span = self._queries_per_piece(total, groups)
        spans, cost = -(-total // span), self._cost(span)
        piece = _piece(groups, cost)

        def run(start: int, stop: int) -> None:
            for task in range(start, stop):
                low, first = task // spans * piece, task % spans * span
                high, last = min(low + piece, groups), min(first + span, total)
                predict_groups(self.problem, _scratch(self.scratch_size), low, high, queries, first, last, loc, scale)
                advance(1)

        tasks = -(-groups // piece) * spans
        with _progress("Predicting", groups * spans * cost, tasks) as advance:
            run_in_pieces(run, tasks, 1)

    def draw(self, job: Drawing) -> None:
        threads, shifts, columns = num_threads(), len(job.shifts), job.values.stride
        # Groups that run ahead overlap like the stages of a pipeline; others only within their level.
        side_by_side = len(self.plan) // (1 if self.plan.runs_ahead else 2 * len(self.plan.level_starts))
        part = self._queries_per_piece(columns, side_by_side)
        parts, turn = -(-columns // part), 1
        if self.plan.runs_ahead:
            turn = min(shifts, max(WIDTH, LONGEST_PIECE // (self.panel_cost * part // TILE)))
        schedule = Schedule(self.plan.needs, self.plan.lags, turn, parts, part)
        cost, tasks = self._cost(turn * part), -(-shifts // turn) * len(self.plan) * parts
        workers = threads if cost >= SHORTEST_SHARED_TASK and cost * tasks >= 2 * SHORTEST_PIECE else 1
        wave = workers * max(2, LONGEST_PIECE // cost)

        def run_wave(start: int, stop: int) -> None:
            def work(worker: int, _: int) -> None:
                scratch = _scratch(self.scratch_size)
                draw_tasks(self.problem, scratch, schedule, job, board, worker, stop)

            board = new_board(workers, start)
            run_in_pieces(work, workers, 1)

        with _progress("Drawing", tasks * cost, tasks) as advance:
            for start in range(0, tasks, wave):
                run_wave(start, min(start + wave, tasks))
                advance(min(wave, tasks - start))

    def evidence_to_model(self, evidence_bar: np.ndarray, gradient: np.ndarray, table_bar: Source) -> None:
        size = self._share_size(self.n)
        for low, high, shares in self._waves(size):
            self._fill(evidence_to_model, low, high, 3 * self.factor_cost, shares, gradient)
            add_shares(self.problem, low, high, table_bar, 0, self.n, shares, evidence_bar)

    def predictions_to_model(
        self,
        queries: Source,
        loc_bar: np.ndarray,
        scale_bar: np.ndarray,
        gradient: np.ndarray,
        table_bar: Source | None,
    ) -> None:
        total, span = len(queries.offsets), TILE * max(1, LONGEST_PIECE // (4 * self.panel_cost))
        ones = np.ones(len(gradient))
        for first in range(0, total, span):
            last = min(first + span, total)
            for low, high, shares in self._waves(0 if table_bar is None else self._share_size(self.n)):
                arguments = queries, first, last, loc_bar, scale_bar, gradient
                self._fill(predictions_to_model, low, high, 3 * self._cost(last - first), shares, *arguments)
                if table_bar is not None:
                    add_shares(self.problem, low, high, table_bar, 0, self.n, shares, ones)

    def predictions_to_values(self, queries: Source, loc_bar: np.ndarray, scale_bar: np.ndarray, into: Source) -> None:
        for low, high, first, last, shares in self._input_shares(queries, loc_bar, scale_bar):
            add_shares(self.problem, low, high, into, first, last, shares, np.empty(0))

    def undo_draw(
        self,
        drawn: Source,
        innovations: np.ndarray,
        known: np.ndarray,
        into: Source,
        drawn_bar: np.ndarray,
        innovations_bar: np.ndarray,
    ) -> None:
        for low, high, first, last, shares in self._input_shares(drawn, np.ones_like(innovations), innovations):
            undo_draws(self.problem, low, high, into, first, last, shares, known, drawn_bar, innovations_bar)

    def _input_shares(self, queries: Source, loc_bar: np.ndarray, scale_bar: np.ndarray) -> Iterator[tuple]:
        """Yield ranges of groups and queries with their gradients for the inputs, in the reverse order of a draw."""
        panel_bytes = self._share_size(TILE) * WIDTH * 8
        span = TILE * max(1, BUFFER_BYTES // (panel_bytes * max(1, len(self.plan))))
        total = len(queries.offsets)
        # A wave of only some of the groups must stay within one shift.
        stretch = total if len(self.plan) <= self._wave(self._share_size(span)) else queries.stride
        ranges = [
            (first, min(first + span, start + stretch))
            for start in range(0, total, stretch or 1)
            for first in range(start, start + stretch, span)
        ]
        for first, last in reversed(ranges):
            for low, high, shares in self._waves(self._share_size(last - first)):
                arguments = queries, first, last, loc_bar, scale_bar
                self._fill(predictions_to_values, low, high, 2 * self._cost(last - first), shares, *arguments)
                yield low, high, first, last, shares

    def _share_size(self, cases: int) -> int:
        return -(-cases // TILE) * TILE * (self.m + 1)

    def _wave(self, size: int) -> int:
        return max(16, BUFFER_BYTES // max(1, size * WIDTH * 8))

    def _waves(self, size: int) -> Iterator[tuple[int, int, np.ndarray]]:
        """Yield ranges of groups, last first, each with a buffer of `size` vectors per group."""
        wave = self._wave(size)
        shares = aligned(min(wave, len(self.plan)), size)
        for low in reversed(range(0, len(self.plan), wave)):
            yield low, min(low + wave, len(self.plan)), shares

    def _fill(self, function: Callable, low: int, high: int, cost: int, shares: np.ndarray, *arguments: object) -> None:
        def run(start: int, stop: int) -> None:
            scratch = _scratch(self.scratch_size)
            function(self.problem, scratch, low + start, low + stop, *arguments, shares[start:stop])

        run_in_pieces(run, high - low, _piece(high - low, cost))

    def _map(self, function: Callable, problem: Problem, groups: int, cost: int, *arguments: object) -> None:
        def run(start: int, stop: int) -> None:
            function(problem, _scratch(self.scratch_size), start, stop, *arguments)
            advance(stop - start)

        with _progress("Factoring", groups * cost, groups) as advance:
            run_in_pieces(run, groups, _piece(groups, cost))

    def _cost(self, queries: int) -> int:
        """The work of one group for so many queries."""
        factoring = self.factor_cost if len(self.problem.stored) < len(self.plan) else 0
        return factoring + self.panel_cost * -(-queries // TILE)

    def _queries_per_piece(self, queries: int, groups: int) -> int:
        """Share out the queries of few groups among the threads, unless each would spend long on factoring again."""
        panels = -(-queries // TILE)
        ways = -(-num_threads() // max(1, groups))
        fewest = 1 + 4 * self._cost(0) // self.panel_cost
        return TILE * max(1, min(max(-(-panels // ways), fewest), LONGEST_PIECE // self.panel_cost, panels))


def _piece(count: int, cost: int) -> int:
    """How many tasks of this cost a thread takes at a time."""
    work = min(max(count * cost // (16 * num_threads()), SHORTEST_PIECE), LONGEST_PIECE)
    return max(1, work // cost)
