"""The weights with which an observation sees a model's places: a cell, a point between cells, or an area."""

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.optimize import nnls
from scipy.spatial import KDTree

from ...geometry import sphere_coordinates
from ...io.areas import areas_of
from ...io.axes import Axes
from ...io.layout import Layout
from ...io.messages import listing
from ...io.places import Cells

# The places among which the corners of the triangle around a point are sought.
_CANDIDATES = 12
# How much more it matters to reproduce a point's position than to use near places.
_EXACTNESS = 1e4
# A grid this many times as wide-meshed as the model's holds means over its cells, and no point values.
_COARSER = 1.5
# In spacings: coordinates that passed through float32 still name the same place.
_SAME_PLACE = 1e-3


def place_weights(layout: Layout, data: xr.DataArray, axes: Axes) -> sparse.csr_array:
    """Return (cells of the data, places of the model). A cell outside the model's region has a row of zeros."""
    count = len(layout.cells)
    if count == 1 and data[(0,) * (data.ndim - len(axes.space_dims))].size == 1:
        return sparse.csr_array(np.ones((1, 1)))
    if not axes.space:
        return _area_means(layout, data, np.zeros(count, int), 1)
    theirs = Cells.of(data, axes)
    if theirs.spherical != layout.axes.spherical or len(axes.space) != len(layout.axes.space):
        raise ValueError(
            f"the observations lie at {listing(axes.space)} and the model's places at {listing(layout.axes.space)}; "
            "give them positions of the same kind"
        )
    shape = len(theirs.positions), count
    try:
        return sparse.csr_array((np.ones(count), (layout.locate(data, axes), np.arange(count))), shape)
    except ValueError:
        pass  # They are not on the model's grid.
    positions = theirs.in_unit_of(Cells.of(layout.grid, layout.axes)).positions
    points = sphere_coordinates(*positions.T) if theirs.spherical else positions
    is_grid = not theirs.ids and len(axes.space_dims) == len(axes.space) and len(points) > 1
    if is_grid and len(axes.space) > 1 and _spacing(points) > _COARSER * _spacing(layout.places):
        return _area_means(layout, data, _boxes(layout, data, axes, points), len(points))
    return _interpolation(layout, positions, points)


def _area_means(layout: Layout, data: xr.DataArray, boxes: np.ndarray, number: int) -> sparse.csr_array:
    """Weigh the places in each box by their areas, or add them up where the CF cell methods say so."""
    inside = np.flatnonzero(boxes >= 0)
    weights = areas_of(layout)[inside]
    weights /= np.bincount(boxes[inside], weights)[boxes[inside]]
    weights = np.ones(len(inside)) if "area: sum" in str(data.attrs.get("cell_methods")) else weights
    return sparse.csr_array((weights, (boxes[inside], inside)), (number, len(boxes)))


def _boxes(layout: Layout, data: xr.DataArray, axes: Axes, points: np.ndarray) -> np.ndarray:
    """The coarse cell that each place lies in, or −1."""
    dims = axes.space_dims
    if set(dims) == set(layout.axes.space_dims) and all(dim in data.indexes and data.sizes[dim] > 1 for dim in dims):
        own = dict(zip(layout.axes.space_dims, np.unravel_index(layout.cells, layout.space_shape), strict=True))
        index = []
        for dim in dims:
            is_longitude = layout.axes.spherical and dim == layout.axes.space[0]
            index.append(
                np.floor(_index_along(data[dim].values, layout.grid[dim].values[own[dim]], is_longitude) + 0.5)
            )
        sizes = np.array([data.sizes[dim] for dim in dims])
        inside = ((np.array(index) >= 0) & (np.array(index) < sizes[:, None])).all(axis=0)
        return np.where(inside, np.ravel_multi_index(np.array(index, int), sizes, mode="clip"), -1)
    tree = KDTree(points)
    distance, nearest = tree.query(layout.places)
    diagonal = np.hypot(*np.median(tree.query(points, k=min(4, len(points)))[0], axis=0)[[1, -1]])
    return np.where(distance <= diagonal / 2, nearest, -1)


