"""The gradient of a draw, from the inverse map alone.

A draw is sequential, and taping it is slow. Its inverse S is evaluated at all values at once, and the draw solves
z = S(u). So with J = ∂S/∂u, which is triangular,

    du = J⁻¹ (dz − dS),    where dS is what the parameters change at a fixed u

The backward pass solves with Jᵀ by GMRES. The map's linear part is nearly J, so some dozens of products are enough.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, gmres
from torch import Tensor
from torch.special import erfcx

from .._jit import kernel
from .._threads import serial_libraries
from .._warn import warn
from .student import student_log_prob
from .triangular import Triangular

# Of the gradient's length: far below a sampler's or an optimiser's own error, and well above rounding.
_TOLERANCE = 1e-9
# GMRES keeps a field for each product since its last restart. Rain has needed about 40 products.
_RESTART, _MOST_RESTARTS = 60, 10

# The targets, inputs and weights of a `LinearMap`.
LinearPart = tuple[np.ndarray, np.ndarray, np.ndarray]


def draw(triangular: Triangular, z: Tensor, linear_part: Callable[[], LinearPart]) -> Tensor:
    """`triangular(z)` on a CPU, with first derivatives in z and in whatever the map depends on."""
    with torch.no_grad():
        y = triangular(z.double())
        u = triangular.standardize(y)
    variable = u.clone().requires_grad_()
    normals = triangular.inv(triangular.unstandardize(variable))

    def solve(gradient: Tensor) -> Tensor:
        assert triangular.atoms is not None
        side = (y - triangular.atoms.clamp(y)).sign()
        diagonal = _diagonal(triangular, u, normals.detach(), side)
        tables = (part.reshape(-1, triangular.modelled.size).numpy() for part in (side == 0, diagonal))
        return _solve_transposed(normals, variable, gradient, linear_part(), *tables)

    moved = triangular.unstandardize(u + _Step.apply(z - normals, solve))
    return (y + (moved - moved.detach())).to(z.dtype)


class _Step(torch.autograd.Function):
    """Newton's step J⁻¹ misfit, which is 0 at the solution."""

    @staticmethod
    def forward(ctx: Any, misfit: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(misfit)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():
            raise RuntimeError('A draw on the vector engine has no second derivative; use field.to(backend="torch").')
        return ctx.solve(gradient), None


def _diagonal(triangular: Triangular, u: Tensor, z: Tensor, side: Tensor) -> Tensor:
    """∂z_i/∂u_i: a ratio of densities or, past an atom, where z and u have proportional tails, of Mills ratios."""
    inside = (triangular.log_terms(u) - student_log_prob(z, torch.inf)).exp()
    past = erfcx(side * z / 2**0.5) / erfcx(side * u / 2**0.5)
    return inside.where(side == 0, past).where(triangular.mask(u.device), 1.0)


@serial_libraries()
def _solve_transposed(
    normals: Tensor, u: Tensor, gradient: Tensor, linear: LinearPart, is_inside: np.ndarray, diagonal: np.ndarray
) -> Tensor:
    """J⁻ᵀ gradient; NaN where a draw has left the range of floating point, so that a sampler rejects it."""

    def approximate(vector: np.ndarray) -> Tensor:
        table = vector.reshape(diagonal.shape).copy()
        _substitute(*linear, is_inside, table)
        return torch.from_numpy(table / diagonal).view(u.shape)

    def multiply(vector: np.ndarray) -> np.ndarray:
        (product,) = torch.autograd.grad(normals, u, approximate(vector), retain_graph=True)
        if not product.isfinite().all():
            raise FloatingPointError
        return product.flatten().numpy()

    operator, right = LinearOperator((u.numel(),) * 2, multiply, dtype=float), gradient.flatten().numpy()
    try:
        with np.errstate(all="ignore"):
            solution, failed = gmres(operator, right, rtol=_TOLERANCE, restart=_RESTART, maxiter=_MOST_RESTARTS)
    except FloatingPointError:
        return torch.full_like(gradient, torch.nan)
    if failed:
        warn('The gradient of an extreme draw did not converge; field.to(backend="torch") is exact, and slower.')
    return approximate(solution)


@kernel
def _substitute(
    targets: np.ndarray, inputs: np.ndarray, weights: np.ndarray, is_inside: np.ndarray, table: np.ndarray
) -> None:
    """Solve with (I − weights)ᵀ in place, for each row. Nothing depends on how far past an atom a value lies."""
    for b in range(len(table)):
        for i in range(len(targets) - 1, -1, -1):
            for k in range(inputs.shape[1]):
                if inputs[i, k] >= 0 and is_inside[b, inputs[i, k]]:
                    table[b, inputs[i, k]] += weights[i, k] * table[b, targets[i]]
