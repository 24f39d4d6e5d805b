"""Calm days and rough ones: the size of an error, regressed on the mean sizes of several sets of earlier errors."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import nnls

from ....autoregression.stages.slots import checkpoints, earlier_rows, mean_before
from ....autoregression.stages.stage import Roughness
from ...choice import prefers
from ..task import Task

# The sets are 1, the nearest few and the nearest dozen in this step, and the nearest few in the step before.
_NEAREST, _NEAR, _NEAR_BEFORE = 4, 12, 6
# The share of the constant is at least this, so that a rough spell always ends.
_LEAST_CONSTANT = 0.1
_REWEIGHTINGS = 3
# Errors are judged by a Student-t with tails as heavy as those of real weather, so that no outlier decides.
_DEGREES = 6


@dataclass(frozen=True, eq=False)
class Sizes:
    """The error sizes of one variable.

    Attributes:
        task: The training data.
        table: (1 + sites and their means, all rows), 1 wherever there is no error.
    """

    task: Task
    table: np.ndarray

    @classmethod
    def neutral(cls, task: Task) -> "Sizes":
        record, block = task.reader.record, task.reader.slots.blocks[task.number]
        table = record.workspace.table((1 + block.size, len(task.rows) + 1), np.float32)
        table[:] = 1.0
        return cls(task, table)

    def write(self, sites: np.ndarray, sizes: np.ndarray) -> None:
        self.table[1 + sites, :-1] = sizes

    def summarize(self) -> None:
        """Fill in the means, once all sites are written."""
        count, total = len(self.task.sites), np.zeros(self.table.shape[1])
        for index, (first, stop) in enumerate(zip((0, *checkpoints(count)), checkpoints(count), strict=False)):
            total += self.table[1 + first : 1 + stop].sum(axis=0, dtype=np.float64)
            self.table[1 + count + index] = total / stop

    def read(self, slots: np.ndarray) -> np.ndarray:
        """(*slots.shape, rows)."""
        task, size = self.task, len(self.table) - 1
        position = np.full(len(task.reader.record), -1)
        position[task.rows] = np.arange(len(task.rows))
        before = position[earlier_rows(task.reader.record.opens, 1)[task.rows]]
        is_past = slots > size
        sizes = self.table[slots - size * is_past]
        sizes[is_past, :-1] = sizes[is_past][:, before]
        return sizes[..., :-1]

    def roughness(self, roughness: Roughness, sites: np.ndarray) -> np.ndarray:
        """(sites, rows)."""
        return (roughness.weights[sites, None].astype(np.float32) @ self.read(roughness.slots[sites]))[:, 0].astype(
            float
        )


def no_roughness(num_sites: int) -> Roughness:
    """Every day is as rough as any other."""
    return Roughness(np.zeros((num_sites, 1), np.int32), np.ones((num_sites, 1)))


def fit_roughness(sizes: Sizes, errors: np.ndarray, *, opening: bool) -> tuple[Roughness | None, float]:
    """The roughness if held-out stretches prefer it, and its gain, from the sample's errors over their scale."""
    task, counts, errors = sizes.task, ~np.isnan(errors), np.nan_to_num(errors)
    slots, sets = _sets(task, opening)
    pools, own = sets[task.sample] @ sizes.read(slots[task.sample]), sizes.read(1 + task.sample)
    bands, trains = task.bands[task.sample], counts & (task.held_out < 0)

    def coefficients(used: np.ndarray) -> np.ndarray:
        masks = (used & (bands == band)[:, None] for band in range(bands[-1] + 1))
        return np.array([_regress(pools.swapaxes(1, 2)[mask], own[mask]) for mask in masks])

    def losses(scale: np.ndarray) -> np.ndarray:
        level = (np.abs(errors) / scale * trains).sum() / max(trains.sum(), 1) + 1e-12
        return counts * (
            np.log(scale * level) + (_DEGREES + 1) / 2 * np.log1p((errors / scale / level) ** 2 / (_DEGREES + 1))
        )

    plain, rough = losses(np.ones_like(errors)), losses((coefficients(trains)[bands, None] @ pools)[:, 0] ** 2)
    gain = float(task.by_stretch(plain - rough, task.shares).sum())
    if not prefers(task.by_stretch(plain, task.shares), task.by_stretch(rough, task.shares)):
        return None, gain
    return Roughness(slots, (coefficients(counts)[task.bands, None] @ sets)[:, 0]), gain


def _sets(task: Task, opening: bool) -> tuple[np.ndarray, np.ndarray]:
    """The slots (sites, k) among the error sizes, and the weights (sites, sets, k) of each set's mean."""
    sites, size = task.sites, task.reader.slots.blocks[task.number].size
    groups = [np.full((len(sites), 1), -1), sites.neighbors[:, :_NEAR], mean_before(len(sites))[:, None]]
    if not opening:
        visible = sites.visible[:, :_NEAR_BEFORE]
        groups += [np.where(visible >= 0, size + visible, -1), np.full((len(sites), 1), 2 * size - 1)]
    slots, starts = np.hstack(groups) + 1, np.cumsum([0, *(group.shape[1] for group in groups)])
    spans = [*pairwise(starts), (1, min(1 + _NEAREST, starts[2]))]
    spans += [] if opening else [(starts[3], starts[3] + 1)]
    columns = np.arange(slots.shape[1])
    sets = np.array([(start <= columns) & (columns < stop) for start, stop in spans]) & (slots > 0)[:, None]
    sets[..., 0] = ~sets.any(axis=-1)  # an empty set reads 1
    return slots.astype(np.int32), sets / sets.sum(axis=-1, keepdims=True)


def _regress(pools: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Least squares with no negative coefficient, each row weighted by the inverse of its fitted variance."""
    least = _LEAST_CONSTANT * np.eye(pools.shape[1])[0]
    fitted = least / _LEAST_CONSTANT
    for _ in range(_REWEIGHTINGS if len(sizes) > 2 * len(fitted) else 0):
        scale = pools @ fitted
        design = pools / scale[:, None]
        factor = np.linalg.cholesky(design.T @ design + 1e-6 * len(sizes) * np.eye(len(fitted)))
        fitted = least + nnls(factor.T, np.linalg.solve(factor, design.T @ ((sizes - _LEAST_CONSTANT) / scale)))[0]
    return fitted
