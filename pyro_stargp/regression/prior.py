"""The conjugate prior of each regression."""

from typing import NamedTuple

from torch import Tensor

# The Cholesky pivots of G = K + I are at least 1. Below this value rounding has swamped the identity.
SMALLEST_PIVOT = 0.5


class Prior(NamedTuple):
    """Kernel, mean and noise prior of P regressions of a value y on m inputs x.

        u_k      = x_k exp(−decay ρ_k),  with ρ the design's `remoteness`
        r        = |u − u'| / length
        K(x, x') = linear u·u' + nonlinear (1 + r) exp(−r) + constant
        e        = y − weights·x,   G = K + I,   rate' = rate + eᵀG⁻¹e / 2

    Every tensor is float64 of shape (P,), except `weights`, which is (P, m) or None for a zero mean. `shape` is the
    *posterior* shape of the inverse-gamma noise variance, and `rate` is its prior rate.
    """

    linear: Tensor
    nonlinear: Tensor
    constant: Tensor
    decay: Tensor
    length: Tensor
    shape: Tensor
    rate: Tensor
    weights: Tensor | None = None
