"""A stage's regressions for some of its sites: the chances of the atoms, the mean, the process and the scale."""

from dataclasses import dataclass, replace

import numpy as np

from .design import Columns, Design, process_columns
from .heads import CHANCE, MEAN, SCALE, Regression
from .task import Task

# What all sites of a band share is fitted to this many values: two hundred for each coefficient.
_POOLED_VALUES = 16_000
# Covariances with nearby inducing rows nearly repeat each other. This share of noise in each keeps their amplitudes,
# and so the process outside the training range, small.
_PROCESS_NUGGET = 1e-3
# A pool of the usual size seldom changes a scale by more than a fifth.
_SLOPE_PRECISION = 0.2**-2


@dataclass(frozen=True, eq=False)
class Setup:
    """A design with the coefficients that its regressions start from.

    Attributes:
        task: The training data.
        design: The columns.
        kriging: (sites, inputs) where the mean of a variable without atoms starts.
        linear: (sites, inputs) the Gaussian autoregression's weights, which tell each site's neighbours apart.
        shared: With atoms, for each head: (bands, features) the coefficients that a band's sites share.
    """

    task: Task
    design: Design
    kriging: np.ndarray
    linear: np.ndarray
    shared: dict[str, np.ndarray] | None = None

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
        if self.shared is None:
            return result
        maps, bands = self._maps(sites)[:, : self.shared["mean"].shape[1]], self.task.bands[sites]
        return {name: replace(own, start=(self.shared[name][bands, None] @ maps)[:, 0]) for name, own in result.items()}

    def pooled(self, columns: Columns, rows: np.ndarray | float = 1.0, *, seasonal: bool = True) -> "Setup":
        """With atoms, start from what each band of the sample shares. `columns` are the sample's, `rows` weigh rows."""
        if not any(self.task.atoms):
            return self
        sample, shared = self.task.sample, {}
        maps, bands = self._maps(sample), self.task.bands[sample]
        maps = maps if seasonal else maps[:, : maps.shape[1] // (1 + self.design.num_cycles)]
        for name, own in replace(self, shared=None).regressions(sample, columns).items():
            own = replace(own, weight=own.weight * rows)
            parts = (slice(*np.searchsorted(bands, [band, band + 1])) for band in range(bands[-1] + 1))
            shared[name] = np.array([own.of_sites(part).pooled(maps[part], _POOLED_VALUES) for part in parts])
        return replace(self, shared=shared)

    def _maps(self, sites: np.ndarray) -> np.ndarray:
        """(sites, features, columns): the features that mean the same at every site, as sums of columns.

        Neighbours are summed with each site's own linear weights, and by rank. Then come the same for each cycle.
        """
        design, stencil = self.design, self.design.stencil
        alone = [1 + index for index, own in enumerate(stencil.inputs) if own.rank == 0 and own.term is None]
        identity = np.eye(design.num_plain)[[0, *alone, *range(1 + design.num_inputs, design.num_plain)]]
        features = [np.broadcast_to(row, (len(sites), design.num_plain)) for row in identity]
        for name in ("now", "before", "predictor"):
            own = stencil.where(name)
            for columns in (own, stencil.where(f"{name} flag")):
                for weights in (self.linear[sites][:, own], stencil.weights(name)[own]) if len(columns) > 1 else ():
                    features.append(np.zeros((len(sites), design.num_plain)))
                    features[-1][:, 1 + columns] = weights
        plain, width = np.stack(features, axis=1), len(design.seasonal)
        maps = np.zeros((len(sites), 1 + design.num_cycles, len(features), len(design.columns)))
        maps[:, 0, :, : design.num_plain] = plain
        for cycle in range(design.num_cycles):
            maps[:, 1 + cycle, :, design.num_plain + cycle * width :][..., :width] = plain[..., design.seasonal]
        return maps.reshape(len(sites), -1, len(design.columns))


def scale_regression(
    design: np.ndarray, errors: np.ndarray, weight: np.ndarray, slopes: np.ndarray | float = 0.0
) -> Regression:
    """That of the errors' size. It starts from `slopes` (sites, columns), at the level that suits each site."""
    sizes, count, start = np.abs(errors), weight.sum(axis=1), slopes + np.zeros(design.shape[:2])
    relative = (sizes * weight * np.exp(-(start[:, None] @ design)[:, 0])).sum(axis=1)
    # A site with no row at all is as variable as a standardised value.
    start[:, 0] += np.log(np.where(count > 0, relative / np.maximum(count, 1), 0.8) + 1e-6)
    return Regression(SCALE, design, sizes, weight, start)


def shared_slopes(design: np.ndarray, errors: np.ndarray, weight: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """(bands, columns): how the scale follows the pools and the cycles at all sites of a band, each at its own level."""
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
    return Regression(MEAN, design, errors, mean.weight, np.zeros(design.shape[:2]), _PROCESS_NUGGET), centres
