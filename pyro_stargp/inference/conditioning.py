"""Posterior fields given observations of any of their values."""

import math
from collections.abc import Callable
from numbers import Integral

import torch
from pyro.infer import HMC, MCMC
from pyro.ops.stats import effective_sample_size
from torch import Tensor

from .._progress import progress_bar
from .._warn import warn
from ..distributions.censored import CensoredMap, split_limits
from ..distributions.transport_map import TransportMap
from .observations import read_observations
from .whitening import Whitening

# The sparse factor that guides the sampler grows faster than the field; at this size it takes gigabytes.
_MOST_UNKNOWNS = 50_000
_MOST_LEAPFROG_STEPS = 32
_LEAST_WARMUP = 15
# Mixing is judged from this many draws on, and is poor where the effective draws are a smaller share than this.
_DRAWS_TO_JUDGE, _LEAST_EFFICIENCY = 40, 0.1


def condition(
    field: TransportMap | CensoredMap, observations: Tensor, *, noise: float | Tensor = 0.0, num_draws: int = 100
) -> Tensor:
    """Draw fields `(num_draws, *field)` given observations of any of their values: stations, all but a gap, one time.

        x ~ field,    observations ~ Normal(x, noise)  wherever they are not NaN

    The result is approximate: the draws are consecutive states of Pyro's Hamiltonian Monte Carlo on the map's density,
    guided by the exact posterior of the linearised map. A warning tells if they mix poorly. Given a complete, exact
    past, use `field.prefix_condition`, which is exact and much faster.

    Args:
        field: The prior, with no batch axes.
        observations: One field, with NaN at every value that is not observed.
        noise: The standard deviation of each observation's error, broadcast to the field. Where it is 0, the draws
            reproduce the observation. So they do where it lies at an atom, such as a dry day, whatever the noise.
        num_draws: The number of fields.

    Example:
        >>> import pyro_stargp as sg
        >>> structure = sg.build_structure(torch.linspace(0, 1, 12))
        >>> field = sg.fit(structure, torch.randn(30, 12).cumsum(dim=1), method="paper")
        >>> observations = torch.full((12,), torch.nan)
        >>> observations[[2, 9]] = torch.tensor([1.0, -2.0])
        >>> sg.condition(field, observations, noise=0.1, num_draws=10).shape
        torch.Size([10, 12])
    """
    latent, limits = split_limits(field)
    _check(field, num_draws)
    seen = read_observations(latent, limits, observations, noise)
    if len(seen.free) > _MOST_UNKNOWNS:
        raise ValueError(
            f"{len(seen.free):,} values are unknown, and condition handles {_MOST_UNKNOWNS:,}; take fewer times with "
            "field.extend(steps), mark nearly exact observations with noise 0, or run SVI on a model of your own."
        )
    white = torch.randn(num_draws, len(seen.free), dtype=torch.float64, device=latent.triangular.prototype.device)
    if not len(seen.free):
        return (
            seen.to_data(seen.complete(white[0])[0])
            .to(latent.triangular.prototype.dtype)
            .repeat(num_draws, *[1] * field.event_dim)
        )
    whitening = Whitening(latent.linearize(), seen.free, seen.centre, seen.precision)

    def potential(state: Tensor) -> Tensor:
        values, log_jacobian = seen.complete(whitening(state))
        return -(latent.triangular.log_prob(values).sum() + seen.log_likelihood(values) + log_jacobian)

    is_gaussian = latent.triangular.is_gaussian and latent.marginal is None and latent is field
    if not is_gaussian:
        white = _run_chain(potential, white[0], num_draws)
    return torch.stack([seen.to_data(seen.complete(whitening(state))[0]) for state in white]).to(
        latent.triangular.prototype.dtype
    )


def _check(field: TransportMap | CensoredMap, num_draws: int) -> None:
    if field.batch_shape:
        raise ValueError(f"field has batch shape {tuple(field.batch_shape)}; condition one map at a time.")
    if not isinstance(num_draws, Integral) or num_draws < 1:
        raise ValueError(f"num_draws is {num_draws!r}; pass a whole number of at least 1.")


class _QuarterTurn(HMC):
    """HMC for a target near the standard normal, where a quarter of an orbit leads to an independent state.

    NUTS would spend three times as many gradients on finding that out.
    """

    @property
    def num_steps(self) -> int:
        return min(max(round(math.pi / 2 / self.step_size), 1), _MOST_LEAPFROG_STEPS)


def _run_chain(potential: Callable[[Tensor], Tensor], start: Tensor, num_draws: int) -> Tensor:
    kernel = _QuarterTurn(
        potential_fn=lambda state: potential(state["white"]),
        step_size=len(start) ** -0.25,
        adapt_mass_matrix=False,
        target_accept_prob=0.7,
    )
    warmup = max(_LEAST_WARMUP, num_draws // 5)
    with torch.enable_grad(), progress_bar("Conditioning", warmup + num_draws) as bar:
        options = {"initial_params": {"white": start}, "hook_fn": lambda *_: bar.update(), "disable_progbar": True}
        mcmc = MCMC(kernel, num_draws, warmup, **options)
        mcmc.run()
    states = mcmc.get_samples()["white"].detach()
    if num_draws >= _DRAWS_TO_JUDGE:
        has_moved = states.diff(dim=0).any()
        effective = float(effective_sample_size(states[None]).median()) if has_moved else 1.0
        if effective < _LEAST_EFFICIENCY * num_draws:
            warn(
                f"The sampler mixed poorly: its {num_draws} draws are worth about {effective:.0f} independent ones, "
                "so their spread may be too small. Ask for more draws and thin them."
            )
    return states
