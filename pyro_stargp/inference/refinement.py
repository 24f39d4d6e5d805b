"""Hamiltonian Monte Carlo that takes approximate posterior draws toward the exact posterior, each in its own chain."""

import math

import numpy as np
import torch

from ..hidden.field import as_table
from .posterior import Posterior

# Near a Gaussian, a quarter of an orbit leads to an independent state; it is taken in at most this many steps.
_QUARTER, _MOST_STEPS = math.pi / 2, 16
# The acceptance rate at which Hamiltonian Monte Carlo is about at its best.
_ACCEPTANCE = 0.7


def refine(
    posterior: Posterior, u: np.ndarray, transitions: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the chains' last states, and how many independent states each has passed through, roughly.

    The motion under the linearised posterior is a rotation, and is followed exactly; only the rest of the density
    gives kicks (Shahbaba et al., 2014). Pyro's sampler can do neither that nor run chains as one batch.
    """
    kriging, rows = posterior.kriging, posterior.rows
    mean = kriging.solve(np.tile(kriging.prior.offset[:, None], u.shape[1]), u[kriging.held], rows.centre[:, None])

    def evaluate(deviation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        energy, gradient = _energy(posterior, mean + deviation)
        return energy, deviation - kriging.spread(gradient)

    state, step, turned = u - mean, _QUARTER / 4, np.zeros(u.shape[1])
    energy, force = evaluate(state)
    for _ in range(transitions):
        errors = rows.sd[:, None] * rng.standard_normal((len(rows.sd), u.shape[1]))
        velocity = kriging.solve(rng.standard_normal(u.shape), 0.0, errors)
        total, new, new_force = energy + kriging.energy(velocity), state, force
        num_steps = min(math.ceil(_QUARTER / step), _MOST_STEPS)
        # Chains in a narrow part of the posterior get their turn with the shorter steps.
        angle = step * rng.uniform(0.3, 1.2, u.shape[1])
        for _ in range(num_steps):
            velocity = velocity + angle / 2 * new_force
            new, velocity = (
                np.cos(angle) * new + np.sin(angle) * velocity,
                np.cos(angle) * velocity - np.sin(angle) * new,
            )
            new_energy, new_force = evaluate(new)
            velocity = velocity + angle / 2 * new_force
        accepted = rng.exponential(size=len(total)) > new_energy + kriging.energy(velocity) - total
        state, force = np.where(accepted, new, state), np.where(accepted, new_force, force)
        energy = np.where(accepted, new_energy, energy)
        turned += accepted * np.square(np.minimum(angle * num_steps / _QUARTER, 1))
        step = min(step * math.exp(accepted.mean() - _ACCEPTANCE), _QUARTER)
    return mean + state, turned


@torch.inference_mode(False)
@torch.enable_grad()
def _energy(posterior: Posterior, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minus the log posterior density of u, and its gradient."""
    field, seen = posterior.field, posterior.rows.observations
    u = field.fields(table).requires_grad_()
    latent = field.triangular.unstandardize(u)
    log_prior = field.triangular.log_prob(latent) + field.triangular.log_stretch(u).expand(u.shape).flatten(1).sum(1)
    data = field.to_data(latent)
    precision = np.divide(1, np.square(seen.noise), out=np.zeros(len(seen)), where=seen.noise > 0)[:, None]
    with np.errstate(all="ignore"):  # A path that flies off is rejected.
        misfit = seen.operator @ as_table(data) - seen.values[:, None]
        pull = field.fields(seen.operator.T @ (precision * misfit))
        energy = (precision * np.square(misfit)).sum(axis=0) / 2 - log_prior.detach().cpu().numpy()
    (gradient,) = torch.autograd.grad((data * pull).sum() - log_prior.sum(), u)
    return energy, as_table(gradient.nan_to_num(0.0, 0.0, 0.0).clamp(-1e12, 1e12))
