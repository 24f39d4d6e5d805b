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
from pyro_stargp.cluster.store import Store
from tests.fields.ensembles import SCALES, ensemble, record

LON, LAT = np.arange(0.0, 360, 40), np.linspace(-90, 90, 8)
assert_close = partial(xr.testing.assert_allclose, rtol=0, atol=1e-9)


def globe(members=12, times=6, seed=0):
    """With poles, a mask and a cell that never varies."""
    data = ensemble(members, times, seed=seed, lon=LON, lat=LAT)
    data[:, :, [0, -1]] = data.values[:, :, [0, -1], :1]
    data[:, :, 3, 2:4], data[:, :, 5, 5] = np.nan, 271.0
    return data


def skewed(*sizes, **options):
    data = ensemble(*sizes, **options)
    return np.exp((data - 288) / 3).rename("concentration").drop_attrs(deep=False)


CASES = {
    "paper": (globe, {"method": "paper", "scales": None}),
    "paper, maximin": (globe, {"method": "paper", "ordering": "maximin"}),
    "default": (globe, {}),
    "frame by frame": (globe, {"share": True, "neighbors": "upstream"}),
    "not shared": (globe, {"share": False, "shrink": True}),
    "gaussian": (globe, {"method": "gaussian"}),
    "spline, float32": (lambda **options: skewed(12, 30, **options).astype("float32"), {"share": True}),
    "no time": (lambda **options: skewed(40, 1, **options).isel(time=0, drop=True), {"marginal": "flexible"}),
}


def assert_same_results(one, other, held_out, tolerance=1e-9):
    ours, theirs = one.score(held_out), other.score(held_out)
    xr.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
    assert ours.attrs == pytest.approx(theirs.attrs, rel=tolerance, abs=1e-3 * (tolerance > 1e-9))
    xr.testing.assert_allclose(one.sample(3, seed=4), other.sample(3, seed=4), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("case", CASES)
def test_results_equal_those_of_one_process(client, tmp_path, case):
    make, options = CASES[case]
    data, held_out, options = make(), make(seed=1)[:3], {"scales": SCALES} | options
    local = sg.Emulator.fit(data, **options)
    spread = sg.Emulator.fit(data.chunk(member=5, lon=4), client=client, **options)
    assert spread.summary == local.summary

    spread.save(tmp_path / "model.nc")
    gathered = sg.Emulator.load(tmp_path / "model.nc")
    xr.testing.assert_identical(gathered.training_data, local.training_data)
    assert_same_results(spread, gathered, held_out, 1e-9 if data.dtype == np.float64 else 1e-6)
    # Sums in another order move the optimum a little.
    assert_same_results(gathered, local, held_out, 1e-5)


@pytest.fixture(scope="module")
def pair(client, tmp_path_factory):
    """One model with a marginal transform, in this process and loaded onto the cluster."""
    path = tmp_path_factory.mktemp("model") / "model.nc"
    local = sg.Emulator.fit(skewed(8, 8), scales=SCALES, share=True, marginal="log")
    local.save(path)
    return local, sg.Emulator.load(path, client=client)


def test_workers_write_long_series_to_zarr(pair, tmp_path):
    local, spread = pair
    written = spread.sample(5, seed=1, steps=20, output=tmp_path / "draws.zarr")
    assert_close(written, local.sample(5, seed=1, steps=20))
    assert_close(spread.sample(5, seed=1, steps=20, output=tmp_path / "draws.nc"), written)
    assert {path.name for path in tmp_path.iterdir()} == {"draws.zarr", "draws.nc"}


def test_forecasts_data_and_refits(pair):
    local, spread = pair
    other = skewed(2, 8, seed=2).isel(lat=slice(None, None, -1)).transpose("lon", "time", "member", "lat")
    past = other.isel(time=slice(3))
    assert_close(spread.forecast(past, 3, seed=0), local.forecast(past, 3, seed=0))
    for lazy, eager in ((spread.training_data, local.training_data), (spread.align(other), local.align(other))):
        assert lazy.chunks is not None
        xr.testing.assert_identical(lazy.compute(), eager)
    assert spread.refit(method="gaussian", members=6).summary == local.refit(method="gaussian", members=6).summary


def test_one_record_scores_a_record_of_another_length(client, tmp_path):
    local = sg.Emulator.fit(record(60), scales=SCALES, method="gaussian")
    spread = sg.Emulator.fit(record(60), scales=SCALES, method="gaussian", client=client)
    assert_same_results(spread, local, record(75, seed=1), 1e-6)
    past = record(60, seed=2)[20:30]
    xr.testing.assert_allclose(*(model.forecast(past, 2, seed=0, steps=3) for model in (spread, local)), rtol=1e-7)


def test_the_command_line_takes_a_scheduler(client, tmp_path, capsys):
    data = ensemble(12)
    for member in range(12):
        data.isel(member=member).to_netcdf(tmp_path / f"r{member}.nc")
    ensemble(2, seed=1).to_zarr(tmp_path / "held-out.zarr", zarr_format=2)
    results = []
    for name, extra in (("local", []), ("spread", ["--scheduler", client.scheduler.address])):
        model, draws = str(tmp_path / f"{name}.nc"), str(tmp_path / f"{name}.zarr")
        options = ["--method", "paper", "--scales", "0.3", "2"]
        assert main(["fit", str(tmp_path / "r*.nc"), *options, "-o", model, *extra]) == 0
        assert main(["sample", model, "-n", "3", "--seed", "0", "-o", draws, *extra]) == 0
        capsys.readouterr()
        assert main(["score", model, str(tmp_path / "held-out.zarr"), "--json", *extra]) == 0
        results.append((json.loads(capsys.readouterr().out), xr.open_zarr(draws)["tas"].load()))
    assert results[1][0] == pytest.approx(results[0][0], rel=1e-6)
    xr.testing.assert_allclose(results[1][1], results[0][1], rtol=1e-7)


def test_the_client_reads_only_samples_and_tiles(client, tmp_path, monkeypatch):
    """Here, unlike in the other cases, the field is larger than the samples that θ is searched on."""
    monkeypatch.setattr("pyro_stargp.fitting.paper._SEARCH_POINTS", 20)
    data, here, sizes = ensemble(12, 10, lon=np.arange(30.0), lat=np.arange(20.0)), os.getpid(), []

    def on_a_worker(chunk):
        assert os.getpid() != here or chunk.size == 0
        return chunk

    def measured(read):
        return lambda store, where: sizes.append((values := read(store, where)).size) or values

    for name in ("read_points", "read_tile"):
        monkeypatch.setattr(Store, name, measured(getattr(Store, name)))
    lazy = data.copy(data=data.chunk(member=2).data.map_blocks(on_a_worker, meta=np.empty((0,) * 4)))
    emulator = sg.Emulator.fit(lazy, method="paper", scales=SCALES, client=client)
    emulator.save(tmp_path / "model.nc")
    sg.Emulator.load(tmp_path / "model.nc", client=client).log_prob(lazy[:2])
    assert 0 < max(sizes) < data.size / 6


def test_scratch_files_go_with_the_emulator(client, tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        emulator = sg.Emulator.fit(ensemble(), method="gaussian", scales=SCALES, client=client)
        scores = emulator.score(ensemble(2, seed=1))
    del emulator
    gc.collect()
    assert np.isfinite(scores["normal_scores"]).all()
    del scores
    gc.collect()
    assert not list(tmp_path.iterdir())


def with_value(data, value):
    data = data.copy()
    data[1, 2, 1, 1] = value
    return data


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (with_value(ensemble(), np.nan), {}, "has gaps.*--scheduler"),
        (with_value(ensemble(), -999.0), {}, "undeclared fill value"),
        (with_value(ensemble(), np.inf), {}, "infinite"),
        (ensemble() * 0 + 1, {}, "is 1 throughout"),
        (ensemble().clip(min=288), {}, "values on a bound.*--scheduler"),
        (ensemble(), {"client": "tcp://127.0.0.1:8786"}, "pass a distributed.Client"),
    ],
)
def test_fit_refuses(client, data, options, message):
    with pytest.raises(ValueError, match=message):
        sg.Emulator.fit(data, **{"scales": SCALES, "client": client} | options)


