"""Special functions of `Lanes`, to 11 digits or more. Each is a polynomial that is fitted on import."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx, ndtri

from .lanes import Lanes, traced

# Normal tails are followed to here, where a float64 is about to lose its digits.
SMALLEST_CHANCE, _FARTHEST = 1e-300, 37.0
# The quantile's first polynomial ends at this w, which one chance in a thousand exceeds.
_CENTRAL = 6.25
# Mills' ratio is nearly a straight line in 1 / (this + |z|).
_MILLS_SHIFT = 4.0
# Below this, 1 − exp(−x) would cancel, and its series needs few terms.
_SMALL = 0.1


def _fitted(function: Callable, low: float, high: float, degree: int) -> Callable[[Lanes], Lanes]:
    """The polynomial that meets a function at the Chebyshev points of an interval."""
    middle, half = (low + high) / 2, (high - low) / 2
    coefficients = chebyshev.cheb2poly(chebyshev.chebinterpolate(lambda t: function(middle + half * t), degree))
    return lambda x: (x / half - middle / half).polynomial(coefficients.tolist())


def _quantile_ratio(w: np.ndarray) -> np.ndarray:
    """Φ⁻¹(p) / (p − q), where q = 1 − p and w = −log(4 p q)."""
    difference = np.sqrt(-np.expm1(-w))
    return -ndtri(np.exp(-w) / (2 + 2 * difference)) / difference


def _mills(t: np.ndarray) -> np.ndarray:
    return erfcx((1 / t - _MILLS_SHIFT) / math.sqrt(2)) / (2 * t)


_ATANH = _fitted(lambda square: 2 * np.arctanh(np.sqrt(square)) / np.sqrt(square), 0.0, 1 / 9, 9)
_MILLS = _fitted(_mills, 1 / (_MILLS_SHIFT + _FARTHEST), 1 / _MILLS_SHIFT, 19)
_NEAR_QUANTILE = _fitted(_quantile_ratio, 0.0, _CENTRAL, 20)
_FAR_QUANTILE = _fitted(
    lambda log_w: _quantile_ratio(np.exp(log_w)) / np.exp(log_w / 2),
    math.log(_CENTRAL),
    math.log(-math.log(SMALLEST_CHANCE)),
    31,
)


@traced
def exp(x: Lanes) -> Lanes:
    return x.exp()


@traced
def log(x: Lanes) -> Lanes:
    """NaN unless x is positive and finite."""
    mantissa, exponent = x.frexp()
    return (_log1p(mantissa - 1) + exponent * math.log(2)).nan_unless(x.builder.and_(x > 0, x < math.inf))


@traced
def logistic(x: Lanes) -> tuple[Lanes, Lanes]:
    """σ(x) and σ(−x)."""
    odds_against = (-x).exp()
    chance = 1 / (1 + odds_against)
    return chance, odds_against * chance


def softplus(x: Lanes) -> Lanes:
    """log(1 + exp x)."""
    return x.clamp(min=0.0) + _log1p((-x.abs()).exp())


def one_minus_exp(x: Lanes) -> Lanes:
    """1 − exp(−x), for a positive x."""
    series = x * x.polynomial([(-1) ** k / math.factorial(k + 1) for k in range(9)])
    return series.where(x < _SMALL, 1 - (-x).exp())


@traced
def normal_chances(z: Lanes) -> tuple[Lanes, Lanes]:
    """Φ(z) and Φ(−z)."""
    size = z.abs().clamp(max=_FARTHEST)
    t = 1 / (_MILLS_SHIFT + size)
    tail = (size.square() * -0.5).exp() * t * _MILLS(t)
    return tail.where(z < 0, 1 - tail), (1 - tail).where(z < 0, tail)


@traced
def normal_quantile(below: Lanes, above: Lanes) -> Lanes:
    """z, from Φ(z) and Φ(−z), so that both tails keep their digits. The form is that of Giles's erfinv."""
    w = -log((4 * below * above).clamp(min=4 * SMALLEST_CHANCE))
    return (below - above) * _NEAR_QUANTILE(w).patched(w > _CENTRAL, lambda: w.sqrt() * _FAR_QUANTILE(log(w)))


def _log1p(x: Lanes) -> Lanes:
    """log(1 + x) = 2 artanh(x / (2 + x)), for x from 0 to 1."""
    ratio = x / (2 + x)
    return ratio * _ATANH(ratio.square())