def _index_along(axis: np.ndarray, values: np.ndarray, is_longitude: bool) -> np.ndarray:
    """Fractional positions along a monotone axis, which go on evenly beyond its ends."""
    axis = axis.astype(float)
    if is_longitude:
        axis = np.unwrap(axis, period=360)
        values = (values - (axis[0] + axis[-1]) / 2 + 180) % 360 - 180 + (axis[0] + axis[-1]) / 2
    order = np.argsort(axis)
    left = (np.searchsorted(axis[order], values) - 1).clip(0, len(axis) - 2)
    low, high = order[left], order[left + 1]
    return low + (high - low) * (values - axis[low]) / (axis[high] - axis[low])


def _interpolation(layout: Layout, positions: np.ndarray, points: np.ndarray) -> sparse.csr_array:
    """Bilinear on a grid with an axis for each coordinate, and otherwise linear on the triangle around each point."""
    weights = sparse.lil_array((len(points), len(layout.cells)))
    corners, shares = _bilinear(layout, positions)
    tree = KDTree(layout.places)
    for row in np.flatnonzero(np.isfinite(points).all(axis=1)):
        if (used := shares[row] > 0).any() and (corners[row, used] >= 0).all():
            weights[row, corners[row, used]] = shares[row, used]
        else:
            places, own = _barycentric(layout, tree, points[row])
            weights[row, places] = own
    return sparse.csr_array(weights)


def _bilinear(layout: Layout, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four places (points, 4) around each point, with −1 for a masked one, and their weights; 0 off the grid."""
    axes, shape = layout.axes, layout.space_shape
    dims = [layout.grid[name].dims for name in axes.space]
    if sorted(dims) != sorted((dim,) for dim in axes.space_dims) or len(dims) != 2 or min(shape) < 2:
        return np.zeros((len(positions), 4), int), np.zeros((len(positions), 4))
    own = Cells.of(layout.grid, axes).positions.reshape(*shape, 2)
    index = np.empty((2, len(positions)))
    for axis, dim in enumerate(axes.space_dims):
        column = dims.index((dim,))
        along = own[:, 0, column] if axis == 0 else own[0, :, column]
        index[axis] = _index_along(along, positions[:, column], axes.spherical and column == 0)
    index = np.where(np.abs(index - index.round()) < _SAME_PLACE, index.round(), index)
    last = np.array(shape)[:, None] - 1
    inside = ((index >= 0) & (index <= last)).all(axis=0)
    first = np.nan_to_num(index).clip(0, last - 1).astype(int)
    steps = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[:, None]
    place_of = np.full(shape, -1)
    place_of.flat[layout.cells] = np.arange(len(layout.cells))
    shares = (1 - np.abs((index - first)[..., None] - steps)).prod(axis=0)
    return place_of[tuple(first[..., None] + steps)], np.where(inside[:, None], shares, 0.0)


def _barycentric(layout: Layout, tree: KDTree, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of all weights that reproduce a point's position, those of its Delaunay triangle use the nearest places.

    Just outside the places this gives the nearest point of their edge, and more than a spacing outside, nothing.
    """
    distances, places = map(np.atleast_1d, tree.query(point, k=min(_CANDIDATES, tree.n)))
    around = tree.query(layout.places[places[0]], k=min(_CANDIDATES, tree.n))[0]
    spacing = np.min(around, where=around > 0, initial=np.inf) if tree.n > 1 else 1.0
    if distances[0] <= _SAME_PLACE * spacing:
        return places[:1], np.ones(1)
    offsets = (layout.places[places] - point) / spacing
    level = offsets - np.outer(offsets @ point, point) if layout.axes.spherical else offsets
    rows = np.vstack([_EXACTNESS * level.T, _EXACTNESS**1.5 * np.ones(len(places)), (distances / spacing) ** 2])
    target = np.zeros(len(rows))
    target[-2] = rows[-2, 0]
    weights = nnls(rows, target)[0]
    weights /= weights.sum()
    used = (weights > 1e-9) & (np.linalg.norm(weights @ offsets) <= 1)
    return places[used], weights[used]


def _spacing(points: np.ndarray) -> float:
    """The usual side of the square that a cell would fill."""
    points = points[np.isfinite(points).all(axis=1)]
    return float(np.median(KDTree(points).query(points, k=min(4, len(points)))[0][:, 1:].mean(axis=1)))
