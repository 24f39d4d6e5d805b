"""Access to the training members. Fitting reads them only through this class, a bounded piece at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform

from ..margins.standardization import Standardization
from ..regression import Rows

# 16 MB of float64: small beside any memory, and large beside the overhead of a call.
CHUNK_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class Members:
    """Replicates `y` (n, *field) seen as (n, frames, places). Without fixed places there is one frame of all values.

    A subclass maps `y` from a file, with other strides: a copy of the whole may not fit in memory.
    """

    y: Tensor
    num_frames: int
    in_memory: ClassVar[bool] = True

    def __len__(self) -> int:
        return len(self.y)

    @property
    def shape(self) -> tuple[int, ...]:
        """The field's shape."""
        return tuple(self.y.shape[1:])

    @property
    def num_places(self) -> int:
        """The number of values in a frame."""
        return int(np.prod(self.shape)) // self.num_frames

    def split(self, count: int) -> tuple["Members", "Members"]:
        """The first `count` members, and the others."""
        return Members(self.y[:count], self.num_frames), Members(self.y[count:], self.num_frames)

    def copy(self) -> "Members":
        """The same members, whose values may be changed."""
        return Members(self.y.clone(), self.num_frames)

    def to_latent(self, marginal: Transform) -> Tensor:
        """Undo a marginal in float64, with no float64 copy of all the members."""
        latent, step = torch.empty_like(self.y), max(1, CHUNK_VALUES // self.y[0].numel())
        for target, source in zip(latent.split(step), self.y.split(step), strict=True):
            target.copy_(marginal.inv(source.double()))
        return latent

    def in_process(self) -> Tensor:
        """All values in this process's memory, for the one step that cannot work in pieces."""
        return self.y

    def rows(self, numbers: np.ndarray) -> Rows:
        """Training rows for shared regressions, numbered through the members of a block's own frame, then the next."""
        return Rows(numbers // len(self) * self.num_places, numbers % len(self))

    def at(self, points: np.ndarray) -> Tensor:
        """The float64 values (n, *points.shape) at flat indices of the field."""
        return self.y.flatten(1)[:, torch.tensor(points, dtype=torch.int64, device=self.y.device)].double()

    def series(self, places: np.ndarray) -> Tensor:
        """The float64 values (n, frames, places) at some places."""
        return self.at(np.arange(self.num_frames)[:, None] * self.num_places + places)

    def by_place(self, function: Callable[[Tensor], Tensor]) -> np.ndarray:
        """Apply a function from float64 (n, frames, places) to (..., places) to all places, and join the results."""
        step = max(CHUNK_VALUES // (len(self) * self.num_frames), 1)
        pieces = self.y.reshape(len(self), self.num_frames, -1).split(step, dim=-1)
        return np.concatenate([function(piece.double()).cpu().numpy() for piece in pieces], axis=-1)

    def map(self, function: Callable[..., Any], units: Standardization, parts: Iterable[Any]) -> Iterator[Any]:
        """Yield `function(part, members, units)` for each part in turn. The calls must not depend on each other."""
        return (function(part, self, units) for part in parts)

    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value; NaN if there is a gap."""
        least, greatest = self.y.aminmax()
        return float(least), float(greatest)

    def as_field(self, values: np.ndarray) -> np.ndarray:
        """Reshape (frames or 1, places) so that it broadcasts to the field's shape."""
        return np.ascontiguousarray(values).reshape(-1, *self.shape[1:])

    def standardized(self, units: Standardization, points: np.ndarray) -> Tensor:
        """The table (points, n) of standardised values at flat indices of the field."""
        table = torch.empty((len(points), len(self)), dtype=torch.float64, device=self.y.device)
        step = max(CHUNK_VALUES // len(self), 1)
        for start in range(0, len(points), step):
            part = points[start : start + step]
            loc, inverse_scale = (
                torch.as_tensor(values.ravel()[part % values.size], device=table.device)
                for values in (units.loc, units.inverse_scale)
            )
            table[start : start + step] = ((self.at(part) - loc) * inverse_scale).T
        return table
