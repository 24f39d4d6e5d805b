import numpy as np
import pytest
import xarray as xr

import pyro_stargp as sg
from tests.fields.ensembles import LAT, LON, assert_taken_in_alike, ensemble, record, stations, take_in


def bare(data):
    return data.assign_coords(lat=data.lat.values, lon=data.lon.values)


def curvilinear(lon="lon", lat="lat"):
    lon2d, lat2d = np.meshgrid(LON, LAT)
    data = ensemble().rename(lat="y", lon="x").drop_vars(["x", "y"])
    return data.assign_coords({lon: (("y", "x"), lon2d), lat: (("y", "x"), lat2d)})


@pytest.mark.parametrize("lon, lat", [("lon", "lat"), ("longitude", "latitude"), ("LON", "LAT"), ("rlon", "rlat")])
def test_usual_names_need_no_attributes(lon, lat):
    assert_taken_in_alike(bare(ensemble()).rename(lon=lon, lat=lat), ensemble())


@pytest.mark.parametrize("lon, lat", [("nav_lon", "nav_lat"), ("TLONG", "TLAT"), ("XLONG", "XLAT")])
def test_two_dimensional_coordinates(lon, lat):
    assert_taken_in_alike(curvilinear(lon, lat), ensemble())
    assert_taken_in_alike(curvilinear(lon, lat).to_dataset().reset_coords(), ensemble())


def test_cf_attributes_beat_names():
    data = ensemble().rename(lon="y", lat="x", time="a", member="b")
    data["b"].attrs["standard_name"] = "realization"
    assert_taken_in_alike(data, ensemble())


def test_unknown_names_ask_for_the_option_that_works():
    data = bare(ensemble()).rename(lon="p", lat="q")
    with pytest.raises(ValueError, match="--lon and --lat"):
        take_in(data)
    assert_taken_in_alike(data, ensemble(), lon="p", lat="q")
    data = ensemble().rename(member="which")
    with pytest.raises(ValueError, match=r"'which'.*--replicate"):
        take_in(data)
    assert_taken_in_alike(data, ensemble(), replicate="which")
    data = ensemble().rename(time="k").assign_coords(k=range(4))
    with pytest.raises(ValueError, match=r"'k'.*--time"):
        take_in(data)
    assert_taken_in_alike(data, ensemble(), time="k")


@pytest.mark.parametrize("role", ["replicate", "time", "lon", "space"])
def test_a_wrong_name_lists_the_right_ones(role):
    with pytest.raises(ValueError, match=r"no .*'nope'.*lat, lon"):
        take_in(ensemble(), **{role: "nope"})


def test_a_staggered_grid_uses_the_variables_own_positions():
    data = curvilinear("TLONG", "TLAT")
    data = data.assign_coords(ULONG=data.TLONG + 2, ULAT=data.TLAT + 2)
    with pytest.raises(ValueError, match=r"TLONG, ULONG.*--lon"):
        take_in(data)
    data.encoding["coordinates"] = "TLONG TLAT time"
    assert_taken_in_alike(data, ensemble())


def test_true_positions_beat_rotated_ones():
    data = curvilinear().rename(x="rlon", y="rlat").assign_coords(rlon=range(5), rlat=range(4))
    assert take_in(data)[0].axes.space == ("lon", "lat")
    assert take_in(data.assign_coords(lon=data.lon.where(data.lon > 170, 1e36)))[0].axes.space == ("rlon", "rlat")


def test_stations_and_stacked_grids():
    assert_taken_in_alike(stations(ensemble()), ensemble())
    assert_taken_in_alike(ensemble().stack(cell=("lon", "lat")), ensemble())


def test_radians():
    data = stations(ensemble())
    for name, standard_name in (("lon", "longitude"), ("lat", "latitude")):
        data[name] = np.radians(data[name]).assign_attrs(units="radian", standard_name=standard_name)
    assert_taken_in_alike(data, ensemble())


def test_projected_coordinates_keep_their_unit():
    data = ensemble().rename(lon="x", lat="y").assign_coords(x=5e5 + 250 * np.arange(5), y=4e6 + 250 * np.arange(4))
    layout, table = take_in(data)
    assert not layout.axes.spherical
    np.testing.assert_allclose(layout.places[:2], [[5e5, 4e6], [5e5 + 250, 4e6]], rtol=1e-12)
    np.testing.assert_array_equal(table, data.values.reshape(10, 4, 20))


def test_a_grid_repeated_in_every_frame_is_fixed_and_a_moving_one_is_refused():
    data = curvilinear()
    assert_taken_in_alike(data.assign_coords(lon=data.lon.expand_dims(time=data.time)), ensemble())
    drift = xr.DataArray(np.arange(4.0), {"time": data.time})
    with pytest.raises(ValueError, match="'lon' changes along 'time'"):
        take_in(data.assign_coords(lon=data.lon + drift))


def test_bad_positions_matter_only_where_there_are_values():
    data = curvilinear()
    data["lat"].values[0, 0] = np.nan
    with pytest.raises(ValueError, match="'lat' is nan at cell 0"):
        take_in(data)
    data[..., 0, 0] = np.nan
    assert take_in(data)[1].shape == (10, 4, 19)
    with pytest.raises(ValueError, match=r"'lat' is .*--space"):
        take_in(ensemble(lat=LAT * 1000))


@pytest.mark.parametrize("name", ["member", "number", "realization", "ens", "member_id"])
@pytest.mark.parametrize("labels", [[f"r{k}i1p1" for k in range(10)], [0, 1, 2, 3, 4, 5, 7, 8, 20, 9]])
def test_members_by_any_name_and_label(name, labels):
    assert_taken_in_alike(ensemble().rename(member=name).assign_coords({name: labels}), ensemble())


def test_years_are_members_only_beside_another_time():
    assert take_in(ensemble().rename(member="year"))[0].axes.replicate == "year"
    assert take_in(record().rename(time="year").assign_coords(year=range(40)))[0].axes.time == "year"


def test_time_can_be_the_members_of_a_field_in_space():
    layout, table = take_in(record(), replicate="time")
    assert layout.clock is None and table.shape == (40, 20)


def test_an_extra_dimension_lists_its_labels():
    with pytest.raises(ValueError, match=r"'level' \(850, 500\).*--select level=850"):
        take_in(ensemble().expand_dims(level=[850, 500]))


@pytest.mark.parametrize(
    "data, message",
    [
        (record().isel(time=0), "single field"),
        (ensemble().isel(time=slice(0)), "'time' is empty"),
        (ensemble() * np.nan, "only missing"),
        (ensemble() * 0, "is 0 throughout"),
        (ensemble().astype(complex), "only real numbers"),
        (ensemble().values, "expected a DataArray"),
    ],
)
def test_unusable_data(data, message):
    with pytest.raises(ValueError, match=message):
        sg.Emulator.fit(data)
