"""The mean and scale of every value, and the values that need no model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .constants import on_device


@dataclass(frozen=True, eq=False)
class Standardization:
    """y = loc + scale · u, with u the field that the regressions see.

    Args:
        loc: The mean, of the field's shape, or with a first axis of length 1 where it is constant in time.
        scale: The same for the standard deviation. It is 0 where a value never varies.
        source: For each value of a frame (or of the whole field), the one that it is an exact copy of, else itself.
        period: The length in frames of the cycle that repeats beyond the training window. Without it, the last frame's
            mean and scale persist.
    """

    loc: np.ndarray
    scale: np.ndarray
    source: np.ndarray | None = None
    period: float | None = None

    def window(self, start: int, stop: int) -> "Standardization":
        """The same for frames `start` to `stop`, which may lie beyond the training window."""
        return replace(self, loc=self._frames(self.loc, start, stop), scale=self._frames(self.scale, start, stop))

    def _frames(self, values: np.ndarray, start: int, stop: int) -> np.ndarray:
        if len(values) == 1 or (start, stop) == (0, len(values)):
            return values
        frames, last = np.arange(start, stop), len(values) - 1
        if self.period is not None:
            cycles = np.ceil(np.maximum(frames - last - 0.5, 0) / self.period)
            frames = np.rint(frames - cycles * self.period).astype(np.int64)
        return values[np.clip(frames, 0, last)]

    def modelled(self, shape: tuple[int, ...]) -> np.ndarray:
        """Which values of a field are neither constants nor copies."""
        varies = np.broadcast_to(self.scale > 0, shape)
        if self.source is None:
            return varies
        return (varies.reshape(-1, len(self.source)) & (self.source == np.arange(len(self.source)))).reshape(shape)

    @cached_property
    def inverse_scale(self) -> np.ndarray:
        """1 / scale, and 0 for constants, so that their standardised value is 0."""
        return np.divide(1.0, self.scale, out=np.zeros_like(self.scale), where=self.scale > 0)

    def to_table(self, fields: Tensor) -> Tensor:
        """Standardise fields (B, *field) into a new float64 table (values, B), with no other copy of them."""
        table = fields.new_empty((*fields.shape[1:], len(fields)), dtype=torch.float64).copy_(fields.movedim(0, -1))
        table.sub_(self._column("loc", table)).mul_(self._column("inverse_scale", table))
        return table.flatten(end_dim=-2)

    def from_table(self, table: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Turn a table (values, B) back into float64 fields (B, *shape), copies included."""
        values = torch.addcmul(self._column("loc", table), self._column("scale", table), table.unflatten(0, shape))
        if self.source is not None:
            source = on_device(self, "source", table.device)
            values = values.flatten(end_dim=-2).unflatten(0, (-1, len(source)))[:, source].reshape(values.shape)
        return values.movedim(-1, 0)

    def _column(self, name: str, like: Tensor) -> Tensor:
        return on_device(self, name, like.device).unsqueeze(-1)


def unit_standardization(num_axes: int) -> Standardization:
    """The standardisation that takes data as given."""
    return Standardization(np.zeros((1,) * num_axes), np.ones((1,) * num_axes))
