"""Moving one block of rain onto its given mean."""

import numpy as np
import pytest

from pyro_stargp.downscaling.conservation import Conservation, Totals
from pyro_stargp.downscaling.correction import Window
from pyro_stargp.downscaling.periods import Steps

SHOWER = np.array([0, 0, 0, 4.0, 1.0, 0, 0, 0, 0, 0])


def corrected(drawn, mean):
    """Ten places in a row, all wet under a mean of 20, where the record is 100."""
    shares = np.array([np.log([0.5, 20]), [0.2, 1.0]])
    law = Conservation(
        np.zeros(10, int), 1, np.full(10, 0.1), "mean", "", np.arange(10.0)[:, None], np.ones(10), shares,
        np.ones(24, bool), lower=0.0, record=100.0,
    )  # fmt: skip
    steps = Steps(period=np.zeros(1, int), phase=np.full(1, 0.5), count=np.ones(1, int))
    totals = Totals(np.array([[mean]]), np.zeros(1, bool), steps, np.ones(1))
    return Window(law, totals, [(0,)], None).correct(drawn[None, None].copy())[0, 0]


def test_a_shower_is_scaled_and_keeps_its_dry_places():
    assert corrected(SHOWER, 1.5) == pytest.approx(3 * SHOWER)


def test_a_shower_that_scaling_would_take_past_the_record_spreads_instead():
    values = corrected(SHOWER, 25.0)  # scaled, it would peak at 200
    assert values.mean() == pytest.approx(25) and values.min() > 0
    assert values.argmax() == SHOWER.argmax() and values.max() < 100


def test_a_dry_block_gets_a_patch_of_the_usual_size():
    values = corrected(np.zeros(10), 0.5)
    assert values.mean() == pytest.approx(0.5) and np.diff(np.flatnonzero(values)).tolist() == [1]
