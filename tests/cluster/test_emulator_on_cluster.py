"""On a cluster of worker processes, every result is the single process's."""

import gc
import json
import os
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import pyro_stargp as sg
from pyro_stargp.cli import main
from pyro_stargp.cluster.parcels import Parcel
from tests.fields.ensembles import SCALES, ensemble, record, stations

LON, LAT = np.arange(0.0, 360, 60), np.linspace(-90, 90, 5)
PINNED = Path(__file__).parents[1] / "release" / "pinned"
assert_close = partial(xr.testing.assert_allclose, rtol=1e-9, atol=1e-9)


def globe(members=12, times=6, seed=0):
    """With poles, a mask and a cell that never varies."""
    data = ensemble(members, times, seed=seed, lon=LON, lat=LAT)
    data[:, :, [0, -1]] = data.values[:, :, [0, -1], :1]
    data[:, :, 2, 2:4], data[:, :, 3, 5] = np.nan, 271.0
    return data


def skewed(*sizes, **options):
    return np.exp((ensemble(*sizes, **options) - 288) / 3).rename("concentration").drop_attrs(deep=False)


def weather(seed=0):
    """Temperature, rain with gaps and a mask of its own, and a wind direction."""
    tas, rain, wind = (globe(2, 100, seed=3 * seed + k) for k in range(3))
    rain = (rain - 288).clip(min=0).where(np.random.default_rng(seed).random(rain.shape) > 0.03)
    rain[..., 1, 1] = np.nan
    wind = ((wind - 288) * 10 % 360).drop_attrs(deep=False)
    return xr.Dataset({"tas": tas, "pr": rain.drop_attrs(deep=False).astype("float32"), "wdir": wind})


def assert_same_results(one, other, held_out, tolerance=1e-9):
    ours, theirs = one.score(held_out), other.score(held_out)
    assert_close(ours, theirs, rtol=tolerance, atol=tolerance)
    assert ours.attrs == pytest.approx(theirs.attrs, rel=tolerance, abs=1e-3 * (tolerance > 1e-9))
    assert_close(one.sample(3, seed=4), other.sample(3, seed=4), rtol=tolerance, atol=tolerance)


def test_rain_gaps_several_variables_and_inputs_equal_one_process(client, tmp_path):
    data, held_out = weather(), weather(1)
    index = xr.DataArray(np.sin(np.arange(100) / 9), {"time": data.time}, name="index")
    options = {"var": list(data), "given": index}
    local = sg.Emulator.fit(data, **options)
    spread = sg.Emulator.fit(data.chunk(time=40, lon=4), client=client, **options)
    assert spread.summary == local.summary
    spread.save(tmp_path / "model.nc")
    xr.testing.assert_identical(sg.Emulator.load(tmp_path / "model.nc").training_data, local.training_data)

    spread = sg.Emulator.load(tmp_path / "model.nc", client=client)
    assert_close(spread.score(held_out, given=index), local.score(held_out, given=index))
    draws = local.sample(3, seed=1, given=-index)
    for name in ("draws.zarr", "draws.nc"):
        assert_close(spread.sample(3, seed=1, given=-index, output=tmp_path / name), draws)
    assert {path.name for path in tmp_path.iterdir()} == {"model.nc", "draws.zarr", "draws.nc"}
    past = held_out.isel(time=slice(5))
    assert_close(*(model.forecast(past, 3, seed=0, steps=4, given=index) for model in (spread, local)))
    for lazy, eager in ((spread.training_data, local.training_data), (spread.align(past), local.align(past))):
        assert lazy.chunks
        xr.testing.assert_identical(lazy.compute(), eager)
    assert spread.refit(members=1).summary == local.refit(members=1).summary


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (globe, {"method": "paper", "scales": None}),
        (globe, {"method": "gaussian", "ordering": "maximin"}),
        (globe, {"share": False, "shrink": True}),
        (lambda **options: skewed(40, 1, **options).isel(time=0, drop=True), {"marginal": "flexible"}),
    ],
)
def test_a_regression_for_each_value_equals_one_process(client, tmp_path, make, options):
    data, held_out, options = make(), make(seed=1)[:3], {"scales": SCALES} | options
    local = sg.Emulator.fit(data, **options)
    spread = sg.Emulator.fit(data.chunk(member=5, lon=4), client=client, **options)
    assert spread.summary == local.summary
    spread.save(tmp_path / "model.nc")
    gathered = sg.Emulator.load(tmp_path / "model.nc")
    assert_same_results(spread, gathered, held_out)
    # Sums in another order move the optimum a little.
    assert_same_results(gathered, local, held_out, 1e-5)


