"""Posterior fields given any linear observations: cells, stations between them, means and totals."""

from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._progress import progress_bar
from .._threads import serial_libraries
from .._warn import warn
from ..distributions.censored import CensoredMap, latent_field, random_seed
from ..distributions.transport_map import TransportMap
from ..hidden.covariance import conjugate_gradients, table_width
from ..hidden.field import LatentField, as_table
from ..hidden.observations import Observations
from ..margins.limits import SLACK
from . import refinement
from .posterior import Posterior

# Up to this many unknown values, the default number of transitions takes no more than a few seconds.
_MOST_REFINED, _TRANSITIONS = 256, 12
# An exact observation counts as missed from this share of its prior spread on.
_MISSED = 1e-3


@serial_libraries()
@torch.no_grad()
def condition(
    field: TransportMap | CensoredMap,
    observations: Tensor,
    *,
    operator: Any = None,
    noise: float | Tensor = 0.0,
    num_draws: int = 100,
    refine: int | None = None,
    seed: int | None = None,
) -> Tensor:
    """Draw independent fields `(num_draws, *field)` given observations of cells, stations, means or totals.

        x ~ field,    observations ~ Normal(operator · x.flatten(), noise)  wherever they are not NaN

    For a Gaussian map the draws are exact. Otherwise they are **approximate**: each is a draw of the map whose
    normals were moved, along the map's linear part, until it met the observations. They keep the map's tails and
    texture, but learn from the observations only what is linear, and not, say, that a day was unusually calm.
    `refine` corrects that. Given a complete, exact past, use `field.prefix_condition`, which is exact.

    Args:
        field: The prior, with no batch axes.
        observations: With no operator, one field with NaN at every value that is not observed. With one, `(k,)`.
        operator: The weights `(k, values)` of each observation over the flattened field: a dense or sparse tensor,
            a NumPy array or a SciPy sparse matrix.
        noise: The standard deviation of each observation's error, broadcast to the observations. Where it is 0, the
            draws reproduce the observation. So they do where it lies at an atom, such as a dry day, whatever the noise.
        num_draws: The number of fields.
        refine: Transitions of Hamiltonian Monte Carlo on the exact density that each draw then makes, of up to 16
            gradients each. By default 12 where at most 256 values are unknown, and otherwise none.
        seed: For all that is random. By default it comes from torch's generator.

    Example:
        >>> import pyro_stargp as sg
        >>> field = sg.MaternMap(sg.build_structure(torch.linspace(0, 1, 12)), variance=1.0, space=0.3)
        >>> area_mean = torch.full((1, 12), 1 / 12)
        >>> draws = sg.condition(field, torch.tensor([2.0]), operator=area_mean, num_draws=3)
        >>> draws.mean(dim=1).round(decimals=4).tolist()
        [2.0, 2.0, 2.0]
    """
    latent = latent_field(field)
    if field.batch_shape:
        raise ValueError(f"field has batch shape {tuple(field.batch_shape)}; condition one map at a time.")
    for name, count, least in (("num_draws", num_draws, 1), ("refine", refine or 0, 0)):
        if not isinstance(count, Integral) or count < least:
            raise ValueError(f"{name} is {count!r}; pass a whole number of at least {least}.")
    seen = Observations.read(latent.shape, observations, operator, noise).of_modelled(latent)
    posterior, rng = Posterior(latent, seen), np.random.default_rng(random_seed() if seed is None else seed)
    transitions, exact = _count_transitions(posterior, refine), seen.take(seen.noise == 0)

    draws, turned, missed = latent.triangular.prototype.new_empty((num_draws, *latent.shape)), np.zeros(num_draws), 0.0
    width = table_width(latent.size)
    with progress_bar("Conditioning", num_draws) as bar:
        for start in range(0, num_draws, width):
            part = slice(start, min(start + width, num_draws))
            u = posterior.draw(part.stop - start, rng)
            if transitions:
                u, turned[part] = refinement.refine(posterior, u, transitions, rng)
            data = _reproduce(posterior, u)
            missed = np.maximum(missed, _misses(posterior, exact, data))
            draws[part] = latent.fields(data)
            bar.update(part.stop - start)

    if num_missed := np.count_nonzero(missed):
        warn(
            f"The draws miss {num_missed:,} exact observations, by up to {np.max(missed):.3g}: these contradict "
            "one another or the field's bounds, or are too hard to meet. Check them, or give them some noise."
        )
    if refine and np.median(turned) < 1:
        warn(f"The sampler mixed poorly, so refine={refine} left the draws approximate; ask for more transitions.")
    return draws


