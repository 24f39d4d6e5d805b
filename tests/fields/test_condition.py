"""Draws given labelled observations."""

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import LinearNDInterpolator

import pyro_stargp as sg
from pyro_stargp.cli import main
from tests.fields.climates import fit, months, season, weather
from tests.fields.ensembles import LAT, LON, ensemble, quick_fit, stations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def gaussian():
    return quick_fit(ensemble(20), method="gaussian")


def gauges(lon, lat, times=4, value=290.0):
    coords = {"time": ensemble().time[:times], "lon": ("station", lon), "lat": ("station", lat)}
    return xr.DataArray(np.full((times, len(lon)), value), coords, ("time", "station"), name="tas")


def test_cells_give_what_the_tensor_interface_gives(gaussian, held_out):
    seen = held_out[0].where(held_out.lon == 175).isel(lat=slice(None, None, -1))
    draws = gaussian.condition(seen, 5, seed=1)
    expected = sg.condition(gaussian.distribution, gaussian.to_tensor(seen), num_draws=5, seed=1)
    np.testing.assert_allclose(draws, gaussian.from_tensor(expected), atol=1e-4)


def test_stations_between_cells_are_met_by_bilinear_interpolation(gaussian):
    seen = gauges([172.0, -176.0, 0.0], [-6.0, 1.0, 0.0], times=3)
    with pytest.warns(UserWarning, match="left out 1 observed place outside"):
        draws = gaussian.condition(seen[1:], 4, seed=0)
    np.testing.assert_array_equal(draws.time, seen.time[1:])
    np.testing.assert_allclose(draws.interp(lon=seen.lon[:2] % 360, lat=seen.lat[:2]), 290, atol=1e-4)


def test_scattered_places_are_interpolated_on_their_triangles():
    points = np.random.default_rng(0).random((20, 2))
    data = stations(ensemble(20)).drop_vars(["lon", "lat"])
    emulator = quick_fit(
        data.assign_coords(x=("station", points[:, 0]), y=("station", points[:, 1])), method="gaussian"
    )
    draws = emulator.condition(gauges([0.5, 0.6], [0.5, 0.3]).rename(lon="x", lat="y"), 2, seed=0)
    at_gauges = LinearNDInterpolator(points, draws.transpose("station", ...).values)([[0.5, 0.5], [0.6, 0.3]])
    np.testing.assert_allclose(at_gauges, 290, atol=1e-3)


def test_area_means(gaussian, held_out):
    weights = np.cos(np.radians(held_out.lat)) * xr.ones_like(held_out.lon)

    def boxes(data):
        coarsen = {"lat": 2, "lon": 2, "boundary": "trim"}
        return (data * weights).coarsen(**coarsen).sum() / weights.coarsen(**coarsen).sum()

    whole = held_out[0].weighted(weights).mean(["lat", "lon"])
    draws = gaussian.condition([boxes(held_out[0]), whole], 3, seed=0)
    assert abs(boxes(draws) - boxes(held_out[0])).max() < 1e-4
    assert abs(draws.weighted(weights).mean(["lat", "lon"]) - whole).max() < 1e-4


def test_yearly_means_are_spread_over_the_months_of_those_years():
    data = months("2040-01-01", 24, seed=1)
    yearly = data.resample(time="YS").mean()
    draws = fit(months("2001-01-01", 180)).condition(yearly, 10, seed=0, refine=0)
    np.testing.assert_array_equal(draws.time, data.time)
    assert abs(draws.resample(time="YS").mean() - yearly).max() < 1e-2
    assert xr.corr(draws, season(draws.time)) > 0.9


def test_rain_totals_beside_the_temperature_of_one_station():
    emulator, truth = fit(weather(), var=["tasmin", "pr"]), weather(31, seed=1)
    total = truth.pr.resample(time="MS").sum(min_count=1)
    point = truth.tasmin.isel(lat=1, lon=1)
    draws = emulator.condition([total, point], 4, noise={"pr": 0.0, "tasmin": 0.01}, seed=0)
    np.testing.assert_allclose(draws.pr.sum("time", min_count=1), total.values.repeat(4, axis=0), rtol=0.01)
    assert draws.pr.min() == 0 and abs(draws.tasmin.isel(lat=1, lon=1) - point).max() < 0.1


def test_the_command_takes_a_table(gaussian, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gaussian.save("model.nc", data=False)
    seen = gauges([172.0, 181.0], [-6.0, 1.0])
    sg.write_table(seen, "gauges.csv")
    assert main("condition model.nc gauges.csv -n 3 --noise 0.2 --seed 0 -o out.nc".split()) == 0  # noqa: SIM905
    np.testing.assert_allclose(xr.load_dataset("out.nc").tas, gaussian.condition(seen, 3, noise=0.2, seed=0))


def test_one_spatial_field_is_enough_for_the_gaussian_method():
    field = ensemble(1, 1, lon=np.linspace(LON[0], LON[-1], 10), lat=np.linspace(LAT[0], LAT[-1], 9)).squeeze(drop=True)
    with pytest.raises(ValueError, match=r"single field.*gaussian"):
        sg.Emulator.fit(field)
    emulator = sg.Emulator.fit(field, method="gaussian")
    filled = emulator.condition(field.where(field.lon != field.lon[4]), 30, seed=0).mean("member")
    assert abs(filled - field)[:, 4].mean() < 0.8 * abs(field - field.mean())[:, 4].mean()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda emulator: emulator.condition(ensemble(2), 1), "several members"),
        (lambda emulator: emulator.condition(gauges([175.0], [0.0]).assign_attrs(units="degC"), 1), "degC"),
        (lambda emulator: emulator.condition(gauges([175.0], [0.0]), 1, noise={"pr": 1.0}), "names pr"),
        (lambda emulator: emulator.condition(gauges([175.0], [0.0]), 1, noise=-1.0), "negative"),
        (lambda emulator: emulator.condition(gauges([175.0], [0.0]).resample(time="h").ffill(), 1), "1 hour"),
    ],
)
def test_refusals(gaussian, call, message):
    with pytest.raises(ValueError, match=message):
        call(gaussian)
