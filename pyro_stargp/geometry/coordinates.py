"""Where and when each value of a field is: checked, compact, and free of rounding noise."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

# Coordinates closer than this share of their range are one coordinate, as on a pole row or at longitudes 0 and 360.
_RESOLUTION = 1e-10


def sphere_coordinates(lon: Any, lat: Any) -> np.ndarray:
    """Place longitudes and latitudes on the unit sphere.

    The point is (cos lat cos lon, cos lat sin lon, sin lat), so distances are chords, in units of the radius.

    Args:
        lon: Degrees east, in any convention (0..360 or −180..180).
        lat: Degrees north. It broadcasts with `lon`.

    Returns:
        A float64 array of the broadcast shape, with a last axis of length 3.

    Example:
        >>> sphere_coordinates([0, 90], 0).round(12).tolist()
        [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]]
    """
    lon, lat = finite_array(lon, "lon"), finite_array(lat, "lat")
    refuse_entries(np.abs(lat) > 90 + 1e-4, lat, "lat", "give degrees from -90 to 90, and longitude first")
    try:
        lon, lat = np.broadcast_arrays(np.radians(lon % 360), np.radians(lat))
    except ValueError:
        raise ValueError(
            f"lon {lon.shape} and lat {lat.shape} do not broadcast; for a grid pass lon[None, :] and lat[:, None]"
        ) from None
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


class Coordinates(NamedTuple):
    """The places and times of a field. An axis along which they do not change has length 1."""

    space: np.ndarray  # broadcasts to (*shape, d)
    time: np.ndarray | None  # broadcasts to shape
    shape: tuple[int, ...]

    def scaled(self, space: float, time: float | None) -> "Coordinates":
        """Divide by the scales."""
        return Coordinates(self.space / space, None if self.time is None else self.time / time, self.shape)

    def from_origin(self) -> "Coordinates":
        """Subtract the least of each coordinate, so that a far origin (UTM, epoch seconds) costs no digits later."""
        corner = self.space.reshape(-1, self.space.shape[-1]).min(axis=0)
        return Coordinates(self.space - corner, None if self.time is None else self.time - self.time.min(), self.shape)

    def points(self, indices: np.ndarray) -> np.ndarray:
        """Return the coordinates of the values with these flat indices, time last."""
        d = self.space.shape[-1]
        points = np.empty((*indices.shape, d + (self.time is not None)))
        points[..., :d] = self.space.reshape(-1, d).take(self._rows(self.space.shape[:-1], indices), axis=0)
        if self.time is not None:
            points[..., d] = self.time.take(self._rows(self.time.shape, indices))
        return points

    def ranks(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Number the distinct places and the distinct times in sorted order; return both numbers for each value."""
        places = _rank_rows(self.space.reshape(-1, self.space.shape[-1]))[self._rows(self.space.shape[:-1], indices)]
        if self.time is None:
            return places, np.zeros_like(places)
        return places, _rank_rows(self.time.reshape(-1, 1))[self._rows(self.time.shape, indices)]

    def _rows(self, compact_shape: tuple[int, ...], indices: np.ndarray) -> np.ndarray:
        if compact_shape == self.shape:
            return indices
        rows = np.broadcast_to(np.arange(math.prod(compact_shape)).reshape(compact_shape), self.shape)
        # Spelling out all rows is quicker only when a good part of them is asked for.
        return rows.ravel()[indices] if 16 * indices.size > rows.size else np.asarray(rows.flat[indices])


