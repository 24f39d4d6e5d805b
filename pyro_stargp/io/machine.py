"""Where an emulator keeps its tables and runs its tasks: this process, unless a cluster takes its place."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeVar

import numpy as np
import xarray as xr

from .._progress import progress_bar
from .._threads import serial_libraries
from .axes import Axes
from .decoding.directions import Circle
from .layout import Layout, gather
from .writing import Piece, write_pieces

Part = TypeVar("Part")
Result = TypeVar("Result")


class Plan(Protocol):
    """Draws that can be made a batch of members at a time."""

    def skeleton(self) -> xr.Dataset:
        """Return the output with a stand-in for its values."""

    def batches(self) -> list[range]:
        """Return the members that are drawn together."""

    def pieces(self, batches: list[range] | None = None) -> Iterator[Piece]:
        """Yield regions of the output with their values."""


class Machine:
    """One process. Each method is a step that needs a whole table, and that a cluster shares out.

    A table is (members, [times,] places, [variables]).
    """

    is_shared = False  # whether data are opened lazily, and may be larger than this process's memory
    workspace: Any = None  # for `fit`

    def working(self) -> AbstractContextManager[Any]:
        """Surround each of the user's calls."""
        return serial_libraries()

    def each(self, function: Callable[[Part], Result], parts: Sequence[Part], name: str) -> list[Result]:
        """Return `function(part)` for each part, of which a process takes one at a time."""
        results = []
        with progress_bar(name, len(parts)) as bar:
            for part in parts:
                results.append(function(part))
                bar.update()
        return results

    def gather(self, data: xr.DataArray, axes: Axes, cells: np.ndarray) -> np.ndarray:
        """Return a new table of the `cells` of data that `arrange` gave."""
        return gather(data.compute(), axes, cells)

    def read(self, layout: Layout, data: xr.DataArray, axes: Axes) -> np.ndarray:
        """Return the table of other data on a layout's grid."""
        return layout.table(data, axes)

    def join(self, layout: Layout, tables: list[np.ndarray]) -> np.ndarray:
        """Return the table of all variables, from each one's own."""
        return layout.stack(tables)

    def split(self, layout: Layout, table: np.ndarray) -> list[np.ndarray]:
        """Return each variable's own table."""
        return layout.split(table)

    def unroll(self, circle: Circle, table: np.ndarray) -> np.ndarray:
        """Return a table of directions as the model sees them."""
        return circle.unroll(table)

    def derive(self, function: Callable[[slice], np.ndarray], num_places: int, axis: int = -1) -> np.ndarray:
        """Return the table that is `function(places)` at each run of the places, which lie along `axis`."""
        return function(slice(0, num_places))

    def ends(self, table: np.ndarray) -> np.ndarray:
        """Return values (members, ...) among which are the three least and the three greatest of each member."""
        return table

    def by_time(self, table: np.ndarray) -> np.ndarray:
        """Return a table with times, laid out to be read one stretch of them after another."""
        return table

    def blank(self, table: np.ndarray) -> np.ndarray:
        """Return where a task may write its results for the members of a table, once it has read them."""
        return table

    def exposed(self, layout: Layout, table: np.ndarray) -> Any:
        """Return a table as the user is to get it."""
        return table

    def score_in_patches(
        self, field: Any, table: np.ndarray, places: np.ndarray, total: Callable[[Any], Result]
    ) -> tuple[list[Result], np.ndarray] | None:
        """Return the `total` of each patch's score, and the normal scores; None to score whole members instead."""
        return None

    def draw(self, plan: Plan) -> Iterator[Piece]:
        """Yield regions of the draws with their values."""
        return plan.pieces()

    def write(self, plan: Plan, path: str | os.PathLike) -> None:
        """Draw into a NetCDF file or a Zarr store."""
        write_pieces(path, plan.skeleton(), self.draw(plan))


HERE = Machine()
