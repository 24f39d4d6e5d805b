"""A weighted sample of a map's regressions, on which θ is fitted and models are compared."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..autoregression.linear import gather_rows
from ..autoregression.priors import Variant, evidence_normalizer
from ..autoregression.recipe import Block
from ..margins.standardization import Standardization
from ..regression import Design, Regressions, Rows
from .members import CHUNK_VALUES, Members


def stratified_positions(spacing: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """About `size` positions, and the weights that make sums over them unbiased.

    The few coarse points set the look of a draw, so a quarter of the sample is spread evenly over the octaves of the
    rank in spacing. The rest is spread evenly over the points.
    """
    if len(spacing) <= size:
        return np.arange(len(spacing)), np.ones(len(spacing))
    # Coarse bins keep rounding errors in the spacings from changing the sample.
    by_spacing = np.argsort(-np.rint(8 * np.log(spacing / spacing.max())), kind="stable")
    per_octave = 1 / np.arange(1, len(spacing) + 1)
    chance = np.minimum(size * (0.75 / len(spacing) + 0.25 * per_octave / per_octave.sum()), 1.0)
    chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0)
    return by_spacing[chosen], 1 / chance[chosen]


def evenly_spaced(total: int, size: int) -> np.ndarray:
    """At most `size` distinct indices below `total`, spread over the range without a period that could alias."""
    if total <= size or size == 0:
        return np.arange(min(total, size))
    edges = np.arange(size + 1) * total // size
    golden_steps = np.arange(size) * (5**0.5 - 1) / 2 % 1
    return edges[:-1] + (golden_steps * np.diff(edges)).astype(np.int64)


def compact(design: Design, rows: Rows | None, members: Members, units: Standardization) -> tuple[Design, Tensor]:
    """Renumber a design so that it reads a small table of its own, with one column for each training row."""
    renumbered, points = design.compact()
    if rows is None:
        return renumbered, members.standardized(units, points)
    shifts, frame_of_row = np.unique(rows.shifts, return_inverse=True)
    needed, position = np.unique(points[:, None] + shifts, return_inverse=True)
    table = members.standardized(units, needed)
    index = position.reshape(len(points), -1)[:, frame_of_row] * len(members) + rows.columns
    return renumbered, table.take(torch.as_tensor(index, device=table.device))


@dataclass(frozen=True, eq=False)
class Sample:
    """Regressions with a table of their own, and the number of regressions that each stands for."""

    block: Block
    table: Tensor
    weight: Tensor

    @classmethod
    def gather(cls, block: Block, weight: np.ndarray, members: Members, units: Standardization) -> "Sample":
        """Read the training rows of a block."""
        design, table = compact(block.design, block.rows, members, units)
        return cls(replace(block, design=design, rows=None), table, torch.as_tensor(weight, device=table.device))

    @property
    def device(self) -> torch.device:
        """Where the sample is evaluated."""
        return self.table.device

    @property
    def num_values(self) -> float:
        """The number of training values that the sample stands for."""
        return float(self.weight.sum()) * self.table.shape[1]

    def rows(self) -> Tensor:
        """Each regression's inputs and, last, its target: (P, m + 1, n)."""
        design = self.block.design
        return gather_rows(self.table, np.column_stack([design.inputs, design.targets]))

    def regressions(self, theta: Tensor, variant: Variant, backend: str) -> Regressions:
        """The sample's regressions under θ."""
        return Regressions(self.block.design, self.block.prior(theta, variant, self.table), self.table, backend=backend)

    def log_evidence(self, theta: Tensor, variant: Variant, backend: str) -> Tensor:
        """The estimate of the integrated log likelihood."""
        regressions = self.regressions(theta, variant, backend)
        normalizer = evidence_normalizer(regressions.prior, variant, self.table.shape[1])
        return (self.weight * (regressions.evidence() + normalizer)).sum()


@dataclass(frozen=True, eq=False)
class PartitionedSample:
    """A sample whose table is never held whole: each evaluation reads it anew, part by part, where the members are."""

    parts: list[tuple[Block, np.ndarray]]
    members: Members
    units: Standardization

    @classmethod
    def gather(cls, block: Block, weight: np.ndarray, members: Members, units: Standardization) -> "PartitionedSample":
        """Cut a block into parts whose regressions lie close together, and so share many of their inputs."""
        count = -(-len(weight) * len(members) * (block.design.num_inputs + 1) // (4 * CHUNK_VALUES))
        parts = np.array_split(np.argsort(block.design.targets), min(count, len(weight)))
        return cls([(block.take(part), weight[part]) for part in parts], members, units)

    @property
    def device(self) -> torch.device:
        """Where the sample is evaluated."""
        return self.members.y.device

    @property
    def num_values(self) -> float:
        """The number of training values that the sample stands for."""
        return float(sum(weight.sum() for _, weight in self.parts)) * len(self.members)

    def log_evidence(self, theta: Tensor, variant: Variant, backend: str) -> Tensor:
        """The estimate of the integrated log likelihood, with its first derivatives in θ alone."""
        evaluate = partial(_evidence_and_gradient, theta=theta.tolist(), variant=variant, backend=backend)
        total = theta.new_tensor(sum(self.members.map(evaluate, self.units, self.parts)))
        # The second part is 0, and carries the gradient.
        return total[0] + total[1:] @ (theta - theta.detach())


@torch.enable_grad()
def _evidence_and_gradient(
    part: tuple[Block, np.ndarray],
    members: Members,
    units: Standardization,
    *,
    theta: list[float],
    variant: Variant,
    backend: str,
) -> np.ndarray:
    sample = Sample.gather(*part, members, units)
    point = sample.table.new_tensor(theta, requires_grad=True)
    evidence = sample.log_evidence(point, variant, backend)
    return np.array([evidence.item(), *torch.autograd.grad(evidence, point)[0].tolist()])
