"""The positions of a grid's cells, in a form that does not depend on how the file lays them out."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ..geometry import sphere_coordinates
from .axes import Axes
from .messages import option
from .units import factor_between

# Slightly off one half, so that round coordinates such as 0.28125 do not sit on a rounding boundary.
_ROUND_UP_FROM = 0.4871
_MOST_MOVED = 0.15  # of the usual spacing: a new survey or a coarser rounding, not another site
_ID_NAMES = {"station_id", "station_name", "station", "site_id", "site", "id", "name"}


@dataclass(frozen=True)
class Cells:
    """Every cell of a grid, flattened in the order of its dimensions."""

    positions: np.ndarray  # (cells, d): degrees east and north, or Cartesian
    labels: np.ndarray  # (cells,): what tells apart two stations at one position
    spherical: bool
    ids: dict[str, np.ndarray]  # the coordinates that name stations, the most telling first
    unit: str | None  # of Cartesian positions

    @classmethod
    def of(cls, data: xr.DataArray | xr.Dataset, axes: Axes) -> "Cells":
        """Read the cells from the coordinates that `axes` names. Cartesian ones are put in the unit of the first."""
        sizes = {dim: data.sizes[dim] for dim in axes.space_dims}
        columns = [_position_column(data[name], sizes) for name in axes.space]
        units = [] if axes.spherical else [data[name].attrs.get("units") for name in axes.space]
        unit = next(filter(None, units), None)
        for column, own in enumerate(units):
            columns[column] = columns[column] * _factor(own, unit)
        positions = np.stack(columns, axis=-1) if columns else np.zeros((1, 1))
        ids = _station_ids(data, axes.space_dims[0]) if len(sizes) == 1 else {}
        labels = data[axes.space_dims[0]].values if len(sizes) == 1 else np.arange(len(positions))
        return cls(positions, next(iter(ids.values()), labels), axes.spherical, ids, unit)

    def check(self, index: np.ndarray, names: tuple[str, ...]) -> None:
        """Refuse impossible positions among the cells `index`. Masked cells may have any."""
        positions = self.positions[index]
        bad = ~np.isfinite(positions)
        if self.spherical:
            bad |= np.abs(positions) > (720.0, 90.001)
        if bad.any():
            cell, column = np.argwhere(bad)[0]
            remedy = f", or name them with {option('space')} if they are not degrees" if self.spherical else ""
            raise ValueError(
                f"{names[column]!r} is {positions[cell, column]:g} at cell {index[cell]}, which holds data; "
                f"correct the coordinates or mask that cell{remedy}"
            )

    def canonical(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells `index` sorted by position, and their points (S, d) for the geometry layer."""
        rounded = self._rounded(index)
        order = np.lexsort((self.labels[index], *rounded.T))
        rounded = rounded[order]
        return index[order], sphere_coordinates(rounded[:, 0], rounded[:, 1]) if self.spherical else rounded

    def in_unit_of(self, other: "Cells") -> "Cells":
        """Return these cells with Cartesian positions in the other's unit."""
        return replace(self, positions=self.positions * _factor(self.unit, other.unit), unit=other.unit)

    def locate(self, index: np.ndarray, other: "Cells") -> np.ndarray:
        """Return for each of the cells `index` the cell of `other` at the same position, or -1.

        Stations that bear the same ids on both sides are matched by those, unless one has moved far.
        """
        other = other.in_unit_of(self)
        shared = next((name for name in self.ids if name in other.ids), None)
        if shared is None and bool(self.ids) != bool(other.ids):  # ids on one side say nothing of the other's order
            return self._unnamed().locate(index, other._unnamed())
        if self.ids:
            own_ids, their_ids = (cells.ids.get(shared or "", cells.labels) for cells in (self, other))
            found = self._by_id(own_ids, their_ids, other)
            if found is not None:
                return found[index]
        if np.array_equal(self.positions, other.positions, equal_nan=True) and np.array_equal(
            self.labels, other.labels
        ):
            return index
        own, own_cells = self._keys()
        theirs, their_cells = other._keys()
        if not len(theirs):
            return np.full(len(index), -1)
        distinct = np.unique(own, axis=0)
        spacing = np.median(KDTree(distinct).query(distinct, k=2)[0][:, 1]) if len(distinct) > 1 else 0.0
        # Wide enough for coordinates that passed through float32, and far below any other grid's offset.
        tolerance = max(0.01 * spacing, 2e-7 * np.abs(own).max(), 1e-300)
        apart = 10 * tolerance
        tree = KDTree(np.column_stack([theirs, apart * other._repeats(theirs, their_cells, tolerance)]))
        distance, nearest = tree.query(np.column_stack([own, apart * self._repeats(own, own_cells, tolerance)]))
        found = np.full(len(self.positions), -1)
        found[own_cells] = np.where(distance <= tolerance, their_cells[nearest], -1)
        return found[index]

    def _unnamed(self) -> "Cells":
        return replace(self, labels=np.arange(len(self.labels)), ids={})

    def _by_id(self, own_ids: np.ndarray, their_ids: np.ndarray, other: "Cells") -> np.ndarray | None:
        if len(set(own_ids)) < len(own_ids) or set(own_ids) != set(their_ids):
            return None
        found = np.argsort(their_ids)[np.argsort(np.argsort(own_ids))]
        own, own_cells = self._keys()
        theirs, their_cells = replace(other, positions=other.positions[found])._keys()
        both, at_own, at_theirs = np.intersect1d(own_cells, their_cells, return_indices=True)
        distinct = np.unique(own, axis=0)
        if len(distinct) < 2 or not both.size:
            return None
        spacing = np.median(KDTree(distinct).query(distinct, k=2)[0][:, 1])
        moved = np.linalg.norm(own[at_own] - theirs[at_theirs], axis=1)
        return found if moved.max() <= _MOST_MOVED * spacing else None

    def _rounded(self, index: np.ndarray) -> np.ndarray:
        """Round away the noise of float32 and of rewrapping, which would otherwise decide the ordering's ties."""
        positions = self.positions[index]
        if self.spherical:
            extent = np.degrees(np.ptp(sphere_coordinates(positions[:, 0], positions[:, 1]), axis=0).max())
            decimals = 4 + max(0, int(-np.floor(np.log10(extent)))) if extent > 1e-9 else 4
        else:
            extent = np.ptp(positions, axis=0).max()
            decimals = 6 - int(np.floor(np.log10(extent) + 1e-6)) if extent > 0 else 6
        scale = 10.0**decimals
        units = np.floor(positions * scale + 1 - _ROUND_UP_FROM)
        if self.spherical:
            units[:, 0] %= 360 * scale
            units[:, 1] = units[:, 1].clip(-90 * scale, 90 * scale)
        return units / scale

    def _keys(self) -> tuple[np.ndarray, np.ndarray]:
        """Return points to match the cells by, and the cells that have one. Longitudes stay apart at a pole."""
        cells = np.flatnonzero((np.abs(self.positions) <= (720 if self.spherical else 1e15)).all(axis=1))
        keys = self.positions[cells]
        if self.spherical:
            lon = np.radians(keys[:, 0])
            keys = np.column_stack([np.degrees(np.cos(lon)), np.degrees(np.sin(lon)), keys[:, 1]]).round(9)
        return keys, cells

    def _repeats(self, keys: np.ndarray, cells: np.ndarray, tolerance: float) -> np.ndarray:
        """Number the cells that share a position 0, 1, ..., in the order of their labels."""
        pairs = KDTree(keys).query_ball_point(keys, tolerance, return_length=True)
        repeats = np.zeros(len(keys))
        shared = np.flatnonzero(pairs > 1)
        if shared.size:
            shared = shared[np.argsort(self.labels[cells[shared]], kind="stable")]
            _, group = np.unique(keys[shared], axis=0, return_inverse=True)
            order = np.argsort(group, kind="stable")
            repeats[shared[order]] = np.arange(len(order)) - np.searchsorted(group[order], group[order])
        return repeats


