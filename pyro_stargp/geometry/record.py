"""One long record as replicates of its anomalies.

Left in, a trend or a season passes for a memory of centuries, and hides the scales of the weather.
"""

import math
from typing import Any

import numpy as np

from .coordinates import Coordinates
from .cycles import anomalies
from .subsets import REPLICATES, read_values

# Fewer steps than this show little of the memory in time.
_SHORTEST_STRETCH = 8
# Each of the five subsets can then have stretches of its own.
_MOST_STRETCHES = 25
# Two years of hours, so that both the year and the day repeat.
_MOST_FRAMES = 20_000
# This bounds the time and memory that the anomalies take.
_MOST_VALUES = 500_000


def record_as_replicates(
    coordinates: Coordinates, y: Any, num_points: int, rng: np.random.Generator
) -> tuple[Coordinates, np.ndarray] | None:
    """Return stretches (n, frames, places) of a record's anomalies, and the coordinates that they share.

    Returns None unless `y` is one replicate at fixed places, long enough for two stretches.
    """
    time, shape = coordinates.time, coordinates.shape
    if len(y) > 1 or time is None or time.size < 2 * _SHORTEST_STRETCH:
        return None
    axis = int(np.argmax(time.shape))
    if time.shape[axis] < time.size or coordinates.space.shape[axis] > 1:
        return None
    times, frames = (array[-_MOST_FRAMES:] for array in np.unique(time, return_index=True))
    if len(frames) < 2 * _SHORTEST_STRETCH:
        return None

    num_places, stride = math.prod(shape) // shape[axis], math.prod(shape[axis + 1 :])
    places = rng.choice(num_places, min(num_places, _MOST_VALUES // len(frames)), replace=False)
    firsts = places // stride * stride * shape[axis] + places % stride
    series = read_values(y, (frames[:, None] * stride + firsts).ravel(), shape).reshape(len(frames), -1)
    varies = np.fmax.reduce(series) > np.fmin.reduce(series)
    if not varies.any():
        return None
    series = series[:, varies] - np.nanmean(series[:, varies], axis=0)
    steps = _whole_steps(times)
    series = anomalies(steps, series / np.sqrt(np.nanmean(series**2, axis=0)))
    # What is left of a series that is all trend and cycle is rounding error.
    spread = np.sqrt(np.nanmean(series**2, axis=0))
    if not (has_weather := spread > 1e-6).any():
        return None
    series, firsts = series[:, has_weather] / spread[has_weather], firsts[varies][has_weather]

    wanted = math.ceil(num_points / REPLICATES / len(firsts))
    length = max(min(wanted, len(frames) // REPLICATES), _SHORTEST_STRETCH)
    stretches = np.arange(len(frames) // length * length).reshape(-1, length)
    offsets = times[stretches] - times[stretches[:, :1]]
    # Stretches share their coordinates, so those with a jump in time are left out.
    typical = np.median(offsets, axis=0)
    is_usable = (np.abs(offsets - typical) < typical[1] / 2).all(axis=1)
    is_usable &= ~np.isnan(series[stretches]).all(axis=(1, 2))
    if is_usable.sum() > 1:
        stretches = rng.permutation(stretches[is_usable])[:_MOST_STRETCHES]
    else:
        stretches, typical = np.arange(len(frames))[None], times - times[0]
    space = coordinates.points(firsts)[None, :, :-1]
    return Coordinates(space, typical[:, None], (len(typical), len(firsts))), series[stretches]


def _whole_steps(times: np.ndarray) -> np.ndarray:
    """Number the times in typical steps. Where they are too scattered for a grid, number them in turn."""
    gaps = np.diff(times)
    steps = np.append(0, np.rint(gaps / np.median(gaps)).clip(min=1).cumsum())
    # A grid twelve times as long as the record still holds one month of each year.
    return steps.astype(np.int64) if steps[-1] <= 12 * len(times) else np.arange(len(times))
