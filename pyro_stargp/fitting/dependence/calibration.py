"""The tails of the predictive, from leave-one-out errors.

With many rows the conjugate predictive is all but Gaussian, while real errors have heavier tails: some days are rougher
than others. One Student-t law for the standardised errors mends that, and the density stays exact.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import stats
from scipy.optimize import minimize_scalar
from torch import Tensor

from ...autoregression.priors import Variant
from ..sample import Sample, evenly_spaced

# Fewer degrees of freedom put spikes into draws.
_FEWEST_DEGREES = 8.0
# Enough for one parameter of the tail.
_MOST_ERRORS = 8_000


def calibrate(sample: Sample, theta: Tensor, variant: Variant, leverage: float, backend: str) -> Variant:
    """Choose the degrees of freedom that fit the errors best, keeping the predictive's variance.

    Rows that were centred on a mean that they helped to fit have lost the share `leverage` of their variance. It is
    given back, unless a flat intercept accounts for it, so that draws spread as much as the members do.
    """
    loc, scale = sample.regressions(theta, variant, backend).leave_one_out()
    targets = torch.tensor(sample.block.design.targets, device=loc.device)
    errors = ((sample.table[targets] - loc) / scale).cpu().numpy().ravel()
    chosen = evenly_spaced(len(errors), _MOST_ERRORS)
    errors, weight = errors[chosen], sample.weight.cpu().numpy()[chosen // loc.shape[1]]

    most = variant.degrees_of_freedom(loc.shape[1])

    def scale_for(degrees: float) -> float:
        return math.sqrt(most / (most - 2) * (degrees - 2) / degrees)

    def loss(inverse: float) -> float:
        return -float(weight @ stats.t.logpdf(errors, 1 / inverse, scale=scale_for(1 / inverse)))

    degrees = max(most, _FEWEST_DEGREES)
    if most > _FEWEST_DEGREES and np.isfinite(errors).all():
        degrees = 1 / minimize_scalar(loss, bounds=(1 / most, 1 / _FEWEST_DEGREES), options={"xatol": 1e-3}).x
    centring = 1.0 if variant.flat_intercept else (1 - leverage) ** -0.5
    return replace(variant, tail_degrees=float(degrees), inflation=scale_for(degrees) * centring)
