"""Draws that are broken on purpose, one for each check."""

import re

import numpy as np
import pytest
import xarray as xr

from pyro_stargp.diagnostics import compare_draws
from pyro_stargp.diagnostics.checks import comparison
from tests.diagnostics.weather import DAYS, noise, rain, rain_of, season, temperature, temperature_of, together

pytestmark = pytest.mark.filterwarnings("error")

DRAWS = 16
SUMMER = DAYS.month.isin([6, 7, 8])[:, None]
WINTER = DAYS.month.isin([12, 1, 2])[:, None]
THIRD = np.arange(6) == 2
NORTHWARD = np.linspace(-1, 1, 6)
HOURS = xr.date_range("2001-01-01", periods=24 * 200, freq="h")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def no_classifier(monkeypatch):
    monkeypatch.setattr(comparison, "classifier_finding", lambda *_: None)


def z(rng, **laws):
    return noise(rng, DRAWS, DAYS, 6, **laws)


def held_for(rng, keys):
    """One standard normal for each month or year, at all places."""
    index = np.unique(keys, return_inverse=True)[1]
    return rng.standard_normal((DRAWS, index.max() + 1, 1))[:, index]


def skewed(values):
    return np.expm1(0.25 * values) / 0.25 - 0.127


def assert_fails(found, *patterns):
    for pattern in patterns:
        assert re.search(pattern, "\n".join(found.failures)), f"no {pattern!r} in:\n{found}"


