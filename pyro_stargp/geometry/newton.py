"""Fisher scoring for the few log parameters of a covariance function.

A step is never longer than a fixed radius. A quasi-Newton method would follow a steep first gradient far onto the
plateau where the process is white noise, find no slope there, and report convergence.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The loss at a point, its gradient, and a positive semi-definite stand-in for its Hessian.
Quadratic = tuple[float, np.ndarray, np.ndarray]

# A step changes a range or a variance by at most about a factor of four.
_RADIUS = 1.4
# Several times what crossing the widest bounds takes.
_MOST_EVALUATIONS = 80


class Minimum(NamedTuple):
    """The best point found, and the step from it that promised too little to be tried."""

    point: np.ndarray
    loss: float
    last_step: np.ndarray
    evaluations: int
    converged: bool


def descend(
    evaluate: Callable[[np.ndarray], Quadratic], start: np.ndarray, bounds: np.ndarray, tolerance: float
) -> Minimum:
    """Minimise a loss within `bounds` (k, 2), until a step promises less than `tolerance`."""
    point, radius = np.clip(start, *bounds.T), _RADIUS
    loss, gradient, curvature = here = evaluate(point)
    evaluations = 1
    while _is_finite(here) and evaluations < _MOST_EVALUATIONS:
        step = _step(gradient, curvature, radius, bounds - point[:, None])
        promised = -step @ (gradient + curvature @ step / 2)
        if promised < tolerance:
            return Minimum(point, loss, step, evaluations, True)
        trial = evaluate(point + step)
        evaluations += 1
        gain = loss - trial[0] if _is_finite(trial) else -np.inf
        # The usual rule of trust regions.
        if gain < promised / 4:
            radius = float(np.linalg.norm(step)) / 3
        elif gain > promised / 2:
            radius = min(2 * radius, _RADIUS)
        if gain > 0:
            point, (loss, gradient, curvature) = point + step, trial
    return Minimum(point, loss, np.zeros_like(point), evaluations, False)


def _is_finite(quadratic: Quadratic) -> bool:
    return all(np.isfinite(part).all() for part in quadratic)


def _step(gradient: np.ndarray, curvature: np.ndarray, radius: float, room: np.ndarray) -> np.ndarray:
    """The least damped Newton step within the radius, with each parameter kept within its `room` (k, 2)."""
    from scipy.optimize import lsq_linear

    # A parameter that presses on its bound stays there, and must not damp the others.
    free = np.where(gradient > 0, room[:, 0] < -1e-9, room[:, 1] > 1e-9)
    values, vectors = np.linalg.eigh(curvature[free][:, free])
    slope = vectors.T @ gradient[free]
    # The last of these dampings is sure to keep the step within the radius.
    damped = values.clip(min=0) + (np.linalg.norm(slope) / radius + 1e-12) * np.geomspace(1e-8, 2, 80)[:, None]
    roots = np.sqrt(damped[np.argmax(np.linalg.norm(slope / damped, axis=1) <= radius)])
    step = np.zeros_like(gradient)
    if free.any():
        step[free] = lsq_linear(roots[:, None] * vectors.T, -slope / roots, tuple(room[free].T), method="bvls").x
    return step
