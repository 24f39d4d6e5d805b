"""A small simulated climate: showers and warm spells that drift east over a ridge, with seasons and warming."""

import numpy as np
import xarray as xr

# Large enough to show showers, and small enough to fit in seconds.
HEIGHT, WIDTH = 8, 12


def simulate_weather(warming: xr.DataArray, seed: int) -> xr.Dataset:
    """Return daily temperature and rain at the times of `warming`. The north warms most, and wet days are cool."""
    rng = np.random.default_rng(seed)
    heat, moisture = (_drifting(warming.size, memory, rng) for memory in (0.85, 0.65))
    winter = np.cos(2 * np.pi * (warming.time.dt.dayofyear.values - 15) / 365.25)[:, None, None]
    north, east = np.indices((HEIGHT, WIDTH))
    ridge = np.exp(-(((east - 5 - north / 3) / 1.5) ** 2))

    climate = 12 - 8 * winter - 4 * ridge + (0.6 + 0.8 * north / (HEIGHT - 1)) * warming.values[:, None, None]
    tas = climate + (2 + 0.5 * winter) * heat - 0.8 * moisture
    pr = 5 * np.maximum(moisture - 0.4 + 0.4 * winter + 0.5 * ridge, 0) ** 1.5
    dims = ("time", "y", "x")
    return xr.Dataset(
        {
            "tas": (dims, tas, {"long_name": "simulated temperature", "units": "degC"}),
            "pr": (dims, pr, {"long_name": "simulated rain", "units": "mm/day"}),
        },
        {"time": warming.time, "y": np.arange(HEIGHT, dtype=float), "x": np.arange(WIDTH, dtype=float)},
    )


def _drifting(num_days: int, memory: float, rng: np.random.Generator) -> np.ndarray:
    """A smooth standard normal field that moves east by one cell a day, and is partly renewed."""
    shape = (3 * HEIGHT, 4 * WIDTH)  # so that nothing comes round again
    squared_frequency = np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.fftfreq(shape[1]) ** 2
    amplitude = (1 + squared_frequency / 0.07**2) ** -1.5
    amplitude /= np.sqrt(np.mean(amplitude**2))
    days = np.fft.ifft2(amplitude * np.fft.fft2(rng.standard_normal((num_days, *shape)))).real
    for day in range(1, num_days):
        days[day] = memory * np.roll(days[day - 1], 1, axis=-1) + np.sqrt(1 - memory**2) * days[day]
    return days[:, :HEIGHT, :WIDTH]
