"""Slips that a new user makes get a message with the remedy, and warnings point at the user's line."""

import numpy as np
import pytest
import torch
import xarray as xr

import pyro_stargp as sg
from pyro_stargp import diagnostics


@pytest.fixture(scope="module")
def data():
    values = np.random.default_rng(0).normal(size=(12, 3, 6)).cumsum(axis=2)
    return xr.DataArray(values, {"member": range(12), "time": range(3), "x": range(6)}, name="height")


@pytest.fixture(scope="module")
def emulator(data):
    return sg.Emulator.fit(data, method="gaussian", scales=sg.Scales(1.0, 1.0))


@pytest.mark.parametrize(
    ("slip", "remedy"),
    [
        (lambda e, y: sg.fit(y, e.distribution.structure), "build_structure"),
        (lambda e, y: sg.Emulator(y), r"Emulator\.fit"),
        (lambda e, y: sg.score(e, y), r"its \.distribution"),
        (lambda e, y: sg.condition(e, y[0]), r"its \.distribution"),
        (lambda e, y: sg.forecast(e.distribution, y[0, :1], 10), r"pass \[torch\.randn"),
        (lambda e, y: sg.forecast(e.distribution, y[0, :1], y[:, 1:]), r"pass \[torch\.randn"),
        (lambda e, y: diagnostics.plot_decay(e), r"its \.distribution"),
        (lambda e, y: diagnostics.plot_ordering(e, 3), "take a field's"),
        (lambda e, y: e.sample(1, output="draws.csv"), r"name it draws\.nc"),
        (lambda e, y: e.save("model.pkl"), r"name it model\.nc"),
    ],
)
def test_a_slip_names_its_remedy(slip, remedy, emulator, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=remedy):
        slip(emulator, torch.from_numpy(data.values))
    assert not list(tmp_path.iterdir())


def test_a_warning_points_at_the_caller(data):
    with pytest.warns(sg.FitWarning, match="collapsed") as caught:
        sg.Emulator.fit(data[:3], method="paper", scales=sg.Scales(1.0, 1.0))
    assert {warning.filename for warning in caught if warning.category is sg.FitWarning} == {__file__}


@pytest.mark.parametrize(
    ("factor", "outcome"), [(30, pytest.warns(match="20 standard")), (1e200, pytest.raises(ValueError))]
)
def test_draws_that_explode_are_not_handed_over_in_silence(factor, outcome, data):
    emulator = sg.Emulator.fit(data, method="gaussian", scales=sg.Scales(1.0, 1.0))
    emulator.distribution.triangular.autoregression.recipe.weights[:] *= factor
    with outcome:
        emulator.sample(5, seed=0)
