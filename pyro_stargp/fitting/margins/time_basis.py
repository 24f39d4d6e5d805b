"""The shapes that a mean or a scale may take in time."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from ...geometry.cycles import orthonormal

# Each is about half as large again as the one before, which held-out data can just tell apart.
_SPLINE_SIZES = (3, 4, 6, 9, 13, 19, 28, 42, 64)
# Six harmonics give each month of a year its own value.
_HARMONICS = (1, 2, 3, 4, 6)


@dataclass(frozen=True, eq=False)
class TimeBasis:
    """Orthonormal columns (frames, k) with their description; `None` leaves every frame free."""

    name: str
    columns: np.ndarray | None
    period: float | None = None

    def size(self, num_frames: int) -> int:
        """The number of coefficients."""
        return num_frames if self.columns is None else self.columns.shape[1]


def time_bases(times: np.ndarray, periods: list[float]) -> list[TimeBasis]:
    """Constant, trend, cycles with and without a trend, ever finer splines, and free frames, simplest first.

    `times` and `periods` are in time steps.
    """
    num_frames = len(times)
    trends = {"": np.ones((num_frames, 1)), " and a linear trend": np.column_stack([np.ones(num_frames), times])}
    shapes: list[tuple[str, np.ndarray, float | None]] = [
        ("constant in time", trends[""], None),
        ("with a linear trend", trends[" and a linear trend"], None),
    ]
    if num_frames > 4:
        trends[" and a smooth trend"] = _splines(times, 4)
    for period in periods:
        for count in (count for count in _HARMONICS if 2 * count <= period):
            angles = 2 * np.pi / period * times[:, None] * np.arange(1, count + 1)
            name = f"with a cycle of {period:.5g} steps ({count} harmonic{'s' * (count > 1)})"
            # Within a cycle or two, a trend cannot be told from the cycle.
            for suffix, trend in list(trends.items())[: 3 if times[-1] > 2 * period else 1]:
                shapes.append((name + suffix, np.hstack([trend, np.cos(angles), np.sin(angles)]), period))
    sizes = [size for size in _SPLINE_SIZES if size < num_frames]
    shapes += [(f"smooth in time ({size} coefficients)", _splines(times, size), None) for size in sizes]
    bases = [TimeBasis(name, orthonormal(columns), period) for name, columns, period in shapes]
    # A shape that is nearly free saves little, and what it misses would count as variability.
    bases = [basis for basis in bases if 2 * basis.size(num_frames) <= num_frames] + [TimeBasis("free in time", None)]
    return sorted(bases, key=lambda basis: basis.size(num_frames))


def _splines(times: np.ndarray, size: int) -> np.ndarray:
    degree = min(size - 1, 3)
    knots = np.pad(np.linspace(times[0], times[-1], size - degree + 1), degree, mode="edge")
    return BSpline.design_matrix(times, knots, degree).toarray()
