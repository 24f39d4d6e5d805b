"""A weather generator with known laws, whose every property can be broken."""

import numpy as np
import xarray as xr
from scipy.signal import lfilter
from scipy.special import ndtri

DAYS = xr.date_range("2001-01-01", "2020-12-31")


def noise(rng, members, times, places, memory=0.7, reach=4.0):
    """Standard normals, autoregressive in time and exponentially correlated along a line of stations."""
    root = np.linalg.cholesky(np.exp(-np.abs(np.arange(places)[:, None] - np.arange(places)) / reach))
    shocks = rng.standard_normal((members, len(times) + 40, places)) @ root.T
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=1)[:, 40:]


def labelled(values, times, name, units):
    places = np.arange(values.shape[-1])
    coords = {"time": times, "station": [f"S{k}" for k in places]}
    coords |= {"lon": ("station", 10 + 0.1 * (places % 2)), "lat": ("station", 45.0 + places)}
    return xr.DataArray(values, coords, ("member", "time", "station"), name=name, attrs={"units": units})


def season(times):
    """1 in July and −1 in January."""
    return -np.cos(2 * np.pi * (xr.DataArray(times).dt.dayofyear.values[:, None] - 15) / 365.25)


def temperature_of(z, times=DAYS):
    afternoon = np.cos(2 * np.pi * (xr.DataArray(times).dt.hour.values[:, None] - 15) / 24)
    return labelled(12 + 9 * season(times) + 4 * afternoon + (3 - 0.5 * season(times)) * z, times, "tas", "degC")


def rain_of(z, times=DAYS, wet=0.45):
    return labelled((7 + 2 * season(times)) * (z - ndtri(1 - wet)).clip(min=0) ** 1.5, times, "pr", "mm d-1")


def temperature(rng, members, times=DAYS, places=6, **laws):
    return temperature_of(noise(rng, members, times, places, **laws), times)


def rain(rng, members, times=DAYS, places=6, wet=0.45, memory=0.5, **laws):
    return rain_of(noise(rng, members, times, places, memory, **laws), times, wet)


def together(rng, members, times=DAYS, coupling=0.6, delay=0):
    """Wet days are cool in summer and mild in winter, and tasmin lies below tasmax."""
    wetness, own, clear = (noise(rng, members, times, 3) for _ in range(3))
    weight = -coupling * season(times)
    tasmax = temperature_of(weight * np.roll(wetness, delay, axis=1) + np.sqrt(1 - weight**2) * own, times)
    tasmin = tasmax.copy(data=tasmax.values - 3 * np.exp(0.6 * clear))
    return xr.Dataset({"tasmax": tasmax, "tasmin": tasmin, "pr": rain_of(wetness, times)})


def simulate_plumes(num_members: int, num_times: int = 8, height: int = 14, width: int = 22) -> xr.DataArray:
    """Return plumes in clean air, which drift east by one cell a step and slowly change.

    A smooth Gaussian field g moves and is partly renewed; the concentration is log(1 + exp(2g)), which is skewed.
    """
    rng = np.random.default_rng(0)
    shape = (num_members, 2 * height, 2 * width + num_times)  # so that nothing comes round again
    squared_frequency = np.fft.fftfreq(shape[1])[:, None] ** 2 + np.fft.fftfreq(shape[2]) ** 2
    amplitude = (1 + squared_frequency / 0.1**2) ** -2.0
    amplitude /= np.sqrt(np.mean(amplitude**2))

    def smooth_noise() -> np.ndarray:
        return np.fft.ifft2(amplitude * np.fft.fft2(rng.standard_normal(shape))).real

    state, frames = smooth_noise(), []
    for _ in range(num_times):
        frames.append(state[:, :height, :width])
        state = 0.96 * np.roll(state, 1, axis=-1) + 0.28 * smooth_noise()
    coords = {"member": range(num_members), "time": range(num_times), "y": range(height), "x": range(width)}
    attrs = {"long_name": "simulated smoke", "units": "ppm"}
    return xr.DataArray(np.logaddexp(0, 2 * np.stack(frames, axis=1)), coords, name="smoke", attrs=attrs)
