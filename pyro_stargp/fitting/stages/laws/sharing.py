"""What the sites of one resolution share, where a variable has atoms.

A chance of rain takes many more rows to learn than a weight does. So each head is first fitted to all sites of a band
together, in features that mean the same at every site, and with all its seasonal changes. A site's own regression then
learns only how it departs from that.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from ...sample import evenly_spaced
from .design import Design
from .heads import CHANCE, Regression

# A band's fit is to this many values, a thousand for each coefficient. It starts from a fit to few of them.
_VALUES, _FEW_VALUES = 100_000, 6_000
# Newton's steps on the few, and then on all.
_FIRST_STEPS, _LATER_STEPS = 6, 4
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
        columns = next(iter(regressions.values())).design[:, : self.design.num_plain]
        features = maps.astype(columns.dtype) @ columns
        factors = np.vstack([np.ones(features.shape[2]), cycles]).astype(columns.dtype)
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
        parts = self.weights(name, sites).astype(columns.dtype) @ columns[:, : self.design.num_plain]
        return parts[:, 0] + np.einsum("sjr,jr->sr", parts[:, 1:], cycles[: parts.shape[1] - 1])

    def _maps(self, sites: np.ndarray) -> np.ndarray:
        """(sites, features, plain columns)."""
        fixed, picks = self._features
        linear = np.pad(self.linear[sites], ((0, 0), (0, 1)))
        return fixed + linear[:, picks]

    @cached_property
    def _features(self) -> tuple[np.ndarray, np.ndarray]:
        """(features, plain columns): the weights that all sites have, and which linear weight each adds, or −1.

        A feature is one column, or a sum over neighbours: by their rank, or with the site's own linear weights.
        """
        design, stencil = self.design, self.design.stencil
        alone = [1 + index for index, own in enumerate(stencil.inputs) if own.rank == 0 and own.term is None]
        alone += list(1 + stencil.where("running mean")[1:])
        fixed = list(np.eye(design.num_plain)[[0, *alone, *range(1 + design.num_inputs, design.num_plain)]])
        picks = [np.full(design.num_plain, -1)] * len(fixed)
        for name in ("now", "before", "predictor"):
            own = stencil.where(name)
            for columns in (columns for columns in (own, stencil.where(f"{name} flag")) if len(columns) > 1):
                by_rank, by_site = np.zeros(design.num_plain), np.full(design.num_plain, -1)
                by_rank[1 + columns], by_site[1 + columns] = stencil.weights(name)[own], own
                fixed += [np.zeros(design.num_plain), by_rank]
                picks += [by_site, np.full(design.num_plain, -1)]
        return np.array(fixed), np.array(picks)


def _fit_band(
    regression: Regression, features: np.ndarray, factors: np.ndarray, inside: np.ndarray, varies: np.ndarray
) -> np.ndarray:
    """(factors, features). The curvature comes from some of the values, and the gradient from all."""
    sites, rows = np.nonzero(regression.weight * inside[:, None])
    chosen = evenly_spaced(len(rows), _VALUES)
    sites, rows = sites[chosen], rows[chosen]
    band = _Band(regression.family, features[sites, :, rows], factors.T[rows], regression.target[sites, rows], varies)
    precision = np.where(np.nonzero(varies)[0] > 0, _SEASONAL_PRECISION, _PRECISION)
    few = band.regression(evenly_spaced(len(rows), _FEW_VALUES))
    share = few.target.size / max(len(rows), 1) or 1.0
    fit = few.descend(np.diag(precision)[None], _FIRST_STEPS if few.family == CHANCE else 1, few.start)
    coefficients = fit.coefficients[0]
    inverse = np.linalg.inv(few.equations(fit.coefficients).curvature[0] / share + np.diag(precision))

    def penalised(own: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = band.loss(own)
        return loss + own @ (precision * own) / 2, gradient + precision * own

    loss, gradient = penalised(coefficients)
    step = inverse @ gradient
    for _ in range(_LATER_STEPS if share < 1 else 0):
        # Those few values may have missed a rare feature, and then the step goes too far.
        new_loss, gradient = penalised(coefficients - step)
        if new_loss < loss:
            coefficients, loss, step = coefficients - step, new_loss, inverse @ gradient
        else:
            step = step / 3
    return band.table(coefficients)


@dataclass(frozen=True, eq=False)
class _Band:
    """Values whose columns are the products of features (values, k) and factors (values, j), where `varies` (j, k)."""

    family: str
    features: np.ndarray
    factors: np.ndarray
    target: np.ndarray
    varies: np.ndarray

    def table(self, coefficients: np.ndarray) -> np.ndarray:
        result = np.zeros(self.varies.shape)
        result[self.varies] = coefficients
        return result

    def regression(self, values: np.ndarray) -> Regression:
        """That on some of the values, with its columns written out."""
        factor, feature = np.nonzero(self.varies)
        design = (self.factors[values].T[factor] * self.features[values].T[feature])[None]
        weight = np.ones((1, len(values)))
        return Regression(self.family, design, self.target[None, values], weight, np.zeros(design.shape[:2]))

    def loss(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log likelihood, of unit variance for a mean, and its gradient."""
        table = self.table(coefficients).astype(self.features.dtype)
        prediction = np.einsum("vj,vj->v", self.features @ table.T, self.factors).astype(float)
        if self.family == CHANCE:
            residual = expit(prediction) - self.target
            loss = -np.log(np.maximum(1 - np.abs(residual), np.finfo(float).tiny)).sum()
        else:
            residual = prediction - self.target
            loss = residual @ residual / 2
        return loss, ((self.factors * residual.astype(table.dtype)[:, None]).T @ self.features)[self.varies]
