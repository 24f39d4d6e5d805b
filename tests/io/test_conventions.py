import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pyro_stargp as sg
from tests.fields.ensembles import assert_taken_in_alike, ensemble, quick_fit, select, stations, take_in

HOLES = np.random.default_rng(0).random((10, 4, 4, 5)) < 0.05


def stored(path, numbers, **attrs):
    """A file with exactly these numbers and attributes."""
    ensemble().coords.to_dataset().to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        variable = file.createVariable("tas", numbers.dtype, ensemble().dims)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = numbers
    return path


def hundredths(fill, dtype="i2", shift=0):
    return np.where(HOLES, fill, (100 * (ensemble().values - 288)).round() + shift).astype(dtype)


PACKED = {"scale_factor": 0.01, "add_offset": 288.0}


@pytest.mark.parametrize(
    "numbers, attrs",
    [
        (hundredths(2510), PACKED | {"valid_range": np.int16([-2000, 2000])}),
        (hundredths(2510), PACKED | {"valid_max": np.int16(2000)}),
        (hundredths(2510), PACKED | {"valid_range": np.float32([268, 308])}),
        (hundredths(2510), PACKED | {"flag_values": np.int16([2510, 2520])}),
        (hundredths(2510), PACKED | {"scale_factor": -0.01, "valid_max": np.int16(2000)}),
        (hundredths(-32767), PACKED),
        (hundredths(65533, "u2", 32768).view("i2"), PACKED | {"_Unsigned": "true", "valid_range": np.int16([0, -6])}),
        (np.where(HOLES, -5.0, ensemble()), {"valid_min": 0.0}),
    ],
)
def test_what_cf_rules_out_is_missing(numbers, attrs, tmp_path):
    data, intake = select(stored(tmp_path / "data.nc", numbers, **attrs))
    np.testing.assert_array_equal(data.isnull(), HOLES)
    assert f"{HOLES.sum()} values" in intake.notes[0]
    low, high = data.attrs.get("valid_range", (data.attrs.get("valid_min", 0), data.attrs.get("valid_max", 1e3)))
    assert low <= data.min() and data.max() <= high


def test_each_file_is_held_to_its_own_range(tmp_path):
    attrs = PACKED | {"valid_range": np.int16([-2000, 2000])}
    files = [stored(tmp_path / f"{k}.nc", hundredths(2510), **attrs | {"add_offset": 100.0 * k}) for k in (1, 2)]
    np.testing.assert_array_equal(select(files)[0].isnull(), np.concatenate([HOLES, HOLES]))


def test_a_fill_in_packed_units(tmp_path):
    path = stored(tmp_path / "data.nc", hundredths(-9999), **PACKED)
    with pytest.raises(ValueError, match="--missing=-9999 "):
        take_in(path)
    np.testing.assert_array_equal(select(path, missing=[-9999, 99])[0].isnull(), HOLES)
    assert (hundredths(-9999) == 99).any()  # within the data, 99 is a value


@pytest.mark.parametrize("valid", [np.int16([7500, 32000]), np.int16([0, 288]), np.array([0.0, 100.0])])
def test_a_range_left_from_other_units_hides_nothing(valid):
    with pytest.warns(UserWarning, match="contradict"):
        assert_taken_in_alike(ensemble().assign_attrs(valid_range=valid), ensemble())


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("unlimited", [[], ["member"]])
def test_a_netcdf3_file_that_lacks_one_value(format, unlimited, tmp_path):
    path = tmp_path / "data.nc"
    ensemble().to_netcdf(path, format=format, engine="netcdf4", unlimited_dims=unlimited)
    assert_taken_in_alike(path, ensemble())
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(ValueError, match="truncated"):
        take_in(path)


def test_no_draw_is_hidden_by_a_valid_range(tmp_path):
    data = ensemble()
    emulator = quick_fit(data.assign_attrs(valid_range=[float(data.min()), float(data.max())]))
    emulator.sample(100, seed=0).to_netcdf(tmp_path / "kept.nc")
    emulator.sample(100, seed=0, output=tmp_path / "streamed.nc")
    for name in ("kept.nc", "streamed.nc"):
        with netCDF4.Dataset(tmp_path / name) as file:
            assert not np.ma.is_masked(file["tas"][:]) and file["tas"][:].max() > data.max()


@pytest.mark.parametrize("block", [None, 2])
def test_a_mesh_and_cell_measures_are_kept(block, tmp_path):
    data = stations(ensemble()).drop_vars("station").rename(station="face").reset_coords()
    corners = np.arange(80.0).reshape(20, 4) % 30
    corners[0, 3] = np.nan
    topology = {"cf_role": "mesh_topology", "face_coordinates": "lon lat", "node_coordinates": "node_x node_y"}
    data["mesh"] = ((), 0, topology | {"face_node_connectivity": "corners"})
    data["corners"] = (("face", "corner"), corners, {"cf_role": "face_node_connectivity"})
    data = data.assign(node_x=("node", np.arange(30.0)), node_y=("node", np.arange(30.0)), area=("face", np.ones(20)))
    data.tas.attrs |= {"mesh": "mesh", "location": "face", "cell_measures": "area: area volume: volcello"}
    data.to_netcdf(tmp_path / "data.nc", encoding={"corners": {"dtype": "i4", "_FillValue": -1}})
    quick_fit(tmp_path / "data.nc", block=block).save(tmp_path / "model.nc")
    sg.Emulator.load(tmp_path / "model.nc").sample(1, output=tmp_path / "draws.nc")
    written = xr.load_dataset(tmp_path / "draws.nc")
    for name in ("mesh", "corners", "node_x", "area"):
        assert written[name].variable.identical(data[name].variable), name
    assert written.tas.attrs == data.tas.attrs and written.external_variables == "volcello"
    assert written.corners.encoding["dtype"] == np.int32


