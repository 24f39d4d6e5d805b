"""The frames that a distribution covers, and where its regressions apply in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..margins.constants import on_device
from ..margins.standardization import Standardization
from .recipe import Recipe


@dataclass(frozen=True, eq=False)
class Placement:
    """One block in a window's table: its shifts (F,), and the rows (P, F) that it predicts or must leave alone."""

    block: int
    shifts: np.ndarray
    points: np.ndarray
    known: np.ndarray


@dataclass(frozen=True, eq=False)
class Window:
    """Frames `start` to `stop` of a field, a frame being one step along its first axis.

    Its tables begin at frame `origin`, so that they also hold the past that the regressions look back on.
    """

    recipe: Recipe
    standardization: Standardization
    start: int
    stop: int

    @property
    def origin(self) -> int:
        """The earliest frame that the window's values can depend on."""
        return max(self.start - self.recipe.num_lags, 0) if self.recipe.is_shared else 0

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a field in the window."""
        return (self.stop - self.start, *self.recipe.structure.shape[1:])

    @property
    def past_size(self) -> int:
        """The number of table rows before the window's own."""
        return (self.start - self.origin) * self.recipe.frame_size

    @property
    def rows(self) -> slice:
        """The table rows of the window's own values."""
        return slice(self.past_size, (self.stop - self.origin) * self.recipe.frame_size)

    @property
    def future_size(self) -> int:
        """The number of table rows after the window's own: regressions that are not shared span all training frames."""
        return 0 if self.recipe.is_shared else self.recipe.structure.size - self.rows.stop

    @cached_property
    def units(self) -> Standardization:
        """The standardisation of the window's frames."""
        return self.standardization.window(self.start, self.stop)

    @cached_property
    def modelled(self) -> np.ndarray:
        """Which of the window's values have a regression and count in a density."""
        covered = np.zeros(self.rows.stop + self.future_size, dtype=bool)
        for index, block in enumerate(self.recipe.blocks):
            covered[block.design.targets[:, None] + self._shifts(index)] = True
        return covered[self.rows].reshape(self.shape) & self.units.modelled(self.shape)

    @cached_property
    def placements(self) -> tuple[Placement, ...]:
        """The blocks that apply, in the order in which they are drawn."""
        known = np.pad(~self.modelled.ravel(), (self.past_size, self.future_size), constant_values=True)
        placements = []
        for index, block in enumerate(self.recipe.blocks):
            if len(shifts := self._shifts(index)):
                points = block.design.targets[:, None] + shifts
                placements.append(Placement(index, shifts, points, known[points]))
        return tuple(placements)

    @cached_property
    def log_scale(self) -> np.ndarray:
        """log ∂y/∂u of each value, and 0 where it is not modelled."""
        return np.log(np.where(self.modelled, self.units.scale, 1.0))

    @cached_property
    def log_jacobian(self) -> float:
        """log |∂y/∂u| of the standardisation, over the modelled values."""
        return float(np.log(np.broadcast_to(self.units.scale, self.shape)[self.modelled]).sum())

    def mask(self, device: torch.device) -> Tensor:
        """`modelled` as a column, to go with a table of the window's values."""
        return on_device(self, "modelled", device).reshape(-1, 1)

    def _shifts(self, block: int) -> np.ndarray:
        return self.recipe.shifts(block, self.start, self.stop, self.origin)