def _factor(unit: object, target: object) -> float:
    return (factor_between(unit, target) or 1.0) if unit and target and unit != target else 1.0


def _station_ids(data: xr.DataArray | xr.Dataset, dim: str) -> dict[str, np.ndarray]:
    along = {str(name): axis for name, axis in data.coords.items() if axis.dims == (dim,)}
    names = [name for name, axis in along.items() if "cf_role" in axis.attrs]
    names += [name for name, axis in along.items() if name == dim and axis.dtype.kind in "OSU"]
    names += [name for name in along if name != dim and is_station_id(name)]

    def as_text(value: object) -> str:
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().removesuffix(".0")

    return {name: np.array([as_text(value) for value in along[name].values.tolist()]) for name in names}


def is_station_id(name: object) -> bool:
    return str(name).lower() in _ID_NAMES


def _position_column(axis: xr.DataArray, sizes: dict[str, int]) -> np.ndarray:
    if axis.dtype.kind not in "iuf":
        raise ValueError(f"{axis.name!r} holds {axis.dtype} labels, not positions; name numeric coordinates")
    variable = axis.variable.to_base_variable().astype(np.float64)
    for dim in set(map(str, variable.dims)) - set(sizes):
        # Weather models repeat the grid in every frame; a station's position may be absent while it is closed.
        if (variable.max(dim) > variable.min(dim)).any():
            raise ValueError(
                f"{axis.name!r} changes along {dim!r}, and files must have fixed places; "
                "for moving places use build_structure and fit"
            )
        variable = variable.max(dim)
    column = variable.set_dims(sizes).values.ravel()
    return np.degrees(column) if str(axis.attrs.get("units")).lower() in ("radian", "radians", "rad") else column
