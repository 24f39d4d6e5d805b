"""Student-t values to and from standard normals with the same tail probability.

Both directions pass through w = sign(t) sqrt(df log(1 + t²/df)), which is nearly the normal value z itself. The ratio
of the two is smooth and close to 1, so it is tabulated once for each df and then read by plain torch on any device.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .guards import refuse_torch_func

# The tables are piecewise polynomials in log(1 + |x|). From the end of the last piece on, the ratio is 1 to rounding.
_PIECES = 1024
_DEGREE = 4
_END = math.log1p(1e8)
# Values at a time: the temporaries stay in a CPU's cache, and small beside a GPU's memory.
_CPU_CHUNK, _DEVICE_CHUNK = 2**16, 2**24
_LOG_NORMAL_PEAK = -0.5 * math.log(2 * math.pi)


def student_log_prob(t: Tensor, df: float) -> Tensor:
    """Return the log density of the standard Student-t distribution, the normal one if ``df`` is infinite."""
    if math.isinf(df):
        return _LOG_NORMAL_PEAK - 0.5 * t.square()
    return _log_peak(df) - 0.5 * (df + 1) * _log1p_square(t / math.sqrt(df))


def normal_to_student(z: Tensor, df: float) -> Tensor:
    """Return t = T⁻¹(Φ(z)), T being the Student-t CDF. Differentiable in ``z``."""
    return _match(z, df, True)


def student_to_normal(t: Tensor, df: float) -> Tensor:
    """Return z = Φ⁻¹(T(t)), T being the Student-t CDF. Differentiable in ``t``."""
    return _match(t, df, False)


def _match(x: Tensor, df: float, to_student: bool) -> Tensor:
    if math.isinf(df):
        return x
    refuse_torch_func("a map's draws or their inverse")
    return _MatchQuantiles.apply(x, df, to_student)


class _MatchQuantiles(torch.autograd.Function):
    """Either direction, with the exact derivative: the density at the input over the density at the output."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, df: float, to_student: bool) -> Tensor:
        match, table = _t_from_z if to_student else _z_from_t, _ratio_table(df, to_student, x.device)
        y = x.new_empty(x.shape)
        chunk = _CPU_CHUNK if x.is_cpu else _DEVICE_CHUNK
        for source, target in zip(x.flatten().split(chunk), y.view(-1).split(chunk), strict=True):
            target.copy_(match(source.double().abs(), df, table).copysign(source))
        ctx.save_for_backward(x, y)
        ctx.dfs = (math.inf, df) if to_student else (df, math.inf)
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        x, y = ctx.saved_tensors
        log_slope = student_log_prob(x.double(), ctx.dfs[0]) - student_log_prob(y.double(), ctx.dfs[1])
        return grad * log_slope.exp().to(grad.dtype), None, None


def _t_from_z(z: Tensor, df: float, table: Tensor) -> Tensor:
    """t = sqrt(df (exp(w²/df) − 1)) for z ≥ 0, arranged so that only t itself can overflow."""
    exponent = (z * _read(table, z)).square() / df
    return (-df * torch.expm1(-exponent)).sqrt() * torch.exp(exponent / 2)


def _z_from_t(t: Tensor, df: float, table: Tensor) -> Tensor:
    w = (df * _log1p_square(t / math.sqrt(df))).sqrt()
    return w * _read(table, w)


def _log_peak(df: float) -> float:
    """log Γ((df + 1)/2) − log Γ(df/2) − log(π df)/2, without the cancellation at large df."""
    return math.log(special.poch(df / 2, 0.5) / math.sqrt(math.pi * df))


def _log1p_square(x: Tensor) -> Tensor:
    """log(1 + x²), also where x² overflows."""
    is_large = x.abs() > 1
    large = torch.where(is_large, x.abs(), 1.0)
    return 2 * large.log() + torch.where(is_large, large.reciprocal(), x).square().log1p()


def _read(table: Tensor, size: Tensor) -> Tensor:
    """Evaluate the piecewise polynomial at non-negative arguments."""
    position = (size.log1p() * (_PIECES / _END)).nan_to_num(0.0).clamp(max=_PIECES)
    piece = position.long().clamp(max=_PIECES - 1)
    offset = position - piece
    result = table[0].index_select(0, piece)
    for coefficients in table[1:]:
        result = torch.addcmul(coefficients.index_select(0, piece), result, offset)
    return result


@lru_cache(maxsize=64)
def _ratio_table(df: float, to_student: bool, device: torch.device) -> Tensor:
    """Coefficients (highest power first, piece) that interpolate w/z against z, or z/w against w."""
    offsets = (1 + np.polynomial.chebyshev.chebpts1(_DEGREE + 1)) / 2
    nodes = np.expm1((np.arange(_PIECES) + offsets[:, None]) * (_END / _PIECES))
    ratios = (_w_from_z(nodes, df) if to_student else _z_from_w(nodes, df)) / nodes
    return torch.as_tensor(np.linalg.solve(np.vander(offsets), ratios), device=device)


def _z_from_w(w: np.ndarray, df: float) -> np.ndarray:
    """The exact z for positive w, each range by the formula that keeps its relative accuracy there."""
    z = np.empty_like(w)
    centre, tail = w < 1, w > 5
    middle = ~centre & ~tail
    z[centre] = math.sqrt(2) * special.erfinv(special.betainc(0.5, df / 2, -np.expm1(-(w[centre] ** 2) / df)))
    z[middle] = -special.ndtri(special.stdtr(df, -np.sqrt(df * np.expm1(w[middle] ** 2 / df))))
    # P(W > w) = peak exp(−w²/2) ∫ exp(−s) / sqrt(df (1 − exp(−(w² + 2s)/df))) ds, in logs since it underflows.
    s, weights = special.roots_laguerre(24)
    integral = (weights / np.sqrt(-df * np.expm1(-(w[tail, None] ** 2 + 2 * s) / df))).sum(-1)
    z[tail] = -special.ndtri_exp(_log_peak(df) - w[tail] ** 2 / 2 + np.log(integral))
    return z


def _w_from_z(z: np.ndarray, df: float) -> np.ndarray:
    """Invert ``_z_from_w`` by Newton's method; it is so nearly the identity that a few steps suffice."""
    w = z.copy()
    for _ in range(5):
        value = _z_from_w(w, df)
        slope = (_z_from_w(w * (1 + 1e-6), df) - value) / (1e-6 * w)
        w -= (value - z) / slope
    return w