def read_coordinates(space: Any, time: Any = None, shape: tuple[int, ...] | None = None) -> Coordinates:
    """Check a user's coordinates. The field's shape is their broadcast shape, unless it is given."""
    space = finite_array(space, "space")
    if space.ndim == 0 or space.size == 0:
        raise ValueError(f"space has shape {space.shape}; pass at least one place, as (..., d) or as (N,) on a line")
    if space.ndim == 1:
        space = space[:, None]
    time = None if time is None else finite_array(time, "time")
    if time is not None and time.size == 0:
        raise ValueError("time is empty; pass at least one time, or None for a field in space only")

    shapes = [space.shape[:-1]] if time is None else [space.shape[:-1], time.shape]
    try:
        common = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"space {space.shape} without its last axis does not broadcast with time {shapes[1]}; "
            "for S places at T times pass space (S, d) and time[:, None]"
        ) from None
    shape = common if shape is None else shape
    if len(common) > len(shape) or any(a not in (1, b) for a, b in zip(common[::-1], shape[::-1], strict=False)):
        raise ValueError(f"the coordinates describe a field of shape {common}, not {shape}; pass the field's shape")
    return Coordinates(
        _tidy(space, len(shape)), None if time is None else _tidy(time[..., None], len(shape))[..., 0], shape
    )


def as_array(values: Any, name: str) -> np.ndarray:
    """Return a tensor on any device, a list or an array as a NumPy array; masked entries become NaN."""
    if isinstance(values, torch.Tensor):
        return (values.double() if values.is_floating_point() else values).numpy(force=True)
    if np.ma.is_masked(values):
        return values.astype(np.float64).filled(np.nan)
    try:
        return np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths; pass a rectangular array") from None


def finite_array(values: Any, name: str) -> np.ndarray:
    """Return finite float64 numbers, or name the first entry that is not one."""
    array = as_array(values, name)
    if array.dtype.kind in "Mm" or (array.dtype.kind == "O" and array.size and hasattr(array.flat[0], "timetuple")):
        raise ValueError(
            f"{name} holds dates or durations; pass numbers in a unit of your choice, "
            "such as (time - time.min()) / np.timedelta64(1, 'D'), or use Emulator, which reads calendars"
        )
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} has dtype {array.dtype}; pass real numbers")
    array = array.astype(np.float64, copy=False)
    refuse_entries(~np.isfinite(array), array, name, "pass finite numbers only")
    return array


def refuse_entries(bad: np.ndarray, array: np.ndarray, name: str, remedy: str) -> None:
    """Raise a ValueError that names the first bad entry, if there is one."""
    if bad.any():
        entry = np.unravel_index(bad.argmax(), bad.shape)
        subscript = f"[{', '.join(map(str, entry))}]" if entry else ""
        raise ValueError(f"{name}{subscript} is {array[entry]}; {remedy}")


def _tidy(points: np.ndarray, ndim: int) -> np.ndarray:
    """Return a copy with `ndim` field axes, rounding noise removed, and constant axes cut to length 1."""
    points = _compact(points.reshape((1,) * (ndim + 1 - points.ndim) + points.shape)).copy()
    columns = points.reshape(-1, points.shape[-1]).T
    ascending = [np.sort(column) for column in columns]
    extent = max(values[-1] - values[0] for values in ascending)
    noise = _RESOLUTION * extent + 4 * np.spacing(np.abs(points).max())
    for column, values in zip(columns, ascending, strict=True):
        steps = np.diff(values)
        if np.any((steps > 0) & (steps <= noise)):
            firsts = values[np.append(True, steps > noise)]
            blurred = np.isin(column, values[1:][(steps > 0) & (steps <= noise)])
            column[blurred] = firsts[np.searchsorted(firsts, column[blurred], side="right") - 1]
    return np.ascontiguousarray(_compact(points))


def _compact(points: np.ndarray) -> np.ndarray:
    for axis in range(points.ndim - 1):
        first = points.take([0], axis=axis)
        if np.array_equal(first, points.take([-1], axis=axis)) and (points == first).all():
            points = first
    return points


def _rank_rows(rows: np.ndarray) -> np.ndarray:
    """Number the distinct rows in lexicographic order."""
    distinct, ranks = np.unique(rows[:, 0], return_inverse=True)
    for column in rows.T[1:]:
        if len(distinct) == len(rows):
            break
        levels, level = np.unique(column, return_inverse=True)
        distinct, ranks = np.unique(ranks * len(levels) + level, return_inverse=True)
    return ranks
