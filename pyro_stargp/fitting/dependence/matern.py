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
from scipy import special
from torch import Tensor

from ..._progress import progress_bar
from ...geometry import Structure
from ...geometry.newton import Quadratic, descend
from ...regression import Design
from ..optimize import Optimum
from ..sample import Sample

# (start, lowest, highest) of log v₁/v₂, log nugget/v₂, log λ₁, log τ₁, log λ₂, log τ₂. The ranges count from
# the typical distances in the stencils, so nothing depends on the scales. Past the bounds the likelihood is level.
_PARAMETERS = np.array([[0, -12, 12], [-4, -16, 12], [2, -7, 10], [1, -7, 10], [0, -7, 10], [0, -7, 10]], dtype=float)
# The matrices of so many regressions stay in the CPU's cache.
_CHUNK = 128
# In nats per value: more than a weight fitted to the noise of twenty values gains by chance.
_CHANCE_GAIN = 0.05


@dataclass(frozen=True, eq=False)
class Stencils:
    """The distances (P, m + 1, m + 1) among each regression's inputs and, last, its target.

    `present` is 1 for the pairs of two different points that both exist, and 0 otherwise.
    """

    space: Tensor
    time: Tensor
    present: Tensor

    @classmethod
    def of(cls, structure: Structure, design: Design, device: torch.device) -> "Stencils":
        """Measure the stencils of a design."""
        indices = np.column_stack([design.inputs, design.targets])
        points = torch.as_tensor(structure.points(np.maximum(indices, 0)), device=device)
        places, times = points.tensor_split([points.shape[-1] - (structure.time is not None)], dim=-1)
        space, time = (torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist") for x in (places, times))
        exists = torch.as_tensor(indices >= 0, device=device).double()
        present = exists[:, :, None] * exists[:, None]
        present.diagonal(dim1=1, dim2=2).zero_()
        return cls(space, time, present)

    def __getitem__(self, part: slice) -> "Stencils":
        return Stencils(self.space[part], self.time[part], self.present[part])

    def typical_distances(self) -> list[float]:
        """The median distance from a target to its inputs at other places, and to those at other times."""
        distances = ((axis[:, -1] * self.present[:, -1]).cpu().numpy() for axis in (self.space, self.time))
        return [float(np.median(axis[axis > 0])) if axis.any() else 1.0 for axis in distances]

    def components(self, parameters: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """Off the diagonal: the rough part of the correlation, the smooth part, and that without its 1 + s/λ₂."""
        rough_share, _, smooth_share = _shares(parameters)
        rough_space, rough_time, smooth_space, smooth_time = np.exp(-parameters[2:])

        def decay(share: float, in_space: float, in_time: float) -> Tensor:
            exponent = (self.space * -in_space).sub_(self.time, alpha=in_time).add_(math.log(share))
            # Products of smaller numbers would be subnormal, which makes some CPUs crawl.
            return exponent.clamp_(min=-100.0).exp_().mul_(self.present)

        bare = decay(smooth_share, smooth_space, smooth_time)
        return decay(rough_share, rough_space, rough_time), bare.addcmul(bare, self.space, value=smooth_space), bare


def fit_matern(structure: Structure, design: Design, sample: Sample, *, tolerance: float) -> Optimum:
    """Maximise the Vecchia likelihood of a sample, whose regressions are those of `design` in the structure.

    A fit that has found much less dependence than the data plainly have is not reported as converged.
    """
    stencils = Stencils.of(structure, design, sample.table.device)
    rows = sample.rows()
    scatter = rows @ rows.mT / rows.shape[-1]
    share = sample.weight / sample.weight.sum()
    parts = _chunks(len(share))

    def evaluate(parameters: np.ndarray) -> Quadratic:
        bar.update()
        terms = zip(*(_terms(stencils[part], parameters, scatter[part]) for part in parts), strict=True)
        loss, gradient, information = (torch.tensordot(share, torch.cat(term), 1).cpu().numpy() for term in terms)
        return float(loss), gradient, information

    table = _PARAMETERS + np.log([1.0, 1.0, *2 * stencils.typical_distances()])[:, None]
    with progress_bar("Fitting the Gaussian process") as bar:
        found = descend(evaluate, table[:, 0], table[:, 1:], tolerance)
    is_sound = found.loss < _highest_sound_loss(torch.tensordot(share, scatter, 1).cpu().numpy())
    return Optimum(found.point, -found.loss, found.evaluations, found.converged and is_sound)


def krige(structure: Structure, design: Design, parameters: np.ndarray, device: torch.device) -> tuple[np.ndarray, ...]:
    """The kriging weights (P, m) and variances (P,) of a design's regressions."""
    weights, variance = np.empty(design.inputs.shape), np.empty(len(design))
    for part in _chunks(len(design)):
        rough, smooth, _ = Stencils.of(structure, design.take(part), device).components(parameters)
        _, contrast, left = _kriging(rough + smooth)
        weights[part], variance[part] = -contrast[:, :-1, 0].cpu().numpy(), left.cpu().numpy()
    return weights, variance


def describe_matern(parameters: np.ndarray, *, has_time: bool) -> str:
    """The summary's line."""
    rough, nugget, smooth = _shares(parameters)
    ranges = [
        f"range {space:.2g}" + f", in time {time:.2g}" * has_time
        for space, time in np.exp(parameters[2:]).reshape(2, 2)
    ]
    return f"{rough:.2g} Matérn-1/2 ({ranges[0]}) + {smooth:.2g} Matérn-3/2 ({ranges[1]}) + {nugget:.1g} nugget"


def _chunks(count: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]


def _shares(parameters: np.ndarray) -> np.ndarray:
    """v₁, the nugget and v₂. The nugget never vanishes, so that places at one spot keep the matrices regular."""
    return special.softmax([*parameters[:2], 0.0]) * (1 - 1e-9)


def _kriging(correlation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Set the diagonal to 1. Return the Cholesky factor, the contrast b = (−weights, 1) and the variance of bᵀy."""
    correlation.diagonal(dim1=1, dim2=2).fill_(1.0)
    factor = torch.linalg.cholesky_ex(correlation).L
    last = torch.zeros_like(factor[..., :1])
    last[:, -1, 0] = factor[:, -1, -1]
    return factor, torch.linalg.solve_triangular(factor.mT, last, upper=True), factor[:, -1, -1].square()


def _terms(stencils: Stencils, parameters: np.ndarray, scatter: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each regression's loss per row (P,), with its gradient (P, 6) and its information (P, 6, 6).

    With C the scatter matrix, v the variance and s = bᵀCb, the loss is (log 2πv + s/v) / 2. A change dK moves v by
    bᵀdK b, and the weights by the solution of the inputs' correlation matrix against their part of dK b.
    """
    rough, smooth, bare = stencils.components(parameters)
    factor, contrast, variance = _kriging(rough + smooth)
    rough_share, nugget, _ = _shares(parameters)
    rough_space, rough_time, smooth_space, smooth_time = np.exp(-parameters[2:])
    # b is a row here, because torch multiplies by batches of rows much faster than by batches of columns.
    row = contrast.mT
    by_rough = row @ rough
    by_both = by_rough + row @ smooth
    moved = [
        by_rough - rough_share * by_both,
        -nugget * by_both,
        rough_space * (row @ (rough * stencils.space)),
        rough_time * (row @ rough.mul_(stencils.time)),
        smooth_space**2 * (row @ bare.mul_(stencils.space).mul_(stencils.space)),
        smooth_time * (row @ smooth.mul_(stencils.time)),
    ]
    changes = torch.cat(moved, dim=1)
    of_log_variance = (changes * row).sum(dim=2) / variance[:, None]
    of_weights = torch.cholesky_solve(changes.mT[:, :-1], factor[:, :-1, :-1]) / variance.sqrt()[:, None, None]
    moment = row @ scatter
    ratio = (moment * row).sum(dim=(1, 2)) / variance
    gradient = of_log_variance * (1 - ratio[:, None]) / 2
    gradient -= (moment[..., :-1] @ of_weights)[:, 0] / variance.sqrt()[:, None]
    information = of_weights.mT @ scatter[:, :-1, :-1] @ of_weights
    information += of_log_variance[:, :, None] * of_log_variance[:, None] * ((1 + ratio) / 4)[:, None, None]
    return ((2 * math.pi * variance).log() + ratio) / 2, gradient, information


def _highest_sound_loss(scatter: np.ndarray) -> float:
    """The loss halfway between that of white noise and that of one common weight on the nearest input."""
    own, nearest = scatter[-1, -1], scatter[0, 0]
    squared = max(scatter[0, -1], 0.0) ** 2 / (own * nearest) if len(scatter) > 1 and own * nearest > 0 else 0.0
    # Values that are all but equal leave the nearest input an error that the least nugget cannot follow.
    gain = -math.log(max(1 - squared, 1e-6)) / 2
    return (math.log(2 * math.pi) + own) / 2 - gain / 2 + _CHANCE_GAIN
