"""The evidence with its gradient, and the leave-one-out predictions. Both need the inverse of G."""

import numpy as np

from ..blocks import zero_row, zero_tile
from ..cursors import column, row, tile
from ..functions import if_less, log, sqrt
from ..layout import (
    AREA,
    EVIDENCE,
    NUM_PRIOR,
    POSTERIOR_RATE,
    RATE,
    SHAPE,
    Factors,
    Problem,
    Work,
    open_factors,
    open_work,
    panel_at,
)
from ..target import TILE, entry, step
from .adjoints import training_to_prior
from .cholesky import clear_padding, factorize, solve_tile, subtract_products
from .transfer import add_prior_gradient, write_predictions


@step
def _invert(f: Factors, w: Work) -> None:
    """Overwrite R with the lower triangle V = R⁻ᵀ: tile (i, j) of V takes the place of tile (j, i) of R."""
    for i in range(f.blocks):
        panel = f.cholesky + panel_at(i)
        diagonal = panel + i * AREA
        for j in range(i):
            rest = zero_tile()
            for k in range(j, i):
                rest = subtract_products(rest, panel + k * AREA, f.cholesky + (panel_at(k) + j * AREA), np.int64(TILE))
            panel[j * AREA] = rest
            solve_tile(diagonal, panel + j * AREA)
        w.spare[0] = zero_tile()
        for k in range(TILE):
            w.spare[k * TILE + k] = 1.0
        solve_tile(diagonal, w.spare)
        diagonal[0] = tile(w.spare)


@step
def differentiate_evidence(f: Factors, w: Work) -> None:
    """Set w.prior_bar and w.residual_bar for the evidence, and overwrite R with the gradient for G.

        G_bar = (c a aᵀ − VᵀV) / 2,   e_bar = −c a,   c = shape / rate'

    A tile above the diagonal also stands for its mirror image, so it counts twice.
    """
    _invert(f, w)
    c = f.scalars[SHAPE] / f.scalars[POSTERIOR_RATE]
    for i in range(f.blocks):
        w.residual_bar[i * TILE] = (0.0 - c) * row(f.solution + i * TILE)
        for j in range(i + 1):
            twice = column(f.solution + j * TILE, 1) * (c * row(f.solution + i * TILE))
            for k in range(i, f.blocks):
                panel = f.cholesky + panel_at(k)
                twice = subtract_products(twice, panel + j * AREA, panel + i * AREA, np.int64(TILE))
            f.cholesky[panel_at(i) + j * AREA] = twice * (1.0 if j < i else 0.5)
    clear_padding(f, f.cholesky)
    for i in range(NUM_PRIOR + f.m):
        w.prior_bar[i] = 0.0
    w.prior_bar[SHAPE] = 0.0 - log(f.scalars[POSTERIOR_RATE])
    w.prior_bar[RATE] = 0.0 - c
    training_to_prior(f, w, f.cholesky)


@entry
def evidence_of_groups(
    problem: Problem, scratch: np.ndarray, start: int, stop: int, evidence: np.ndarray, gradient: np.ndarray
) -> None:
    """Fill `evidence` (P,), add to `gradient` unless it has no columns, and fill the groups' rows of the store."""
    w, differentiate = open_work(problem, scratch), gradient.shape[1] > 0
    for group in range(start, stop):
        f = open_factors(problem, group, w)
        factorize(problem, group, f, w, differentiate)
        for lane in range(problem.sizes[group]):
            evidence[problem.members[group, lane]] = f.scalars[EVIDENCE, lane]
        if differentiate:
            differentiate_evidence(f, w)
            add_prior_gradient(problem, group, f, w, gradient)


@entry
def leave_one_out_of_groups(
    problem: Problem, scratch: np.ndarray, start: int, stop: int, loc: np.ndarray, scale: np.ndarray
) -> None:
    """Fill `loc` and `scale` (P, n), from a = G⁻¹e and the diagonal of G⁻¹ = VᵀV."""
    w = open_work(problem, scratch)
    for group in range(start, stop):
        f = open_factors(problem, group, w)
        factorize(problem, group, f, w, np.bool_(False))
        _invert(f, w)
        for block in range(f.blocks):
            precision = zero_row()
            for later in range(block, f.blocks):
                for k in range(TILE):
                    v = row(f.cholesky + (panel_at(later) + block * AREA + k * TILE))
                    precision += v * v
            first = block * TILE
            miss = row(f.solution + first) / precision
            rate = f.scalars[POSTERIOR_RATE] - 0.5 * miss * row(f.solution + first)
            rate = if_less(rate, f.scalars[RATE], f.scalars[RATE], rate)
            w.loc[0] = row(f.data + (first * (f.m + 1) + f.m * TILE)) - miss
            w.scale[0] = sqrt(rate / ((f.scalars[SHAPE] - 0.5) * precision))
            write_predictions(problem, group, f, w, first, min(TILE, f.n - first), loc, scale)
