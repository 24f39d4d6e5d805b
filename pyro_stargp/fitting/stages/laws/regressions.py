"""A stage's regressions for some of its sites: the chances of the atoms, the mean, the process and the scale."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ....autoregression.stages.stage import Head
from ..task import Task
from .design import Columns, Design, process_columns
from .heads import CHANCE, MEAN, SCALE, Regression
from .sharing import Sharing

# Ridges. For each row, a thousandth of a covariance is taken to be noise. A weight of an amount departs from what its
# band shares by about as much as its error is large, and a log odds by 1.
_PROCESS_NUGGET, _HURDLE_RIDGE = 1e-3, 1.0
# A pool of the usual size seldom changes a scale by more than a fifth.
_SLOPE_PRECISION = 0.2**-2


@dataclass(frozen=True, eq=False)
class Setup:
    """A design with what its regressions start from.

    Attributes:
        task: The training data.
        design: The columns.
        kriging: (sites, inputs) where the mean of a variable without atoms starts.
        sharing: Where the heads of a variable with atoms start.
    """

    task: Task
    design: Design
    kriging: np.ndarray
    sharing: Sharing | None

    def regressions(self, sites: np.ndarray, columns: Columns) -> dict[str, Regression]:
        """Those of "mean" and, where there are such atoms, of "lower" and "upper"."""
        (u, counts), design = self.task.targets(sites), columns.linear
        start = np.zeros(design.shape[:2])
        start[:, 1 : 1 + self.kriging.shape[1]] = self.kriging[sites]
        inside = np.isfinite(u)
        result = {"mean": Regression(MEAN, design, np.where(inside, u, 0.0), 1.0 * (counts & inside), start)}
        if self.task.atoms[0]:
            result["lower"] = Regression(CHANCE, design, 1.0 * (u == -np.inf), 1.0 * counts, start)
        if self.task.atoms[1]:
            result["upper"] = Regression(CHANCE, design, 1.0 * (u == np.inf), 1.0 * (counts & (u > -np.inf)), start)
        if self.sharing is None:
            return result
        offset = partial(self.sharing.offset, sites=sites, columns=design, cycles=self.task.cycles[self.task.rows].T)
        return {name: replace(own, ridge=_HURDLE_RIDGE, offset=offset(name)) for name, own in result.items()}

    def shared(self, columns: Columns, seasonal: bool, rows: np.ndarray | float = 1.0) -> "Setup":
        """With what each band shares, fitted to the sample, whose `columns` these are. `rows` picks the rows."""
        if self.sharing is None:
            return self
        plain = replace(self, sharing=None).regressions(self.task.sample, columns)
        plain = {name: replace(own, weight=own.weight * rows) for name, own in plain.items()}
        cycles = self.task.cycles[self.task.rows].T
        return replace(self, sharing=self.sharing.fit(self.task.sample, plain, cycles, seasonal))

    def head(self, name: str, coefficients: np.ndarray) -> Head:
        """The head of each site's own coefficients (sites, columns), with those that it shares."""
        weights, cyclic = self.design.split(coefficients)
        if self.sharing is not None:
            shared = self.sharing.weights(name, np.arange(len(coefficients)))
            weights, cyclic = weights + shared[:, 0], cyclic + shared[:, 1:]
        return self.design.head(weights, cyclic)


def scale_regression(
    design: np.ndarray, errors: np.ndarray, weight: np.ndarray, slopes: np.ndarray | float = 0.0
) -> Regression:
    """That of the errors' size. It starts from `slopes` (sites, columns), at the level that suits each site."""
    sizes, count, start = np.abs(errors), weight.sum(axis=1), slopes + np.zeros(design.shape[:2])
    relative = (sizes * weight * np.exp(-(start[:, None] @ design)[:, 0])).sum(axis=1)
    # A site with no row at all is as variable as a standardised value.
    start[:, 0] += np.log(np.where(count > 0, relative / np.maximum(count, 1), 0.8) + 1e-6)
    return Regression(SCALE, design, sizes, weight, start, _SLOPE_PRECISION)


def shared_slopes(design: np.ndarray, errors: np.ndarray, weight: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """(bands, columns): how the scale follows the pools and cycles at all sites of a band, each at its own level."""
    in_band = 1.0 * (bands == np.arange(bands.max() + 1)[:, None])
    slopes = np.zeros((len(in_band), design.shape[1]))
    for _ in range(2):
        equations = scale_regression(design, errors, weight, slopes[bands]).equations()
        curvature, count = equations.curvature, np.maximum(equations.curvature[:, :1, :1], 1.0)
        within = np.tensordot(in_band, curvature - curvature[:, :, :1] * curvature[:, :1] / count, 1)
        prior = _SLOPE_PRECISION * np.eye(design.shape[1])
        slopes += np.linalg.solve(within + prior, (in_band @ equations.gradient - slopes @ prior)[..., None])[..., 0]
    return slopes


def process_regression(mean: Regression, errors: np.ndarray, relevance: np.ndarray) -> tuple[Regression, np.ndarray]:
    """That of what the linear mean leaves, on the covariances with some rows; and those inducing rows."""
    design, centres = process_columns(mean.design, relevance)
    return Regression(
        MEAN, design, errors, mean.weight, np.zeros(design.shape[:2]), _PROCESS_NUGGET * design.shape[2] / 2
    ), centres
