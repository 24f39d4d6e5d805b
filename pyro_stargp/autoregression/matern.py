"""The regressions of a Matérn process under the Vecchia approximation, from its parameters alone."""

import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..geometry import Structure
from ..margins.standardization import unit_standardization
from ..regression import Regressions
from .autoregression import Autoregression
from .guards import is_in_torch_func, refuse_transforming_engine
from .priors import gaussian_prior
from .recipe import Recipe, design_of

# Entries of the neighbours' covariance matrices that are formed at once: 8 MB, of which a gradient keeps about ten.
_CHUNK_VALUES = 2**20
# Up to this many chunks are kept for the gradient; more are formed again, so that memory stays small.
_MOST_KEPT = 16
# The size of a solve's own rounding errors, relative to the variance. It keeps points at one spot solvable.
_ROUNDING = 1e-14

# A Pyro model builds its distributions anew at every step, and the distances stay the same.
_DISTANCES: WeakKeyDictionary[Structure, dict[tuple[int, torch.device], tuple[Tensor, ...]]] = WeakKeyDictionary()


class MaternAutoregression(Autoregression):
    """Each value's kriging weights and variance, given its conditioning set.

    Args:
        structure: The order, the conditioning sets and the coordinates.
        parameters: Variance, range in space, range in time and nugget, which broadcast to a batch shape.
        nu: The smoothness.
        prototype: A scalar with the dtype and the device of draws.
        backend: The engine.
    """

    def __init__(
        self, structure: Structure, parameters: tuple[Tensor, ...], nu: float, prototype: Tensor, backend: str
    ) -> None:
        no_members, units = prototype.new_zeros((0, *structure.shape)), unit_standardization(len(structure.shape))
        super().__init__(Recipe(structure), units, None, no_members, backend=backend)
        self.parameters, self.nu = parameters, nu
        self.batch_shape = torch.Size(np.broadcast_shapes(*(parameter.shape for parameter in parameters)))
        self._last: dict[int, tuple[list[float], tuple[Tensor, Tensor]]] = {}

    def with_parts(self, **changes: Any) -> "MaternAutoregression":
        y, backend = changes.get("y", self.y), changes.get("backend", self.backend)
        parameters = tuple(parameter.to(y.device) for parameter in self.parameters)
        return MaternAutoregression(self.recipe.structure, parameters, self.nu, y.new_zeros(()), backend)

    def regressions(self, element: int = 0) -> list[Regressions]:
        refuse_transforming_engine(self.backend, self.y.device)
        structure = self.recipe.structure
        own = torch.stack([p.double().expand(self.batch_shape).reshape(-1)[element] for p in self.parameters])
        # Comparing the values would stall a GPU, and a kept result would tie two gradients to one graph.
        if own.requires_grad or not own.is_cpu or torch.is_inference_mode_enabled() or is_in_torch_func():
            weights, variance = krige(structure, own, self.nu)
        else:
            if self._last.get(element, [None])[0] != own.tolist():
                self._last[element] = own.tolist(), krige(structure, own, self.nu)
            weights, variance = self._last[element][1]
        prior, no_rows = gaussian_prior(weights, variance), own.new_zeros((structure.size, 0))
        return [Regressions(design_of(structure), prior, no_rows, backend=self.backend)]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_last": {}}


def krige(structure: Structure, parameters: Tensor, nu: float) -> tuple[Tensor, Tensor]:
    """The weights (P, m) and variances (P,), by position in the order. Differentiable in the four parameters."""
    step = max(_CHUNK_VALUES // (structure.num_neighbors + 1) ** 2, 1)
    starts = range(0, len(structure.order), step)
    is_small = len(starts) <= _MOST_KEPT
    kept = _DISTANCES.setdefault(structure, {}) if is_small else {}

    def solve(start: int, parameters: Tensor) -> tuple[Tensor, Tensor]:
        key = start, parameters.device
        with torch.inference_mode(False):
            distances = kept.get(key) or _distances(structure, slice(start, start + step), parameters.device)
        if is_small:
            kept[key] = distances
        return _solve(*distances, parameters=parameters, nu=nu)

    if parameters.requires_grad and not is_small:
        parts = [checkpoint(solve, start, parameters, use_reentrant=False) for start in starts]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])
    weights, variance = parameters.new_empty(structure.neighbors.shape), parameters.new_empty(len(structure.order))
    for start in starts:
        weights[start : start + step], variance[start : start + step] = solve(start, parameters)
    return weights, variance


def _distances(structure: Structure, part: slice, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Squared distances (P, m + 1, m + 1) in space and in time, the target last, and which pairs exist."""
    design = design_of(structure)
    indices = np.column_stack([design.inputs[part], design.targets[part]])
    points = structure.points(np.maximum(indices, 0))
    axes = torch.as_tensor(points - points[:, -1:], device=device).movedim(-1, 0).contiguous()
    squares = [(axis[:, :, None] - axis[:, None]).square_() for axis in axes]
    time = axes.new_zeros(()) if structure.time is None else squares.pop()
    present = torch.as_tensor(indices >= 0, device=device)
    space_scale, time_scale = structure.divisors
    return sum(squares[1:], squares[0]) * space_scale**2, time * time_scale**2, present[:, :, None] & present[:, None]


def _solve(space: Tensor, time: Tensor, present: Tensor, *, parameters: Tensor, nu: float) -> tuple[Tensor, Tensor]:
    variance, space_range, time_range, nugget = parameters.unbind()
    squares = torch.addcmul(space * (2 * nu / space_range**2), time, 2 * nu / time_range**2)
    # At distance 0 the root has no gradient, and needs none.
    correlation = _correlation(squares.clamp(min=1e-200).sqrt(), nu) * present
    extra = nugget / variance + _ROUNDING
    diagonal = torch.diag_embed(extra + ~present.diagonal(dim1=1, dim2=2)[:, :-1])
    across = correlation[:, -1, :-1]
    weights = torch.linalg.solve_ex(correlation[:, :-1, :-1] + diagonal, across[..., None]).result[..., 0]
    return weights, variance * (1 + extra - (weights * across).sum(dim=1)).clamp(min=_ROUNDING)


def _correlation(x: Tensor, nu: float) -> Tensor:
    """2^(1 − ν) x^ν K_ν(x) / Γ(ν)."""
    if nu == 0.5:
        return torch.exp(-x)
    if nu in (1.5, 2.5):
        return (1 + x if nu == 1.5 else 1 + x + x.square() / 3) * torch.exp(-x)
    return _Bessel.apply(x, nu)


class _Bessel(torch.autograd.Function):
    """The correlation for any smoothness, through SciPy: torch has no K_ν."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, nu: float) -> Tensor:
        ctx.save_for_backward(x)
        ctx.nu = nu
        return _scaled_bessel(x, nu, nu).nan_to_num(1.0, 1.0).clamp(max=1.0)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (x,) = ctx.saved_tensors
        return -grad * _scaled_bessel(x, ctx.nu, ctx.nu - 1).nan_to_num(0.0, 0.0), None


def _scaled_bessel(x: Tensor, nu: float, order: float) -> Tensor:
    """2^(1 − ν) x^ν K_order(x) / Γ(ν), which is not finite where x is too near 0."""
    bessel = torch.as_tensor(special.kv(order, x.detach().cpu().numpy()), device=x.device)
    return 2 ** (1 - nu) / math.gamma(nu) * x**nu * bessel
