"""Small generated ensembles, and shortcuts for the tests of this layer."""

import numpy as np
import xarray as xr

import pyro_stargp as sg
from pyro_stargp.io.reading import read, variable_of
from pyro_stargp.io.training import load_table, select_training_data

SCALES = sg.Scales(space=0.3, time=2.0)
LON = np.array([170.0, 175.0, 180.0, 185.0, 190.0])  # across the date line
LAT = np.array([-10.0, -5.0, 0.0, 5.0])


def smooth_noise(shape, seed):
    """Unit-variance noise (members, times, ...), autoregressive along every axis but the first."""
    values = np.random.default_rng(seed).normal(size=shape)
    for axis in range(1, len(shape)):
        view = np.moveaxis(values, axis, 0)
        for index in range(1, len(view)):
            view[index] = 0.8 * view[index - 1] + 0.6 * view[index]
    return values


def ensemble(members=10, times=4, *, seed=0, lon=LON, lat=LAT):
    coords = {
        "member": np.arange(members),
        "time": xr.date_range("2001-01-01", periods=times),
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    values = 288 + 2 * smooth_noise((members, times, len(lat), len(lon)), seed)
    attrs = {"units": "K", "standard_name": "air_temperature"}
    return xr.DataArray(values, coords, tuple(coords), name="tas", attrs=attrs)


def record(times=40, **options):
    return ensemble(1, times, **options).isel(member=0, drop=True)


def stations(data):
    """The same values with each cell as a named station."""
    flat = data.stack(station=("lat", "lon")).reset_index("station")
    return flat.assign_coords(station=[f"S{index:02}" for index in range(flat.sizes["station"])])


def quick_fit(data, **options):
    return sg.Emulator.fit(data, **{"method": "paper", "scales": SCALES} | options)


def take_in(source, *, var=None, block=None, missing=(), **roles):
    """The layout and the table that a fit would be given."""
    selected = select_training_data(read(source, var=var), block=block, members=None, missing=missing, **roles)
    return load_table(*selected)[:2]


def select(source, *, block=None, missing=(), **roles):
    """The array and the account of it that a fit would start from."""
    dataset, _, intake = select_training_data(read(source), block=block, members=None, missing=missing, **roles)
    return variable_of(dataset), intake


def assert_taken_in_alike(one, other, **options):
    (layout, table), (other_layout, other_table) = take_in(one, **options), take_in(other)
    np.testing.assert_array_equal(table, other_table)
    np.testing.assert_array_equal(layout.places, other_layout.places)
    np.testing.assert_array_equal(layout.clock.ticks, other_layout.clock.ticks)
