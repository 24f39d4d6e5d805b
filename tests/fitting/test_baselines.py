"""A variable that departs from a baseline among its predictors."""

import numpy as np
import pytest
import torch

import pyro_stargp as sg
from pyro_stargp.margins.context import Context


def test_a_baseline_shifts_the_field_and_leaves_its_density():
    rng = np.random.default_rng(0)
    structure = sg.build_structure(np.arange(6.0), np.arange(200.0)[:, None], ordering="time")
    guess, departure = torch.from_numpy(10 * rng.normal(size=(200, 6))), torch.from_numpy(rng.normal(size=(1, 200, 6)))
    unseen = np.full((6, 1), -1)
    field = sg.fit(
        structure, guess + departure, given=Context(predictors=guess, seen_by=unseen, baselines=np.arange(6))
    )
    alone = sg.fit(structure, departure, given=Context(predictors=guess, seen_by=unseen))

    z = torch.from_numpy(rng.normal(size=(200, 6)))
    warmer = field.with_given(Context(predictors=guess + 100))
    assert torch.allclose(warmer.transform(z), guess + 100 + alone.transform(z), atol=1e-3)
    assert torch.allclose(field.log_prob(guess + z), alone.log_prob(z), rtol=1e-4)
    with pytest.raises(ValueError, match="baselines must name one of the 6 predictors"):
        sg.fit(structure, departure, given=Context(predictors=guess, baselines=np.arange(1, 7)))
