"""Increasing curves that give a standard normal value another shape: quadratic B-splines on a fixed grid.

With t = (x − grid[k]) / SPACING for the nearest grid point k, and l and r the rises of the coefficients c into and
out of it,

    f(x) = c[k] + t (l + r) / 2 + (r − l) (t² / 2 + 1/8)

The curve has a continuous slope, an inverse in closed form, and straight tails, so that no outlier becomes absurd.
It is linear in c, so a weighted mean of increasing curves is one too.
"""

import numpy as np
import torch
from torch import Tensor

# Nothing is known of a distribution beyond 4.5 standard deviations, and finer steps would follow only noise.
SPACING, REACH = 0.75, 4.5
GRID = np.arange(-REACH, REACH + SPACING / 2, SPACING)
# Trial draws check the tails to about here.
REINED_FROM = 4.0


def evaluate(coefficients: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """f(x) and f'(x), for coefficients (..., len(GRID)) whose leading axes broadcast to those of x."""
    position = (x + REACH) / SPACING
    piece = position.detach().nan_to_num(0.0).round().clamp(0, len(GRID) - 1)
    centre, rise, bend = _piece(coefficients, piece.long())
    t = position - piece
    return centre + t * (rise + bend * t), (rise + 2 * bend * t) / SPACING


def invert(coefficients: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """x with f(x) = y, and f'(x)."""
    piece = torch.zeros_like(y, dtype=torch.uint8)
    for edge in ((coefficients[..., 1:] + coefficients[..., :-1]) / 2).unbind(-1):
        piece += y > edge
    centre, rise, bend = _piece(coefficients, piece.long())
    # The root of the quadratic in the form that does not cancel; the square root is the slope there.
    slope = (rise.square() + 4 * bend * (y - centre)).sqrt()
    return (piece + 2 * (y - centre) / (rise + slope)) * SPACING - REACH, slope / SPACING


def rein_in(x: Tensor, reins: tuple[float, float]) -> Tensor:
    """The inverse of `let_out`: far tails grow only as a square root."""
    excess, rein = _excess(x, reins)
    return x + x.sign() * (2 * excess / (1 + (1 + 4 * rein * excess).sqrt()) - excess)


def let_out(y: Tensor, reins: tuple[float, float]) -> tuple[Tensor, Tensor]:
    """y ± rein · (how far y lies beyond ±REINED_FROM)², and its slope. Each tail has a rein of its own."""
    excess, rein = _excess(y, reins)
    return y + y.sign() * rein * excess.square(), 1 + 2 * rein * excess


def _excess(x: Tensor, reins: tuple[float, float]) -> tuple[Tensor, Tensor]:
    return (x.abs() - REINED_FROM).clamp(min=0), torch.full_like(x, reins[1]).masked_fill(x < 0, reins[0])


def through(values: np.ndarray) -> np.ndarray:
    """The coefficients of a curve that passes close by increasing `values` (..., len(GRID)) at the grid."""
    rises = np.diff(values)
    bends = np.diff(rises, prepend=rises[..., :1], append=rises[..., -1:])
    # The curve lies an eighth of the second difference off its coefficients. The limit keeps them increasing.
    room = 0.4 * np.minimum(np.concatenate([rises[..., :1], rises], -1), np.concatenate([rises, rises[..., -1:]], -1))
    return values - np.clip(bends / 8, -room, room)


def _piece(coefficients: Tensor, piece: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The polynomial centre + rise t + bend t² of each value's piece. The outer two are straight."""
    table = coefficients.expand(*piece.shape, -1)
    middle = piece.clamp(1, len(GRID) - 2)
    before, at, after = (table.gather(-1, (middle + step)[..., None])[..., 0] for step in (-1, 0, 1))
    is_first, is_last = piece < middle, piece > middle
    left, right = at - before, after - at
    left, right = right.where(is_last, left), left.where(is_first, right)
    bend = (right - left) / 2
    return before.where(is_first, after.where(is_last, at + bend / 4)), (left + right) / 2, bend
