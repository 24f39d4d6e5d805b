import numpy as np
import pytest
import torch

import pyro_stargp as sg
from pyro_stargp.diagnostics import compress, decompress


@pytest.fixture(scope="module")
def walks():
    steps = torch.randn(50, 60, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return (280 + steps.cumsum(dim=1)).reshape(50, 6, 10)


@pytest.fixture(scope="module")
def field(walks):
    return sg.fit(sg.build_structure(np.arange(60.0).reshape(6, 10, 1)), walks[:40], method="paper")


def test_more_coefficients_rebuild_more_until_nothing_is_lost(field, walks):
    rebuilt = [decompress(field, compress(field, walks[40:], count)) for count in (0, 4, 16, 60)]
    errors = [(values - walks[40:]).square().mean().item() for values in rebuilt]
    assert errors == sorted(errors, reverse=True)
    torch.testing.assert_close(rebuilt[-1], walks[40:])
    first = field.structure.order[:4].tolist()
    torch.testing.assert_close(rebuilt[1].flatten(1)[:, first], walks[40:].flatten(1)[:, first])


def test_bad_input_is_named(field, walks):
    with pytest.raises(ValueError, match="from 0 to 60"):
        compress(field, walks, 61)
    with pytest.raises(ValueError, match="gaps"):
        compress(field, walks * np.nan, 3)
    structure = sg.build_structure(np.arange(10.0), np.arange(6.0)[:, None], ordering="time")
    with pytest.raises(ValueError, match="maximin"):
        compress(sg.TransportMap(structure, field.theta, walks), walks, 3)
