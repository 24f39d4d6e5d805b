"""Coordinates in which the posterior of a linearised map is standard normal."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from ..autoregression.linear import LinearMap


class Whitening:
    """The affine map from standard normals w to the unknown values u of a Gaussian autoregression, given observations.

    With B u − c the autoregression's standardised residuals and P the precision of the observations,

        Q = BᵀB + P = R Rᵀ,    u = Q⁻¹(Bᵀc + P · observed + R w)

    Args:
        linear: The autoregression.
        free: The flat positions of the unknown values.
        observed: For every value of the field, what was seen of its u. Those that are not free are held at it.
        precision: For every value, the precision of that observation; 0 where there is none.
    """

    def __init__(self, linear: LinearMap, free: np.ndarray, observed: np.ndarray, precision: np.ndarray) -> None:
        residuals = _residual_matrix(linear)
        held = observed.copy()
        held[free] = 0.0
        target = linear.offset / linear.sd - residuals @ held
        residuals = residuals[:, free]
        posterior = (residuals.T @ residuals + sparse.diags_array(precision[free])).tocsc()
        # Without pivoting, the LU factors of a symmetric matrix are L and D Lᵀ.
        self._factors = splu(posterior, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        root = self._factors.L @ sparse.diags_array(np.sqrt(self._factors.U.diagonal()))
        self._root = root.tocsr()[self._factors.perm_r]
        self._information = residuals.T @ target + (precision * observed)[free]

    def __call__(self, white: Tensor) -> Tensor:
        return _Apply.apply(white, self)


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, white: Tensor, whitening: Whitening) -> Tensor:
        ctx.whitening = whitening
        u = whitening._factors.solve(whitening._information + whitening._root @ white.detach().cpu().numpy())
        return torch.as_tensor(u, device=white.device)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        whitening = ctx.whitening
        result = whitening._root.T @ whitening._factors.solve(grad.cpu().numpy())
        return torch.as_tensor(result, device=grad.device), None


def _residual_matrix(linear: LinearMap) -> sparse.csc_array:
    """B, whose row i takes u to (u[target] − weights · u[inputs]) / sd."""
    columns = np.column_stack([linear.targets, linear.inputs])
    entries = np.column_stack([np.ones_like(linear.sd), -linear.weights]) / linear.sd[:, None]
    present = columns >= 0
    shape = (len(columns), linear.loc.size)
    return sparse.csc_array((entries[present], (np.nonzero(present)[0], columns[present])), shape=shape)
