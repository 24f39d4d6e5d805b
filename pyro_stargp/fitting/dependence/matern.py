"""The parametric baseline: a space-time Matérn Gaussian process under the Vecchia approximation.

The correlation of standardised values at distance s in space and t in time is

    v₁ exp(−s/λ₁ − t/τ₁) + v₂ (1 + s/λ₂) exp(−s/λ₂ − t/τ₂) + nugget,        v₁ + v₂ + nugget = 1

Two components let the small scales have a smoothness and a memory of their own. The variance is fixed because the
likelihood hardly sees it: left free, it grows many times too large, and so do the draws.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...geometry import Structure
from ...regression import Design
from ..optimize import Optimum, maximize
from ..sample import Sample

# (start, lowest, highest) of log v₁/v₂, log nugget/v₂, log λ₁, log τ₁, log λ₂, log τ₂; ranges are in the scales' units.
_PARAMETERS = np.array([[0, -12, 12], [-6, -16, 12], [2, -7, 9], [0.5, -7, 9], [0, -7, 9], [0.5, -7, 9]], dtype=float)


@dataclass(frozen=True, eq=False)
class Stencils:
    """The distances (P, pairs) between each regression's inputs and, last, its target, below the diagonal."""

    space: Tensor
    time: Tensor
    present: Tensor
    size: int

    @classmethod
    def of(cls, structure: Structure, design: Design, device: torch.device) -> "Stencils":
        """Measure the stencils of a design."""
        indices = np.column_stack([design.inputs, design.targets])
        axes = torch.as_tensor(structure.points(np.maximum(indices, 0)), device=device).movedim(-1, 0).contiguous()
        exists = torch.as_tensor(indices >= 0, device=device)
        first, second = torch.tril_indices(indices.shape[1], indices.shape[1], -1, device=device)
        squares = (axes[..., first] - axes[..., second]).square_()
        space, time = (squares, squares[0] * 0) if structure.time is None else (squares[:-1], squares[-1])
        return cls(space.sum(dim=0).sqrt(), time.sqrt(), exists[:, first] & exists[:, second], indices.shape[1])

    def correlation(self, parameters: Tensor) -> Tensor:
        """The correlation of each pair, 0 where an input is absent."""
        rough_share, _, smooth_share = _shares(parameters)
        rough_space, rough_time, smooth_space, smooth_time = torch.exp(-parameters[2:])
        rough = torch.exp(self.space * -rough_space - self.time * rough_time)
        reach = self.space * smooth_space
        smooth = (1 + reach) * torch.exp(self.time * -smooth_time - reach)
        return (rough_share * rough + smooth_share * smooth) * self.present

    def factor(self, correlation: Tensor) -> Tensor:
        """The Cholesky factors of the correlation matrices."""
        first, second = torch.tril_indices(self.size, self.size, -1, device=correlation.device)
        matrix = torch.eye(self.size, dtype=torch.float64, device=correlation.device).repeat(len(correlation), 1, 1)
        matrix[:, first, second] = matrix[:, second, first] = correlation
        return torch.linalg.cholesky_ex(matrix).L

    def pairs(self, left: Tensor, right: Tensor) -> Tensor:
        """The entries of left rightᵀ + right leftᵀ below the diagonal."""
        first, second = torch.tril_indices(self.size, self.size, -1, device=left.device)
        return left[:, first] * right[:, second] + right[:, first] * left[:, second]


def fit_matern(structure: Structure, design: Design, sample: Sample, *, tolerance: float) -> Optimum:
    """Maximise the Vecchia likelihood of a sample, whose regressions are those of `design` in the structure."""
    stencils = Stencils.of(structure, design, sample.table.device)
    rows = sample.rows()
    scatter = rows @ rows.mT / rows.shape[-1]
    share = sample.weight / sample.weight.sum()

    def log_likelihood(parameters: Tensor) -> Tensor:
        correlation = stencils.correlation(parameters.to(scatter.device))
        terms, slopes = _terms_and_slopes(stencils, correlation.detach(), scatter)
        # The second part is 0, and carries the gradient.
        return share @ (terms + (slopes * (correlation - correlation.detach())).sum(dim=1))

    start, bounds = _PARAMETERS[:, 0], _PARAMETERS[:, 1:]
    return maximize(log_likelihood, start, bounds, tolerance=tolerance, name="Fitting the Gaussian process")


def krige(structure: Structure, design: Design, parameters: np.ndarray, device: torch.device) -> tuple[np.ndarray, ...]:
    """The kriging weights (P, m) and variances (P,) of a design's regressions."""
    stencils = Stencils.of(structure, design, device)
    contrast, variance = _kriging(stencils.factor(stencils.correlation(torch.as_tensor(parameters, device=device))))
    return -contrast[:, :-1].cpu().numpy(), variance.cpu().numpy()


def describe_matern(parameters: np.ndarray, *, has_time: bool) -> str:
    """The summary's line."""
    rough, nugget, smooth = _shares(torch.from_numpy(parameters)).tolist()
    ranges = [
        f"range {space:.2g}" + f", in time {time:.2g}" * has_time
        for space, time in np.exp(parameters[2:]).reshape(2, 2)
    ]
    return f"{rough:.2g} Matérn-1/2 ({ranges[0]}) + {smooth:.2g} Matérn-3/2 ({ranges[1]}) + {nugget:.1g} nugget"


def _shares(parameters: Tensor) -> Tensor:
    """v₁, the nugget and v₂. The nugget never vanishes, so that places at one spot keep the matrices regular."""
    shares = torch.cat([parameters[:2], parameters.new_zeros(1)]).softmax(dim=0)
    return shares * (1 - 1e-9)


def _kriging(factor: Tensor) -> tuple[Tensor, Tensor]:
    """The contrast b = (−weights, 1) that gives the kriging error, and its variance."""
    last = torch.zeros_like(factor[..., :1])
    last[:, -1, 0] = factor[:, -1, -1]
    return torch.linalg.solve_triangular(factor.mT, last, upper=True)[..., 0], factor[:, -1, -1].square()


def _terms_and_slopes(stencils: Stencils, correlation: Tensor, scatter: Tensor) -> tuple[Tensor, Tensor]:
    """Each regression's log likelihood per row, and its derivative in each pair's correlation.

    With C the scatter matrix, v the variance and s = bᵀCb, the term is −(log 2πv + s/v) / 2. A change dK moves v by
    bᵀdK b, and s by −2 pᵀdK b, where p solves the inputs' correlation matrix against their part of Cb.
    """
    factor = stencils.factor(correlation)
    contrast, variance = _kriging(factor)
    moment = (scatter @ contrast[..., None])[..., 0]
    mean_square = (contrast * moment).sum(dim=1)
    pull = torch.zeros_like(contrast)
    pull[:, :-1] = torch.cholesky_solve(moment[:, :-1, None], factor[:, :-1, :-1])[..., 0]
    direction = (pull + ((mean_square / variance - 1) / 2)[:, None] * contrast) / variance[:, None]
    return -((2 * math.pi * variance).log() + mean_square / variance) / 2, stencils.pairs(direction, contrast)
