"""Which coarse cell each fine place may belong to, what it may weigh there, and smooth fields over such blocks."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from ..io.layout import Layout
from ..io.reading import referenced
from .source import Source, Table

# Each place is averaged with this many of its nearest, which on a grid are the cells that touch it.
_TOUCHING = 8
# A pass spreads a value by 0.8 cells, so a pass for every ten cells of a block blurs it by a quarter of its width.
_CELLS_PER_PASS, _MOST_PASSES = 10, 100
# Smaller shares of a block in a place's value are dropped, which keeps the operator sparse.
_NEGLIGIBLE = 1e-3


def partitions(source: Source, table: Table, layout: Layout) -> Iterator[np.ndarray]:
    """Ways to give each place (places,) its coarse cell, or −1: by the axes that the grids share, then the nearest."""
    dims = layout.axes.space_dims
    shared = set(dims) == set(table.axes.space_dims) and all(
        dim in table.data.coords and table.data[dim].dtype.kind in "iuf" and layout.grid[dim].dtype.kind in "iuf"
        for dim in dims
    )
    if shared and len(dims) > 1:
        shape = [table.data.sizes[dim] for dim in table.axes.space_dims]
        number = np.full(int(np.prod(shape)), -1)
        number[source.locate(table)] = np.arange(len(source.positions))
        fine = dict(zip(dims, np.unravel_index(layout.cells, layout.space_shape), strict=True))
        for from_edge in (False, True):
            index = [_along(layout, table, dim, from_edge)[fine[dim]] for dim in table.axes.space_dims]
            yield np.where(np.min(index, axis=0) < 0, -1, number[np.ravel_multi_index(index, shape, mode="clip")])
    if layout.axes.space or len(source.positions) == 1:
        points = source.points(layout)
        distances, nearest = KDTree(points).query(layout.places)
        yield nearest
        if 1 < len(points) < len(nearest):  # Stations, of which only some have totals.
            yield np.where(distances <= 1e-3 * np.median(KDTree(points).query(points, k=2)[0][:, 1]), nearest, -1)


def weightings(layout: Layout) -> dict[str, np.ndarray]:
    """By name, the weights (places,) that a mean over places may have been taken with."""
    grid, dims, found = layout.grid, layout.axes.space_dims, {}

    def at_places(values: xr.DataArray) -> np.ndarray:
        sizes = dict(zip(dims, layout.space_shape, strict=True))
        return values.variable.to_base_variable().set_dims(sizes).values.ravel()[layout.cells].astype(np.float64)

    for name in referenced(layout.attrs, ["cell_measures"]):
        if name in grid.variables and set(grid[name].dims) <= set(dims):
            found[f"the weights {name!r}"] = at_places(grid[name])
    if layout.axes.spherical:
        lon, lat = (grid[name] for name in layout.axes.space)
        if len(dims) == 2 and lon.ndim == lat.ndim == 1 and min(lon.size, lat.size) > 1:
            heights = np.abs(np.diff(np.sin(np.radians(_own_bounds(grid, lat).clip(-90, 90)))))[:, 0]
            widths = np.abs((np.diff(_own_bounds(grid, lon, 360.0))[:, 0] + 180) % 360 - 180)
            found["area weights"] = at_places(lat.copy(data=heights)) * at_places(lon.copy(data=widths))
        rotated = [grid[dim] for dim in dims if dim in ("rlat", "grid_latitude") and dim != lat.name]
        for angle in (*rotated, lat):
            if set(angle.dims) <= set(dims):
                found[f"weights cos({angle.name})"] = np.cos(np.radians(at_places(angle)))
    return found | {"equal weights": np.ones(len(layout.cells))}


def averaging(block: np.ndarray, weights: np.ndarray, num_cells: int) -> sparse.csr_array:
    """The operator (cells, places) that adds up weights · values over each block."""
    inside = np.flatnonzero(block >= 0)
    return sparse.csr_array((weights[inside], (block[inside], inside)), shape=(num_cells, len(block)))


def normalized(block: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weights, adding up to 1 in each block."""
    sums = np.bincount(block + 1, weights)[block + 1]
    return weights / np.where(sums > 0, sums, 1.0)


def blurring(block: np.ndarray, points: np.ndarray, num_cells: int) -> sparse.csr_array:
    """The operator (places, cells) that gives each place its block's value, with the edges between blocks blurred."""
    blurred = averaging(block, np.ones(len(block)), num_cells).T.tocsr()
    size = np.bincount(block + 1)[1:].max()
    if size == 1 or num_cells == 1:
        return blurred
    distances, nearest = KDTree(points).query(points, k=np.arange(1, min(_TOUCHING + 1, len(points)) + 1))
    # At a coast or an edge, the nearest places include some that do not touch.
    weights = np.exp(-((distances / distances[:, [min(2, nearest.shape[1] - 1)]].clip(min=1e-300)) ** 2) / 2)
    rows = np.repeat(np.arange(len(points)), nearest.shape[1])
    step = sparse.csr_array(((weights / weights.sum(axis=1, keepdims=True)).ravel(), (rows, nearest.ravel())))
    for _ in range(min(-(-size // _CELLS_PER_PASS), _MOST_PASSES)):
        blurred = step @ blurred
        blurred.data[blurred.data < _NEGLIGIBLE] = 0.0
        blurred.eliminate_zeros()
    sums = blurred.sum(axis=1)
    return (sparse.diags_array(1 / np.where(sums > 0, sums, 1.0)) @ blurred).tocsr()


def apply(operator: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """The operator on the last axis."""
    return (operator @ values.reshape(-1, values.shape[-1]).T).T.reshape(*values.shape[:-1], -1)


def _along(layout: Layout, table: Table, dim: str, from_edge: bool) -> np.ndarray:
    """For each fine position along one axis, the coarse one that holds it, or −1.

    Without bounds, edges lie half way between the centres. With `from_edge`, each centre is taken for the middle of
    its fine cells, counted from the first, as when the last block is smaller than the others.
    """
    fine, centres = layout.grid[dim].values.astype(np.float64), table.data[dim].values.astype(np.float64)
    period = 360.0 if layout.axes.spherical and dim in (layout.axes.space[0], "rlon") else None
    bounds = table.bounds.get(dim)
    if bounds is None and from_edge:
        index, start = np.full(len(fine), -1), 0
        for number, centre in enumerate(centres):
            means = np.cumsum(fine[start:]) / np.arange(1, len(fine) - start + 1)
            stop = start + 1 + int(np.argmin(np.abs(means - centre))) if len(means) else start
            index[start:stop], start = number, stop
        return index
    if bounds is None and len(centres) == 1:
        return np.zeros(len(fine), int)
    bounds = _between_centres(centres, period) if bounds is None else bounds
    apart, width = fine[:, None] - bounds.min(axis=1), np.ptp(bounds, axis=1)
    inside = (apart % period < width) if period else (apart >= 0) & (apart < width)
    return np.where(inside.any(axis=1), inside.argmax(axis=1), -1)


def _own_bounds(grid: xr.Dataset, axis: xr.DataArray, period: float | None = None) -> np.ndarray:
    name = axis.attrs.get("bounds", axis.encoding.get("bounds"))
    if name in grid.variables and grid[name].shape == (axis.size, 2):
        return grid[name].values.astype(np.float64)
    return _between_centres(axis.values.astype(np.float64), period)


def _between_centres(centres: np.ndarray, period: float | None) -> np.ndarray:
    centres = np.unwrap(centres, period=period) if period else centres
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.column_stack([edges[:-1], edges[1:]])
