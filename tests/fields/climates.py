"""Generated records with seasons, several variables and a warming, whose true laws the tests know."""

import numpy as np
import xarray as xr

import pyro_stargp as sg
from tests.fields.ensembles import LAT, LON, SCALES, ensemble, record

AMPLITUDE = 10.0
RESPONSE = 1.5
SMALL = {"lon": LON[:3], "lat": LAT[:2]}


def fit(data, **options):
    return sg.Emulator.fit(data, scales=SCALES, **options)


def season(times):
    return AMPLITUDE * np.cos(2 * np.pi * (times.dt.month - 1) / 12)


def months(start, count, seed=0):
    data = record(count, seed=seed, **SMALL).assign_coords(time=xr.date_range(start, periods=count, freq="MS"))
    return data.copy(data=(data + season(data.time)).values)


def weather(days=400, seed=0):
    """Two ordered temperatures, and rain that cools them, in float32. One cell has no gauge."""
    low, span, damp = (record(days, seed=3 * seed + k, **SMALL) - 288 for k in range(3))
    rain = (damp.clip(min=0) ** 1.5).where((damp.lat != LAT[0]) | (damp.lon != LON[0]))
    low = low - 0.7 * damp
    return xr.Dataset(
        {
            "tasmax": (low + np.exp(span / 4 + 1)).drop_attrs(deep=False).assign_attrs(units="degC"),
            "tasmin": low.drop_attrs(deep=False).assign_attrs(units="Celsius"),
            "pr": rain.astype(np.float32).drop_attrs(deep=False).assign_attrs(units="mm"),
        }
    )


def pathway(level, start=1950, years=100):
    times = xr.date_range(str(start), periods=years, freq="YS")
    return xr.DataArray(level * np.linspace(0, 1, years) ** 2, {"time": times}, name="warming", attrs={"units": "K"})


def scenarios(seed=0, years=100):
    """Two runs that warm by 1 K and by 4 K, and their covariate."""
    runs = xr.DataArray(["low", "high"], dims="member", name="member")
    warming = xr.concat([pathway(1.0, years=years), pathway(4.0, years=years)], runs)
    data = ensemble(2, years, seed=seed, **SMALL).assign_coords(member=runs, time=warming.time)
    return data.copy(data=(288 + (data - 288) / 8 + RESPONSE * warming).values), warming
