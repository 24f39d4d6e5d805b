"""One frame of a labelled field as a map, on any grid or at stations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.patches import Rectangle

from ...io import axes as roles
from ..style import FAINT

_MOST_CELLS = 240  # along one side; a panel has no more pixels than that
# A sample this large gives the colour scale's quantiles to a shade.
_MOST_VALUES = 2**18
# The share of its cell that a map fills; the rest parts it from the next.
_TILE = 0.96
_MASKED = "#d9d9d9"


@dataclass(frozen=True, eq=False)
class Map:
    """Where to draw the cells that `index` picks from a frame: between corners (2-D), or at points (1-D)."""

    x: np.ndarray
    y: np.ndarray
    index: Any
    stretch: float  # the length on the page of a unit of y, in units of x

    @classmethod
    def of(cls, data: xr.DataArray, axes: roles.Axes) -> "Map | None":
        """Lay out the data's places; `None` if they lie along a line."""
        sizes = {dim: data.sizes[dim] for dim in axes.space_dims}
        if len(axes.space) < 2 or not sizes:
            return None
        x, y = (_positions(data[name], sizes) for name in axes.space[:2])
        stretch = 1.0
        if axes.spherical:
            x, stretch = _unwrap(x), 1 / max(np.cos(np.radians(np.nanmean(y))), 0.2)
        if np.nanmin(x) == np.nanmax(x) or np.nanmin(y) == np.nanmax(y):
            return None
        if x.ndim != 2 or 1 in x.shape:
            index = np.unravel_index(np.flatnonzero(np.isfinite(x + y))[:: -(-x.size // _MOST_CELLS**2)], x.shape)
            return cls(x[index], y[index], index, stretch)

        rectilinear = all(data[name].ndim == 1 for name in axes.space[:2])
        lines = (x + y)[:, 0], (x + y)[0]
        orders = (np.argsort(line) if rectilinear else np.arange(len(line)) for line in lines)
        index = np.ix_(*(order[:: -(-len(order) // _MOST_CELLS)] for order in orders))
        x, y = x[index], y[index]
        has_seam = axes.spherical and not rectilinear and max(np.abs(np.diff(x, axis=k)).max() for k in (0, 1)) > 90
        if has_seam or not np.isfinite(x + y).all():  # around a pole, or without coordinates under the mask
            (y, x), stretch = np.indices(x.shape, dtype=float), 1.0
        return cls(_corners(x), _corners(y), index, stretch)

    @property
    def aspect(self) -> float:
        """Height over width, kept within what a row of tiles can show."""
        return float(np.clip(self.stretch * np.ptp(self.y) / np.ptp(self.x), 0.3, 1.6))

    def draw(self, ax: Axes, frame: np.ndarray, colors: ScalarMappable, column: int, row: int) -> None:
        """Paint a frame in the unit square around (column, −row). Many on one axes are quicker than an axes each."""
        paint: dict[str, Any] = {"cmap": colors.cmap, "norm": colors.norm, "rasterized": True}
        values, is_grid = frame[self.index], self.x.ndim == 2
        side = _TILE if is_grid else 0.8 * _TILE
        x, y = (side * ((along - along.min()) / np.ptp(along) - 0.5) for along in (self.x, self.y))
        if is_grid:
            ax.pcolormesh(column + x, y - row, values, **paint)
            rim = (np.concatenate([a[0], a[:, -1], a[-1, ::-1], a[::-1, 0]]) for a in (column + x, y - row))
            ax.plot(*rim, color=FAINT, linewidth=0.6)
            return
        corner = column - _TILE / 2, -row - _TILE / 2
        ax.add_patch(Rectangle(corner, _TILE, _TILE, fill=False, edgecolor=FAINT, linewidth=0.6))
        size, edge = np.clip(2500 / len(values), 1, 130), 0.3 if len(values) < 500 else 0
        ax.scatter(column + x, y - row, size, values, linewidths=edge, edgecolors="0.4", **paint)


def color_scale(data: xr.DataArray) -> ScalarMappable:
    """Choose colours from the data alone, so that draws beyond their range show as such."""
    values = data.values
    if values.size > _MOST_VALUES:
        values = values.flat[np.random.default_rng(0).integers(values.size, size=_MOST_VALUES)]
    values = values[np.isfinite(values)]
    if not values.size:
        raise ValueError("the data have only missing values; check the selection")
    least, low, high = np.quantile(values, [0, 0.005, 0.995])
    high = high if high > low else max(values.max(), low + 1)
    if (values == least).mean() > 0.05 and least >= 0:  # dry is white, and light rain stays visible
        norm: Normalize = PowerNorm(0.5, least + 1e-4 * (high - least), high)
        return ScalarMappable(norm, colormaps["YlGnBu"].with_extremes(under="white", bad=_MASKED))
    if str(data.name).endswith("anomaly") or (low < 0 < high and max(-low, high) < 2 * min(-low, high)):
        reach = max(-low, high)
        return ScalarMappable(Normalize(-reach, reach), colormaps["RdBu_r"].with_extremes(bad=_MASKED))
    return ScalarMappable(Normalize(low, high), colormaps["viridis"].with_extremes(bad=_MASKED))


def _positions(coordinate: xr.DataArray, sizes: dict[str, int]) -> np.ndarray:
    variable = coordinate.variable.to_base_variable().astype(np.float64)
    values = variable.max([dim for dim in variable.dims if dim not in sizes]).set_dims(sizes).values
    return np.degrees(values) if str(coordinate.attrs.get("units")).lower().startswith("rad") else values


def _unwrap(lon: np.ndarray) -> np.ndarray:
    """Cut the circle of longitudes at its widest gap, so that a region across the date line stays whole."""
    around = np.unique(lon[np.isfinite(lon)] % 360)
    gaps = np.diff(around, append=around[0] + 360)
    if gaps.max() < 2 * np.median(gaps) and len(around) > 8:
        return lon
    start = around[(gaps.argmax() + 1) % len(around)] - gaps.max() / 2
    return (lon - start) % 360 + start


def _corners(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4