def test_the_published_method_says_that_it_fills_gaps_in_the_client(client):
    data = ensemble()
    data[1, 2, 1, 1] = np.nan
    with pytest.warns(UserWarning, match="in the client's memory"):
        spread = sg.Emulator.fit(data, method="paper", scales=SCALES, client=client)
    assert_same_results(spread, sg.Emulator.fit(data, method="paper", scales=SCALES), data[:2], 1e-5)


def test_the_release_s_model_of_one_record_takes_a_short_past(client):
    local, spread = (sg.Emulator.load(PINNED / "record.nc", client=own) for own in (None, client))
    data = local.training_data[0]
    assert_same_results(spread, local, data, 1e-6)
    for length in (1, 3, 12):
        assert_close(*(model.forecast(data[20 : 20 + length], 2, seed=0, steps=3) for model in (spread, local)))


def test_the_command_line_takes_a_scheduler_and_a_table(client, tmp_path, capsys):
    table, scratch, results = str(tmp_path / "stations.csv"), tmp_path / "scratch", []
    sg.write_table(stations(record(60)), table)
    for name, extra in (("local", []), ("spread", ["--scheduler", client.scheduler.address])):
        model, draws = str(tmp_path / f"{name}.nc"), tmp_path / f"{name}.csv"
        with dask.config.set({"temporary-directory": str(scratch)}):
            assert main(["fit", table, "-o", model, *extra]) == 0
            assert main(["sample", model, "-n", "3", "--seed", "0", "-o", str(draws), *extra]) == 0
            capsys.readouterr()
            assert main(["score", model, table, "--json", *extra]) == 0
        results.append((json.loads(capsys.readouterr().out), sg.read_table(draws)))
    assert results[1][0] == pytest.approx(results[0][0], rel=1e-9)
    assert_close(results[1][1], results[0][1])
    assert not list(scratch.iterdir())


def test_scratch_files_go_with_the_emulator_and_its_scores(client, tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        emulator = sg.Emulator.fit(ensemble(), method="gaussian", scales=SCALES, client=client)
        scores = emulator.score(ensemble(2, seed=1))
    del emulator
    gc.collect()
    assert np.isfinite(scores["normal_scores"]).all()
    del scores
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("value", "message"), [(-999.0, "undeclared fill value"), (np.inf, "infinite")])
def test_values_are_checked(client, value, message):
    data = ensemble()
    data[1, 2, 1, 1] = value
    with pytest.raises(ValueError, match=message):
        sg.Emulator.fit(data, client=client)


def test_a_client_is_no_address():
    with pytest.raises(ValueError, match="pass a distributed"):
        sg.Emulator.fit(ensemble(), client="an address")


def end_a_worker_midway(marks):
    """On a worker: end the first process to open a tenth parcel, as a kill would."""
    open_parcel, count = Parcel.open, iter(range(10))

    def failing(parcel):
        if next(count, None) is None:
            try:
                (marks / "ended").touch(exist_ok=False)
            except FileExistsError:
                Parcel.open = open_parcel
            else:
                os._exit(9)
        return open_parcel(parcel)

    Parcel.open = failing


def test_a_fit_survives_the_loss_of_a_worker(client, tmp_path):
    client.run(end_a_worker_midway, tmp_path)
    spread = sg.Emulator.fit(record(60), scales=SCALES, client=client)
    assert (tmp_path / "ended").exists()
    assert_same_results(spread, sg.Emulator.fit(record(60), scales=SCALES), record(75, seed=1))
