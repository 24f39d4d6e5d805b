"""The area that each place stands for."""

import numpy as np
from scipy.spatial import KDTree

from ..geometry import sphere_coordinates
from .layout import Layout
from .places import Cells

# A cell of a mesh has about this many neighbours at one spacing.
_NEIGHBORS = 4


def areas_of(layout: Layout) -> np.ndarray:
    """Return (places,) areas, on the unit sphere or in the Cartesian unit. Named stations all count as 1."""
    cells, shape = Cells.of(layout.grid, layout.axes), layout.space_shape
    points = sphere_coordinates(*cells.positions.T) if cells.spherical else cells.positions
    if cells.ids or len(points) <= _NEIGHBORS:
        return np.ones(len(layout.cells))
    if len(shape) == 2 and min(shape) > 1 and np.isfinite(points).all():
        grid = points.reshape(*shape, -1)
        return (_widths(grid, 0) * _widths(grid, 1)).ravel()[layout.cells]
    tree = KDTree(points[np.isfinite(points).all(axis=1)])
    spacing = np.median(tree.query(points[layout.cells], k=_NEIGHBORS + 1)[0][:, 1:], axis=1)
    return spacing ** min(points.shape[1], 2)


def _widths(grid: np.ndarray, axis: int) -> np.ndarray:
    """The mean of each cell's distances to the two beside it."""
    steps = np.linalg.norm(np.diff(grid, axis=axis), axis=-1).swapaxes(0, axis)
    steps = np.concatenate([steps[:1], steps, steps[-1:]])
    return ((steps[1:] + steps[:-1]) / 2).swapaxes(0, axis)
