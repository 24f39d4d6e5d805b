"""Training members that stay in a scratch file, for `fitting` to read."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform

from .._warn import warn
from ..fitting.members import Members
from ..io.machine import Machine
from ..io.sizes import gigabytes
from ..margins.standardization import Standardization
from .partitions import marginal_at
from .staging import runs_of_places


@dataclass(frozen=True, eq=False)
class StoredMembers(Members):
    """Members whose small samples are read where they are asked for, and whose full passes run on the workers."""

    machine: Machine
    in_memory: ClassVar[bool] = False

    @property
    def table(self) -> np.ndarray:
        """A view (n, frames, places)."""
        return self.y.numpy().reshape(len(self), self.num_frames, -1)

    def split(self, count: int) -> tuple["StoredMembers", "StoredMembers"]:
        return replace(self, y=self.y[:count]), replace(self, y=self.y[count:])

    def copy(self) -> "StoredMembers":
        return replace(self, y=self._derive(lambda places: self.table[..., places]))

    def to_latent(self, marginal: Transform) -> Tensor:
        def undo(places: slice) -> np.ndarray:
            own = marginal_at(marginal, places)
            assert own is not None
            return own.inv(self.series(np.arange(self.num_places)[places])).to(self.y.dtype).numpy()

        return self._derive(undo)

    def in_process(self) -> Tensor:
        warn(
            "this method fills gaps and the values behind a bound in the client's memory, where it needs several times "
            f"the data's {gigabytes(self.y.nbytes)}; the default method with time does so on the workers"
        )
        return self.y.contiguous()

    def at(self, points: np.ndarray) -> Tensor:
        return _as_float64(self.table[:, *np.divmod(points, self.num_places)])

    def series(self, places: np.ndarray) -> Tensor:
        return _as_float64(self.table[..., places])

    def by_place(self, function: Callable[[Tensor], Tensor]) -> np.ndarray:
        def apply(places: slice) -> np.ndarray:
            return function(_as_float64(self.table[..., places])).numpy()

        return np.concatenate(self.machine.each(apply, runs_of_places(self.num_places, self.y.numel()), "Reading"), -1)

    def map(self, function: Callable[..., Any], units: Standardization, parts: Iterable[Any]) -> Iterator[Any]:
        units = with_inverse_scale(units)
        return iter(self.machine.each(lambda part: function(part, self, units), list(parts), "Regressions"))

    def extremes(self) -> tuple[float, float]:
        return self._extremes

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        lowest, highest = self.by_place(lambda series: torch.stack(series.flatten(end_dim=1).aminmax(dim=0)))
        return float(lowest.min()), float(highest.max())

    def _derive(self, function: Callable[[slice], np.ndarray]) -> Tensor:
        return torch.from_numpy(self.machine.derive(function, self.num_places).reshape(self.y.shape))


def with_inverse_scale(units: Standardization) -> Standardization:
    """Return a copy that has worked out its inverse scales, which each task would otherwise do for the whole field."""
    copy = replace(units)
    vars(copy)["inverse_scale"] = units.inverse_scale
    return copy


def _as_float64(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(values, np.float64, order="C"))