def test_a_loaded_model_refuses(client, pair, tmp_path):
    _, spread = pair
    for value, message in ((np.nan, "has gaps"), (0.0, "values on a bound"), (-5.0, "beyond the bound")):
        data = with_value(skewed(2, 8), value)
        with pytest.raises(ValueError, match=message):
            spread.score(data)
        with pytest.raises(ValueError, match=message):
            spread.forecast(data.isel(time=slice(3)), 2)
    with pytest.raises(ValueError, match="load it with no client"):
        _ = spread.distribution
    sg.Emulator.fit(ensemble(20).clip(min=287), scales=SCALES, method="gaussian").save(tmp_path / "atom.nc")
    with pytest.raises(ValueError, match="values on a bound"):
        sg.Emulator.load(tmp_path / "atom.nc", client=client)


def end_a_worker_midway(marks):
    """On a worker: once `marks/armed` exists, end the process in its third read, as a kill would."""
    read, reads = Store.read_points, []

    def failing(store, flat_indices):
        if (marks / "armed").exists():
            reads.append(None)
            if len(reads) >= 3:
                try:
                    (marks / "armed").rename(marks / f"ended-{os.getpid()}")
                except FileNotFoundError:  # the other worker was first
                    reads.clear()
                else:
                    os._exit(9)
        return read(store, flat_indices)

    Store.read_points = failing


def test_results_survive_the_loss_of_a_worker(client, tmp_path):
    def with_a_loss(work):
        client.wait_for_workers(2, timeout=120)
        client.run(end_a_worker_midway, tmp_path)
        Path(tmp_path / "armed").touch()
        result = work()
        assert not (tmp_path / "armed").exists()
        return result

    data, held_out = globe(), globe(3, seed=1)
    local = sg.Emulator.fit(data, method="paper", scales=SCALES)
    spread = with_a_loss(lambda: sg.Emulator.fit(data, method="paper", scales=SCALES, client=client))
    scores = with_a_loss(lambda: spread.score(held_out))
    draws = with_a_loss(lambda: spread.sample(4, seed=0, output=tmp_path / "draws.zarr"))
    assert len(list(tmp_path.glob("ended-*"))) == 3
    xr.testing.assert_allclose(scores, local.score(held_out), rtol=1e-5, atol=1e-5)
    xr.testing.assert_allclose(draws, local.sample(4, seed=0), rtol=1e-7)
