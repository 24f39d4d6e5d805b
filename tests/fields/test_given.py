"""Covariates and scenarios."""

import numpy as np
import pytest
import xarray as xr

import pyro_stargp as sg
from pyro_stargp.cli import main
from tests.fields.climates import RESPONSE, fit, months, pathway, scenarios
from tests.fields.ensembles import ensemble

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def emulator():
    data, warming = scenarios()
    return fit(data, given=warming.isel(member=[1, 0]))


def error(draws, warming):
    return abs((draws - 288 - RESPONSE * warming).mean(["member", "lat", "lon"])).max()


def test_draws_follow_a_new_series_of_any_length(emulator):
    cooling = pathway(3.0, start=2100, years=130).copy(data=np.linspace(3, 0, 130))
    draws = emulator.sample(30, given=cooling, seed=0)
    np.testing.assert_array_equal(draws.time, cooling.time)
    assert error(draws, cooling) < 0.35
    xr.testing.assert_allclose(emulator.sample(2, given=cooling, steps=5, seed=0), draws[:2, :5])


def test_without_given_the_draws_follow_the_training_runs_in_turn(emulator):
    draws, warming = emulator.sample(41, seed=0), scenarios()[1]
    assert draws.given_member.values[:3].tolist() == ["low", "high", "low"]
    assert error(draws[1::2], warming.sel(member="high", drop=True)) < 0.35
    np.testing.assert_allclose(emulator.sample(3, given=warming, seed=0), draws[:3])
    np.testing.assert_allclose(emulator.sample(3, given=warming[0], seed=0)[2], draws[2])
    np.testing.assert_array_equal(emulator.training_given.warming, warming)


def test_scores_match_by_time_and_by_member(emulator):
    data, warming = scenarios(seed=1)
    late = data.isel(time=slice(60, None))
    scores = emulator.score(late, given=warming.isel(member=[1, 0]))
    assert scores.outside_90 < 0.25
    alone = emulator.log_prob(late.sel(member="high"), given=warming)
    np.testing.assert_allclose(alone[0], scores.log_prob[1])
    np.testing.assert_allclose(emulator.log_prob(emulator.align(late), given=warming), scores.log_prob)
    field = emulator.distribution_at(late, given=warming)
    np.testing.assert_allclose(field.log_prob(emulator.to_tensor(late)), scores.log_prob)


def test_a_forecast_goes_as_far_as_the_series(emulator):
    data, warming = scenarios(seed=1)
    forecast = emulator.forecast(data[:, 50:70], 30, given=warming, seed=0)
    np.testing.assert_array_equal(forecast.time, data.time[70:])
    assert error(forecast.sel(past="high"), warming.sel(member="high", drop=True)) < 0.6


def test_a_yearly_series_serves_monthly_data(tmp_path):
    years = xr.DataArray(np.arange(20.0) % 5, {"year": np.arange(2001, 2021)}, name="index")
    data = months("2001-01-01", 240)
    emulator = fit(data + 10 * np.repeat(years.values, 12)[:, None, None], given=years)
    np.testing.assert_array_equal(emulator.training_given["index"], np.repeat(years, 12))
    (tmp_path / "index.csv").write_text("year,index\n2050,4\n2051,0\n")
    draws = emulator.sample(20, given=tmp_path / "index.csv", seed=0)
    np.testing.assert_array_equal(draws.time, xr.date_range("2050-01-01", periods=24, freq="MS"))
    np.testing.assert_allclose(draws.groupby("time.year").mean(...), [328, 288], atol=2)


def test_blocks_take_the_series_at_their_true_dates():
    data = months("2001-01-01", 120)
    index = xr.DataArray(np.arange(120.0), {"time": data.time}, name="index")
    emulator = fit(data, given=index, block=12)
    np.testing.assert_array_equal(emulator.training_given["index"], index.values.reshape(10, 12))
    own = emulator.log_prob(emulator.training_data, given=emulator.training_given)
    np.testing.assert_allclose(own, emulator.log_prob(data, given=index))


