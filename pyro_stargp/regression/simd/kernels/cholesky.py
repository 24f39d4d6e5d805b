"""G = RᵀR panel by panel, and solving with R."""

import math
from typing import Any

import numpy as np

from ...prior import SMALLEST_PIVOT
from ..blocks import total, zero_lanes
from ..cursors import column, row, tile
from ..functions import if_less, log, sqrt
from ..layout import (
    AREA,
    EVIDENCE,
    LENGTH,
    NUM_PRIOR,
    POSTERIOR_RATE,
    RATE,
    SHAPE,
    Cursor,
    Factors,
    Problem,
    Work,
    panel_at,
)
from ..target import TILE, formula, step
from .covariance import covariances, damp
from .transfer import read_panels, read_regressions


@formula
def subtract_products(start: Any, left: Cursor, right: Cursor, count: int) -> Any:
    """The tile start − leftᵀ right, for two panels with `count` rows. Most of the time is spent here."""
    for k in range(count):
        start -= column(left + k * TILE, 1) * row(right + k * TILE)
    return start


@formula
def solve_tile(diagonal: Cursor, b: Cursor) -> None:
    """b ← D⁻ᵀb for a tile b and a diagonal tile D of R."""
    for i in range(TILE):
        rest = row(b + i * TILE)
        for k in range(i):
            rest -= diagonal[k * TILE + i] * row(b + k * TILE)
        b[i * TILE] = rest * diagonal[i * TILE + i]


@step
def solve_panel(f: Factors, blocks: int, b: Cursor) -> None:
    """b ← R⁻ᵀb in the first blocks of the panel b."""
    for block in range(blocks):
        panel, here = f.cholesky + panel_at(block), b + block * AREA
        here[0] = subtract_products(tile(here), panel, b, block * TILE)
        solve_tile(panel + block * AREA, here)


@step
def _finish_panel(f: Factors, block: int) -> Any:
    """Add I to a panel's diagonal tile and factor it. Return −Σ log R_ii over the tile, or NaN on failure."""
    panel = f.cholesky + panel_at(block)
    diagonal = panel + block * AREA
    diagonal[0] = subtract_products(tile(diagonal), panel, panel, block * TILE)
    product = zero_lanes() + 1.0
    for i in range(TILE):
        rest = row(diagonal + i * TILE)
        for k in range(i):
            rest -= diagonal[k * TILE + i] * row(diagonal + k * TILE)
        diagonal[i * TILE] = rest
        pivot = diagonal[i * TILE + i] + 1.0
        reciprocal = 1.0 / sqrt(if_less(SMALLEST_PIVOT, pivot, pivot, math.nan))
        diagonal[i * TILE] = rest * reciprocal
        diagonal[i * TILE + i] = reciprocal
        product *= reciprocal
    return log(product)


@step
def _whiten(f: Factors, block: int, residuals: Any) -> Any:
    """Extend z = R⁻ᵀe by one block, and return that block's share of zᵀz."""
    panel, first = f.cholesky + panel_at(block), block * TILE
    for k in range(first):
        residuals -= f.whitened[k] * row(panel + k * TILE)
    z, diagonal = f.whitened + first, panel + block * AREA
    z[0] = residuals
    for i in range(TILE):
        rest = z[i]
        for k in range(i):
            rest -= diagonal[k * TILE + i] * z[k]
        z[i] = rest * diagonal[i * TILE + i]
    return total(row(z) * row(z))


@step
def solve_residuals(f: Factors) -> None:
    """a = R⁻¹z = G⁻¹e."""
    for i in range(f.blocks * TILE):
        f.solution[i] = f.whitened[i]
    for block in range(f.blocks - 1, -1, -1):
        panel, a = f.cholesky + panel_at(block), f.solution + block * TILE
        diagonal = panel + block * AREA
        for i in range(TILE - 1, -1, -1):
            rest = a[i]
            for k in range(i + 1, TILE):
                rest -= diagonal[i * TILE + k] * a[k]
            a[i] = rest * diagonal[i * TILE + i]
        solved = row(a)
        for i in range(block * TILE):
            f.solution[i] -= total(row(panel + i * TILE) * solved)


@step
def clear_padding(f: Factors, triangle: Cursor) -> None:
    """Zero the columns of a triangle that only fill up its last panel."""
    last = triangle + panel_at(f.blocks - 1)
    for j in range(f.n - (f.blocks - 1) * TILE, TILE):
        for i in range(f.blocks * TILE):
            last[i * TILE + j] = 0.0


@step
def factorize(problem: Problem, group: int, f: Factors, w: Work, keep_terms: bool) -> None:
    """Fill `f` for one group. Its evidence, −log|G| / 2 − shape log rate', is −inf in the lanes that failed."""
    read_regressions(problem, group, f)
    read_panels(f, problem.training, zero_lanes(), np.int64(0), f.n, f.data)
    evidence, squares = zero_lanes(), zero_lanes()
    for block in range(f.blocks):
        x, panel = f.data + block * TILE * (f.m + 1), f.cholesky + panel_at(block)
        residuals = row(x + f.m * TILE) - damp(f, x, w)
        f.norms[block * TILE] = row(w.norms)
        covariances(f, block + 1, w, panel, w.terms + 2 * panel_at(block), keep_terms)
        if block == f.blocks - 1:
            clear_padding(f, f.cholesky)
        solve_panel(f, block, panel)
        evidence += _finish_panel(f, block)
        squares += _whiten(f, block, residuals)
    solve_residuals(f)
    f.scalars[POSTERIOR_RATE] = f.scalars[RATE] + 0.5 * squares
    evidence -= f.scalars[SHAPE] * log(f.scalars[POSTERIOR_RATE])
    # 0 · x is NaN unless x is finite.
    check = if_less(0.0, f.scalars[LENGTH], 0.0 * evidence, math.nan)
    for i in range(NUM_PRIOR):
        check += 0.0 * f.scalars[i]
    f.scalars[EVIDENCE] = if_less(check, 1.0, evidence, -math.inf)


@step
def solve_panel_back(f: Factors, b: Cursor) -> None:
    """b ← R⁻¹b for a whole panel b."""
    for block in range(f.blocks - 1, -1, -1):
        here = b + block * AREA
        rest = tile(here)
        for later in range(block + 1, f.blocks):
            for k in range(TILE):
                rest -= column(f.cholesky + (panel_at(later) + block * AREA + k), TILE) * row(
                    b + (later * TILE + k) * TILE
                )
        here[0] = rest
        diagonal = f.cholesky + (panel_at(block) + block * AREA)
        for i in range(TILE - 1, -1, -1):
            solved = row(here + i * TILE)
            for k in range(i + 1, TILE):
                solved -= diagonal[i * TILE + k] * row(here + k * TILE)
            here[i * TILE] = solved * diagonal[i * TILE + i]
