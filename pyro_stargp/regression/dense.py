"""The mathematics of a batch of regressions in plain torch, on gathered data."""

from typing import NamedTuple

import torch
from torch import Tensor

from .prior import SMALLEST_PIVOT, Prior


class Factors(NamedTuple):
    """What predictions need to know of the training data of p regressions."""

    relevance: Tensor  # (p, 1, m)  exp(−decay · remoteness)
    damped: Tensor  # (p, n, m)  u
    cholesky: Tensor  # (p, n, n)  L, with L Lᵀ = G
    whitened: Tensor  # (p, n, 1)  z = L⁻¹e
    rate: Tensor  # (p,)  rate'
    evidence: Tensor  # (p,)
    ok: Tensor  # (p,)  False where the regression failed


def factorize(prior: Prior, remoteness: Tensor, x: Tensor, y: Tensor) -> Factors:
    """Factor the regressions of y (p, n) on x (p, n, m), whose inputs have this remoteness (p or 1, m)."""
    relevance = torch.exp(-prior.decay[:, None] * remoteness)[:, None]
    damped = x * relevance
    gram = _covariance(prior, damped, damped) + torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    cholesky, info = torch.linalg.cholesky_ex(gram)
    whitened = torch.linalg.solve_triangular(cholesky, (y - _prior_mean(prior, x))[..., None], upper=False)
    rate = prior.rate + whitened.square().sum((1, 2)) / 2
    diagonal = cholesky.diagonal(dim1=1, dim2=2)
    evidence = -diagonal.log().sum(1) - prior.shape * rate.log()
    ok = (info == 0) & (diagonal.square() > SMALLEST_PIVOT).all(1) & (prior.length > 0)
    ok = ok & sum(prior[:7], evidence).isfinite()
    _stop_gradients_of_failures(ok, x, y, *prior)
    return Factors(relevance, damped, cholesky, whitened, rate, evidence.where(ok, -torch.inf), ok)


def predict(prior: Prior, factors: Factors, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the predictive location and scale (p, q) at the inputs x (p, q, m)."""
    _stop_gradients_of_failures(factors.ok, x)
    damped = x * factors.relevance
    solved = torch.linalg.solve_triangular(factors.cholesky, _covariance(prior, factors.damped, damped), upper=False)
    loc = _prior_mean(prior, x) + (solved * factors.whitened).sum(1)
    own = prior.linear[:, None] * damped.square().sum(2) + (prior.nonlinear + prior.constant)[:, None]
    # The variance of f(x) is negative only by rounding.
    spread = 1 + (own - solved.square().sum(1)).clamp(min=0)
    return _mark_failures(factors.ok, loc, ((factors.rate / prior.shape)[:, None] * spread).sqrt())


def leave_one_out(prior: Prior, factors: Factors, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the location and scale (p, n) of each training row given the others."""
    identity = torch.eye(y.shape[1], dtype=y.dtype, device=y.device)
    inverse = torch.linalg.solve_triangular(factors.cholesky, identity, upper=False)
    precision, solution = inverse.square().sum(1), (inverse * factors.whitened).sum(1)
    miss = solution / precision
    rate = (factors.rate[:, None] - solution * miss / 2).maximum(prior.rate[:, None])
    return _mark_failures(factors.ok, y - miss, (rate / (prior.shape[:, None] - 0.5) / precision).sqrt())


def _prior_mean(prior: Prior, x: Tensor) -> Tensor | float:
    return 0.0 if prior.weights is None else (x * prior.weights[:, None]).sum(2)


def _covariance(prior: Prior, left: Tensor, right: Tensor) -> Tensor:
    linear, nonlinear, constant, _, length = (tensor[:, None, None] for tensor in prior[:5])
    inner = left @ right.mT
    if left is right:  # Taking the norms from `inner` makes r exactly 0 on the diagonal.
        left_norms = right_norms = inner.diagonal(dim1=1, dim2=2)
    else:
        left_norms, right_norms = left.square().sum(2), right.square().sum(2)
    squared = left_norms[:, :, None] + right_norms[:, None, :] - 2 * inner
    # The Matérn term is flat at r = 0, but the square root is not: the floor keeps its gradient finite.
    r = squared.clamp(min=1e-300).sqrt() / length
    return linear * inner + nonlinear * (1 + r) * torch.exp(-r) + constant


def _mark_failures(ok: Tensor, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    return loc.where(ok[:, None], 0.0), scale.where(ok[:, None], torch.inf)


def _stop_gradients_of_failures(ok: Tensor, *tensors: Tensor | None) -> None:
    """Masking the results is not enough, because 0 · NaN is NaN on the way back."""

    def mask(gradient: Tensor | None) -> Tensor | None:
        return None if gradient is None else gradient.where(ok.view(-1, *[1] * (gradient.dim() - 1)), 0.0)

    for tensor in tensors:
        if tensor is not None and tensor.requires_grad:
            tensor.register_hook(mask)
