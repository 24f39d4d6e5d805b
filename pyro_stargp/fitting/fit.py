"""The public entry to fitting."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from .._threads import serial_libraries
from ..autoregression.autoregression import DEFAULT_MEMORY_BUDGET
from ..autoregression.checks import as_values, check_choice, check_engine, check_structure, check_training_data
from ..autoregression.stages.given import as_context
from ..distributions import CensoredMap, TransportMap
from ..geometry import Structure
from ..margins.context import Context
from ..margins.marginals import SplineMarginal
from .completion import complete
from .latent import METHODS, fit_members
from .margins.bounds import Bounds
from .margins.marginal_choice import MarginalChoice, choose_marginal
from .margins.redundancy import share_among_copies
from .margins.strays import set_aside_strays
from .margins.tails import match_tails
from .options import Options
from .record import Workspace
from .shared import fit_shared
from .stages.places import Source


@serial_libraries()
def fit(
    structure: Structure,
    y: Tensor | np.ndarray | Mapping[str, Tensor | np.ndarray],
    method: str = "auto",
    *,
    given: Context | Tensor | None = None,
    marginal: str | Mapping[str, str] = "auto",
    bounds: Bounds | Mapping[str, Bounds | None] | None = None,
    units: Mapping[str, str | None] | None = None,
    share: bool | None = None,
    shrink: bool | None = None,
    pool: bool | None = None,
    neighbors: str | None = None,
    period: float | None = None,
    backend: str = "auto",
    memory_budget: int = DEFAULT_MEMORY_BUDGET,
    workspace: Workspace | None = None,
) -> TransportMap | CensoredMap:
    """Fit a transport map to replicates of a field, and return the distribution of a new one in the units of `y`.

    Values that never vary, and exact copies at one place (as at a pole), are drawn constant or equal and left out of
    `log_prob`. Options left at `None` are chosen from `y`; print the result's `summary` to see how.

    Gaps, and the latent values behind those on a bound (such as dry days), are filled with a draw given all the rest.
    Data with values on a bound give a `CensoredMap`, whose draws hold that bound exactly.

    Args:
        structure: The order and the conditioning sets, from `build_structure`.
        y: The replicates, `(n, *field)`, with NaN for a gap. Several variables come as a dictionary of these; the
            field then has a last axis that counts them, and is 0 and not `modelled` where one never has a value.
            `marginal` and `bounds` may then be dictionaries too.
        method: "auto", the default, needs the fewest replicates and gives the best draws. "paper" is the published
            method. "gaussian" is the baseline, a Matérn Vecchia Gaussian process.
        given: Covariates `(times, k)` or `(n, times, k)` on which the margins depend, or a
            [`Context`][pyro_stargp.Context] that also holds predictors or dates. `with_given` then takes others.
        marginal: The transform in front of the map: "identity", "log", or "flexible", a monotone spline for each
            place. "auto" takes "flexible" for bounded or clearly skewed data, and "identity" otherwise and under
            `method="paper"`.
        bounds: `(lower, upper)`, with `None` for a side without bound. By default they are found from `y`, unless
            the marginal is "identity"; `(None, None)` says that there are none.
        units: Each variable's. An order that the data keep is kept in draws, among variables of equal units.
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
        workspace: Where large tables are kept and tasks run. An `Emulator` with a client passes its cluster.

    Example:
        >>> import pyro_stargp as sg, torch
        >>> structure = sg.build_structure(torch.linspace(0, 1, 30))
        >>> field = sg.fit(structure, torch.randn(20, 30).cumsum(dim=1))
        >>> field.sample((4,)).shape
        torch.Size([4, 30])
    """
    check_structure(structure)
    check_choice("method", method, METHODS)
    check_engine(backend, memory_budget)
    workspace = workspace or Workspace()
    sources, values = _read_variables(structure, y, marginal, bounds, units, workspace)
    options = Options(share, shrink, pool, neighbors, period)
    field = fit_shared(
        structure, sources, values, method, options, as_context(given), backend=backend, workspace=workspace
    )
    if field is not None:
        return field

    options.check(method, structure, len(values))
    could_share = method == "auto" and options.share is None and options.can_share(structure)
    options = replace(options, share=False) if method == "auto" else options
    num_frames = sources[0].members.num_frames

    def fit_map(latent: Tensor, *, baseline: bool = False) -> TransportMap:
        chosen = ("gaussian", Options()) if baseline else (method, options)
        return fit_members(
            structure, workspace.members(latent, num_frames), *chosen, backend=backend, memory_budget=memory_budget
        )

    members = share_among_copies(structure, sources[0].members)
    if method != "paper" and sources[0].marginal in ("auto", "flexible"):
        members = set_aside_strays(members, sources[0].bounds)
    choice = choose_marginal(members, sources[0].marginal, sources[0].bounds, as_published=method == "paper")
    latent, lines = complete(structure, members, choice, fit_map)
    if could_share:
        lines["sharing"] = "none, as the dependence changes from step to step; share=True gives series of any length"
    return in_data_units(fit_map(latent), choice, lines)


def _read_variables(
    structure: Structure, y: Any, marginal: Any, bounds: Any, units: Any, workspace: Workspace
) -> tuple[list[Source], Tensor]:
    """Each variable with its options, and all values as one tensor."""
    named = y if isinstance(y, Mapping) else {"": y}
    if not named or (isinstance(y, Mapping) and not all(isinstance(name, str) and name for name in y)):
        raise ValueError("y names no variable, or one by an empty name; pass {name: replicates}.")
    for label, option in (("marginal", marginal), ("bounds", bounds), ("units", units)):
        if isinstance(option, Mapping) and (unknown := set(option) - set(named)):
            raise ValueError(f"{label} names {sorted(unknown)}, which y does not hold; use the keys of y.")
    tensors = [as_values(values, name or "y").detach() for name, values in named.items()]
    for tensor in tensors:
        check_training_data(structure, tensor)
        if tensor.dim() != len(structure.shape) + 1 or len(tensor) != len(tensors[0]):
            raise ValueError(
                f"y has shape {tuple(tensor.shape)}; fit takes one set of replicates, of shape (n, *field)."
            )

    def own(option: Any, name: str, default: Any = None) -> Any:
        return option.get(name, default) if isinstance(option, Mapping) else option

    num_frames = structure.shape[0] if structure.has_fixed_places else 1
    sources = [
        Source(
            name,
            workspace.members(tensor, num_frames),
            own(marginal, name, "auto"),
            own(bounds, name),
            own(units, name),
        )
        for name, tensor in zip(named, tensors, strict=True)
    ]
    return sources, workspace.stack(tensors) if isinstance(y, Mapping) else sources[0].members.y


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
