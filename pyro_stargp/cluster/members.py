"""Training members that stay in a store, for `fitting` to read."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..fields.model_file import stand_in
from ..fitting.members import Members
from ..margins.standardization import Standardization
from .store import Store, Tile
from .workspace import Folder, Parcel, Workers

# Enough for `check_values`, which asks what lies next to an extreme and to its negative.
_VALUES_AT_EACH_END = 3


@dataclass(frozen=True, eq=False)
class StoredMembers(Members):
    """Members whose small samples are read where they are asked for, and whose full passes run on the workers."""

    store: Store
    workers: Workers | None  # None on a worker, which starts no tasks
    in_memory: ClassVar[bool] = False

    @classmethod
    def of(cls, store: Store, workers: Workers | None = None) -> "StoredMembers":
        return cls(torch.from_numpy(stand_in(store.shape, store.dtype)), store.num_frames, store, workers)

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredMembers.of, (self.store,)

    def split(self, count: int) -> tuple["StoredMembers", "StoredMembers"]:
        first, others = (self.of(self.store.take(part), self.workers) for part in (slice(count), slice(count, None)))
        return first, others

    def at(self, points: np.ndarray) -> Tensor:
        values = torch.from_numpy(self.store.read_points(points.ravel().astype(np.int64)))
        return values.double().T.reshape(len(self), *points.shape)

    def by_place(self, function: Callable[[Tensor], Tensor]) -> np.ndarray:
        def apply(places: range) -> np.ndarray:
            return function(self.series(np.asarray(places)).contiguous()).numpy()

        step = max(self.store.piece_values // (2 * len(self) * self.num_frames), 1)
        parts = (range(self.num_places)[start : start + step] for start in range(0, self.num_places, step))
        return np.concatenate(list(self._run(apply, parts)), axis=-1)

    def map(self, function: Callable[..., Any], units: Standardization, parts: Iterable[Any]) -> Iterator[Any]:
        parcel = Parcel(with_inverse_scale(units), Folder())
        return self._run(lambda part: function(part, self, parcel.open()), parts)

    def extremes(self) -> tuple[float, float]:
        return float(self.ends.min()), float(self.ends.max())

    @cached_property
    def ends(self) -> np.ndarray:
        """A few of the least and of the greatest distinct values, and NaN if there is a gap."""

        def of_tile(tile: Tile) -> np.ndarray:
            return _ends(self.store.read_tile(tile))

        return _ends(np.concatenate(list(self._run(of_tile, self.store.tiles))))

    def _run(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        return map(function, items) if self.workers is None else self.workers.map(function, items)


def with_inverse_scale(units: Standardization) -> Standardization:
    """Return a copy that has worked out its inverse scales, which each task would otherwise do for the whole field."""
    copy = replace(units)
    vars(copy)["inverse_scale"] = units.inverse_scale
    return copy


def _ends(values: np.ndarray) -> np.ndarray:
    distinct = np.unique(values)  # with one NaN, last
    return np.concatenate([distinct[:_VALUES_AT_EACH_END], distinct[-_VALUES_AT_EACH_END - 1 :]])
