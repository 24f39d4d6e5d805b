"""The kernel between the training rows and one panel of inputs."""

from typing import Any

from ..blocks import zero_row, zero_tile
from ..cursors import column, row
from ..functions import LOG2_E, exp2, if_less, sqrt
from ..layout import AREA, CONSTANT, LENGTH, LINEAR, NONLINEAR, Cursor, Factors, Work
from ..target import TILE, formula, step

# exp(−r) is cut off at 2⁻⁵⁰⁰, so that products of two such terms are still normal numbers.
LOWEST_EXPONENT = -500.0


@formula
def inner_products(left: Cursor, right: Cursor, count: int) -> Any:
    """The tile leftᵀ right of two panels with `count` rows."""
    products = zero_tile()
    for k in range(count):
        products += column(left + k * TILE, 1) * row(right + k * TILE)
    return products


@step
def damp(f: Factors, x: Cursor, w: Work) -> Any:
    """Set w.damped = x · damping and w.norms = |u|² for a panel of inputs, and return its prior mean weights·x.

    The norms add up as in `inner_products`, so equal inputs are at a distance of exactly 0.
    """
    norms, mean = zero_row(), zero_row()
    for k in range(f.m):
        inputs = row(x + k * TILE)
        damped = inputs * f.damping[k]
        w.damped[k * TILE] = damped
        norms += inputs * damped
        mean += inputs * f.weights[k]
    w.norms[0] = norms
    return mean


@step
def covariances(f: Factors, blocks: int, w: Work, out: Cursor, terms: Cursor, keep_terms: bool) -> None:
    """Fill the panel `out` with K between the first training blocks and the inputs that `damp` saw last.

        d = |u − u'|,   K = linear u·u' + nonlinear (1 + d / length) exp(−d / length) + constant

    Padding rows get 0. With `keep_terms`, each row also leaves d and the exponential in `terms`, for the gradient.
    """
    for block in range(blocks):
        out[block * AREA] = inner_products(f.data + block * TILE * (f.m + 1), w.damped, f.m)
    linear, nonlinear, constant = f.scalars[LINEAR], f.scalars[NONLINEAR], f.scalars[CONSTANT]
    slope, rate = nonlinear / f.scalars[LENGTH], -LOG2_E / f.scalars[LENGTH]
    rows = min(blocks * TILE, f.n)
    for i in range(rows):
        inner = row(out + i * TILE)
        squared = f.norms[i] + row(w.norms) - (inner + inner)
        distance = sqrt(if_less(0.0, squared, squared, 0.0))
        exponent = distance * rate
        exponential = exp2(if_less(LOWEST_EXPONENT, exponent, exponent, LOWEST_EXPONENT))
        out[i * TILE] = (nonlinear + slope * distance) * exponential + (linear * inner + constant)
        if keep_terms:
            terms[2 * i * TILE] = distance
            terms[(2 * i + 1) * TILE] = exponential
