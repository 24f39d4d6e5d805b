"""The published method: every value standardised on its own, and θ by maximum integrated likelihood."""

from dataclasses import replace

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..._warn import warn
from ...autoregression.priors import Variant
from ...autoregression.recipe import Block, Recipe
from ...distributions import Hyperparameters
from ...geometry import Structure
from ...margins.standardization import Standardization
from ..estimate import Estimate, FitWarning
from ..margins.redundancy import find_constants, find_copies
from ..members import Members
from ..optimize import maximize, polish
from ..sample import PartitionedSample, Sample, evenly_spaced, stratified_positions
from .theta import Search, neighbors_that_matter

# The first sample brings six parameters near their optimum; beyond the second, θ no longer moves.
_SEARCH_POINTS = 2_000
_POLISH_POINTS = 100_000
# In nats. Less than this, or than one nat in all, is not worth another pass over the points.
_LEAST_GAIN_PER_VALUE = 2e-6
# Noise of a quarter of one per cent of the standard deviation, less than any real field leaves.
_COLLAPSED_LOG_NOISE = -12.0
# Sound fits leave up to about this share outside their 90% intervals.
_COLLAPSED_SHARE = 0.16


def fit_paper(structure: Structure, members: Members, backend: str) -> Estimate:
    """Search θ on a small sample of points, choose m from it, and refine θ on many more."""
    if len(members) < 2:
        raise ValueError(
            'method="paper" standardises each value across the replicates, and there is only one; pass more, cut a '
            'long record into blocks, or use method="auto" under time ordering.'
        )
    loc, scale = members.by_place(_mean_and_scale)
    scale[find_constants(members, pooled=False)] = 0.0
    units = Standardization(members.as_field(loc), members.as_field(scale), find_copies(structure, members))
    structure = structure.without(~units.modelled(structure.shape))

    def pick(structure: Structure, size: int) -> tuple[Block, np.ndarray]:
        positions, weight = stratified_positions(structure.spacing, size)
        return Recipe(structure).blocks[0].take(positions), weight

    small = Sample.gather(*pick(structure, _SEARCH_POINTS), members, units)
    search = Search.around(small, Variant(), learn_variant=False, backend=backend)
    optimum = maximize(search.objective(small), search.start(small), search.bounds, tolerance=1e-6, name="Fitting θ")

    structure = structure.trim(neighbors_that_matter(search.result(optimum)[0]))
    small = Sample.gather(*pick(structure, _SEARCH_POINTS), members, units)
    # With their neighbours, this many points reach most of a field.
    kind: type[Sample | PartitionedSample] = Sample if members.in_memory else PartitionedSample
    large = kind.gather(*pick(structure, _POLISH_POINTS), members, units)
    tolerance = max(_LEAST_GAIN_PER_VALUE, 1 / large.num_values)
    optimum = polish(search.objective(large), search.objective(small), optimum, search.bounds, tolerance=tolerance)
    theta, _ = search.result(optimum)

    lines = {"mean and scale": "each value's own, across the members"}
    # With a short length scale the nonlinear part can stand in for the noise.
    log_typical_noise = max(optimum.point[0], optimum.point[2])
    too_many = _COLLAPSED_SHARE + len(small.weight) ** -0.5 / 2
    if log_typical_noise < _COLLAPSED_LOG_NOISE or _share_outside_90(small, theta, backend) > too_many:
        lines["warning"] = (
            f"The noise variance collapsed on {len(members)} centred members, so intervals will be too narrow; "
            'use method="auto", or more members.'
        )
        warn(lines["warning"], FitWarning)
    return Estimate(Recipe(structure), units, theta, optimum, lines, {})


def _mean_and_scale(values: Tensor) -> Tensor:
    # About the first member, so that a constant's mean is that constant to the last digit.
    departures = values - values[0]
    return torch.stack([values[0] + departures.mean(dim=0), departures.std(dim=0)])


def _share_outside_90(sample: Sample, theta: Hyperparameters, backend: str) -> float:
    """How often a member falls outside its 90% intervals when the others are centred without it.

    Centred data have rank n − 1. The likelihood takes the empty direction for an absence of noise, and only a member
    that took no part in the centring reveals it.
    """
    num_members, shares = sample.table.shape[1], []
    targets = torch.tensor(sample.block.design.targets, device=sample.table.device)
    limit = stats.t.ppf(0.95, 2 * Variant().posterior_shape(num_members - 1))
    for member in evenly_spaced(num_members, 3):
        table = (sample.table + sample.table[:, [member]] / (num_members - 1)).roll(-int(member), dims=1)
        held_out, others = table[:, :1].contiguous(), replace(sample, table=table[:, 1:].contiguous())
        loc, scale = others.regressions(theta.as_tensor(table.device), Variant(), backend).predict(held_out)
        outside = ((held_out[targets] - loc[:, 0]) / scale[:, 0]).abs()[:, 0] > limit
        shares.append(float((outside * sample.weight).sum() / sample.weight.sum()))
    return float(np.mean(shares))
