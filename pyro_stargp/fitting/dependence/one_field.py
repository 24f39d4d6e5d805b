"""The Gaussian baseline from a single spatial field, whose places must stand in for replicates."""

import numpy as np

from ...autoregression.recipe import Recipe
from ...geometry import Structure
from ...margins.standardization import Standardization
from ..estimate import Estimate
from ..margins.redundancy import find_copies
from ..members import Members
from ..sample import Sample, stratified_positions
from .matern import describe_matern, fit_matern, krige

# Each regression has one row, and a few thousand of them settle the four parameters in space.
_SAMPLE_POINTS = 4000
# In nats per value: well under one nat for the whole sample.
_TOLERANCE = 2e-5


def fit_one_field(structure: Structure, members: Members) -> Estimate:
    """Fit a Matérn Vecchia Gaussian process with one mean and one variance for all places."""
    values = members.at(np.arange(structure.size))
    if values.min() == values.max():
        raise ValueError("The one field in y is constant, so it shows no dependence; pass values that vary.")
    loc, scale = (np.full(structure.shape, float(moment)) for moment in (values.mean(), values.std()))
    units = Standardization(loc, scale, find_copies(structure, members))
    structure = structure.without(~units.modelled(structure.shape))
    block = Recipe(structure).blocks[0]
    positions, weight = stratified_positions(block.spacing, _SAMPLE_POINTS)
    sample = Sample.gather(block.take(positions), weight, members, units)
    optimum = fit_matern(structure, block.design.take(positions), sample, tolerance=_TOLERANCE)
    weights, variance = krige(structure, block.design, optimum.point, members.y.device)
    lines = {
        "mean and scale": "the same at all places, as there is only one field",
        "Gaussian process": describe_matern(optimum.point, has_time=False),
    }
    return Estimate(Recipe(structure, weights=weights, variance=variance), units, None, optimum, lines, {})
