"""The published method: every value standardised on its own, and θ by maximum integrated likelihood."""

import warnings

import numpy as np
import torch

from ..distributions import Hyperparameters
from ..distributions.priors import Variant
from ..distributions.recipe import Recipe
from ..distributions.standardization import Standardization
from ..geometry import Structure
from .estimate import Estimate, FitWarning
from .members import Members
from .optimize import maximize, polish
from .redundancy import find_constants, find_copies
from .sample import Sample, stratified_positions
from .theta import Search, neighbors_that_matter

_SEARCH_POINTS = 2_000
_POLISH_POINTS = 100_000
_COLLAPSED_NOISE_SHARE = 0.02


def fit_paper(structure: Structure, members: Members, backend: str) -> Estimate:
    """Search θ on a small sample of points, choose m from it, and refine θ on many more."""
    if len(members) < 2:
        raise ValueError(
            'method="paper" standardises each value across the replicates, and there is only one; pass more, cut a '
            'long record into blocks, or use method="auto" under time ordering.'
        )
    loc, scale = members.by_place(lambda values: torch.stack([values.mean(dim=0), values.std(dim=0)]))
    scale[find_constants(members, pooled=False)] = 0.0
    units = Standardization(members.as_field(loc), members.as_field(scale), find_copies(structure, members))
    structure = structure.without(~units.modelled(structure.shape))

    def sample_of(structure: Structure, size: int) -> Sample:
        positions, weight = stratified_positions(structure.spacing, size)
        return Sample.gather(Recipe(structure).blocks[0].take(positions), weight, members, units)

    small = sample_of(structure, _SEARCH_POINTS)
    search = Search.around(small, Variant(), learn_variant=False, backend=backend)
    optimum = maximize(search.objective(small), search.start(small), search.bounds, tolerance=1e-6, name="Fitting θ")

    structure = structure.trim(neighbors_that_matter(search.result(optimum)[0]))
    small, large = sample_of(structure, _SEARCH_POINTS), sample_of(structure, _POLISH_POINTS)
    # Gains of under a nat, or under the sample's own error, are not worth another pass.
    tolerance = max(len(structure.order) / _POLISH_POINTS, 1.0) / large.num_values
    optimum = polish(search.objective(large), search.objective(small), optimum, search.bounds, tolerance=tolerance)
    theta, _ = search.result(optimum)

    lines = {"mean and scale": "each value's own, across the members"}
    if (share := _noise_share(small, theta, backend)) < _COLLAPSED_NOISE_SHARE:
        lines["warning"] = (
            f"The noise variance collapsed (to {share:.1g} of the predictive variance): with {len(members)} centred "
            'members the regressions interpolate, and intervals will be too narrow; use method="auto" or more members.'
        )
        warnings.warn(lines["warning"], FitWarning, stacklevel=4)
    return Estimate(Recipe(structure), units, theta, optimum, lines, {})


def _noise_share(sample: Sample, theta: Hyperparameters, backend: str) -> float:
    """The typical share of the noise in the predictive variance, for inputs that are no training member's.

    The mirror images of the members serve as such inputs; leaving one out would not, since the others sum to it.
    """
    regressions = sample.regressions(theta.as_tensor(sample.table.device), Variant(), backend)
    _, scale = regressions.predict(-sample.table[:, :4].contiguous())
    noise = regressions.prior.rate / (Variant().prior_shape - 1)
    return float(np.median((noise[:, None, None] / scale**2).cpu().numpy()))
