"""From Dask arrays to tables in scratch files, and back."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np

from .parcels import Parcel
from .tables import Folder, shed_pages, shedding_pages, table_by_place
from .workers import Workers

# A task holds a few float64 copies of its piece, of 17 MB at most; small data still give every worker some.
_MOST_PIECE_VALUES, _FEWEST_PIECES = 2**21, 16


def piece_values(total: int) -> int:
    """Return how many of so many values a task should hold at a time."""
    return min(-(-total // _FEWEST_PIECES), _MOST_PIECE_VALUES)


def runs_of_places(num_places: int, total: int) -> list[slice]:
    """Cut the places of a table with `total` values into pieces."""
    step = max(piece_values(total) * num_places // total, 1)
    return [slice(start, min(start + step, num_places)) for start in range(0, num_places, step)]


def stage(workers: Workers, values: da.Array, cells: np.ndarray, axis: int) -> np.ndarray:
    """Have the workers copy the `cells` of an array, whose space begins at `axis`, into a table.

    Each chunk is computed once and written with its space first; each run of places then takes its part of every chunk.
    So memory does not depend on how the data are chunked.
    """
    values = values if values.ndim > axis else values[..., None]
    table = table_by_place((*values.shape[:axis], len(cells)), values.dtype, axis)
    chunks = _Chunks(Folder(), [np.cumsum([0, *sizes]) for sizes in values.chunks], axis)
    save = dask.delayed(chunks.save)
    workers.compute([save(at, chunk) for at, chunk in np.ndenumerate(values.to_delayed())])
    workers.map(partial(chunks.fill, table, cells), runs_of_places(len(cells), table.size), "Reading")
    return table


@dataclass(frozen=True, eq=False)
class _Chunks:
    """The chunks of an array (members, [times,] *space) in files, their edges along each axis, and that of space."""

    folder: Folder
    edges: list[np.ndarray]
    axis: int

    def save(self, index: tuple[int, ...], chunk: np.ndarray) -> None:
        self.folder.save(_name(index), np.moveaxis(chunk, range(self.axis), range(-self.axis, 0)))

    def fill(self, table: np.ndarray, cells: np.ndarray, run: slice) -> None:
        space_edges = self.edges[self.axis :]
        positions = np.unravel_index(cells[run], [edges[-1] for edges in space_edges])
        owners = [np.searchsorted(edges, at, "right") - 1 for edges, at in zip(space_edges, positions, strict=True)]
        patches, patch_of = np.unique(owners, axis=1, return_inverse=True)
        spans = [list(enumerate(slice(*ends) for ends in pairwise(edges))) for edges in self.edges[: self.axis]]
        values = np.empty((run.stop - run.start, *table.shape[:-1]), table.dtype)
        for number, patch in enumerate(patches.T):
            places = np.flatnonzero(patch_of.ravel() == number)
            within = [at[places] - edges[owner] for at, edges, owner in zip(positions, space_edges, patch, strict=True)]
            for span in product(*spans):
                index, region = zip(*span, strict=True)
                values[places, *region] = self.folder.load(_name((*index, *patch)))[*within]
        np.moveaxis(table, -1, 0)[run] = values


def transpose(workers: Workers, table: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Copy a table (members, times, places, ...) that lies by place into `out`, which lies by time."""
    frame = table[0, 0].size
    runs = runs_of_places(table.shape[2], table.size)

    def fill(piece: tuple[int, int]) -> None:
        member, start = piece  # Pieces end at whole pages of `out`, and so within a time step.
        first, offset = divmod(start, frame)
        source = table[member, first : (start + _MOST_PIECE_VALUES) // frame + 1]
        values = np.empty(source.shape, source.dtype)
        for run in runs:
            values[:, run] = source[:, run]
            shed_pages()  # A few values of every place map the whole file, faster than any watcher would notice.
        own = values.ravel()[offset : offset + _MOST_PIECE_VALUES]
        out[member].reshape(-1)[start : start + len(own)] = own

    workers.map(fill, list(product(range(len(table)), range(0, table[0].size, _MOST_PIECE_VALUES))), "Reading")
    return out


def lazy(table: np.ndarray, axis: int) -> da.Array:
    """Return a table, whose places begin at `axis`, as a Dask array in chunks of whole frames."""
    chunks = list(table.shape)
    for own in range(axis):
        chunks[own] = max(min(_MOST_PIECE_VALUES // math.prod(table.shape[own + 1 :]), table.shape[own]), 1)
    return da.from_array(_Readable(table), tuple(chunks), name=f"table-{uuid4().hex}", meta=np.empty(0, table.dtype))


class _Readable:
    """A table as Dask may pickle it. On the client it keeps the file alive."""

    def __init__(self, table: np.ndarray) -> None:
        self.table, self.parcel = table, Parcel(table, Folder())
        self.shape, self.dtype, self.ndim = table.shape, table.dtype, table.ndim

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"table": None}

    def __getitem__(self, key: Any) -> np.ndarray:
        with shedding_pages():
            return np.array(self.parcel.open()[key], order="C")


def _name(index: tuple[int, ...]) -> str:
    return "-".join(map(str, index))
