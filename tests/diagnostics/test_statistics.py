from itertools import groupby

import numpy as np
import pytest
from scipy.signal import lfilter

from pyro_stargp.diagnostics import statistics


def autoregression(rng, shape, coefficient):
    noise = rng.standard_normal((shape[0], shape[1] + 50, shape[2])) * np.sqrt(1 - coefficient**2)
    return lfilter([1], [1, -coefficient], noise, axis=1)[:, 50:]


@pytest.mark.parametrize("gaps", [0.0, 0.2])
def test_statistics_of_a_known_process(gaps):
    rng = np.random.default_rng(0)
    values = 280 + 2 * autoregression(rng, (60, 50, 16), 0.7)
    values[rng.random(values.shape) < gaps] = np.nan
    found = statistics.draw_statistics(values.reshape(60, 50, 4, 4))
    assert found["sd_per_place"] == pytest.approx(2, rel=0.03)
    assert found["area_mean_sd"] == pytest.approx(2 / np.sqrt(16 * (1 - gaps)), rel=0.06)
    assert found["lag1_correlation"] == pytest.approx(0.7, abs=0.02)
    assert found["percentile_99"] == pytest.approx(280 + 2 * 2.326, abs=0.2)


def test_two_members_give_the_spread_about_a_shared_season():
    rng = np.random.default_rng(1)
    values = rng.standard_normal((2, 400, 20)) + 10 * np.sin(np.arange(400) / 20)[:, None]
    assert statistics.draw_statistics(values, per_time=True)["sd_per_place"] == pytest.approx(1, rel=0.03)


@pytest.mark.filterwarnings("error")
def test_masked_and_constant_places_leave_the_correlation_alone():
    values = autoregression(np.random.default_rng(2), (5, 20, 3), 0.5)
    padded = np.concatenate([values, np.full((5, 20, 1), np.nan), np.ones((5, 20, 1))], axis=-1)
    expected = statistics.draw_statistics(values)["lag1_correlation"]
    assert statistics.draw_statistics(padded)["lag1_correlation"] == pytest.approx(expected)


def test_dry_spells_equal_a_plain_loop():
    values = np.random.default_rng(3).choice([0.0, 0.0, 1.0, np.nan], (4, 15, 3))
    series = np.moveaxis(values, 1, -1).reshape(-1, 15)
    expected = [len(list(run)) for row in series for is_dry, run in groupby(row == 0) if is_dry]
    assert statistics.dry_spells(values, 0.0).tolist() == expected


def test_area_mean_weighs_the_places_that_are_present():
    values = np.array([[[1.0, 4.0, np.nan]]])
    assert statistics.area_mean(values, np.array([2.0, 1.0, 5.0])).item() == 2


def test_spell_ages_equal_a_plain_loop_and_restart_at_a_jump():
    rng = np.random.default_rng(4)
    flags, follows = rng.random((2, 40, 3)) < 0.7, rng.random(39) < 0.8
    expected = flags.astype(int)
    for time in range(1, 40):
        expected[:, time] += flags[:, time] * follows[time - 1] * expected[:, time - 1]
    np.testing.assert_array_equal(statistics.spell_ages(flags, follows), expected)


def test_quantiles_equal_numpy_with_gaps():
    rng, levels = np.random.default_rng(5), np.array([0.01, 0.4, 0.9])
    values = np.where(rng.random((30, 4)) < 0.3, np.nan, rng.normal(size=(30, 4)))
    np.testing.assert_allclose(
        statistics.quantiles(values, levels), np.nanquantile(values, levels, 0, method="weibull")
    )
