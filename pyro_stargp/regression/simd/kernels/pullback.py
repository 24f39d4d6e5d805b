"""Gradients of predictions, and the gradient of the evidence for the table.

Neighbouring regressions read the same rows, so threads cannot add to a table's gradient themselves. They leave each
group's share in a buffer, and `scatter.py` adds the shares in a fixed order.
"""

import numpy as np

from ..blocks import total, zero_lanes
from ..cursors import column, cursor, row, tile
from ..layout import (
    AREA,
    CONSTANT,
    DECAY,
    LINEAR,
    NONLINEAR,
    NUM_PRIOR,
    POSTERIOR_RATE,
    RATE,
    SHAPE,
    Cursor,
    Factors,
    Problem,
    Source,
    Work,
    open_factors,
    open_work,
    panel_at,
)
from ..target import TILE, WIDTH, entry, step
from .adjoints import (
    add_column_gradient,
    add_row_gradient,
    clear_failures,
    covariances_to_prior,
    split_cotangent,
    training_to_data,
    training_to_prior,
    weigh_by_remoteness,
)
from .cholesky import factorize, solve_panel_back
from .evidence import differentiate_evidence
from .predict import predict_panel
from .transfer import add_prior_gradient, clear, read_panels, read_row


@step
def _predictions_to_covariances(f: Factors, w: Work) -> None:
    """After `predict_panel`, set w.cross to b = G⁻¹k and w.cross_bar to k_bar = loc_bar a − 2 spread_bar b."""
    solve_panel_back(f, w.cross)
    spread_bar = 0.5 * row(w.scale_bar) * row(w.scale) / row(w.spread)
    w.spread_bar[0] = spread_bar
    for i in range(f.blocks * TILE):
        w.cross_bar[i * TILE] = row(w.loc_bar) * f.solution[i] - 2.0 * spread_bar * row(w.cross + i * TILE)


@step
def _predictions_to_queries(f: Factors, w: Work, x_bar: Cursor) -> None:
    """Set x_bar to the gradient for w.queries: through the prior mean, K(x, x) and k."""
    own = 2.0 * f.scalars[LINEAR] * row(w.spread_bar)
    for k in range(f.m):
        x_bar[k * TILE] = row(w.loc_bar) * f.weights[k] + own * f.damping[k] * row(w.queries + k * TILE)
    split_cotangent(f, f.blocks, w.cross_bar, w.cross_terms)
    add_column_gradient(f, f.blocks, w.cross_bar, w.cross_terms, w.queries, x_bar)
    clear_failures(f, x_bar, f.m * TILE)


@step
def _predictions_to_prior(f: Factors, w: Work) -> None:
    """Add to w.prior_bar what comes through k, K(x, x), the prior mean and the factor rate' / shape."""
    spread_bar, by_log_scale = row(w.spread_bar), total(row(w.scale_bar) * row(w.scale))
    remote_norms = weigh_by_remoteness(f, w.queries, w)
    w.loc[0] = remote_norms  # The location is no longer needed.
    covariances_to_prior(f, f.blocks, w, w.cross_bar, w.cross_terms, w.norms, w.loc)
    w.prior_bar[LINEAR] += total(spread_bar * row(w.norms))
    w.prior_bar[NONLINEAR] += total(spread_bar)
    w.prior_bar[CONSTANT] += total(spread_bar)
    w.prior_bar[DECAY] -= 2.0 * f.scalars[LINEAR] * total(spread_bar * remote_norms)
    w.prior_bar[SHAPE] -= 0.5 * by_log_scale / f.scalars[SHAPE]
    w.prior_bar[RATE] += 0.5 * by_log_scale / f.scalars[POSTERIOR_RATE]
    for k in range(f.m):
        w.prior_bar[NUM_PRIOR + k] += total(row(w.loc_bar) * row(w.queries + k * TILE))


