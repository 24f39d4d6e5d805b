"""Trends and cycles in time, found without a calendar."""

import numpy as np

# The chance that weather alone passes for a cycle.
_FALSE_CYCLES = 0.001
# Enough for a year and a day, each with a few harmonics.
_MOST_CYCLES = 8
# Slow weather can raise this many peaks in the spectrum above that of a weak daily cycle.
_PEAKS = 50
# A cycle is common to the places, so a few of them reveal it.
_SEARCHED_PLACES = 12
# A trend gains a degree for so many steps, which leaves the weather alone, up to the shape of a warming scenario.
_STEPS_PER_DEGREE, _HIGHEST_DEGREE = 32, 5


def anomalies(steps: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Remove each place's mean, smooth trend and cycles from series (frames, places), which may have gaps.

    `steps` holds the frames' increasing whole numbers of time steps, from 0.
    """
    degree = min(len(steps) // _STEPS_PER_DEGREE, _HIGHEST_DEGREE)
    trend = np.polynomial.legendre.legvander(2 * steps / steps[-1] - 1, degree)
    # The bends of the trend come last, or they would take part of a cycle that repeats only a few times.
    columns = trend[:, :2]
    searched = series[:, np.argsort(np.isnan(series).sum(axis=0), kind="stable")[:_SEARCHED_PLACES]]
    grid = np.zeros((steps[-1] + 1, searched.shape[1]))
    for _ in range(min(_MOST_CYCLES, len(steps) // 8)):
        grid[steps] = np.nan_to_num(_residuals(columns, searched))
        period = dominant_period(np.arange(len(grid)), grid, num_peaks=_PEAKS)
        if period is None:
            break
        angles = 2 * np.pi / period * steps
        columns = np.column_stack([columns, np.cos(angles), np.sin(angles)])
    return _residuals(np.column_stack([columns, trend[:, 2:]]), series)


def _residuals(columns: np.ndarray, series: np.ndarray) -> np.ndarray:
    """What least squares on the columns leaves of each series, fitted to the frames that it has."""
    basis, seen = orthonormal(columns), ~np.isnan(series)
    coefficients = basis.T @ np.where(seen, series, 0.0)
    for place in np.flatnonzero(~seen.all(axis=0)):
        rows = basis[seen[:, place]]
        coefficients[:, place] = np.linalg.pinv(rows.T @ rows, 1e-12, hermitian=True) @ coefficients[:, place]
    return series - basis @ coefficients


def dominant_period(times: np.ndarray, series: np.ndarray, *, num_peaks: int = 1) -> float | None:
    """The period of the strongest cycle in series (frames, places) that fits into them at least twice.

    It must be one of the `num_peaks` highest peaks of their spectrum.
    """
    from scipy.optimize import minimize_scalar

    if len(times) < 8:
        return None
    line = orthonormal(np.column_stack([np.ones(len(times)), times]))
    series = series - line @ (line.T @ series)
    frequencies = np.fft.rfftfreq(4 * len(times))
    spectrum = (np.abs(np.fft.rfft(series, 4 * len(times), axis=0)) ** 2).sum(axis=1)
    padded = np.pad(spectrum[8:], 1)
    peaks = 8 + np.flatnonzero(spectrum[8:] >= np.maximum(padded[:-2], padded[2:]))
    for peak in peaks[np.argsort(-spectrum[peaks], kind="stable")[:num_peaks]]:
        # Weather has peaks too. Noise passes k times its median with chance 2⁻ᵏ, at each of the frequencies tried.
        if spectrum[peak] > np.log2(len(times) / _FALSE_CYCLES) * np.median(spectrum[peak // 2 : 2 * peak + 16]):
            break
    else:
        return None

    def unexplained(frequency: float) -> float:
        angles = 2 * np.pi * frequency * times
        return -((orthonormal(np.column_stack([line, np.cos(angles), np.sin(angles)])).T @ series) ** 2).sum()

    bounds = frequencies[peak] + frequencies[1] * np.array([-1, 1])
    return 1 / minimize_scalar(unexplained, bounds=bounds, options={"xatol": 1e-4 / len(times)}).x


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns with the same span."""
    vectors, sizes, _ = np.linalg.svd(columns / np.abs(columns).max(axis=0).clip(min=1.0), full_matrices=False)
    return vectors[:, sizes > 1e-6 * sizes[0]]
