"""The Gaussian autoregression of a stage's normal scores, and the kriging weights that few rows are shrunk toward."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from ....autoregression.recipe import Block
from ....geometry import Structure
from ....regression import Design
from ...dependence.matern import fit_matern, krige
from ...sample import Sample, evenly_spaced
from ..stencil import Stencil
from ..task import Task
from .design import Design as Columns
from .heads import MEAN, Regression

# Only proposals and pools rest on this fit, and it has fifty rows a weight by then.
_MOST_ROWS = 2000
# The coarsest band of resolution that has enough sites for a Matérn fit of its own.
_FIRST_BAND = 2
_KRIGED_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Kriging:
    """Matérn parameters for each band of resolution: one fit to all would describe only the many fine sites.

    Attributes:
        grid: The sites at two consecutive times.
        parameters: (bands, 6).
    """

    grid: Structure
    parameters: np.ndarray

    @classmethod
    def fit(cls, task: Task, stencil: Stencil, step: float) -> "Kriging":
        """Fit to a stage that has a past. `step` is the scaled length of a time step."""
        points, columns = task.sites.points, stencil.where("now", "before")
        grid = Structure([0], [[-1]], [1.0], shape=(2, len(points)), space=points[None], time=[[0.0], [step]])
        bands, fitted = np.maximum(task.bands, min(_FIRST_BAND, task.bands[-1])), {}
        for band in np.unique(bands):
            own = bands[task.sample] == band
            sites, rows = task.sample[own], task.rows[evenly_spaced(len(task.rows), _MOST_ROWS)]
            slots = np.column_stack(
                [stencil.slots[sites][:, columns], task.reader.slots.blocks[task.number].values + sites]
            )
            table = torch.from_numpy(task.reader.read(slots, rows, scores=True).reshape(-1, len(rows)))
            numbers = np.arange(slots.size).reshape(slots.shape)
            block = Block(Design(numbers[:, -1], numbers[:, :-1]), task.sites.spacing[sites])
            sample = Sample(block, table, torch.from_numpy(task.shares[own]))
            fitted[band] = fit_matern(grid, _design(task, stencil, sites), sample, tolerance=1e-3).point
        return cls(grid, np.array([fitted[max(band, bands[0])] for band in range(bands[-1] + 1)]))

    def weights(self, task: Task, stencil: Stencil) -> np.ndarray:
        """(sites, inputs)."""
        weights, columns = np.zeros(stencil.slots.shape), stencil.where("now", "before")
        bands = np.split(np.arange(len(task.sites)), np.flatnonzero(np.diff(task.bands)) + 1)
        parts = [part for band in bands for part in np.array_split(band, -(-len(band) // _KRIGED_AT_ONCE))]
        if len(columns):
            solve = partial(self._krige, task, stencil)
            weights[:, columns] = np.concatenate(task.reader.record.workspace.map(solve, parts, "Kriging"))
        return weights

    def _krige(self, task: Task, stencil: Stencil, sites: np.ndarray) -> np.ndarray:
        parameters = self.parameters[task.bands[sites[0]]]
        return krige(self.grid, _design(task, stencil, sites), parameters, torch.device("cpu"))[0]


def _design(task: Task, stencil: Stencil, sites: np.ndarray) -> Design:
    """The sites' own neighbours as flat indices of two time steps, the target in the second."""
    slots, size = task.reader.slots, len(task.sites)
    lag, slot = np.divmod(stencil.slots[sites][:, stencil.where("now", "before")], slots.width)
    return Design(size + sites, np.where(slot > 0, (1 - lag) * size + slot - slots.blocks[task.number].values, -1))


def starting_weights(task: Task, stencil: Stencil, kriging: Kriging | None) -> np.ndarray:
    """(sites, inputs): what the weights are shrunk toward."""
    return np.zeros(stencil.slots.shape) if kriging is None else kriging.weights(task, stencil)


def fit_gaussian(task: Task, stencil: Stencil, start: np.ndarray) -> np.ndarray:
    """(sites, inputs + 2): the weights, the constant and the standard deviation, shrunk toward the weights `start`."""
    task = replace(task, rows=task.rows[evenly_spaced(len(task.rows), _MOST_ROWS)])
    used = np.array([index for index, own in enumerate(stencil.inputs) if own.linear], int)
    linear = replace(stencil, inputs=tuple(stencil.inputs[index] for index in used))
    regression = partial(_regression, task, linear, start[:, used])
    groups = Columns(linear, linear.pools(False), 0).groups
    signal = regression(task.sample).equations().signal(task.bands[task.sample], groups)
    parts = task.reader.record.workspace.map(
        partial(_fit_sites, regression, signal, task.bands), task.pieces(len(groups)), "Linear regressions"
    )
    result = np.zeros((len(task.sites), len(stencil.inputs) + 2))
    result[:, np.r_[-2, used, -1]] = np.concatenate(parts)
    return result


def _regression(task: Task, stencil: Stencil, start: np.ndarray, sites: np.ndarray) -> Regression:
    inputs = task.reader.read(np.pad(stencil.slots[sites], ((0, 0), (1, 0)), constant_values=1), task.rows, scores=True)
    target, counts = task.targets(sites, scores=True)
    return Regression(MEAN, inputs, target, counts.astype(float), np.pad(start[sites], ((0, 0), (1, 0))))


def _fit_sites(regression_of: partial, signal: np.ndarray, bands: np.ndarray, sites: np.ndarray) -> np.ndarray:
    regression = regression_of(sites)
    fit = regression.fit(signal[bands[sites]])
    squares = (regression.left_out_errors(fit) ** 2 * regression.weight).sum(axis=1)
    # A site with no row at all is as variable as a standardised value.
    variance = np.where(regression.num_rows > 0, squares / np.maximum(regression.num_rows, 1), 1.0)
    return np.column_stack([fit.coefficients, np.sqrt(variance + 1e-12)])