def _count_transitions(posterior: Posterior, refine: int | None) -> int:
    num_unknown = posterior.kriging.is_free.sum()
    if posterior.is_gaussian or not num_unknown:
        return 0
    is_curved = not posterior.rows.is_exact and (posterior.rows.sd == 0).any()
    if refine and is_curved:
        raise ValueError("refine cannot keep exact sums of a skewed or bounded field; give them noise, or omit refine.")
    return _TRANSITIONS * int(num_unknown <= _MOST_REFINED and not is_curved) if refine is None else refine


def _reproduce(posterior: Posterior, u: np.ndarray) -> np.ndarray:
    """The draws in the data's units, with the little that the solvers left of exact observations spread over cells.

    A cell takes its share by how much it can vary, so a dry one stays dry.
    """
    field, rest = posterior.field, posterior.rows.observations

    def to_data(table: np.ndarray) -> np.ndarray:
        return as_table(field.limits.clamp(field.unclamped(field.fields(table))))

    data = drawn = to_data(u)
    exact = rest.take(rest.noise == 0)
    if len(exact):
        operator, down, up = exact.operator, np.abs(data - to_data(u - 1)), np.abs(to_data(u + 1) - data)
        room = np.minimum(down, up) * posterior.kriging.is_free[:, None]
        diagonal = operator.power(2) @ room
        scale = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        misfit = exact.values[:, None] - operator @ data
        tolerance = 1e-10 * np.sqrt(room.mean())
        shares, _ = conjugate_gradients(
            lambda table: operator @ (room * (operator.T @ table)), scale.__mul__, misfit, tolerance, steps=100
        )
        data = data + room * (operator.T @ shares).clip(-1, None if (up >= down).all() else 1)
    known = as_table(field.limits.clamp(field.fields(posterior.known[:, None])))
    data = np.where(np.isnan(known), data, known)
    _keep_orders(field, data, drawn, np.isnan(known))
    sources = field.triangular.sources
    return data if sources is None else data.reshape(-1, len(sources), u.shape[1])[:, sources].reshape(u.shape)


def _keep_orders(field: LatentField, data: np.ndarray, drawn: np.ndarray, is_free: np.ndarray) -> None:
    """Where one of two ordered variables was put past the other, as a maximum under its minimum, move the free one."""
    data, drawn, is_free = (table.reshape(-1, field.shape[-1], table.shape[1]) for table in (data, drawn, is_free))
    modelled = field.triangular.modelled.reshape(len(data), -1, 1)
    for upper, lower in field.triangular.orders * len(field.triangular.orders):
        gap = drawn[:, upper] - drawn[:, lower]
        broken = (data[:, upper] < data[:, lower]) & modelled[:, upper] & modelled[:, lower]
        np.copyto(data[:, lower], data[:, upper] - gap, where=broken & is_free[:, lower])
        np.copyto(data[:, upper], data[:, lower] + gap, where=broken & is_free[:, upper] & ~is_free[:, lower])


def _misses(posterior: Posterior, exact: Observations, data: np.ndarray) -> np.ndarray:
    """By how much the draws miss each exact observation, or 0 where that is negligible."""
    misfit, weights = np.abs(exact.operator @ data - exact.values[:, None]).max(axis=1), abs(exact.operator)
    allowed = _MISSED * np.abs(posterior.rows.slopes)
    if posterior.field.limits.has_atoms:
        allowed = np.maximum(allowed, SLACK * posterior.field.scales)
    return np.where(misfit <= weights @ allowed, 0.0, misfit)
