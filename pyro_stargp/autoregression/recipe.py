"""Which regressions a map consists of. Every variant of the model is a different recipe for the same engines."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from ..geometry import Structure
from ..margins.constants import on_device
from ..regression import Design, Prior, Rows
from .priors import Variant, gaussian_prior, regression_prior


@dataclass(frozen=True, eq=False)
class Block:
    """Regressions that share their training rows.

    `spacing` is what the prior's power laws are written in: the distance to the nearest neighbour or, where the
    regressions are shrunk toward the prior mean `weights`, the variance that those weights leave.
    """

    design: Design
    spacing: np.ndarray
    weights: np.ndarray | None = None
    rows: Rows | None = None
    theta_shift: np.ndarray | None = None

    @property
    def has_inputs(self) -> np.ndarray:
        """Which regressions read anything."""
        return np.asarray((self.design.inputs[:, :1] >= 0).any(axis=1))

    def take(self, index: np.ndarray) -> "Block":
        """Some of the regressions."""
        weights = None if self.weights is None else self.weights[index]
        return replace(self, design=self.design.take(index), spacing=self.spacing[index], weights=weights)

    def num_rows(self, num_members: int) -> int:
        """The number of training rows of each regression."""
        return num_members if self.rows is None else len(self.rows.columns)

    def prior(self, theta: Tensor | None, variant: Variant, table: Tensor) -> Prior:
        """The regressions' priors under θ. Without θ they are the Gaussian autoregression itself."""
        spacing = on_device(self, "spacing", table.device)
        weights = None if self.weights is None else on_device(self, "weights", table.device)
        if theta is None:
            assert weights is not None
            return gaussian_prior(weights, spacing)
        if self.theta_shift is not None:
            theta = theta + on_device(self, "theta_shift", table.device)
        return regression_prior(
            theta,
            variant,
            log_spacing=spacing.log(),
            has_inputs=on_device(self, "has_inputs", table.device),
            weights=weights,
            num_rows=self.num_rows(table.shape[1]),
        )


@dataclass(frozen=True, eq=False)
class Recipe:
    """A map apart from θ and the data.

    Args:
        structure: The order and the conditioning sets over the training window.
        variant: The settings of the priors.
        weights: Prior mean of each regression's coefficients, by position in the order.
        variance: The variance that `weights` leave, which takes the spacing's place in the priors.
        shared_rows: Where regressions are shared across time, the training rows of the block of frame 0, 1, ...; the
            last block also serves every later frame. `None` gives each value its own regression on the members.
            The Gaussian baseline shares blocks without rows; rows, and the next two, come from older model files.
        centred: Whether the shared rows are moved to mean 0, the mean of all the rows that they were picked from.
        opening_shift: What is added to θ for the shared regressions of frame 0, which have no past to lean on.
    """

    structure: Structure
    variant: Variant = field(default_factory=Variant)
    weights: np.ndarray | None = None
    variance: np.ndarray | None = None
    shared_rows: tuple[Rows, ...] | None = None
    centred: bool = False
    opening_shift: np.ndarray | None = None

    @property
    def is_shared(self) -> bool:
        """Whether a place keeps its regression from frame to frame."""
        return self.shared_rows is not None

    @property
    def num_lags(self) -> int:
        """How many frames back shared regressions look."""
        return len(self.blocks) - 1

    @property
    def frame_size(self) -> int:
        """The number of values along all axes but the first."""
        return int(np.prod(self.structure.shape[1:]))

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """The regressions, in the order in which they are drawn."""
        spacing = self.structure.spacing if self.variance is None else self.variance
        if self.shared_rows is None:
            return (Block(design_of(self.structure), spacing, self.weights),)
        per_frame = len(self.structure.order) // self.structure.shape[0]
        blocks = []
        for frame, rows in enumerate(self.shared_rows):
            part = slice(frame * per_frame, (frame + 1) * per_frame)
            weights = None if self.weights is None else self.weights[part]
            shift = None if frame else self.opening_shift
            blocks.append(Block(_design(self.structure, part), spacing[part], weights, rows, shift))
        return tuple(blocks)

    def centre(self, table: Tensor) -> Tensor:
        """A block's training table (values, rows) as its regressions see it."""
        return table - table.mean(dim=1, keepdim=True) if self.centred else table

    def shifts(self, index: int, start: int, stop: int, origin: int) -> np.ndarray:
        """Where block `index` applies to frames `start` to `stop`, in a table that begins with frame `origin`."""
        if not self.is_shared:
            return np.zeros(1, dtype=np.int64)
        frames = np.arange(start, stop)
        return (frames[np.minimum(frames, self.num_lags) == index] - origin - index) * self.frame_size

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "blocks"}


# A Pyro model builds its distributions anew at every step, and a design holds plans that are worth keeping.
_DESIGNS: WeakKeyDictionary[Structure, Design] = WeakKeyDictionary()


def design_of(structure: Structure) -> Design:
    """The design with one regression for each value of the structure."""
    if structure not in _DESIGNS:
        _DESIGNS[structure] = _design(structure, slice(None))
    return _DESIGNS[structure]


def _design(structure: Structure, positions: slice) -> Design:
    # The appended entry turns the padding, position -1, into the absent input, -1.
    point_at = np.append(structure.order, -1).astype(np.int32)
    return Design(structure.order[positions], point_at[structure.neighbors[positions]])