@step
def _predictions_to_training(f: Factors, w: Work) -> None:
    """Add the queries' share: e_bar += Σ loc_bar b, and G_bar += Σ spread_bar b bᵀ, twice above the diagonal."""
    for j in range(f.blocks * TILE):
        b = row(w.cross + j * TILE)
        w.residual_bar[j] += total(row(w.loc_bar) * b)
        weighted, panel = row(w.spread_bar) * b, w.gram_bar + panel_at(j // TILE)
        first = j // TILE * TILE
        for i in range(first + TILE):
            panel[i * TILE + j - first] += total(row(w.cross + i * TILE) * weighted) * (2.0 if i < first else 1.0)


@step
def _finish_training(f: Factors, w: Work) -> None:
    """Add the terms in a: with c = e_bar so far, G_bar −= (c aᵀ + a cᵀ + rate_bar a aᵀ) / 2 and e_bar += rate_bar a."""
    rate_bar = w.prior_bar[RATE]
    for j in range(f.blocks):
        a = row(f.solution + j * TILE)
        e_bar = row(w.residual_bar + j * TILE) + rate_bar * a
        for i in range(j + 1):
            here = w.gram_bar + (panel_at(j) + i * AREA)
            twice = column(w.residual_bar + i * TILE, 1) * a + column(f.solution + i * TILE, 1) * e_bar
            here[0] = tile(here) - twice * (1.0 if i < j else 0.5)
    for i in range(f.blocks * TILE):
        w.residual_bar[i] += rate_bar * f.solution[i]


@entry
def predictions_to_values(
    problem: Problem,
    scratch: np.ndarray,
    start: int,
    stop: int,
    queries: Source,
    first: int,
    last: int,
    loc_bar: np.ndarray,
    scale_bar: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Fill a row of `shares` per group with panels of m + 1 rows: the gradient for the inputs, then the scale."""
    w = open_work(problem, scratch)
    for group in range(start, stop):
        f = open_factors(problem, group, w)
        if group >= len(problem.stored):
            factorize(problem, group, f, w, np.bool_(False))
        for query in range(first, last, TILE):
            count = min(TILE, last - query)
            read_panels(f, queries, zero_lanes(), query, count, w.queries)
            read_row(problem, group, loc_bar, query, count, w.loc_bar)
            read_row(problem, group, scale_bar, query, count, w.scale_bar)
            predict_panel(f, w, np.bool_(True))
            _predictions_to_covariances(f, w)
            x_bar = cursor(shares) + ((group - start) * (shares.shape[1] // WIDTH) + (query - first) * (f.m + 1))
            _predictions_to_queries(f, w, x_bar)
            x_bar[f.m * TILE] = row(w.scale)
            clear_failures(f, x_bar + f.m * TILE, np.int64(TILE))


@entry
def predictions_to_model(
    problem: Problem,
    scratch: np.ndarray,
    start: int,
    stop: int,
    queries: Source,
    first: int,
    last: int,
    loc_bar: np.ndarray,
    scale_bar: np.ndarray,
    gradient: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Add to the prior's `gradient`, and fill a row of `shares` per group for the table, unless it has no columns."""
    w, to_table = open_work(problem, scratch), shares.shape[1] > 0
    for group in range(start, stop):
        f = open_factors(problem, group, w)
        factorize(problem, group, f, w, np.bool_(True))
        size = shares.shape[1] // WIDTH
        data_bar = cursor(shares) + (group - start) * size
        clear(data_bar, size)
        clear(w.prior_bar, NUM_PRIOR + f.m)
        clear(w.residual_bar, f.blocks * TILE)
        clear(w.gram_bar, panel_at(f.blocks))
        for block in range(f.blocks):
            w.remote_norms[block * TILE] = weigh_by_remoteness(f, f.data + block * TILE * (f.m + 1), w)
        for query in range(first, last, TILE):
            count = min(TILE, last - query)
            read_panels(f, queries, zero_lanes(), query, count, w.queries)
            read_row(problem, group, loc_bar, query, count, w.loc_bar)
            read_row(problem, group, scale_bar, query, count, w.scale_bar)
            predict_panel(f, w, np.bool_(True))
            _predictions_to_covariances(f, w)
            _predictions_to_training(f, w)
            _predictions_to_prior(f, w)
            if to_table:
                split_cotangent(f, f.blocks, w.cross_bar, w.cross_terms)
                add_row_gradient(f, f.blocks, w.cross_bar, w.cross_terms, w.queries, data_bar)
        _finish_training(f, w)
        # The gradient for the table spoils the terms, so the prior comes first.
        training_to_prior(f, w, w.gram_bar)
        add_prior_gradient(problem, group, f, w, gradient)
        if to_table:
            training_to_data(f, w, w.gram_bar, data_bar)
            clear_failures(f, data_bar, size)


@entry
def evidence_to_model(
    problem: Problem, scratch: np.ndarray, start: int, stop: int, gradient: np.ndarray, shares: np.ndarray
) -> None:
    """Add the evidence's `gradient` for the prior, and fill a row of `shares` per group with that for the table."""
    w, size = open_work(problem, scratch), shares.shape[1] // WIDTH
    for group in range(start, stop):
        f, data_bar = open_factors(problem, group, w), cursor(shares) + (group - start) * size
        factorize(problem, group, f, w, np.bool_(True))
        differentiate_evidence(f, w)
        add_prior_gradient(problem, group, f, w, gradient)
        clear(data_bar, size)
        training_to_data(f, w, f.cholesky, data_bar)
        clear_failures(f, data_bar, size)
