"""The Gaussian baseline's kriging weights, which are also what a regression is shrunk toward."""

from dataclasses import dataclass, replace

import numpy as np

from ..._progress import progress_bar
from ...autoregression.recipe import Block, Recipe
from ..optimize import Optimum
from .matern import fit_matern, krige
from .setting import Setting

# Regressions between two updates of the progress bar.
_KRIGING_CHUNK = 256
# Six parameters, fitted to scores of places at once, gain nothing from more rows than this.
_MATERN_ROWS = 320
# Bands of 40, 240, 1,440, ... points: the first has enough for six parameters, and the last reaches a global grid.
_COARSEST_BAND, _BAND_GROWTH, _MOST_BANDS = 40, 6, 6


@dataclass(frozen=True, eq=False)
class PriorMean:
    """Gives regressions their prior mean, from Matérn parameters.

    `bands` pairs the smallest spacing of each band of resolution, coarse to fine, with the band's Matérn fit.
    """

    bands: tuple[tuple[float, Optimum], ...]

    @classmethod
    def fit(cls, setting: Setting, *, by_band: bool) -> "PriorMean":
        """Fit one Gaussian process with care or, `by_band`, a quick one to each band of resolution.

        One fitted to all points describes the many fine ones; draws shrunk toward it lose large-scale persistence.
        """
        block = setting.recipe(_MATERN_ROWS if setting.stencils_repeat else None).blocks[-1]
        counts = _COARSEST_BAND * _BAND_GROWTH ** np.arange(_MOST_BANDS - 1 if by_band else 0)
        # Each edge lies just under a spacing, so that rounding cannot split the points that share it.
        edges = [*0.999 * np.sort(block.spacing)[-counts[3 * counts < len(block.spacing)]], 0.0]
        size, tolerance = (80, 1e-3) if by_band else (1000, 2e-5)
        bands, upper = [], np.inf
        for lower in edges:
            band = block.take(np.flatnonzero((block.spacing >= lower) & (block.spacing < upper)))
            if len(band.spacing):
                positions, weight = setting.pick(band, size if setting.stencils_repeat else 3 * size)
                band = band.take(positions)
                fitted = fit_matern(setting.structure, band.design, setting.gather(band, weight), tolerance=tolerance)
                bands.append((lower, fitted))
            upper = lower
        return cls((*bands[:-1], (0.0, bands[-1][1])))

    @property
    def finest(self) -> Optimum:
        """The Matérn fit that serves most points."""
        return self.bands[-1][1]

    def apply(self, setting: Setting, block: Block) -> Block:
        """The block with its weights, and the variance that they leave in place of the spacing."""
        weights, variance, upper = np.empty(block.design.inputs.shape), np.empty(len(block.design)), np.inf
        device = setting.members.y.device
        with progress_bar("Kriging", len(variance)) as bar:
            for lower, fitted in self.bands:
                positions = np.flatnonzero((block.spacing >= lower) & (block.spacing < upper))
                for start in range(0, len(positions), _KRIGING_CHUNK):
                    part = positions[start : start + _KRIGING_CHUNK]
                    weights[part], variance[part] = krige(
                        setting.structure, block.design.take(part), fitted.point, device
                    )
                    bar.update(len(part))
                upper = lower
        return replace(block, weights=weights, spacing=variance)

    def for_recipe(self, setting: Setting, recipe: Recipe) -> Recipe:
        """Give all the regressions of a recipe their prior mean."""
        if recipe.is_shared or not setting.stencils_repeat:
            blocks = [self.apply(setting, block) for block in recipe.blocks]
        else:
            # The stencils repeat, and so do their kriging weights.
            blocks = [self.apply(setting, block) for block in setting.recipe(0).blocks]
            blocks += blocks[-1:] * (setting.members.num_frames - len(blocks))
        weights = [block.weights for block in blocks if block.weights is not None]
        joined = weights[0] if len(weights) == 1 else np.concatenate(weights)
        return replace(recipe, weights=joined, variance=np.concatenate([block.spacing for block in blocks]))
