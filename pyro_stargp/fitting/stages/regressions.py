"""A stage's regressions for some of its sites: the chances of the atoms, the mean, and the scale of the errors."""

from dataclasses import dataclass, replace

import numpy as np

from .heads import CHANCE, MEAN, SCALE, Regression
from .task import Design, Task

# What all sites of a band share is fitted to this many values: a hundred for each coefficient.
_POOLED_VALUES = 8_000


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

    def regressions(self, sites: np.ndarray, columns: np.ndarray) -> dict[str, Regression]:
        """Those of "mean" and, where there are such atoms, of "lower" and "upper", on the design `columns`."""
        u, counts = self.task.targets(sites)
        start = np.zeros(columns.shape[:2])
        start[:, 1 : 1 + self.kriging.shape[1]] = self.kriging[sites]
        inside = np.isfinite(u)
        result = {"mean": Regression(MEAN, columns, np.where(inside, u, 0.0), 1.0 * (counts & inside), start)}
        if self.task.atoms[0]:
            result["lower"] = Regression(CHANCE, columns, 1.0 * (u == -np.inf), 1.0 * counts, start)
        if self.task.atoms[1]:
            result["upper"] = Regression(CHANCE, columns, 1.0 * (u == np.inf), 1.0 * (counts & (u > -np.inf)), start)
        if self.shared is None:
            return result
        maps, bands = self._maps(sites), self.task.bands[sites]
        return {name: replace(own, start=(self.shared[name][bands, None] @ maps)[:, 0]) for name, own in result.items()}

    def pooled(self, columns: np.ndarray, rows: np.ndarray | float = 1.0) -> "Setup":
        """With atoms, start from what each band of the sample shares. `columns` are the sample's, `rows` weigh rows."""
        if not any(self.task.atoms):
            return self
        sample, shared = self.task.sample, {}
        maps, bands = self._maps(sample), self.task.bands[sample]
        for name, own in replace(self, shared=None).regressions(sample, columns).items():
            own = replace(own, weight=own.weight * rows)
            parts = (slice(*np.searchsorted(bands, [band, band + 1])) for band in range(bands[-1] + 1))
            shared[name] = np.array([_of_sites(own, part).pooled(maps[part], _POOLED_VALUES) for part in parts])
        return replace(self, shared=shared)

    def scale(self, columns: np.ndarray, errors: np.ndarray, weight: np.ndarray) -> Regression:
        """The regression of the errors' size on 1, the pools and the cycles."""
        cycles = self.task.cycles[self.task.rows].T
        design = np.concatenate([columns, np.broadcast_to(cycles, (len(columns), *cycles.shape))], axis=1)
        sizes, count = np.abs(errors), weight.sum(axis=1)
        start = np.zeros(design.shape[:2])
        # A site with no row at all is as variable as a standardised value.
        start[:, 0] = np.log(np.where(count > 0, (sizes * weight).sum(axis=1) / np.maximum(count, 1), 0.8) + 1e-6)
        return Regression(SCALE, design, sizes, weight, start)

    def _maps(self, sites: np.ndarray) -> np.ndarray:
        """(sites, features, columns): the features that mean the same at every site, as sums of columns.

        Neighbours are summed with each site's own linear weights, and by rank. Parts that held-out data must still
        ask for, and the covariances, are left to each site.
        """
        stencil, size = self.design.stencil, len(self.design.columns)
        alone = [index for index, own in enumerate(stencil.inputs) if own.rank == 0 and own.term is None]
        identity = np.eye(size)[np.r_[self.design.scale_columns, 1 + np.array(alone, int)]]
        features = [np.broadcast_to(row, (len(sites), size)) for row in identity]
        for name in ("now", "before", "predictor"):
            own = stencil.where(name)
            for columns in (own, stencil.where(f"{name} flag")):
                for weights in (self.linear[sites][:, own], stencil.weights(name)[own]) if len(columns) > 1 else ():
                    features.append(np.zeros((len(sites), size)))
                    features[-1][:, 1 + columns] = weights
        return np.stack(features, axis=1)


def _of_sites(regression: Regression, sites: slice) -> Regression:
    parts = (regression.design, regression.target, regression.weight, regression.start)
    return Regression(regression.family, *(part[sites] for part in parts))
