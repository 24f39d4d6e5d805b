"""The predictive location and scale, TILE queries at a time."""

import numpy as np

from ..blocks import zero_lanes, zero_row
from ..cursors import row
from ..functions import if_less, sqrt
from ..layout import (
    CONSTANT,
    LINEAR,
    NONLINEAR,
    POSTERIOR_RATE,
    SHAPE,
    Factors,
    Problem,
    Source,
    Work,
    open_factors,
    open_work,
)
from ..target import TILE, entry, step
from .cholesky import factorize, solve_panel
from .covariance import covariances, damp
from .transfer import read_panels, write_predictions


@step
def predict_panel(f: Factors, w: Work, keep_terms: bool) -> None:
    """Set w.loc, w.spread and w.scale for w.queries, and leave s = R⁻ᵀk in w.cross.

    loc = weights·x + sᵀz,   spread = 1 + K(x, x) − sᵀs,   scale² = spread · rate' / shape
    """
    loc = damp(f, w.queries, w)
    covariances(f, f.blocks, w, w.cross, w.cross_terms, keep_terms)
    solve_panel(f, f.blocks, w.cross)
    explained = zero_row()
    for i in range(f.n):
        s = row(w.cross + i * TILE)
        loc += s * f.whitened[i]
        explained += s * s
    variance = f.scalars[LINEAR] * row(w.norms) + (f.scalars[NONLINEAR] + f.scalars[CONSTANT]) - explained
    spread = 1.0 + if_less(variance, 0.0, 0.0, variance)  # negative only by rounding
    w.loc[0] = loc
    w.spread[0] = spread
    w.scale[0] = sqrt(spread * (f.scalars[POSTERIOR_RATE] / f.scalars[SHAPE]))


@entry
def predict_groups(
    problem: Problem,
    scratch: np.ndarray,
    start: int,
    stop: int,
    queries: Source,
    first: int,
    last: int,
    loc: np.ndarray,
    scale: np.ndarray,
) -> None:
    """Fill the columns from `first` to `last` of `loc` and `scale` (P, queries)."""
    w = open_work(problem, scratch)
    for group in range(start, stop):
        f = open_factors(problem, group, w)
        if group >= len(problem.stored):
            factorize(problem, group, f, w, np.bool_(False))
        for query in range(first, last, TILE):
            count = min(TILE, last - query)
            read_panels(f, queries, zero_lanes(), query, count, w.queries)
            predict_panel(f, w, np.bool_(False))
            write_predictions(problem, group, f, w, query, count, loc, scale)
