"""The places that statistics are taken at."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ...geometry import sphere_coordinates
from ...io.axes import Axes
from ...io.places import Cells
from ..labels import units_of

_CLUSTER = 4  # a sampled place brings its nearest neighbours, so that fine detail is still seen
_RANKS = 7  # distances in a correlation curve
_EARTH_RADIUS = 6371.0  # km


@dataclass(frozen=True, eq=False)
class Places:
    """Every place that varies or, of a large field, a random sample of small clusters."""

    cells: np.ndarray  # flat indices into the spatial dimensions
    total: int  # how many places vary
    names: list[str]
    weights: np.ndarray  # shares of the area
    northing: np.ndarray
    direction: str  # in words, that in which `northing` runs
    nearest: np.ndarray  # (places, up to _CLUSTER), into `cells`
    partners: np.ndarray  # (distances, places): for each place others, from the nearest to the farthest
    distances: np.ndarray
    distance_units: str

    @classmethod
    def choose(cls, data: xr.DataArray, axes: Axes, varies: np.ndarray, most: int) -> "Places":
        """Take at most `most` of the cells of `data` that the flat mask `varies` marks."""
        positions = Cells.of(data, axes).positions
        cells = np.flatnonzero(varies)
        points = sphere_coordinates(*positions[cells].T) if axes.spherical else positions[cells]
        if len(cells) > most:
            centres = np.random.default_rng(0).choice(len(cells), most // _CLUSTER, replace=False)
            kept = np.unique(KDTree(points).query(points[centres], _CLUSTER)[1])
            cells, points = cells[kept], points[kept]
        positions = positions[cells]

        apart = cdist(points, points)
        if axes.spherical:
            apart = 2 * _EARTH_RADIUS * np.arcsin(np.minimum(apart / 2, 1))
        others = np.argsort(apart - np.eye(len(cells)), axis=1, kind="stable")[:, 1:]
        ranks = np.unique(np.geomspace(1, max(len(cells) - 1, 1), _RANKS).round().astype(int))[: len(cells) - 1] - 1
        distances = np.median(np.take_along_axis(apart, others[:, ranks], axis=1), axis=0)

        is_grid = axes.spherical and len(axes.space_dims) == 2 and all(data[name].ndim == 1 for name in axes.space)
        weights = np.cos(np.radians(positions[:, 1])).clip(min=0) if is_grid else np.ones(len(cells))
        north = min(1, positions.shape[1] - 1)
        return cls(
            cells=cells,
            total=int(varies.sum()),
            names=_names(data, axes, cells, positions),
            weights=weights / weights.sum(),
            northing=positions[:, north],
            direction="from north to south" if axes.spherical or not axes.space else f"along {axes.space[north]}",
            nearest=others[:, :_CLUSTER],
            partners=others[:, ranks].T,
            distances=distances,
            distance_units="km" if axes.spherical else units_of(data[axes.space[0]]) if axes.space else "",
        )

    def __len__(self) -> int:
        return len(self.cells)


def _names(data: xr.DataArray, axes: Axes, cells: np.ndarray, positions: np.ndarray) -> list[str]:
    """A station's label, or a cell's coordinates."""
    if len(axes.space_dims) == 1 and (dim := axes.space_dims[0]) in data.coords and dim not in axes.space:
        return [f"{dim} {label}" for label in data[dim].values[cells].astype(str)]
    return [", ".join(f"{name} {x:.5g}" for name, x in zip(axes.space, row, strict=False)) for row in positions]
