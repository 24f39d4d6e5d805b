"""What the kernels are handed, and how they lay out their memory.

A *group* is WIDTH regressions, one per lane. Its training rows are padded to whole *blocks* of TILE rows. A *panel* is
a matrix with TILE columns, stored row by row; its columns stand for a block of training rows, or for TILE queries.
A symmetric or triangular n × n matrix keeps the tiles on and above its diagonal, panel after panel.
"""

from typing import Any, NamedTuple

import numpy as np

from .cursors import cursor
from .target import TILE, WIDTH, formula

Cursor = Any  # see cursors.py
AREA = TILE * TILE

# Positions in `Factors.scalars`. The first NUM_PRIOR are also the columns of the prior and of its gradient.
LINEAR, NONLINEAR, CONSTANT, DECAY, LENGTH, SHAPE, RATE, POSTERIOR_RATE, EVIDENCE = range(9)
NUM_PRIOR = 7


class Source(NamedTuple):
    """Training rows or queries: in case q, point i has the value data[i · stride + offsets[q]]."""

    data: np.ndarray
    stride: int
    offsets: np.ndarray


class Problem(NamedTuple):
    """P regressions in G groups."""

    targets: np.ndarray  # (P,)
    inputs: np.ndarray  # (P, m)
    remoteness: np.ndarray  # (P, m), or (1, m) if all have the same
    prior: np.ndarray  # (P, NUM_PRIOR)
    weights: np.ndarray  # (P, m), or (P, 0) for a zero mean
    members: np.ndarray  # (G, WIDTH) the regression in each lane; spare lanes repeat the last one
    sizes: np.ndarray  # (G,) lanes in use
    training: Source
    stored: np.ndarray  # the factors of the first groups, one per row


class Factors(NamedTuple):
    """All that predictions need to know of one group."""

    n: int
    m: int
    blocks: int
    scalars: Cursor
    points: Cursor  # (m + 1,) table rows of the inputs, then the target
    remoteness: Cursor  # (m,)  ρ
    damping: Cursor  # (m,)  exp(−2 decay ρ)
    weights: Cursor  # (m,)
    norms: Cursor  # (n,)  |u|²
    whitened: Cursor  # (n,)  z = R⁻ᵀe
    solution: Cursor  # (n,)  a = G⁻¹e
    data: Cursor  # one panel of m + 1 rows per block: x, then y
    cholesky: Cursor  # triangle  R, with RᵀR = G; its diagonal holds 1 / R_ii
    end: Cursor


class Work(NamedTuple):
    """One thread's scratch memory. `_bar` marks the gradient with respect to a quantity."""

    steps: Cursor  # one vector: which of the shifts each lane is drawing
    shifts: Cursor  # one vector: that shift
    spare: Cursor  # one tile
    damped: Cursor  # panel (m,)  x · damping of the columns at hand
    norms: Cursor  # row  their |u|²
    queries: Cursor  # panel (m + 1,)
    loc: Cursor  # row
    loc_bar: Cursor  # row
    scale_bar: Cursor  # row
    spread_bar: Cursor  # row
    scale: Cursor  # row
    spread: Cursor  # row  1 + K(x, x) − kᵀG⁻¹k
    cross: Cursor  # panel (n,)  k, and what is solved from it
    cross_bar: Cursor  # panel (n,)
    cross_terms: Cursor  # two panels (n,)  the distances and exponentials behind k
    prior_bar: Cursor  # (NUM_PRIOR + m,) the scalars, then the weights
    residual_bar: Cursor  # (n,)
    remote_norms: Cursor  # (n,)  Σ ρ_k u_k²
    factors: Cursor  # of a group that is not stored
    terms: Cursor  # two triangles: the distances and exponentials behind G
    gram_bar: Cursor  # triangle
    end: Cursor


@formula
def panel_at(block: int) -> int:
    """Where a block's panel starts in a triangle."""
    return (block * (block + 1) >> 1) * AREA


@formula
def factors_at(start: Cursor, n: int, m: int) -> Factors:
    blocks = (n + TILE - 1) // TILE
    rows = blocks * TILE
    points = start + (EVIDENCE + 1)
    damping = points + (m + 1)
    norms = damping + 3 * m
    data = norms + 3 * rows
    cholesky = data + rows * (m + 1)
    return Factors(
        n=n,
        m=m,
        blocks=blocks,
        scalars=start,
        points=points,
        remoteness=damping + 2 * m,
        damping=damping,
        weights=damping + m,
        norms=norms,
        whitened=norms + rows,
        solution=norms + 2 * rows,
        data=data,
        cholesky=cholesky,
        end=cholesky + rows * (rows + TILE) // 2,
    )


@formula
def work_at(start: Cursor, n: int, m: int, factors_size: int) -> Work:
    rows = (n + TILE - 1) // TILE * TILE
    triangle = rows * (rows + TILE) // 2
    damped = start + (2 + AREA)
    norms = damped + m * TILE
    queries = norms + TILE
    loc = queries + (m + 1) * TILE
    cross = loc + 6 * TILE
    prior_bar = cross + 4 * rows * TILE
    residual_bar = prior_bar + (NUM_PRIOR + m)
    factors = residual_bar + 2 * rows
    terms = factors + factors_size
    return Work(
        steps=start,
        shifts=start + 1,
        spare=start + 2,
        damped=damped,
        norms=norms,
        queries=queries,
        loc=loc,
        scale=loc + TILE,
        spread=loc + 2 * TILE,
        loc_bar=loc + 3 * TILE,
        scale_bar=loc + 4 * TILE,
        spread_bar=loc + 5 * TILE,
        cross=cross,
        cross_bar=cross + rows * TILE,
        cross_terms=cross + 2 * rows * TILE,
        prior_bar=prior_bar,
        residual_bar=residual_bar,
        remote_norms=residual_bar + rows,
        factors=factors,
        terms=terms,
        gram_bar=terms + 2 * triangle,
        end=terms + 3 * triangle,
    )


@formula
def open_work(problem: Problem, scratch: np.ndarray) -> Work:
    n, m = len(problem.training.offsets), problem.inputs.shape[1]
    return work_at(cursor(scratch), n, m, problem.stored.shape[1] // WIDTH)


@formula
def open_factors(problem: Problem, group: int, w: Work) -> Factors:
    """The place of a group's factors: its row of the store if it has one, or else the scratch memory."""
    stored = cursor(problem.stored) + group * (problem.stored.shape[1] // WIDTH)
    start = stored if group < len(problem.stored) else w.factors
    return factors_at(start, len(problem.training.offsets), problem.inputs.shape[1])
