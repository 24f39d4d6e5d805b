"""The cluster: tables in shared scratch files, and tasks on Dask's workers."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import dask.array as da
import numpy as np
import torch
import xarray as xr
from distributed import Client
from torch import Tensor

from ..autoregression.transform import AutoregressiveTransform
from ..distributions import TransportMap
from ..distributions.censored import open_limits
from ..fitting.record import Workspace
from ..io.axes import Axes
from ..io.decoding.directions import Circle
from ..io.files.opening import open_dataset
from ..io.layout import Layout
from ..io.machine import Machine, Part, Result
from ..io.messages import one_line
from ..io.reading import in_chunks
from ..io.writing import Piece, atomic, is_zarr_name, zarr_variable
from .members import StoredMembers
from .passing import passing_map
from .scoring import score_in_patches
from .staging import lazy, runs_of_places, stage, transpose
from .tables import Folder, View, new_table, table_by_place
from .tasks import check_wanted
from .workers import Workers

# Enough for `check_values`, which asks what lies next to an extreme and to its negative.
_VALUES_AT_EACH_END = 3


class Cluster(Machine, Workspace):
    """Does with a Dask client's workers what a `Machine` does alone. Pickled, as for a worker, it becomes one."""

    is_shared = True

    def __init__(self, client: Client) -> None:
        self.workers = Workers(client)
        self._passing_maps: WeakKeyDictionary[TransportMap, TransportMap] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Machine, ()

    @property
    def workspace(self) -> Workspace:  # type: ignore[override]
        return self

    @contextmanager
    def working(self) -> Iterator[None]:
        with super().working(), self.workers.working():
            yield

    def table(self, shape: tuple[int, int], dtype: Any) -> np.ndarray:
        return new_table(shape, dtype)

    def snapshot(self, table: np.ndarray) -> np.ndarray:
        copy = new_table(table.shape, table.dtype)  # type: ignore[arg-type]
        self.map(lambda rows: np.copyto(copy[rows], table[rows]), runs_of_places(len(table), table.size), "Copying")
        return copy

    def map(self, function: Callable[[Part], Result], parts: Sequence[Part], name: str) -> list[Result]:
        return self.workers.map(function, parts, name)

    each = map

    def members(self, y: Tensor, num_frames: int) -> StoredMembers:
        if View.of(y.numpy()) is None:
            table = table_by_place((len(y), num_frames, y[0].numel() // num_frames), y.numpy().dtype, 2)
            y = torch.from_numpy(table.reshape(y.shape)).copy_(y)
        return StoredMembers(y, num_frames, self)

    def stack(self, variables: list[Tensor]) -> Tensor:
        """The variables are usually views of one table already."""
        first, *others = (View.of(variable.numpy()) for variable in variables)
        if first is not None and others and others[0] is not None:
            step = others[0].offset - first.offset
            if step > 0 and others == [
                first._replace(offset=first.offset + step * k) for k in range(1, len(variables))
            ]:
                whole = first._replace(shape=(*first.shape, len(variables)), strides=(*first.strides, step))
                return torch.from_numpy(whole.open())
        return super().stack(variables)

    def gather(self, data: xr.DataArray, axes: Axes, cells: np.ndarray) -> np.ndarray:
        return stage(self.workers, in_chunks(data.variable).data, cells, data.ndim - len(axes.space_dims))

    def read(self, layout: Layout, data: xr.DataArray, axes: Axes) -> np.ndarray:
        table = self.gather(data, axes, layout.cells_in(data, axes))
        return table if layout.circle is None else self.unroll(layout.circle, table)

    def join(self, layout: Layout, tables: list[np.ndarray]) -> np.ndarray:
        def at(run: slice) -> np.ndarray:
            inside = [(run.start <= slots) & (slots < run.stop) for slots in layout.slots]
            parts = (replace(part, cells=part.cells[own]) for part, own in zip(layout.parts, inside, strict=True))
            patch = replace(layout, cells=layout.cells[run], variables=tuple(parts))
            return patch.stack([table[..., own] for table, own in zip(tables, inside, strict=True)])

        return tables[0] if len(tables) == 1 else self.derive(at, len(layout.cells), tables[0].ndim - 1)

    def split(self, layout: Layout, table: np.ndarray) -> list[np.ndarray]:
        def own(number: int, slots: np.ndarray) -> np.ndarray:
            return self.derive(lambda run: table[..., slots[run], number], len(slots))

        return [table] if len(layout.parts) == 1 else list(starmap(own, enumerate(layout.slots)))

    def unroll(self, circle: Circle, table: np.ndarray) -> np.ndarray:
        return self.derive(lambda run: replace(circle, cuts=circle.cuts[run]).unroll(table[..., run]), table.shape[-1])

    def derive(self, function: Callable[[slice], np.ndarray], num_places: int, axis: int = -1) -> np.ndarray:
        first = function(slice(0, 1))
        axis %= first.ndim
        table = table_by_place((*first.shape[:axis], num_places, *first.shape[axis + 1 :]), first.dtype, axis)

        def fill(places: slice) -> None:
            table[*[slice(None)] * axis, places] = function(places)

        self.map(fill, runs_of_places(num_places, table.size), "Copying")
        return table

    def ends(self, table: np.ndarray) -> np.ndarray:
        return np.hstack(self.map(partial(_ends, table), runs_of_places(table.shape[-1], table.size), "Checking"))

    def by_time(self, table: np.ndarray) -> np.ndarray:
        return transpose(self.workers, table, self.blank(table))

    def blank(self, table: np.ndarray) -> np.ndarray:
        return new_table((len(table), math.prod(table.shape[1:])), table.dtype).reshape(table.shape)

    def exposed(self, layout: Layout, table: np.ndarray) -> da.Array:
        return lazy(table, table.ndim - len(layout.frame_shape))

    def load(self, path: str | os.PathLike, name: str, axis: int) -> np.ndarray:
        """Have the workers read a table of a model file, whose places begin at `axis`."""
        with open_dataset(Path(path), group="arrays") as arrays:
            values = in_chunks(arrays[name].variable).data
            try:
                table = stage(self.workers, values, np.arange(math.prod(values.shape[axis:])), axis)
            except (FileNotFoundError, RuntimeError) as error:
                raise ValueError(
                    f"the workers cannot read {path} ({one_line(error)}); "
                    "put an undamaged copy in a folder that all the machines share"
                ) from error
        return table.reshape(values.shape)

    def score_in_patches(
        self, field: Any, table: np.ndarray, places: np.ndarray, total: Callable[[Any], Result]
    ) -> tuple[list[Result], np.ndarray] | None:
        if not _reads_training_data(field):
            return None
        held_out = StoredMembers(torch.from_numpy(table), math.prod(table.shape[1:-1]), self)
        if _hides_values(field, *held_out.extremes()):
            return None
        return score_in_patches(field, self._training(field), held_out, places, total)

    def draw(self, plan: Any) -> Iterator[Piece]:
        import zarr  # slow to import

        folder = Folder()
        self._fill(plan, folder.path / "draws.zarr")
        arrays: Any = [zarr.open_array(folder.path / "draws.zarr" / str(name)) for name in plan.skeleton().data_vars]
        for index in np.ndindex(arrays[0].cdata_shape):
            edges = zip(index, arrays[0].chunks, arrays[0].shape, strict=True)
            region = tuple(slice(at * step, min((at + 1) * step, size)) for at, step, size in edges)
            yield region, arrays[0][region] if len(arrays) == 1 else [array[region] for array in arrays]

    def write(self, plan: Any, path: str | os.PathLike) -> None:
        """The workers write Zarr themselves. Other outputs are copied from a scratch store, chunk by chunk."""
        if not is_zarr_name(Path(path)):
            super().write(plan, path)
            return
        with atomic(path, plan.skeleton().nbytes) as scratch:
            self.workers.check_reach(scratch.parent, "write to a folder that all the machines share")
            self._fill(plan, scratch)

    def _fill(self, plan: Any, path: Path) -> None:
        batches, field = plan.batches(), plan.field
        hides = plan.pasts is not None and _hides_values(field, float(plan.pasts.min()), float(plan.pasts.max()))
        # Hidden values are drawn for a batch at once, from all of the model.
        if plan.is_plain and not hides:
            # A chunk holds one member, so no two tasks write to the same one.
            length = min(len(batches[0]), -(-plan.num_draws // self.workers.num_threads))
            batches = [range(plan.num_draws)[start : start + length] for start in range(0, plan.num_draws, length)]
            if _reads_training_data(field):
                if field not in self._passing_maps:
                    self._passing_maps[field] = passing_map(field, self._training(field), plan.layout.places)
                plan = replace(plan, field=self._passing_maps[field])
        with zarr_variable(path, plan.skeleton()) as variable:
            self.map(partial(_draw_batch, plan, variable), batches, "drawing")
            for leftover in path.rglob("*.partial"):  # of a worker that was lost while writing
                leftover.unlink()

    def _training(self, field: TransportMap) -> StoredMembers:
        return StoredMembers(field.y, math.prod(field.event_shape[:-1]), self)


def _reads_training_data(field: Any) -> bool:
    """Whether a map without atoms predicts from its training data, which no worker should then hold whole."""
    return isinstance(field, TransportMap) and isinstance(field.triangular, AutoregressiveTransform)


def _hides_values(field: Any, least: float, greatest: float) -> bool:
    """Whether data with these extremes have a gap, or a value whose latent one lies behind a bound."""
    return math.isnan(least) or (_reads_training_data(field) and open_limits(field).censors(least, greatest))


def _ends(table: np.ndarray, places: slice) -> np.ndarray:
    ends = np.full((len(table), 2 * _VALUES_AT_EACH_END), np.nan, table.dtype)
    for member, row in zip(table[..., places], ends, strict=True):
        distinct = np.unique(member[~np.isnan(member)])
        found = np.concatenate([distinct[:_VALUES_AT_EACH_END], distinct[-_VALUES_AT_EACH_END:]])
        row[: len(found)] = found
    return ends


def _draw_batch(plan: Any, variable: Any, members: range) -> None:
    for region, values in plan.pieces([members]):
        check_wanted()
        variable[region] = values
