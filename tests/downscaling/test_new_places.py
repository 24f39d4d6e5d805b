"""Draws at places that were never seen."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import pyro_stargp as sg
from pyro_stargp.cli import main
from pyro_stargp.downscaling.places import network
from pyro_stargp.downscaling.places.kriging import Kernel
from tests.downscaling.simulated import stations

ALL = stations()
SEEN, UNSEEN = ALL[:, :28], ALL[:, 28:]


@pytest.fixture(scope="module")
def emulator():
    return sg.Emulator.fit(SEEN[:600])


def test_the_sparse_regressions_are_those_of_a_dense_gaussian():
    features = np.random.default_rng(0).normal(size=(20, 3))
    parameters = np.array([0.2, 0.5, 0.3, 0.05, 0.1, 0.4, 2.0, 0.7, 3.0, 1.5])
    far, near = (cdist(*[features / [parameters[k], parameters[k], parameters[k + 2]]] * 2) for k in (6, 7))
    covariance = 0.2 + 0.5 * (1 + far) * np.exp(-far) + 0.3 * np.exp(-near) + 0.05 * np.eye(20)
    covariance += features * [0.1, 0.1, 0.4] @ features.T
    weights = np.linalg.solve(covariance[:14, :14], covariance[:14, 14:]).T
    regressions = Kernel(np.log(parameters), drift=True).given(features[:14], features[14:])
    np.testing.assert_allclose(regressions.draw(np.eye(14), np.zeros((6, 14))), weights, atol=1e-6)
    root = regressions.draw(np.zeros((14, 6)), np.eye(6))
    np.testing.assert_allclose(root @ root.T, covariance[14:, 14:] - weights @ covariance[:14, 14:], atol=1e-6)


def test_unseen_stations_are_met_as_well_as_their_spread_says(emulator):
    draws, truth = emulator.condition(SEEN[600:], 60, at=UNSEEN, seed=0), UNSEEN[600:]
    assert draws.dims == ("member", "time", "station") and (draws["station"] == truth["station"]).all()
    error = draws.mean("member") - truth
    assert np.sqrt((error**2).mean()) < 1.3 and abs(error.mean("time")).max() < 1.5  # altitude alone spans 10 K
    assert 0.05 < (abs((draws < truth).mean("member") - 0.5) > 0.45).mean() < 0.15
    # Each member has a climate of its own there, which a long series does not average away.
    assert draws.mean("time").std("member").mean() > 0.25


def test_a_place_on_a_station_is_that_station_and_pieces_do_not_matter(emulator, monkeypatch):
    places = ALL[0, 26:31].coords.to_dataset().drop_vars("time")
    draws = emulator.sample(3, at=places, steps=40, seed=0)
    np.testing.assert_allclose(draws[..., :2], emulator.sample(3, steps=40, seed=0)[..., 26:], atol=1e-5)
    monkeypatch.setattr(network, "_PIECE_VALUES", 70)
    xr.testing.assert_allclose(emulator.sample(2, at=places, steps=40, seed=0), draws[:2])


def test_a_masked_grid_from_the_command_line(emulator, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    orog = xr.DataArray(np.tile([100.0, 1100.0], (5, 2)), {"lat": np.linspace(46, 49, 5), "lon": np.linspace(6, 9, 4)})
    orog[0, 0] = np.nan
    orog.rename("orog").to_netcdf("grid.nc")
    emulator.save("model.nc")
    assert not main(["sample", "model.nc", "--at", "grid.nc", "-n", "10", "--steps", "200", "-o", "out.nc"])
    with xr.open_dataset("out.nc") as written:
        mean = written["tas"].mean(("member", "time"))
    assert (mean.isnull() == orog.isnull()).all()
    assert float(np.nanmean(mean.values[:, ::2] - mean.values[:, 1::2])) == pytest.approx(6.5, abs=0.7)
    UNSEEN[0].to_dataframe()[["lon", "lat", "alt"]].to_csv("places.csv")
    assert not main(["sample", "model.nc", "--at", "places.csv", "-n", "1", "--steps", "3", "-o", "out.csv"])
    assert sg.read_table("out.csv")["station"].size == 12


def test_rain_keeps_its_wet_days_and_follows_the_gauges():
    rain = stations(rain=True)
    emulator = sg.Emulator.fit(rain[:600, :28])
    draws, truth = emulator.condition(rain[600:, :28], 20, at=rain[:, 28:], seed=0), rain[600:, 28:]
    assert draws.min() == 0 and float((draws > 0).mean()) == pytest.approx(float((truth > 0).mean()), abs=0.04)
    assert ((draws > 0) == (truth > 0)).mean() > 0.8 and float(draws.mean()) == pytest.approx(
        float(truth.mean()), rel=0.2
    )


def test_warnings_and_refusals(emulator):
    with pytest.warns(UserWarning, match="1 of 2 new places lie far outside the network, up to"):
        emulator.sample(1, at={"lon": [7.0, 25.0], "lat": [47.0, 47.0], "alt": [100.0, 100.0]}, steps=2)
    with pytest.warns(UserWarning, match="far outside the network's altitudes"):
        emulator.sample(1, at={"lon": 7.0, "lat": 47.0, "alt": 4000.0}, steps=2)
    with pytest.warns(UserWarning, match="the new places have no altitude"):
        emulator.sample(1, at={"lon": 7, "lat": 47}, steps=2)
    with pytest.raises(ValueError, match="same kind of coordinates"):
        emulator.sample(1, at=xr.Dataset(coords={"x": [1.0], "y": [2.0]}))
    with pytest.raises(ValueError, match="at least 5"):
        sg.Emulator.fit(SEEN[:100, :3]).sample(1, at=UNSEEN)