@pytest.mark.parametrize("turn, units, lowest", [(360, "degree", 0), (360, "degrees", -180), (2 * np.pi, "rad", 0)])
def test_directions_are_drawn_on_the_circle(turn, units, lowest, tmp_path):
    def directions(seed):
        usual = np.linspace(0, 1, 5)  # each column of the grid has its own
        turns = (ensemble(20, seed=seed) - 288) / 40 + usual
        return (
            ((turns * turn - lowest) % turn + lowest)
            .rename("wind_from_direction")
            .drop_attrs()
            .assign_attrs(units=units)
        )

    quick_fit(directions(0)).save(tmp_path / "model.nc")
    emulator = sg.Emulator.load(tmp_path / "model.nc")
    draws = emulator.sample(100, seed=0)
    assert lowest <= draws.min() and draws.max() <= lowest + turn and "on the circle" in emulator.summary
    off = (draws / turn - np.linspace(0, 1, 5) + 0.5) % 1 - 0.5
    assert float(off.std()) == pytest.approx(0.05, rel=0.25)
    np.testing.assert_allclose(emulator.align(directions(1)), directions(1), atol=1e-9)
    plain = quick_fit((ensemble(20) - 288) / 40 * turn).log_prob((ensemble(20, seed=1) - 288) / 40 * turn)
    np.testing.assert_allclose(emulator.log_prob(directions(1)), plain, atol=0.01)


def test_directions_without_a_preference_are_warned_of():
    with pytest.warns(UserWarning, match="eastward and northward"):
        take_in((ensemble() * 200 % 360).rename("wdir").drop_attrs())
    with pytest.warns(UserWarning, match="more than one turn"):
        take_in(ensemble().where(~HOLES, 990).rename("wdir").drop_attrs())


def test_stations_are_matched_by_their_ids(tmp_path):
    data = stations(ensemble()).drop_vars("station").to_dataset()
    data["lon"] = data.lon.where(np.arange(20) != 1, data.lon.values[0])
    data["code"] = ("station", np.array([f"x{k}" for k in range(20)], "S4"), {"cf_role": "timeseries_id"})
    quick_fit(data).save(tmp_path / "model.nc")
    resurveyed = data.isel(station=slice(None, None, -1)).assign_coords(lat=lambda data: data.lat + 0.2)
    np.testing.assert_array_equal(sg.Emulator.load(tmp_path / "model.nc").align(resurveyed), data.tas)


def test_categorical_names_are_saved(tmp_path):
    data = stations(ensemble())
    names = data.station.values.tolist()
    data = data.assign_coords(station=pd.CategoricalIndex(names), owner=("station", pd.Categorical(["a", None] * 10)))
    quick_fit(data).save(tmp_path / "model.nc")
    assert sg.Emulator.load(tmp_path / "model.nc").sample(1).station.values.tolist() == names


def test_heights_in_metres_beside_kilometres():
    def located(horizontal, unit, vertical, height_unit):
        data = stations(ensemble()).rename(lon="x", lat="y")
        coords = {name: ("station", data[name].values * horizontal, {"units": unit}) for name in "xy"}
        return data.assign_coords(coords | {"z": ("station", np.arange(20) * vertical, {"units": height_unit})})

    mixed = located(1, "km", 100, "m")
    np.testing.assert_allclose(take_in(mixed)[0].places, take_in(located(1, "km", 0.1, "km"))[0].places)
    np.testing.assert_array_equal(quick_fit(mixed).align(located(1000, "m", 100, "m")), mixed)


@pytest.mark.parametrize(
    "attrs, first",
    [
        ({"healpix_nside": 2, "healpix_order": "nest"}, (45, np.degrees(np.arcsin(1 / 3)))),
        ({"refinement_level": 1, "indexing_scheme": "ring"}, (45, np.degrees(np.arcsin(11 / 12)))),
    ],
)
def test_healpix_positions_are_computed(attrs, first):
    pytest.importorskip("healpix")
    values = np.random.default_rng(0).normal(size=(3, 48))
    crs = ((), 0, {"grid_mapping_name": "healpix"} | attrs)
    data = select(xr.DataArray(values, {"crs": crs}, ("member", "cell"), attrs={"grid_mapping": "crs"}))[0]
    np.testing.assert_allclose([data.lon[0], data.lat[0]], first)
