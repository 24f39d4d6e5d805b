"""Season and hour come from the dates."""

import numpy as np
import pytest
import xarray as xr

import pyro_stargp as sg
from tests.fields.climates import SMALL, fit, months, season
from tests.fields.ensembles import ensemble, record

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def monthly():
    return fit(months("2001-01-01", 180))


def winters(first, count, seed=0):
    data = months(f"{first}-12-01", 12 * count, seed)
    return data.isel(time=data.time.dt.month.isin([11, 12, 1, 2, 3]).values)


@pytest.mark.parametrize("start, count", [("2040-07-01", 31), ("1990-03-01", 180), ("2040-07-01", 1)])
def test_a_record_is_scored_at_its_own_dates(monthly, start, count):
    data = months(start, count, seed=1)
    scores = monthly.score(data)
    np.testing.assert_array_equal(scores.time, data.time)
    assert (scores.normal_scores**2).mean() < 1.3 + 3 / count
    wrong = data.assign_coords(time=data.indexes["time"].shift(6, "MS"))
    assert monthly.log_prob(wrong) < scores.log_prob - 3


def test_each_block_of_held_out_data_keeps_its_own_dates(monthly):
    data = months("2040-03-01", 21, seed=1)
    expected = [monthly.log_prob(data[start : start + 7]).item() for start in (0, 7, 14)]
    blocks = sg.split_record(data, 7)
    np.testing.assert_allclose(monthly.log_prob(blocks), expected)
    np.testing.assert_allclose(monthly.log_prob(monthly.align(blocks)), expected)


def test_a_model_of_runs_scores_any_stretch_where_its_trend_has_it():
    runs = ensemble(3, 80, **SMALL).assign_coords(time=xr.date_range("1900", periods=80, freq="YS"))
    runs = runs.copy(data=runs.values + np.arange(80)[:, None, None])
    assert abs(fit(runs[:2]).score(runs[2, 60:]).normal_scores).max() < 4.5


def test_a_nominal_window_is_matched_by_position():
    data = ensemble(12, 10, **SMALL) + 3 * np.arange(10)[:, None, None]
    emulator, later = fit(data[:10], share=True), xr.date_range("2031-01-01", periods=10)
    np.testing.assert_allclose(emulator.log_prob(data[10:].assign_coords(time=later)), emulator.log_prob(data[10:]))
    forecast = emulator.forecast(data[10].assign_coords(time=later)[4:6], 20, seed=0)
    np.testing.assert_array_equal(forecast.time, later[6:])
    assert abs(forecast.mean("member").values - data[10, 6:].values).mean() < 3


def test_a_past_may_end_at_any_hour():
    def hours(start, count, seed):
        data = record(count, seed=seed, **SMALL).assign_coords(time=xr.date_range(start, periods=count, freq="h"))
        return data + 15 * np.sin(2 * np.pi * data.time.dt.hour / 24)

    later = hours("2001-01-16 07:00", 15, 1)
    forecast = fit(hours("2001-01-01", 336, 0)).forecast(later[:3], 20, steps=12, seed=0)
    assert abs(forecast.mean("member") - later[3:]).mean() < 3


def test_winters_are_an_ordinary_record():
    emulator = fit(winters(1980, 30))
    one, other = winters(2030, 1, seed=1)[:4], winters(2035, 1, seed=2)[:4]
    both = emulator.log_prob(xr.concat([one, other], "time"))
    np.testing.assert_allclose(both, emulator.log_prob(one) + emulator.log_prob(other))
    draws = emulator.sample(20, steps=170, seed=0)
    assert set(draws.time.dt.month.values) == {11, 12, 1, 2, 3}
    assert abs((draws - season(draws.time))[:, 150:].mean() - 288) < 1.5
    with pytest.warns(UserWarning, match="never covered the season of 3 times, the first on 2030-06-01"):
        emulator.score(months("2030-06-01", 3))
    with pytest.warns(UserWarning, match="never covered the season"):
        emulator.forecast(one, 1, steps=3)


def test_another_time_step_is_refused(monthly):
    with pytest.raises(ValueError, match="steps of 1 day and the model's in steps of 1 month"):
        monthly.score(record(5, **SMALL))


def test_tensors_are_in_the_order_of_the_distribution(monthly):
    data = months("2040-07-01", 9, seed=1)
    southward = data.isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    values = monthly.to_tensor(southward)
    assert values.shape == (9, 6)
    np.testing.assert_allclose(monthly.distribution_at(data).log_prob(values), monthly.log_prob(data)[0])
    training = monthly.training_data
    xr.testing.assert_identical(monthly.from_tensor(monthly.to_tensor(training)), training)
    np.testing.assert_array_equal(monthly.from_tensor(values), data)
    with pytest.raises(ValueError, match=r"\(\.\.\., 180, 6\)"):
        monthly.from_tensor(values[:, :5])


@pytest.mark.parametrize("years, rise, follows", [(4, 1.5, False), (4, 20.0, True), (30, 4.0, True)])
def test_in_a_few_years_only_a_trend_that_outweighs_the_weather_is_kept(years, rise, follows):
    days = record(365 * years, **SMALL) if years < 10 else months("2001-01-01", 12 * years)
    data = days.copy(data=days.values + np.linspace(0, rise, len(days))[:, None, None])
    assert ("trend" in fit(data).distribution.summary.lines["mean"]) == follows
