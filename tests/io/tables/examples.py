"""One small network of stations, as a Dataset and as the tables that people would save."""

import numpy as np
import pandas as pd
import xarray as xr

from tests.fields.ensembles import smooth_noise

POSITIONS = pd.DataFrame(
    {
        "station": ["Zürich", "Bern", "La Chaux", "Säntis"],
        "lon": [8.55, 7.45, 6.8, 9.34],
        "lat": [47.37, 46.95, 47.08, 47.25],
        "alt": [556.0, 540.0, 1018.0, 2502.0],
    }
)


def network(days=40, seed=0, start="2001-01-01", freq="D"):
    noise = smooth_noise((2, days, len(POSITIONS)), seed)
    values = {"tas": (3 * noise[0]).round(1), "pr": (5 * noise[1].clip(0)).round(1)}
    coords = {name: ("station", POSITIONS[name].to_numpy()) for name in ("lon", "lat", "alt")}
    coords |= {"time": pd.date_range(start, periods=days, freq=freq), "station": POSITIONS.station.tolist()}
    return xr.Dataset({name: (("time", "station"), value) for name, value in values.items()}, coords)


def long_form(data):
    frame = data.to_dataframe(["time", "station"]).reset_index().rename(columns={"time": "date"})
    return frame[["date", "station", "lon", "lat", "alt", *data.data_vars]]


def wide_form(data):
    return data.to_pandas().rename_axis(index="date", columns=None).reset_index()


def saved(folder, text, name="table.csv", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


def assert_same(found, expected):
    """Compare values, times, stations and positions, but not attributes or the types that hold them."""
    assert set(found.variables) == set(expected.variables)
    for name in expected.variables:
        np.testing.assert_array_equal(found[name].values, expected[name].values, err_msg=name)
