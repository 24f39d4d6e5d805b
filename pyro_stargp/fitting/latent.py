"""Fitting a map to complete, real-valued replicates."""

import numpy as np
import torch

from .._threads import serial_libraries
from .._warn import warn
from ..autoregression.autoregression import Autoregression
from ..distributions import FitSummary, TransportMap
from ..geometry import Structure
from .dependence.auto import fit_auto, fit_gaussian
from .dependence.one_field import fit_one_field
from .dependence.paper import fit_paper
from .estimate import Estimate, FitWarning
from .members import Members
from .options import Options, is_one_field

METHODS = ("auto", "paper", "gaussian")
# Beyond this size, trial draws would add noticeably to the time of a fit.
_MOST_TRIAL_VALUES = 100_000
# A model that explodes does so in most draws, and a sound one never strays five times as far as its data.
_TRIAL_DRAWS, _EXPLOSION = 5, 5.0


@serial_libraries()
@torch.inference_mode(False)
def fit_members(
    structure: Structure, members: Members, method: str, options: Options, *, backend: str, memory_budget: int
) -> TransportMap:
    """Fit one of the methods to members, wherever their values are kept."""
    y = members.y
    if method == "paper":
        estimate = fit_paper(structure, members, backend)
    elif is_one_field(method, structure, len(members)):
        estimate = fit_one_field(structure, members)
    else:
        estimate = (fit_auto if method == "auto" else fit_gaussian)(structure, members, options, backend)
    if not estimate.optimum.converged:
        message = "The fit did not converge; check the data for fill values and outliers, and the draws by eye."
        warn(message, FitWarning)
    autoregression = Autoregression(
        estimate.recipe, estimate.standardization, estimate.theta, y, backend=backend, memory_budget=memory_budget
    )
    summary = summarize(method, estimate, len(y))
    if method == "auto" and members.in_memory and structure.size <= _MOST_TRIAL_VALUES and _explodes(autoregression):
        summary.lines["warning"] = (
            "Trial draws run far outside the data's range; if many values are tied or the data are very skewed, "
            'use marginal="flexible".'
        )
        warn(summary.lines["warning"], FitWarning)
    return TransportMap.from_autoregression(autoregression, summary)


def _explodes(autoregression: Autoregression) -> bool:
    """Whether a few draws stray many times farther from the mean than any member. No score would reveal it."""
    y, units = autoregression.y, autoregression.standardization
    noise = np.random.default_rng(0).standard_normal((_TRIAL_DRAWS, *y.shape[1:]))
    # A throwaway copy, so that the fitted map starts with nothing kept.
    trial = Autoregression(
        autoregression.recipe, units, autoregression.theta, y, backend=autoregression.backend, memory_budget=2**28
    )
    draws = TransportMap.from_autoregression(trial, None).transform(torch.as_tensor(noise, device=y.device))
    farthest = max(float(units.to_table(member[None]).abs().max()) for member in y)
    return not float(units.to_table(draws).abs().max()) < _EXPLOSION * max(farthest, 4.0)


def summarize(method: str, estimate: Estimate, num_members: int) -> FitSummary:
    """Put an estimate into words."""
    structure, optimum = estimate.recipe.structure, estimate.optimum
    varies = np.broadcast_to(estimate.standardization.scale > 0, structure.shape)
    num_constants = int((~varies).sum())
    num_copies = int(varies.sum() - estimate.standardization.modelled(structure.shape).sum())
    lines = {
        "method": method,
        "training data": f"{num_members:,} × {structure.size:,} values",
        "ordering": f"{structure.ordering or 'as given'}, m = {structure.num_neighbors} neighbours",
    }
    if num_constants:
        lines["constants"] = f"{num_constants:,} values never vary: drawn constant, left out of scores"
    if num_copies:
        lines["copies"] = f"{num_copies:,} values are exact copies of others: drawn equal, counted once"
    lines |= estimate.lines
    if estimate.theta is not None:
        lines["theta"] = ", ".join(f"{name} = {value:.3g}" for name, value in estimate.theta.as_dict().items())
    outcome = "converged" if optimum.converged else "did NOT converge"
    lines["convergence"] = f"{outcome} after {optimum.evaluations} evaluations"
    return FitSummary(method, optimum.converged, lines, {"method": method} | estimate.options)
