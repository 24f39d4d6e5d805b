"""Filling a variable's gaps, so that they can serve as inputs: draws given all the rest, under its Gaussian stages.

Fits and Gibbs sweeps take turns (Tanner and Wong, 1987). A filled value is never a target. With atoms, each gap then
takes the observed value of a row whose neighbours said the same (predictive mean matching), dry or wet.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._jit import kernel
from ..sample import evenly_spaced
from .laws.gaussian import Kriging, fit_gaussian, starting_weights
from .stencil import Stencil
from .task import Task

# Each round leaves about the share of the starting error that the site lacks of its values; this much may remain.
_REMAINING_ERROR, _MOST_ROUNDS = 0.05, 6
_SWEEPS = 6
# A gap takes the value of one of the rows whose conditional means are this close in rank.
_DONORS = 5
_PAIRED_ROWS = 2000
# The first draw goes through time, across the table's rows, so it works on copies of this many values at a time.
_STRIP_VALUES = 2**21


def fill_gaps(
    tasks: tuple[Task, Task], stencil: Stencil, gaps: np.ndarray, krige: Callable[[], Kriging | None]
) -> None:
    """Fill the table in place. `tasks` are those of the opening and of later steps, and `gaps` is (sites, rows).

    `krige` gives what the weights are shrunk toward, from the table as it then is.
    """
    task, slots = tasks[1], tasks[1].reader.slots
    stencil = replace(stencil, inputs=tuple(stencil.inputs[index] for index in stencil.where("now", "before")))
    lags, own = np.divmod(stencil.slots, slots.width)
    parents = np.where(own > 0, own - slots.blocks[task.number].values, -1)
    present = replace(stencil, inputs=tuple(one for one in stencil.inputs if one.name == "now"))
    workspace = task.reader.record.workspace
    residuals = workspace.table(gaps.shape, task.reader.table.dtype)

    def both(fit: partial) -> np.ndarray:
        weights = np.zeros((2, len(parents), len(stencil.inputs) + 2))
        weights[0][:, np.r_[stencil.where("now"), -2, -1]], weights[1] = fit(tasks[0], present), fit(task, stencil)
        return weights

    def sweep(linear: np.ndarray, seed: int, *, first: bool = False, last: bool = False) -> None:
        before = workspace.snapshot(task.reader.scores(task.number))
        run = partial(_run, task, before, parents, lags, linear, gaps, residuals, first, last and any(task.atoms))
        workspace.map(run, [seed], "Filling gaps")

    worst = max(np.count_nonzero(row) for row in gaps) / gaps.shape[1]
    rounds = int(np.clip(math.log(_REMAINING_ERROR) / math.log(min(worst, 0.99)), 0, _MOST_ROUNDS))
    sweep(both(partial(_from_pairs)), 0, first=True, last=not rounds)
    for number in range(1, rounds + 1):
        sweep(both(partial(_from_filled, krige())), number, last=number == rounds)


def _from_filled(kriging: Kriging | None, task: Task, stencil: Stencil) -> np.ndarray:
    return fit_gaussian(task, stencil, starting_weights(task, stencil, kriging))


def _from_pairs(task: Task, stencil: Stencil) -> np.ndarray:
    """As `fit_gaussian`, from the covariance of each pair over the rows that have both."""
    solve = partial(_solve_pairs, task, stencil, task.rows[evenly_spaced(len(task.rows), _PAIRED_ROWS)])
    parts = task.pieces(len(stencil.inputs) + 1)
    return np.concatenate(task.reader.record.workspace.map(solve, parts, "Linear regressions"))


def _solve_pairs(task: Task, stencil: Stencil, rows: np.ndarray, sites: np.ndarray) -> np.ndarray:
    targets = task.reader.slots.blocks[task.number].values + sites
    values = task.reader.read(np.column_stack([stencil.slots[sites], targets]), rows, scores=True)
    seen = np.isfinite(values).astype(float)
    values, identity = np.nan_to_num(values), np.eye(values.shape[1])
    # Correlations over the same rows for both, with one row's worth of independence.
    squares = (values * values) @ seen.swapaxes(1, 2) + 1
    sizes, axes = np.linalg.eigh(
        (values @ values.swapaxes(1, 2) + identity) / np.sqrt(squares * squares.swapaxes(1, 2))
    )
    # Pairs from different rows need not agree with each other; how far they disagree is the noise in all directions.
    floor = np.maximum(-sizes[:, :1], 1e-9)
    precision = (axes / np.maximum(sizes, floor)[:, None] @ axes.swapaxes(1, 2))[:, -1]
    return np.column_stack([-precision[:, :-1] / precision[:, -1:], np.zeros(len(sites)), precision[:, -1] ** -0.5])


def _run(
    task: Task,
    before: np.ndarray,
    parents: np.ndarray,
    lags: np.ndarray,
    linear: np.ndarray,
    gaps: np.ndarray,
    residuals: np.ndarray,
    first: bool,
    match: bool,
    seed: int,
) -> None:
    scores, values = task.reader.scores(task.number), task.reader.values(task.number)
    scores[:], rng = before, np.random.default_rng(seed)
    steady = (~task.reader.record.opens).astype(np.int64)
    child, column = np.nonzero(parents >= 0)
    order = np.argsort(parents[child, column], kind="stable")
    starts = np.searchsorted(parents[child, column][order], np.arange(len(parents) + 1))
    model = linear, lags, steady, starts, child[order], column[order]
    step = max(_STRIP_VALUES // len(gaps), 1)
    for start in range(0, gaps.shape[1], step) if first else ():
        own, rows = slice(start, start + step), slice(max(start - 1, 0), start + step)
        strip, missing = scores[:, rows].copy(), gaps[:, rows].copy()
        missing[:, : start - rows.start] = False  # the step before is drawn already
        _draw_forward(strip, missing, parents, lags, linear, steady[rows], rng)
        scores[:, own] = strip[:, start - rows.start :]
    _find_residuals(scores, parents, lags, linear, steady, residuals)
    for _ in range(_SWEEPS):
        _sweep(scores, gaps, residuals, model, rng)

    means = np.empty(gaps.shape[1])
    for site in (site for site in range(len(gaps)) if match and gaps[site].any()):
        _conditional_means(scores, residuals, model, site, means)
        assert task.skipped is not None
        donors = np.flatnonzero(~task.skipped[site])
        donors, takers = donors[np.argsort(means[donors], kind="stable")], np.flatnonzero(gaps[site])
        ranks = np.searchsorted(means[donors], means[takers]) + rng.integers(-_DONORS, _DONORS, len(takers))
        chosen = donors[ranks.clip(0, len(donors) - 1)]
        values[site, takers], scores[site, takers] = values[site, chosen], scores[site, chosen]


@kernel(inline="always")
def _predict(
    scores: np.ndarray, parents: np.ndarray, lags: np.ndarray, weights: np.ndarray, site: int, row: int, steady: int
) -> float:
    total = weights[-2]
    for k in range(parents.shape[1]):
        if parents[site, k] >= 0 and lags[site, k] <= steady:
            total += weights[k] * scores[parents[site, k], row - lags[site, k]]
    return total


@kernel
def _draw_forward(
    scores: np.ndarray,
    gaps: np.ndarray,
    parents: np.ndarray,
    lags: np.ndarray,
    linear: np.ndarray,
    steady: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw each gap given the values before it."""
    for row in range(scores.shape[1]):
        for site in range(len(scores)):
            if gaps[site, row]:
                weights = linear[steady[row], site]
                mean = _predict(scores, parents, lags, weights, site, row, steady[row])
                # Weights from pairs may be unstable, and no standardised value lies this far out.
                scores[site, row] = min(max(mean, -4.0), 4.0) + weights[-1] * rng.standard_normal()


