import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import pyro_stargp as sg

SITES = np.linspace(0, 1, 12)[:, None]
FIELD = sg.MaternMap(sg.build_structure(SITES, num_neighbors=11), space=0.1, nu=0.5)


@pytest.mark.parametrize("extra", [0.0, 1.0])
def test_the_weight_is_that_of_generalised_least_squares(extra):
    torch.manual_seed(0)
    pattern = 1e-3 * (1 + SITES[:, 0])
    held_out = 0.9 * FIELD.sample((30,)).numpy() + 1e3 * extra * np.random.default_rng(0).normal(size=(30, 1)) * pattern
    filter_ = np.linalg.solve(np.exp(-cdist(SITES, SITES) / 0.1), pattern)
    expected = min(filter_ @ pattern / np.mean((held_out @ filter_) ** 2), 1.0)
    assert sg.calibrate(FIELD, held_out, pattern) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"field": FIELD.expand([2])}, "one TransportMap"),
        ({"held_out": torch.zeros(3, 12)}, "five or more"),
        ({"held_out": torch.full((6, 12), torch.nan)}, "complete fields"),
        ({"pattern": torch.ones(5)}, "pattern has shape"),
        ({"pattern": 0.0}, "pattern is 0"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        sg.calibrate(**({"field": FIELD, "held_out": FIELD.sample((6,))} | changes))
