"""Small simulated fields with known structure."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import cdist


def weather(points, steps, seed, *, reach, persistence=0.7):
    """Standard normals (steps, places) with an exponential correlation in space and in time."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(steps, len(points))) @ np.linalg.cholesky(np.exp(-cdist(points, points) / reach)).T
    noise[0] /= np.sqrt(1 - persistence**2)
    return lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], noise, axis=0)


def grid(steps=240, seed=0, *, start="2001-01-01", freq="D", rain=False):
    """A field on 6 × 8 cells from 30° to 70° north, with two of them masked."""
    lat, lon = np.linspace(30, 70, 6), np.linspace(0, 35, 8)
    points = np.indices((6, 8)).reshape(2, -1).T
    values = weather(points, steps, seed, reach=8).reshape(steps, 6, 8)
    values = np.maximum(values + 0.1, 0) ** 2 * 4 if rain else 3 * values + 0.3 * (70 - lat[:, None]) + np.sin(lon)
    values[:, 0, :2] = np.nan
    coords = {"time": pd.date_range(start, periods=steps, freq=freq), "lat": lat, "lon": lon}
    return xr.DataArray(values, coords, name="pr" if rain else "tas", attrs={"units": "mm" if rain else "degC"})


def area_means(data, lat=3, lon=4):
    """Means over blocks of cells, weighted by the cosine of latitude."""
    weights = np.cos(np.radians(data["lat"])) * data.notnull()
    sums, areas = (own.coarsen(lat=lat, lon=lon).sum() for own in (data * weights, weights))
    return (sums / areas).rename(data.name).assign_attrs(data.attrs)


def stations(count=40, steps=730, seed=0, *, rain=False):
    """Daily values at stations. Temperature has an annual cycle, and falls with altitude and to the north."""
    rng = np.random.default_rng(seed)
    lon, lat, alt = rng.uniform(5, 10, count), rng.uniform(45, 50, count), rng.uniform(0, 1500, count)
    values = weather(np.column_stack([0.67 * lon, lat]), steps, seed, reach=6)
    climate = 15 - 0.0065 * alt - 0.5 * (lat - 45) + 0.3 * rng.normal(size=count)
    cycle = -8 * np.cos(2 * np.pi * np.arange(steps)[:, None] / 365.25)
    values = np.maximum(values, 0) ** 2 * (3 + alt / 500) if rain else climate + cycle + 3 * values
    coords = {"time": pd.date_range("2001-01-01", periods=steps), "station": [f"s{k}" for k in range(count)]}
    coords |= {"lon": ("station", lon), "lat": ("station", lat), "alt": ("station", alt)}
    return xr.DataArray(values, coords, ("time", "station"), name="pr" if rain else "tas")
