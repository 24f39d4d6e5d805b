"""Records with one planted trait each: the fit must keep the part that makes it, and draws must show it."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats
from scipy.spatial.distance import cdist

import pyro_stargp as sg

pytestmark = pytest.mark.slow

DAYS = xr.date_range("1990", periods=7305)
PLACES = np.random.default_rng(0).random((8, 2))
WINTER, SUMMER = DAYS.month.isin([12, 1, 2]), DAYS.month.isin([6, 7, 8])


def cycle(day_of_year):
    return np.cos(2 * np.pi * (np.asarray(day_of_year) - 15) / 365.25)[:, None]


CYCLE = cycle(DAYS.day_of_year)


def noise(seed=0):
    factor = np.linalg.cholesky(np.exp(-cdist(PLACES, PLACES)))
    return np.random.default_rng(seed).standard_normal((len(DAYS), len(PLACES))) @ factor.T


def persistent(shocks, memory):
    """AR(1) of unit variance, whose memory may change from day to day."""
    values, memory = shocks.copy(), np.broadcast_to(memory, (len(shocks), 1))
    for day in range(1, len(values)):
        values[day] = memory[day] * values[day - 1] + np.sqrt(1 - memory[day] ** 2) * shocks[day]
    return values


def fit(values):
    coords = {"time": DAYS, "x": ("station", PLACES[:, 0]), "y": ("station", PLACES[:, 1])}
    emulator = sg.Emulator.fit(xr.DataArray(values, coords, ("time", "station"), name="v"))
    return emulator, emulator.sample(10, seed=0).values, emulator.distribution.summary.lines.get("parts kept", "")


def lagged(values, lag=1, at=slice(None)):
    centred = values - values[..., at, :].mean()
    return (centred * np.roll(centred, lag, axis=-2))[..., at, :].mean() / np.square(centred[..., at, :]).mean()


def test_a_gaussian_record_needs_no_process_and_keeps_its_climate_for_five_centuries():
    emulator, _, kept = fit(10 * CYCLE + persistent(noise(), 0.7))
    assert "Gaussian process" not in kept
    draw = emulator.sample(1, seed=0, steps=25 * len(DAYS))
    series = (draw.values - 10 * cycle(draw.time.dt.dayofyear)).reshape(5, 5, len(DAYS), -1)
    assert np.abs(series.mean(axis=(1, 2, 3))).max() < 0.1
    np.testing.assert_allclose(series.std(axis=(1, 2, 3)), 1, atol=0.05)
    assert np.abs(series).max() < 7


def test_rain_has_seasonal_weights_even_where_held_out_stretches_cannot_tell():
    assert "seasonal weights" in fit(np.maximum(persistent(noise(), 0.4), 0))[2]


def test_a_record_of_winters_has_tame_weights_and_its_share_of_wet_days():
    rain = np.maximum(persistent(noise(), 0.6), 0)
    coords = {"time": DAYS, "x": ("station", PLACES[:, 0]), "y": ("station", PLACES[:, 1])}
    winters = xr.DataArray(rain, coords, ("time", "station"), name="pr")[WINTER]
    emulator = sg.Emulator.fit(winters)
    assert emulator.distribution.latent.triangular.model.cycles.year == 1
    assert float((emulator.sample(40, seed=0) > 0).mean()) == pytest.approx(float((winters > 0).mean()), abs=0.015)


def test_persistence_and_skewness_follow_the_season():
    latent = persistent(noise(), 0.5 + 0.3 * CYCLE)
    values = latent - 0.1 * CYCLE * (latent**2 - 1)
    _, draws, kept = fit(values)
    assert "seasonal weights" in kept
    for season in (WINTER, SUMMER):
        assert lagged(draws, at=season) == pytest.approx(lagged(values, at=season), abs=0.04)
        assert stats.skew(draws[:, season], None) == pytest.approx(stats.skew(values[season], None), abs=0.15)


def test_slow_swings_are_remembered():
    values = persistent(noise(), 0.4) + 0.7 * persistent(noise(1)[:, :1], 0.97)
    _, draws, kept = fit(values)
    assert "running means" in kept
    assert lagged(draws, 15) == pytest.approx(lagged(values, 15), abs=0.05) and lagged(values, 15) > 0.15


def test_there_are_calm_days_and_rough_ones():
    values = noise() * np.exp(0.5 * persistent(noise(1)[:, :1], 0.8))
    _, draws, kept = fit(values)
    assert "calm and rough spells" in kept
    real, drawn, plain = (np.log(own.std(axis=-1, keepdims=True)) for own in (values, draws, noise()))
    assert drawn.std() == pytest.approx(real.std(), rel=0.15) and real.std() > 1.5 * plain.std()
    assert lagged(drawn) == pytest.approx(lagged(real), abs=0.15)


def test_a_smooth_series_is_not_drawn_jagged():
    values = signal.lfilter([1], [1, -1.6, 0.7], noise(), axis=0)
    _, draws, _ = fit(values)
    assert np.diff(draws, 2, axis=1).std() == pytest.approx(np.diff(values, 2, axis=0).std(), rel=0.1)


def test_rain_has_its_seasons_its_totals_and_its_days_dry_everywhere():
    moisture = persistent(noise(), 0.4 + 0.2 * CYCLE) + 0.4 * CYCLE
    values = (5 - 2 * CYCLE) * np.maximum(moisture - 0.3, 0) ** 1.5
    _, draws, _ = fit(values)
    for season in (WINTER, SUMMER):
        real, drawn = values[season], draws[:, season]
        assert drawn.mean() == pytest.approx(real.mean(), rel=0.1)
        assert (drawn > 0).mean() == pytest.approx((real > 0).mean(), abs=0.02)
        assert (drawn.max(axis=-1) == 0).mean() == pytest.approx((real.max(axis=-1) == 0).mean(), abs=0.04)
    assert values.max() < draws.max() < 3 * values.max()
