"""Maximising a smooth function of a few parameters, with no step size to choose."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from .._progress import progress_bar

Objective = Callable[[Tensor], Tensor]

# Sound searches take a few dozen steps; this ends one that wanders.
_MAX_STEPS = 200
# Each is a pass over many points, and from the rough maximum two or three are enough.
_MAX_NEWTON_STEPS = 6


@dataclass(frozen=True)
class Optimum:
    """Where a search ended, after how many evaluations."""

    point: np.ndarray
    value: float
    evaluations: int
    converged: bool


def value_and_gradient(objective: Objective, point: np.ndarray) -> tuple[float, np.ndarray]:
    """Evaluate a torch function at a NumPy point, whatever the caller's autograd mode."""
    with torch.inference_mode(False), torch.enable_grad():
        parameters = torch.tensor(point, device="cpu", requires_grad=True)
        value = objective(parameters)
        return value.item(), torch.autograd.grad(value, parameters)[0].numpy()


def maximize(objective: Objective, start: np.ndarray, bounds: np.ndarray, *, tolerance: float, name: str) -> Optimum:
    """Maximise a log likelihood per value by L-BFGS within `bounds` (k, 2), until steps gain less than `tolerance`."""
    start = np.clip(start, *bounds.T)
    values: list[float] = []

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        bar.update()
        value, gradient = value_and_gradient(objective, point)
        if not np.isfinite([value, *gradient]).all():
            # A finite wall lets the line search back off, where infinity would end it.
            return 1e6, np.zeros_like(point)
        return -value, -gradient

    def stop_when_flat(intermediate_result: "Optimum") -> None:
        values.append(intermediate_result.fun)  # type: ignore[attr-defined]
        if len(values) > 3 and values[-4] - values[-1] < 3 * tolerance:
            raise StopIteration

    with progress_bar(name) as bar:
        options = {"maxiter": _MAX_STEPS, "maxcor": 20, "ftol": 0.0, "gtol": tolerance}
        result = minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=stop_when_flat, options=options
        )
    # A line search also fails at the maximum itself, where only rounding errors are left to gain.
    free = (result.x > bounds[:, 0]) & (result.x < bounds[:, 1])
    is_flat = result.status in (0, 99) or np.abs(result.jac[free]).max(initial=0) < tolerance**0.5
    return Optimum(result.x, -result.fun, result.nfev, bool(is_flat and result.fun < 1e6))


def polish(objective: Objective, rough: Objective, start: Optimum, bounds: np.ndarray, *, tolerance: float) -> Optimum:
    """Take Newton steps on a costly objective from the maximum of a `rough` estimate of it, which lends its Hessian."""
    point = start.point
    free = np.flatnonzero((point > bounds[:, 0] + 1e-3) & (point < bounds[:, 1] - 1e-3))
    inverse_curvature = _inverse_curvature(rough, point, free)
    value, gradient = value_and_gradient(objective, point)
    evaluations, length = 1, 1.0
    with progress_bar("Refining θ", _MAX_NEWTON_STEPS) as bar:
        for _ in range(_MAX_NEWTON_STEPS):
            step = np.zeros_like(point)
            step[free] = length * inverse_curvature @ gradient[free]
            if not gradient @ step / 2 > tolerance:
                break
            trial = np.clip(point + step / max(np.abs(step).max(), 1.0), *bounds.T)
            trial_value, trial_gradient = value_and_gradient(objective, trial)
            evaluations += 1
            bar.update()
            gain = trial_value - value
            if gain > 0:
                point, value, gradient = trial, trial_value, trial_gradient
            else:
                length /= 4
            if abs(gain) < tolerance:
                break
    return Optimum(point, value, start.evaluations + len(free) + 1 + evaluations, start.converged)


def _inverse_curvature(objective: Objective, point: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The inverse of minus the Hessian, by differences of gradients, made positive definite."""
    step = 1e-4
    here = value_and_gradient(objective, point)[1]
    nearby = np.array([value_and_gradient(objective, point + step * np.eye(len(point))[k])[1] for k in free])
    curvature = np.nan_to_num((here - nearby.reshape(len(free), len(point)))[:, free] / step)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return vectors / np.maximum(np.abs(values), 1e-5) @ vectors.T
