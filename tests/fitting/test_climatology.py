import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import pyro_stargp as sg
from pyro_stargp.geometry.cycles import dominant_period
from tests.fitting.simulated import simulate


def fitted_units(structure, y, **options):
    field = sg.fit(structure, y, "gaussian", marginal="identity", **options)
    return field, field.triangular.window.standardization


def test_a_stationary_field_gets_one_mean_and_scale_for_each_place():
    _, structure, y = simulate(8, num_frames=30)
    _, units = fitted_units(structure, y)
    np.testing.assert_allclose(units.loc, y.mean(dim=(0, 1))[None], atol=1e-12)
    # A new value also differs from the fitted mean by that mean's own error.
    np.testing.assert_allclose(units.scale, y.flatten(end_dim=1).std(dim=0)[None] * np.sqrt(1 + 1 / 240))


@pytest.mark.parametrize("shape", ["trend", "season", "jumps"])
def test_draws_spread_as_the_members_do_about_a_common_course(shape):
    _, structure, y = simulate(10, num_frames=24)
    days = torch.arange(24.0)[:, None]
    course = {"trend": days, "season": 10 * torch.sin(days / 4), "jumps": 10 * torch.sin(days**2)}[shape]
    field, units = fitted_units(structure, y + course)
    draws = field.transform(torch.from_numpy(np.random.default_rng(0).standard_normal((200, 24, 24))))
    assert np.sqrt(np.mean((units.loc - course.numpy()) ** 2)) < 0.4
    assert draws.std(dim=0).mean() == pytest.approx(1, abs=0.12)


def test_a_scale_that_grows_is_followed():
    _, structure, y = simulate(10, num_frames=24)
    growth = torch.linspace(0.5, 3, 24)[:, None]
    _, units = fitted_units(structure, y * growth)
    np.testing.assert_allclose(units.scale.mean(axis=1), growth[:, 0], rtol=0.25)


@pytest.mark.parametrize("period", [None, 36.5])
def test_the_cycle_of_one_long_record_goes_on_beyond_it(period):
    _, structure, y = simulate(1, num_frames=400, num_places=6)
    season = 4 * torch.sin(2 * torch.pi * torch.arange(600.0, dtype=torch.float64) / 36.5)[:, None]
    field, _ = fitted_units(structure, y + season[:400], period=period)
    centre = field.extend(600).transform(torch.zeros(600, 6, dtype=torch.float64))
    assert (centre - season).abs().max() < 1
    assert "repeat" in field.summary.lines["beyond the window"]


def test_a_trend_stops_at_the_end_of_the_window():
    _, structure, y = simulate(6, num_frames=20)
    field, units = fitted_units(structure, y + torch.arange(20.0)[:, None])
    centre = field.extend(30).transform(torch.zeros(30, 24, dtype=torch.float64))
    np.testing.assert_allclose(centre[20:], units.loc[-1:].repeat(10, axis=0))
    assert "stay" in field.summary.lines["beyond the window"]


def test_a_chance_peak_in_a_long_record_is_not_taken_for_a_cycle():
    times = np.arange(2000.0)
    records = lfilter([1], [1, -0.7], np.random.default_rng(0).standard_normal((40, 2000, 1)), axis=1)
    assert sum(dominant_period(times, record) is not None for record in records) <= 2
    assert dominant_period(times, records[0] + np.sin(times[:, None] / 5)) == pytest.approx(10 * np.pi, rel=3e-3)