MONTHS = 12 * DAYS.year + DAYS.month
TEMPERATURE_FAULTS = {
    "too cold: the mean in Jun–Aug": lambda r: z(r) - 0.5 * SUMMER,
    "too warm: the mean over all seasons": lambda r: z(r) + 0.15,
    "vary too much: the standard deviation in Dec–Feb": lambda r: z(r) * (1 + 0.3 * WINTER),
    "toward warm extremes: the skewness in Jun–Aug": lambda r: np.where(SUMMER, skewed(z(r)), z(r)),
    "too warm in places: the mean in Dec–Feb at station S2": lambda r: z(r) + 1.0 * WINTER * THIRD,
    "too little in places: the standard deviation in Jun–Aug at station S2": lambda r: z(r) / (1 + SUMMER * THIRD),
    "change too fast: the .* to the next in Dec–Feb": lambda r: np.where(WINTER, z(r, memory=0.5), z(r)),
    "too fast in places: the .* at station S2": lambda r: np.where(THIRD, z(r, memory=0.4), z(r)),
    "persist too long: the correlation after 5 days": lambda r: z(r, memory=0.82),
    "persist too long: the correlation after 30 days": lambda r: 0.85 * z(r) + 0.53 * z(r, memory=0.99),
    "too jagged in time": lambda r: 0.9 * z(r, memory=0.86) + 0.44 * z(r, memory=-0.8),
    "too much from month to month": lambda r: 0.9 * z(r) + 0.44 * held_for(r, MONTHS),
    "too much from year to year": lambda r: 0.9 * z(r) + 0.44 * held_for(r, DAYS.year),
    "too few long warm spells": lambda r: z(r, memory=0.4),
    "too many long cold spells": lambda r: z(r, memory=0.85),
    "warm extremes that are too weak: the 99th percentile": lambda r: z(r).clip(max=1.8),
    "cold extremes that are too weak: the 1st percentile": lambda r: z(r).clip(min=-1.8),
    "warm extremes that are too weak: the mean annual maximum": lambda r: z(r).clip(max=1.8),
    "cold extremes that are too weak: the mean annual minimum": lambda r: z(r).clip(min=-1.8),
    "too weak: the 10-year return level of the annual maximum": lambda r: z(r).clip(max=2.3),
    "too weak: the 10-year return level of the annual minimum": lambda r: z(r).clip(min=-2.3),
    "too patchy: the correlation with the nearest place .* in Jun–Aug": lambda r: np.where(SUMMER, z(r, reach=2), z(r)),
    "too large: the correlation with the farthest place": lambda r: z(r, reach=8),
    "too smooth in space": lambda r: z(r, reach=8),
    "too little large-scale .* of the area mean is": lambda r: z(r, reach=1),
    "too much large-scale .* over all places and 30 days": lambda r: 0.9 * z(r) + 0.44 * held_for(r, DAYS.year),
    "too much large-scale .* north to south": lambda r: z(r) + 0.3 * NORTHWARD * held_for(r, MONTHS),
    "too much large-scale .* trend across 30 days": lambda r: (
        z(r) + held_for(r, np.arange(len(DAYS)) // 30) * (np.arange(len(DAYS))[:, None] % 30 / 29 - 0.5)
    ),
    "trend that is too high": lambda r: z(r) + np.linspace(-0.4, 0.4, len(DAYS))[:, None],
    "far beyond the data": lambda r: z(r) + 30 * (np.arange(DRAWS * len(DAYS) * 6) == 5000).reshape(DRAWS, -1, 6),
    "missing or infinite at 16 values": lambda r: np.where((np.arange(len(DAYS))[:, None] == 5) & THIRD, np.inf, z(r)),
}
RAIN_FAULTS = {
    "too dry: the mean in Jun–Aug": lambda r: rain(r, DRAWS) * (1 - 0.3 * SUMMER),
    "too many wet days: the wet-day frequency in Dec–Feb": lambda r: rain_of(z(r, memory=0.5) + 0.4 * WINTER),
    "too dry: the mean annual total": lambda r: 0.85 * rain(r, DRAWS),
    "wholly dry too seldom": lambda r: rain(r, DRAWS).clip(min=0.05),
    "too wet in places: the mean in Dec–Feb at station S2": lambda r: rain(r, DRAWS) * (1 + 2 * WINTER * THIRD),
    "too few wet days in places: .* Jun–Aug at station S2": lambda r: rain_of(z(r, memory=0.5) - SUMMER * THIRD),
    "dry everywhere too seldom": lambda r: rain(r, DRAWS, reach=1.5),
    "dry spells that are too short": lambda r: rain(r, DRAWS, memory=0.2),
    "wet spells that are too long": lambda r: rain(r, DRAWS, memory=0.7),
    "droughts that are too long": lambda r: rain(r, DRAWS, memory=0.7),
    "too weak: the 99th percentile": lambda r: rain(r, DRAWS).clip(max=18),
    "too weak: the 99.9th percentile": lambda r: rain(r, DRAWS).clip(max=28),
    "too weak: the mean annual maximum": lambda r: rain(r, DRAWS).clip(max=28),
}


@pytest.mark.parametrize("words", TEMPERATURE_FAULTS)
def test_a_fault_in_temperature_is_named(words, rng, no_classifier):
    assert_fails(compare_draws(temperature(rng, 1)[0], temperature_of(TEMPERATURE_FAULTS[words](rng))), words)


@pytest.mark.parametrize("words", RAIN_FAULTS)
def test_a_fault_in_rain_is_named(words, rng, no_classifier):
    assert_fails(compare_draws(rain(rng, 1)[0], RAIN_FAULTS[words](rng)), words)


def test_a_bias_is_blamed_on_the_mean_and_not_on_the_anomalies(rng, no_classifier):
    found = compare_draws(temperature(rng, 1), temperature(rng, DRAWS) + 2 * season(DAYS))
    assert found.failures
    assert all(re.search("the mean (in|annual)|return level", text) for text in found.failures)


def test_the_classifier_sees_calm_and_rough_days_that_no_statistic_does(rng):
    large, small = (noise(rng, DRAWS + 1, DAYS[:2000], 30, reach=reach) for reach in (1e6, 0.01))
    roughness = np.where(np.arange(DRAWS + 1)[:, None, None] == 0, rng.choice([0.5, 1.32], (2000, 1)), 1)
    series = temperature_of(large + 0.3 * roughness * small, DAYS[:2000])
    assert_fails(compare_draws(series[0], series[1:]), "days can be told from real ones.* by their spread")


def test_a_daily_cycle_at_the_wrong_hour_and_days_that_are_too_alike(rng, no_classifier):
    draws = temperature(rng, DRAWS, HOURS, 1, memory=0.8).roll(time=3)
    found = compare_draws(temperature(rng, 1, HOURS, 1, memory=0.95), draws)
    assert_fails(found, "at some hours", "too little from day to day", "too jagged")


def test_an_ensemble_whose_mean_and_spread_take_the_wrong_course(rng, no_classifier):
    ramp = np.linspace(-1, 1, 30)[:, None]
    data = temperature_of(noise(rng, 40, DAYS[:30], 6) * (1 + 0.5 * ramp) + ramp, DAYS[:30])
    found = compare_draws(data, temperature(rng, 128, DAYS[:30]))
    assert_fails(found, "at times: the mean in days", "at times: the standard deviation in days")


def test_either_bound_is_checked(rng, no_classifier):
    found = compare_draws(temperature(rng, 1).clip(2, 18), (12 + 0.7 * (temperature(rng, DRAWS) - 12)).clip(2, 18))
    assert_fails(found, "lower bound too seldom", "upper bound too seldom")


@pytest.mark.slow
def test_variables_drawn_apart_lose_their_correlations_compound_events_and_order(rng, no_classifier):
    data, draws = together(rng, 1, coupling=0.9), together(rng, DRAWS, coupling=0.9)
    assert not compare_draws(data, draws).failures
    found = compare_draws(data, draws.assign(tasmax=draws["tasmax"].roll(member=1)))
    assert_fails(
        found,
        "too low a correlation of tasmax with tasmin",
        r"too few hot \(tasmax\) and (dry months.* in Jun–Aug|wet months.* in Dec–Feb)",
        "wet days that are too (warm.* in Jun–Aug|cold.* in Dec–Feb)",
        "break the order tasmin ≤ tasmax",
    )
    assert not any(text.startswith(("tasmax:", "tasmin:", "pr:")) for text in found.failures)


def test_a_variable_that_leads_where_it_should_follow(rng, no_classifier):
    found = compare_draws(together(rng, 1, delay=1), together(rng, DRAWS, delay=-1))
    assert_fails(found, "of pr with the next day's tasmax", "of tasmax with the next day's pr")


def test_the_response_to_a_covariate_is_checked_in_each_run_and_season(rng, no_classifier):
    months = xr.date_range("2001-01-01", periods=960, freq="MS", calendar="360_day", use_cftime=True)
    warming = xr.DataArray(np.outer([1, 4], np.linspace(0, 1, 80)), {"time": months[6::12]}, ("member", "time"))
    given = warming.rename("warming")

    def runs(count, winter=2.0, widening=0.0):
        level = np.tile(warming.values.repeat(12, axis=1), (count, 1))[..., None]
        weather = temperature_of(noise(rng, 2 * count, months, 4, 0.2) * (1 + widening * level), months)
        return weather + level * np.where(season(months) < -0.6, winter, 1)

    assert not compare_draws(runs(1), runs(12), given=given).failures
    assert_fails(compare_draws(runs(1), runs(12, winter=1), given=given), "mean that rises too little .* in Dec–Feb")
    assert_fails(compare_draws(runs(1), runs(12, widening=0.15), given=given), "anomaly that rises too much")
    with pytest.raises(ValueError, match="does not cover"):
        compare_draws(runs(1), runs(12), given=given[:, :40])


def test_rain_that_ignores_its_covariate(rng, no_classifier):
    index = xr.DataArray(np.sin(np.arange(len(DAYS)) / 150), {"time": DAYS}, name="index")
    data = rain_of(z(rng, memory=0.5)[:1] + 0.3 * index.values[:, None])
    assert_fails(compare_draws(data, rain(rng, DRAWS), given=index), "wet frequency that rises too little with index")
