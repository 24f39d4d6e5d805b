"""The public entry to fitting."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from ..autoregression.autoregression import DEFAULT_MEMORY_BUDGET
from ..autoregression.checks import as_values, check_choice, check_engine, check_structure, check_training_data
from ..distributions import CensoredMap, TransportMap
from ..geometry import Structure
from ..margins.marginals import SplineMarginal
from .completion import complete, share_among_copies
from .latent import METHODS, fit_members
from .margins.bounds import Bounds
from .margins.marginal_choice import MarginalChoice, choose_marginal
from .margins.tails import match_tails
from .members import Members
from .options import Options


def fit(
    structure: Structure,
    y: Tensor | np.ndarray,
    method: str = "auto",
    *,
    marginal: str = "auto",
    bounds: Bounds | None = None,
    share: bool | None = None,
    shrink: bool | None = None,
    pool: bool | None = None,
    neighbors: str | None = None,
    period: float | None = None,
    backend: str = "auto",
    memory_budget: int = DEFAULT_MEMORY_BUDGET,
) -> TransportMap | CensoredMap:
    """Fit a transport map to replicates of a field, and return the distribution of a new one in the units of `y`.

    Values that never vary, and exact copies at one place (as at a pole), are drawn constant or equal and left out of
    `log_prob`. Options left at `None` are chosen from `y`; print the result's `summary` to see how.

    Gaps, and the latent values behind those on a bound (such as dry days), are filled with a draw given all the rest.
    Data with values on a bound give a `CensoredMap`, whose draws hold that bound exactly.

    Args:
        structure: The order and the conditioning sets, from `build_structure`.
        y: The replicates, `(n, *field)`, with NaN for a gap.
        method: "auto", the default, needs the fewest replicates and gives the best draws. "paper" is the published
            method. "gaussian" is the baseline, a Matérn Vecchia Gaussian process.
        marginal: The transform in front of the map: "identity", "log", or "flexible", a monotone spline for each
            place. "auto" takes "flexible" for bounded or clearly skewed data, and "identity" otherwise and under
            `method="paper"`.
        bounds: `(lower, upper)`, with `None` for a side without bound. By default they are found from `y`, unless
            the marginal is "identity"; `(None, None)` says that there are none.
        share: Whether each place keeps one regression at all times. It needs time ordering and fixed places, and allows
            training on one record and series of any length.
        shrink: Whether the regressions are shrunk toward the Gaussian baseline.
        pool: Whether means and scales are pooled over time.
        neighbors: "resolution" lets a value see, in earlier times, only places at its own resolution or coarser, which
            keeps large-scale variability under time ordering. "upstream" adds the closest places, for fields that move.
            "nearest" keeps the structure's own sets.
        period: The length of a year, or other cycle, in time steps.
        backend: The engine: "simd" (CPU), "torch" (any device), or "auto" for the faster one.
        memory_budget: Bytes that the result may spend on keeping factors between calls.

    Example:
        >>> import pyro_stargp as sg, torch
        >>> structure = sg.build_structure(torch.linspace(0, 1, 30))
        >>> field = sg.fit(structure, torch.randn(20, 30).cumsum(dim=1))
        >>> field.sample((4,)).shape
        torch.Size([4, 30])
    """
    check_structure(structure)
    y = as_values(y, "y").detach()
    check_choice("method", method, METHODS)
    check_engine(backend, memory_budget)
    check_training_data(structure, y)
    if y.dim() != len(structure.shape) + 1:
        raise ValueError(f"y has shape {tuple(y.shape)}; fit takes one set of replicates, of shape (n, *field).")
    options = Options(share, shrink, pool, neighbors, period)
    options.check(method, structure, len(y))
    num_frames = structure.shape[0] if structure.has_fixed_places else 1

    def fit_map(latent: Tensor, *, baseline: bool = False) -> TransportMap:
        chosen = ("gaussian", Options()) if baseline else (method, options)
        return fit_members(
            structure, Members(latent, num_frames), *chosen, backend=backend, memory_budget=memory_budget
        )

    members = share_among_copies(structure, Members(y.contiguous(), num_frames))
    choice = choose_marginal(members, marginal, bounds, as_published=method == "paper")
    latent, lines = complete(structure, members, choice, fit_map)
    return in_data_units(fit_map(latent), choice, lines)


def in_data_units(field: TransportMap, choice: MarginalChoice, lines: dict[str, str]) -> TransportMap | CensoredMap:
    """Put the chosen marginal and atoms behind a latent map, and add their `lines` to its summary."""
    transform = choice.marginal
    field = field.with_marginal(match_tails(transform, field) if isinstance(transform, SplineMarginal) else transform)
    if (summary := field.summary) is not None:
        head, tail = dict(list(summary.lines.items())[:2]), summary.lines
        field.summary = replace(
            summary, lines=head | choice.lines | lines | tail, options=summary.options | choice.options
        )
    return field if choice.limits.atoms == (None, None) else CensoredMap(field, choice.limits)
