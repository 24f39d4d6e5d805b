"""A table (members, times, places) in scratch files, with all members of a value side by side.

Files usually hold one member after another, while a regression needs a few values of every member. Turning the data
round once spares every later step a pass through all of them.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product

import dask
import dask.array as da
import numpy as np

from ..io.layout import Layout
from .workspace import Folder, Workers

_MOST_PIECE_VALUES = 2**22
_FEWEST_PIECES = 16

Tile = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Store:
    """Some members of a table that is kept in tiles, each a run of whole frames or a part of one frame.

    Args:
        folder: Holds an array (values, all members) for each tile.
        members: Those of the stored members that this object stands for.
        field_shape: (times, places), or (places,) without time.
        tile_shape: (times, places) of the largest tile.
        dtype: That of the values.
    """

    folder: Folder
    members: range
    field_shape: tuple[int, ...]
    tile_shape: tuple[int, int]
    dtype: np.dtype

    def __len__(self) -> int:
        return len(self.members)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self.field_shape)

    @property
    def num_frames(self) -> int:
        return math.prod(self.field_shape[:-1])

    @property
    def num_places(self) -> int:
        return self.field_shape[-1]

    @property
    def piece_values(self) -> int:
        """How many values a task should hold at a time."""
        return _piece_values(math.prod(self.shape))

    @property
    def tiles(self) -> list[Tile]:
        """The frames and the places of each tile, in the field's flat order."""
        spans = (
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip((self.num_frames, self.num_places), self.tile_shape, strict=True)
        )
        return list(product(*spans))  # type: ignore[arg-type]

    def take(self, members: slice) -> "Store":
        """Return the store of some consecutive members."""
        return replace(self, members=self.members[members])

    def read_points(self, flat_indices: np.ndarray) -> np.ndarray:
        """Return the values (points, members) at flat indices of the field."""
        frames, places = np.divmod(flat_indices, self.num_places)
        starts = (frames - frames % self.tile_shape[0]) * self.num_places + places - places % self.tile_shape[1]
        values = np.empty((len(flat_indices), len(self)), self.dtype)
        by_tile = np.argsort(starts, kind="stable")
        for group in np.split(by_tile, np.flatnonzero(np.diff(starts[by_tile])) + 1) if len(starts) else ():
            start = starts[group[0]]
            values[group] = self._open(start)[flat_indices[group] - start]
        return values

    def read_tile(self, tile: Tile) -> np.ndarray:
        """Return a tile's values, as (members, frames, places)."""
        frames, places = tile
        values = self._open(self._start(tile)).T.copy()
        return values.reshape(len(self), frames.stop - frames.start, places.stop - places.start)

    def write_tile(self, tile: Tile, values: np.ndarray) -> None:
        self.folder.save(self._start(tile), values.reshape(len(self), -1).T.astype(self.dtype, copy=False))

    def read_member(self, member: int) -> np.ndarray:
        one = self.take(slice(member, member + 1))
        return np.concatenate([one.read_tile(tile).ravel() for tile in self.tiles]).reshape(self.field_shape)

    def pieces(self) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
        """Yield regions of the table with their values."""
        for tile in self.tiles:
            values = self.read_tile(tile)
            has_time = len(self.field_shape) > 1
            yield ((slice(None), *tile), values) if has_time else ((slice(None), tile[1]), values[:, 0])

    def transformed(self, workers: Workers, function: Callable[[np.ndarray, slice], np.ndarray]) -> "Store":
        """Return a new store, of `function(values, places)` for each tile."""
        result = replace(self, folder=Folder(), members=range(len(self)))
        workers.run(lambda tile: result.write_tile(tile, function(self.read_tile(tile), tile[1])), self.tiles)
        return result

    def _start(self, tile: Tile) -> int:
        return tile[0].start * self.num_places + tile[1].start

    def _open(self, start: int) -> np.ndarray:
        return self.folder.open(start)[:, self.members.start : self.members.stop]


def stage(workers: Workers, values: da.Array, cells: np.ndarray, *, has_time: bool) -> Store:
    """Have the workers copy the `cells` of an array (members, [times,] *space) into a store.

    Each chunk is computed once and written as it is; each tile then takes its part of every chunk. So memory does not
    depend on how the chunks and the tiles cross.
    """
    field_shape = (*values.shape[1 : 1 + has_time], len(cells))
    values = values if has_time else values[:, None]
    values = values if values.ndim > 2 else values[..., None]
    num_members, num_frames = values.shape[:2]
    points = max(_piece_values(num_members * num_frames * len(cells)) // num_members, 1)
    tile_shape = _even_step(num_frames, max(points // len(cells), 1)), _even_step(len(cells), points)
    store = Store(Folder(), range(num_members), field_shape, tile_shape, values.dtype)

    chunks = _Chunks(Folder(), [np.cumsum([0, *sizes]) for sizes in values.chunks])
    save = dask.delayed(chunks.folder.save)
    with workers.working():
        workers.client.compute([save(_name(at), chunk) for at, chunk in np.ndenumerate(values.to_delayed())], sync=True)
    workers.run(partial(_fill_tile, store, chunks), ((tile, cells[tile[1]]) for tile in store.tiles))
    return store


def lazy_on_grid(read_member: Callable[[int], np.ndarray], like: Store, layout: Layout) -> da.Array:
    """Return a Dask array (members, [times,] *space) of the tables that `read_member` gives."""
    shape, shared = (*like.field_shape[:-1], *layout.space_shape), dask.delayed(layout, traverse=False)
    read = dask.delayed(read_member)
    return da.stack([da.from_delayed(shared.scatter(read(member)), shape, like.dtype) for member in range(len(like))])


@dataclass(frozen=True, eq=False)
class _Chunks:
    """The chunks of an array (members, times, *space) in files, and their edges along each axis."""

    folder: Folder
    edges: list[np.ndarray]


def _fill_tile(store: Store, chunks: _Chunks, task: tuple[Tile, np.ndarray]) -> None:
    tile, cells = task
    frames = tile[0]
    member_edges, time_edges, *space_edges = chunks.edges
    positions = np.unravel_index(cells, [edges[-1] for edges in space_edges])
    owners = [np.searchsorted(edges, at, side="right") - 1 for edges, at in zip(space_edges, positions, strict=True)]
    patches, patch_of = np.unique(owners, axis=1, return_inverse=True)
    periods = [
        (period, max(start, frames.start), min(stop, frames.stop))
        for period, (start, stop) in enumerate(pairwise(time_edges))
        if start < frames.stop and stop > frames.start
    ]
    values = np.empty((len(store), frames.stop - frames.start, len(cells)), store.dtype)
    for number, patch in enumerate(patches.T):
        places = np.flatnonzero(patch_of.ravel() == number)
        within = [at[places] - edges[owner] for at, edges, owner in zip(positions, space_edges, patch, strict=True)]
        for (group, members), (period, start, stop) in product(enumerate(pairwise(member_edges)), periods):
            chunk = chunks.folder.open(_name((group, period, *patch)))
            part = chunk[:, start - time_edges[period] : stop - time_edges[period]][:, :, *within]
            values[slice(*members), start - frames.start : stop - frames.start, places] = part
    store.write_tile(tile, values)


def _name(index: tuple[int, ...]) -> str:
    return "-".join(map(str, index))


def _piece_values(total: int) -> int:
    return min(-(-total // _FEWEST_PIECES), _MOST_PIECE_VALUES)


def _even_step(size: int, most: int) -> int:
    """Return the length, at most `most`, of the fewest near-equal parts of `size`."""
    return -(-size // -(-size // most))