def test_beyond_the_training_range_there_is_a_warning(emulator):
    with pytest.warns(UserWarning, match="'warming' runs from 0 to 8.*widened"):
        emulator.sample(1, given=pathway(8.0))


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda own: None, "depends on 'warming'"),
        (lambda own: own.rename("co2"), "depends on 'warming'; found only 'co2'"),
        (lambda own: own[:, :90], "'warming'.*no value at 10 of the 100 times"),
        (lambda own: own.drop_isel(time=5), "'warming'.*1955"),
        (lambda own: own.where(own < 3), "'warming'.*no value"),
        (lambda own: own.assign_coords(member=["a", "b"]), "'warming' has 2 members"),
        (lambda own: own.assign_attrs(units="degF"), "'warming' is in 'degF'"),
        (lambda own: own + 287, "'warming'.*another scale"),
        (lambda own: own.resample(time="MS").ffill(), "'warming'.*average it"),
        (lambda own: own[:, ::10], "'warming'.*interpolate it"),
        (lambda own: own.isel(time=0, drop=True), "'warming' has no time"),
        (lambda own: own.values, "DataArray"),
    ],
)
def test_unfit_series_are_refused_by_name(emulator, change, message):
    data, warming = scenarios()
    with pytest.raises(ValueError, match=message):
        emulator.score(data, given=change(warming))


def test_other_refusals(emulator, shared):
    with pytest.raises(ValueError, match="cover 100 times and 101"):
        emulator.sample(1, steps=101)
    with pytest.raises(ValueError, match="fitted without --given"):
        shared.sample(1, given=pathway(1.0))
    with pytest.raises(ValueError, match="'warming' is 0 at all"):
        fit(scenarios()[0], given=pathway(0.0))


def test_from_the_files_of_a_climate_model_to_a_scenario_in_two_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lat, times = np.array([-67.5, -22.5, 22.5, 67.5]), xr.date_range("1850", "2100", freq="YS")
    noise = (ensemble(3, 251, lon=np.arange(0.0, 360, 60), lat=lat).assign_coords(time=times) - 288) / 40
    pattern = 1 + noise.lat / 90 + abs(noise.lat) / 90
    mean = pattern.weighted(np.cos(np.radians(noise.lat))).mean().item()
    ramp = xr.DataArray(np.clip(times.year - 2015, 0, None) / 85, {"time": times})
    for k, (name, level, span) in enumerate(
        [("historical", 0, slice(165)), ("ssp126", 1, slice(165, None)), ("ssp585", 4, slice(165, None))]
    ):
        run = (noise[k].drop_vars("member") + 288 + level * ramp * pattern)[span].rename("tas").assign_attrs(units="K")
        run.to_dataset().assign_attrs(experiment_id=name, variant_label="r1i1p1f1").to_netcdf(f"tas_{name}.nc")
    pathway(2.0, 2015, 86).rename("gsat").to_netcdf("path.nc")

    assert main(["fit", "tas_*.nc", "--global-mean", "--no-data", "-o", "model.nc"]) == 0
    assert main(["sample", "model.nc", "--given", "path.nc", "-n", "30", "--seed", "0", "-o", "draws.nc"]) == 0
    emulator = sg.Emulator.load("model.nc")
    np.testing.assert_allclose(emulator.training_given.warming[:, -1], [mean, 4 * mean], atol=0.15)
    last = xr.load_dataset("draws.nc").tas[:, -1].mean(["member", "lon"])
    np.testing.assert_allclose(last, 288 + 2 * pattern / mean, atol=0.25)
    # Held-out runs bring their own warming, and another run's files can stand for a series.
    assert emulator.score("tas_ssp126.nc").outside_90 < 0.2
    np.testing.assert_array_equal(emulator.sample(1, given="tas_ssp126.nc").time, times[165:])
    with pytest.raises(ValueError, match="saved without its training data"):
        emulator.refit()

    assert main(["fit", "tas_historical.nc", "tas_ssp585.nc", "--global-mean", "-o", "one.nc"]) == 0
    for given, experiment in (([], "ssp585"), (["--given", "path.nc"], None)):
        assert main(["sample", "one.nc", *given, "-n", "1", "-o", "one_draw.nc"]) == 0
        assert xr.load_dataset("one_draw.nc").attrs.get("experiment_id") == experiment
