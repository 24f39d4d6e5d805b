"""What the sites of one resolution share, where a variable has atoms.

A chance of rain takes many more rows to learn than a weight does. So each head is first fitted to all sites of a band
together, in features that mean the same at every site, and with all its seasonal changes. A site's own regression then
learns only how it departs from that.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...sample import evenly_spaced
from .design import Design
from .heads import CHANCE, Regression

# A band's fit is to this many values, a thousand for each coefficient. It starts from a fit to a tenth of them.
_VALUES, _FIRST_SHARE, _FIRST_STEPS = 100_000, 10, 7
# Prior precisions: a feature is nearly free, and its seasonal changes are held back as by a few dozen rows.
_PRECISION, _SEASONAL_PRECISION = 0.3, 2.0


@dataclass(frozen=True, eq=False)
class Sharing:
    """The shared coefficients.

    Attributes:
        design: The columns.
        linear: (sites, inputs) the Gaussian autoregression's weights, which tell each site's neighbours apart.
        bands: (sites,) each site's band.
        coefficients: For each head, (bands, 1 + cycles, features).
    """

    design: Design
    linear: np.ndarray
    bands: np.ndarray
    coefficients: dict[str, np.ndarray]

    def fit(
        self, sites: np.ndarray, regressions: dict[str, Regression], cycles: np.ndarray, seasonal: bool
    ) -> "Sharing":
        """Fit to some sites of each band. The level follows `cycles` (cycles, rows); if `seasonal`, all features do."""
        maps, bands = self._maps(sites), self.bands[sites]
        features = maps @ next(iter(regressions.values())).design[:, : self.design.num_plain]
        factors = np.vstack([np.ones(features.shape[2]), cycles])
        varies = np.ones((len(factors), features.shape[1]), bool)
        varies[1:, 1:] = seasonal
        fitted = {
            name: np.array([_fit_band(own, features, factors, bands == band, varies) for band in range(bands[-1] + 1)])
            for name, own in regressions.items()
        }
        return replace(self, coefficients=fitted)

    def weights(self, name: str, sites: np.ndarray) -> np.ndarray:
        """(sites, 1 + cycles, plain columns): a head's shared weights, and their change with each cycle."""
        return self.coefficients[name][self.bands[sites]] @ self._maps(sites)

    def offset(self, name: str, sites: np.ndarray, columns: np.ndarray, cycles: np.ndarray) -> np.ndarray:
        """(sites, rows): what those weights predict."""
        parts = self.weights(name, sites) @ columns[:, : self.design.num_plain]
        return parts[:, 0] + np.einsum("sjr,jr->sr", parts[:, 1:], cycles[: parts.shape[1] - 1])

    def _maps(self, sites: np.ndarray) -> np.ndarray:
        """(sites, features, plain columns). Neighbours are summed with each site's linear weights, and by rank."""
        design, stencil = self.design, self.design.stencil
        alone = [1 + index for index, own in enumerate(stencil.inputs) if own.rank == 0 and own.term is None]
        alone += list(1 + stencil.where("running mean")[1:])
        identity = np.eye(design.num_plain)[[0, *alone, *range(1 + design.num_inputs, design.num_plain)]]
        features = [np.broadcast_to(row, (len(sites), design.num_plain)) for row in identity]
        for name in ("now", "before", "predictor"):
            own = stencil.where(name)
            for columns in (own, stencil.where(f"{name} flag")):
                for weights in (self.linear[sites][:, own], stencil.weights(name)[own]) if len(columns) > 1 else ():
                    features.append(np.zeros((len(sites), design.num_plain)))
                    features[-1][:, 1 + columns] = weights
        return np.stack(features, axis=1)


def _fit_band(
    regression: Regression, features: np.ndarray, factors: np.ndarray, inside: np.ndarray, varies: np.ndarray
) -> np.ndarray:
    sites, rows = np.nonzero(regression.weight * inside[:, None])
    chosen = evenly_spaced(len(rows), _VALUES)
    sites, rows = sites[chosen], rows[chosen]
    cycle, feature = np.nonzero(varies)
    design = (factors[:, rows][cycle] * features[sites, :, rows].T[feature])[None]
    target, fitted = regression.target[None, sites, rows], np.zeros(design.shape[:2])
    precision = np.diag(np.where(cycle > 0, _SEASONAL_PRECISION, _PRECISION))[None]
    stride = max(len(rows) * _FIRST_SHARE // _VALUES, 1)
    for every, steps in ((stride, _FIRST_STEPS), (1, 2)) if regression.family == CHANCE else ((1, 1),):
        part = np.ascontiguousarray(design[..., ::every])
        together = Regression(regression.family, part, target[:, ::every], np.ones((1, part.shape[2])), fitted)
        fitted = together.descend(precision, steps, np.zeros_like(fitted)).coefficients
    result = np.zeros(varies.shape)
    result[varies] = fitted[0]
    return result
