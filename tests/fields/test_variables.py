"""Several variables in one model."""

import numpy as np
import pytest
import xarray as xr

import pyro_stargp as sg
from tests.fields.climates import SMALL, fit, weather
from tests.fields.ensembles import record, stations

NAMES = ["tasmax", "tasmin", "pr"]
pytestmark = pytest.mark.filterwarnings("ignore:training never covered")


@pytest.fixture(scope="module")
def joint():
    return fit(weather(), var=NAMES)


def test_draws_keep_each_variable_and_what_joins_them(joint):
    data, draws = weather(), joint.sample(8, seed=0)
    assert list(draws) == NAMES and draws.pr.dtype == np.float32 and draws.tasmin.attrs["units"] == "Celsius"
    np.testing.assert_array_equal(draws.pr[0].isnull(), data.pr.isnull())
    assert (draws.tasmin <= draws.tasmax).all() and draws.pr.min() == 0
    assert abs(xr.corr(draws.pr, draws.tasmin) - xr.corr(data.pr, data.tasmin)) < 0.1
    xr.testing.assert_allclose(joint.sample(2, seed=0), draws.isel(member=slice(2)))
    xr.testing.assert_equal(joint.training_data.isel(member=0, drop=True), data)
    assert "pr (mm, at 5 places)" in joint.summary


def test_the_score_is_that_of_the_one_distribution(joint):
    data = weather(30, seed=1)
    scores = joint.score(data[NAMES[::-1]])
    assert scores.num_values == 30 * 17 and scores.exact and scores.normal_scores_pr.notnull().sum() == 30 * 5
    values = joint.to_tensor(data)
    np.testing.assert_allclose(scores.log_prob, joint.distribution_at(data).log_prob(values))
    xr.testing.assert_equal(joint.from_tensor(values), data)


def test_a_breach_of_the_order_is_counted_and_scored_as_a_gap(joint):
    data = weather(30, seed=1)
    data.tasmax[4, 1, 1] = data.tasmin[4, 1, 1] - 1
    with pytest.warns(UserWarning, match="took as gaps 1 value"):
        scores = joint.score(data)
    assert scores.strays == 1 and scores.num_values == 30 * 17 - 1 and np.isfinite(scores.log_score)
    assert data.tasmax.notnull().all()
    with pytest.raises(ValueError, match=r"out of the order.*check their units and names"):
        joint.score(data.assign(tasmax=data.tasmin, tasmin=data.tasmax))


def test_forecasts_and_files(joint, tmp_path):
    past = weather(20, seed=1)
    forecast = joint.forecast(past, 3, steps=4, seed=0)
    assert forecast.pr.shape == (3, 4, 2, 3) and (forecast.tasmin <= forecast.tasmax).all()
    for data in (True, False):
        joint.save(tmp_path / "model.nc", data=data)
        xr.testing.assert_identical(
            sg.Emulator.load(tmp_path / "model.nc").forecast(past, 3, steps=4, seed=0), forecast
        )
    for name in ("draws.nc", "draws.zarr"):
        written = joint.sample(2, steps=9, seed=1, output=tmp_path / name)
        xr.testing.assert_equal(written, joint.sample(2, steps=9, seed=1))
        xr.testing.assert_equal(xr.load_dataset(tmp_path / name), written)


def test_a_file_for_each_variable_in_any_layout(joint, tmp_path):
    data = weather(30, seed=1)
    data.tasmax.assign_coords(height=2.0).to_netcdf(tmp_path / "a.nc")
    data[["tasmin", "pr"]].transpose("lon", "time", "lat").to_netcdf(tmp_path / "b.nc")
    np.testing.assert_allclose(joint.log_prob(tmp_path / "*.nc"), joint.log_prob(data))
    training = fit(tmp_path / "*.nc", var=NAMES).training_data
    xr.testing.assert_equal(training.isel(member=0, drop=True), data)


def test_station_tables(tmp_path):
    data = stations(weather(60))
    sg.write_table(data, tmp_path / "weather.csv")
    emulator = fit(tmp_path / "weather.csv", var=["pr", "tasmin"])
    draws = emulator.sample(2, seed=0, output=tmp_path / "draws.csv")
    assert list(draws) == ["pr", "tasmin"]
    np.testing.assert_allclose(sg.read_table(tmp_path / "draws.csv").tasmin, draws.tasmin, rtol=1e-6)
    assert np.isfinite(emulator.log_prob(tmp_path / "weather.csv")).all()


def test_a_list_of_one_variable_gives_a_dataset():
    emulator = fit(weather(40), var=["tasmin"])
    np.testing.assert_array_equal(emulator.sample(1, seed=0).tasmin, fit(weather(40).tasmin).sample(1, seed=0))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda joint, data: joint.score(data.drop_vars("pr")), "lack 'pr'"),
        (lambda joint, data: joint.score(data.assign(pr=data.pr.assign_attrs(units="m"))), "'pr' is in 'm'"),
        (lambda _, data: fit(data, var=["pr", "pr"]), "each variable once"),
        (lambda _, data: fit(data, var=["pr", "wind"]), "lack 'wind'"),
        (lambda _, data: fit(data, var=NAMES, method="gaussian"), "default method"),
        (lambda _, data: fit(data, var=NAMES, bounds={"rain": (0, None)}), "names rain"),
        (lambda _, data: fit(data.assign(pr=data.pr[:, 0].drop_vars("lat")), var=NAMES), "'pr'"),
    ],
)
def test_refusals(joint, call, message):
    with pytest.raises(ValueError, match=message):
        call(joint, weather(20))


def test_a_correlation_that_changes_sign_with_the_season_is_kept():
    tas, noise = (record(3650, seed=seed, **SMALL) - 288 for seed in (0, 1))
    gust = 0.6 * np.cos(2 * np.pi * tas.time.dt.dayofyear / 365) * tas + 0.8 * noise
    data = xr.Dataset({"tas": tas, "wind": (5 + gust).clip(min=0).transpose(*tas.dims)})
    draws = fit(data.drop_attrs(), var=["tas", "wind"]).sample(4, seed=0)
    for season in ("DJF", "JJA"):
        real, ours = (own.isel(time=(own.time.dt.season == season).values) for own in (data, draws))
        assert abs(xr.corr(real.tas, real.wind)) > 0.4
        assert abs(xr.corr(ours.tas, ours.wind) - xr.corr(real.tas, real.wind)) < 0.07