@kernel
def _find_residuals(
    scores: np.ndarray,
    parents: np.ndarray,
    lags: np.ndarray,
    linear: np.ndarray,
    steady: np.ndarray,
    result: np.ndarray,
) -> None:
    for site in range(len(scores)):
        for row in range(scores.shape[1]):
            mean = _predict(scores, parents, lags, linear[steady[row], site], site, row, steady[row])
            result[site, row] = scores[site, row] - mean


@kernel(inline="always")
def _pull(residuals: np.ndarray, model: tuple, site: int, row: int, change: float) -> tuple[float, float]:
    """Move a value by `change`; return how far it then lies from its mean given all the rest, and its precision."""
    linear, lags, steady, starts, children, columns = model
    precision = linear[steady[row], site, -1] ** -2
    residuals[site, row] += change
    pull = residuals[site, row] * precision
    for index in range(starts[site], starts[site + 1]):
        child, k = children[index], columns[index]
        later = row + lags[child, k]
        if later < len(steady):  # a row that opens has weight 0 on the past
            weight, own = linear[steady[later], child, k], linear[steady[later], child, -1] ** -2
            residuals[child, later] -= weight * change
            pull -= weight * own * residuals[child, later]
            precision += weight * weight * own
    return pull / precision, precision


@kernel
def _sweep(scores: np.ndarray, gaps: np.ndarray, residuals: np.ndarray, model: tuple, rng: np.random.Generator) -> None:
    for site in range(len(scores)):
        for row in range(scores.shape[1]):
            if gaps[site, row]:
                distance, precision = _pull(residuals, model, site, row, 0.0)
                change = rng.standard_normal() / math.sqrt(precision) - distance
                scores[site, row] += change
                _pull(residuals, model, site, row, change)


@kernel
def _conditional_means(scores: np.ndarray, residuals: np.ndarray, model: tuple, site: int, result: np.ndarray) -> None:
    for row in range(len(result)):
        result[row] = scores[site, row] - _pull(residuals, model, site, row, 0.0)[0]
