import errno
import json
import shutil
import tracemalloc

import netCDF4
import numpy as np
import pytest
import xarray as xr

import pyro_stargp as sg
from pyro_stargp.fields import draws as drawing
from tests.fields.ensembles import ensemble, quick_fit, stations


def archive_file():
    """An ensemble with all that a CF archive attaches."""
    data = ensemble().astype(np.float32).where(lambda data: data.lat < 5).transpose("time", "member", "lon", "lat")
    dataset = data.assign_coords(time=xr.date_range("2001-01-01", periods=4, calendar="360_day")).to_dataset()
    dataset["lat_bnds"] = (("lat", "nv"), dataset.lat.values[:, None] + [-2.5, 2.5])
    edges = xr.date_range("2001-01-01", periods=5, calendar="360_day").values
    dataset["time_bnds"] = (("time", "nv"), np.stack([edges[:-1], edges[1:]], axis=1))
    dataset["crs"] = ((), np.int32(0), {"grid_mapping_name": "latitude_longitude"})
    dataset = dataset.assign_coords(height=((), 2.0, {"units": "m", "positive": "up"}))
    dataset.lat.attrs["bounds"], dataset.time.attrs["bounds"] = "lat_bnds", "time_bnds"
    dataset.time.encoding["units"] = "hours since 1850-01-01"
    dataset.tas.attrs |= {"grid_mapping": "crs", "comment": "<script>é</script>", "actual_range": [0, 1]}
    dataset.tas.encoding["_FillValue"] = np.float32(1e20)
    return dataset.assign_attrs(source="a model", history="made")


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    archive_file().to_netcdf(folder / "data.nc")
    quick_fit(folder / "data.nc").save(folder / "model.nc")
    return sg.Emulator.load(folder / "model.nc")


@pytest.mark.parametrize("name", ["mes tirages é.nc", "draws.zarr"])
def test_draws_are_the_input_file_with_other_values(archive, name, tmp_path):
    archive.sample(10, seed=5, output=tmp_path / name)
    written, source = xr.load_dataset(tmp_path / name), archive_file()
    assert set(written.variables) == set(source.variables) and set(written.coords) == set(source.coords)
    for key in set(source.variables) - {"tas", "member"}:
        assert written[key].variable.identical(source[key].variable), key
    assert written.time.encoding["units"] == "hours since 1850-01-01"
    assert written.tas.dims == source.tas.dims and written.tas.dtype == np.float32
    assert written.tas.attrs == {key: value for key, value in source.tas.attrs.items() if key != "actual_range"}
    np.testing.assert_array_equal(written.tas.isnull(), source.tas.isnull())
    np.testing.assert_array_equal(written.tas, archive.sample(10, seed=5))
    assert (written.source, written.stargp_seed, written.stargp_version) == ("a model", 5, sg.__version__)
    assert json.loads(written.stargp_options)["method"] == "paper" and written.history.startswith("made\n")


def test_the_mask_is_the_inputs_fill_value(archive, tmp_path):
    archive.sample(1, output=tmp_path / "draws.nc")
    with netCDF4.Dataset(tmp_path / "draws.nc") as file:
        assert file["tas"]._FillValue == np.float32(1e20) and file["tas"][:].mask.sum() == 4 * 5


def test_forecasts_of_other_dates_keep_the_calendar(archive, tmp_path):
    dates = xr.date_range("2010-01-29", periods=4, calendar="360_day")
    past = archive_file().tas[:2, :2].assign_coords(time=dates[:2])
    archive.forecast(past, 3, output=tmp_path / "next.nc")
    written = xr.load_dataset(tmp_path / "next.nc")
    np.testing.assert_array_equal(written.time, dates[2:])
    assert "bounds" not in written.time.attrs and written.tas.dims == ("past", "time", "member", "lon", "lat")


@pytest.mark.parametrize("name", ["draws.nc", "draws.zarr"])
def test_stations_and_attributes_that_netcdf_lacks(name, tmp_path):
    data = stations(ensemble()).assign_attrs(checked=True, origin={"run": 1}, note=None, tags=["a", "b"])
    data.attrs["wet/dry"] = "no"
    quick_fit(data).save(tmp_path / "model.nc")
    draws = sg.Emulator.load(tmp_path / "model.nc").sample(2, output=tmp_path / name)
    xr.testing.assert_identical(draws.lon, data.lon)
    assert json.loads(draws.origin) == {"run": 1} and draws.tags == ["a", "b"] and draws.wet_dry == "no"
    with pytest.raises(ValueError, match="rename it"):
        quick_fit(data.rename("a/b")).sample(1, output=tmp_path / name)


def test_streaming_needs_no_more_memory_for_more(shared, tmp_path, monkeypatch):
    monkeypatch.setattr(drawing, "_SMALL_PIECE_VALUES", 1)
    monkeypatch.setattr(drawing, "_STREAM_VALUES", 32 * 20 * 25)

    def peak(members, steps):
        tracemalloc.start()
        shared.sample(members, steps=steps, output=tmp_path / "draws.nc")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak(128, 200)  # the first write imports modules and sizes the engine's scratch memory
    assert peak(128, 200) - peak(32, 50) < 0.25 * 128 * 200 * 20 * 8


@pytest.mark.parametrize("name", ["draws.nc", "draws.zarr"])
@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_failed_write_leaves_the_old_output_and_nothing_else(emulator, name, failure, tmp_path, monkeypatch):
    old = emulator.sample(2, seed=0, output=tmp_path / name).load()
    pieces = drawing.Draws.pieces

    def failing(draws):
        yield next(pieces(draws))
        raise failure

    with monkeypatch.context() as patch, pytest.raises(type(failure)):
        patch.setattr(drawing.Draws, "pieces", failing)
        emulator.sample(3, seed=1, output=tmp_path / name)
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / name).tas, old)
    assert len(emulator.sample(3, seed=1, output=tmp_path / name)) == 3
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_outputs_that_cannot_be_written(emulator, tmp_path, monkeypatch):
    (tmp_path / "mine.zarr").mkdir()
    with pytest.raises(ValueError, match="another kind"):
        emulator.sample(1, output=tmp_path / "mine.zarr")
    with pytest.raises(ValueError, match="no folder"):
        emulator.save(tmp_path / "absent" / "model.nc")
    usage = shutil.disk_usage(tmp_path)._replace(free=10**8)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(ValueError, match=r"would take 0\.6 GB"):
        emulator.sample(10**6, output=tmp_path / "draws.nc")
