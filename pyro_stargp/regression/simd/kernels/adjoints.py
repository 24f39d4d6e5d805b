"""The chain rule from covariances and residuals back to the prior and the data."""

import math
from typing import Any

from ..blocks import total, zero_lanes, zero_row
from ..cursors import row
from ..functions import if_less
from ..layout import CONSTANT, DECAY, EVIDENCE, LENGTH, LINEAR, NONLINEAR, NUM_PRIOR, Cursor, Factors, Work, panel_at
from ..target import TILE, step
from .covariance import inner_products


@step
def weigh_by_remoteness(f: Factors, x: Cursor, w: Work) -> Any:
    """Set w.damped = ρ · x · damping for a panel of inputs, and return Σ ρ_k u_k²."""
    norms = zero_row()
    for k in range(f.m):
        inputs = row(x + k * TILE)
        weighed = inputs * (f.damping[k] * f.remoteness[k])
        w.damped[k * TILE] = weighed
        norms += inputs * weighed
    return norms


@step
def covariances_to_prior(
    f: Factors, blocks: int, w: Work, k_bar: Cursor, terms: Cursor, norms: Cursor, remote_norms: Cursor
) -> None:
    """Add Σ k_bar ∂K to w.prior_bar, for the first blocks of the panel whose inputs were weighed last.

    With E = exp(−d / length), h = Σ ρ_k u_k u'_k and D = Σ ρ_k (u_k − u'_k)²:

        ∂K/∂linear = u·u'        ∂K/∂nonlinear = (1 + d / length) E        ∂K/∂length = nonlinear d² E / length³
        ∂K/∂constant = 1         ∂K/∂decay = nonlinear D E / length² − 2 linear h
    """
    plain = by_inner = by_h = by_e = by_de = by_dde = by_remote_e = zero_lanes()
    for block in range(blocks):
        w.spare[0] = inner_products(f.data + block * TILE * (f.m + 1), w.damped, f.m)
        for i in range(block * TILE, min(f.n, (block + 1) * TILE)):
            bar, h = row(k_bar + i * TILE), row(w.spare + (i - block * TILE) * TILE)
            distance = row(terms + 2 * i * TILE)
            squared, bar_e = distance * distance, bar * row(terms + (2 * i + 1) * TILE)
            plain += total(bar)
            by_inner += total(bar * (f.norms[i] + row(norms) - squared))
            by_h += total(bar * h)
            by_e += total(bar_e)
            by_de += total(bar_e * distance)
            by_dde += total(bar_e * squared)
            by_remote_e += total(bar_e * (w.remote_norms[i] + row(remote_norms) - (h + h)))
    reciprocal = 1.0 / f.scalars[LENGTH]
    curvature = f.scalars[NONLINEAR] * reciprocal * reciprocal
    w.prior_bar[LINEAR] += 0.5 * by_inner
    w.prior_bar[NONLINEAR] += by_e + by_de * reciprocal
    w.prior_bar[CONSTANT] += plain
    w.prior_bar[LENGTH] += curvature * by_dde * reciprocal
    w.prior_bar[DECAY] += curvature * by_remote_e - 2.0 * f.scalars[LINEAR] * by_h


@step
def training_to_prior(f: Factors, w: Work, gram_bar: Cursor) -> None:
    """Add to w.prior_bar what comes through G and through e = y − weights·x."""
    for block in range(f.blocks):
        x, first, at = f.data + block * TILE * (f.m + 1), block * TILE, panel_at(block)
        w.remote_norms[first] = weigh_by_remoteness(f, x, w)
        covariances_to_prior(f, block + 1, w, gram_bar + at, w.terms + 2 * at, f.norms + first, w.remote_norms + first)
        residual_bar = row(w.residual_bar + first)
        for k in range(f.m):
            w.prior_bar[NUM_PRIOR + k] -= total(residual_bar * row(x + k * TILE))


@step
def split_cotangent(f: Factors, blocks: int, k_bar: Cursor, terms: Cursor) -> None:
    """Prepare the gradient for the inputs, which takes the form ∂K/∂u = (linear + N) u' − N u.

    N = nonlinear E / length². Overwrites k_bar with k_bar (linear + N), and each E in `terms` with k_bar N.
    """
    curvature = f.scalars[NONLINEAR] / f.scalars[LENGTH] / f.scalars[LENGTH]
    for i in range(min(f.n, blocks * TILE)):
        bar = row(k_bar + i * TILE)
        # At a distance of 0 the two parts cancel, and a large N would leave only its rounding error.
        pull = if_less(0.0, row(terms + 2 * i * TILE), bar * curvature * row(terms + (2 * i + 1) * TILE), 0.0)
        k_bar[i * TILE] = bar * f.scalars[LINEAR] + pull
        terms[(2 * i + 1) * TILE] = pull


@step
def add_column_gradient(f: Factors, blocks: int, k_bar: Cursor, terms: Cursor, x: Cursor, x_bar: Cursor) -> None:
    """After `split_cotangent`, add to x_bar the gradient for the panel's own inputs x."""
    pull = zero_row()
    for i in range(min(f.n, blocks * TILE)):
        pull += row(terms + (2 * i + 1) * TILE)
    for k in range(f.m):
        push = zero_row()
        for block in range(blocks):
            for i in range(TILE):
                push += f.data[(block * (f.m + 1) + k) * TILE + i] * row(k_bar + (block * TILE + i) * TILE)
        x_bar[k * TILE] = row(x_bar + k * TILE) + f.damping[k] * (push - pull * row(x + k * TILE))


@step
def add_row_gradient(f: Factors, blocks: int, k_bar: Cursor, terms: Cursor, x: Cursor, data_bar: Cursor) -> None:
    """After `split_cotangent`, add to data_bar the gradient for the training inputs along the panel's rows."""
    for i in range(min(f.n, blocks * TILE)):
        push, pull = row(k_bar + i * TILE), total(row(terms + (2 * i + 1) * TILE))
        first = i // TILE * TILE * (f.m + 1) + i % TILE
        for k in range(f.m):
            at = first + k * TILE
            data_bar[at] += f.damping[k] * (total(push * row(x + k * TILE)) - pull * f.data[at])


@step
def training_to_data(f: Factors, w: Work, gram_bar: Cursor, data_bar: Cursor) -> None:
    """Add to data_bar, laid out as f.data, what comes through G and e. Spoils gram_bar and w.terms."""
    for block in range(f.blocks):
        at, k_bar, terms = block * TILE * (f.m + 1), gram_bar + panel_at(block), w.terms + 2 * panel_at(block)
        x, x_bar, residual_bar = f.data + at, data_bar + at, row(w.residual_bar + block * TILE)
        split_cotangent(f, block + 1, k_bar, terms)
        add_column_gradient(f, block + 1, k_bar, terms, x, x_bar)
        add_row_gradient(f, block + 1, k_bar, terms, x, data_bar)
        for k in range(f.m):
            x_bar[k * TILE] = row(x_bar + k * TILE) - residual_bar * f.weights[k]
        x_bar[f.m * TILE] = residual_bar


@step
def clear_failures(f: Factors, start: Cursor, count: int) -> None:
    """Zero the lanes of failed regressions."""
    for i in range(count):
        start[i] = if_less(-math.inf, f.scalars[EVIDENCE], start[i], 0.0)
