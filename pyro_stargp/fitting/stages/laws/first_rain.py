"""The chance that a site is wet although all before it were dry.

On a day that is dry everywhere, hundreds of such chances must add up to less than one. No site sees enough such rain
to learn how small its own is, so all sites of a band are made to expect together as much of it as they had.
"""

import numpy as np
from scipy.special import expit

from ....autoregression.stages.stage import SOFT_LIMIT, Head, Pools
from .design import Design
from .heads import Regression


def count_first_rain(design: Design, dry: Regression, coefficients: np.ndarray) -> np.ndarray:
    """(sites, 2): how often each site is expected to be the first that is wet, and how often it was."""
    weight = dry.weight * (dry.design[:, design.num_plain - 1] == 0)  # the last pool tells whether any is wet
    return np.column_stack([(weight * wet).sum(axis=1) for wet in (expit(-dry.predict(coefficients)), 1 - dry.target)])


def match_first_rain(pools: Pools, dry: Head, counts: np.ndarray, bands: np.ndarray) -> Head:
    """Make each band expect as many such cases as it had."""
    # Half a case more of each leaves a band alone that has had no dry day to learn from.
    expected, seen = (np.bincount(bands, own) + 0.5 for own in counts.T)
    return delay_first_rain(pools, dry, np.log(expected / seen)[bands])


def delay_first_rain(pools: Pools, dry: Head, shift: np.ndarray | float) -> Head:
    """Add shift · (1 − whether any earlier site is wet) to the log odds of being dry."""
    if len(dry.weights) == 1:
        return dry
    weights = dry.weights.copy()
    weights[:, 0] += shift
    weights[:, len(pools.kinds)] -= shift / SOFT_LIMIT
    return Head(weights, dry.cyclic)
