"""The linear predictor toward which a regression is shrunk.

It starts as the Gaussian baseline's kriging weights. A shared regression has more rows than its cubic cost allows it to
use; a linear regression, whose cost is linear in the rows, learns from those that are left over.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..._progress import progress_bar
from ...autoregression.linear import ridge
from ...autoregression.recipe import Block
from ...margins.standardization import Standardization
from ...regression import Rows
from ..members import Members
from ..optimize import Optimum
from ..sample import compact
from .matern import fit_matern, krige
from .setting import SHARED_ROWS, Setting

_TUNING_PLACES = 40
_CHUNK = 1024
_KRIGING_CHUNK = 256
_MATERN_ROWS = 320
_COARSEST_BAND = 40
_BAND_GROWTH = 6
_MOST_BANDS = 6
# Prior standard deviations of the nearest neighbour's weight about its kriging weight; they halve by the 15th.
_SPREADS = (0.05, 0.15, 0.45)
_DECAY = 0.05
# The kriging variance counts as this many rows.
_PRIOR_ROWS = 4


@dataclass(frozen=True, eq=False)
class PriorMean:
    """Gives regressions their prior mean, from Matérn parameters and, with a `spread`, from spare rows.

    `bands` pairs the smallest spacing of each band of resolution, coarse to fine, with the band's Matérn fit.
    """

    bands: tuple[tuple[float, Optimum], ...]
    spread: float | None = None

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

    def apply(self, setting: Setting, block: Block, frame: int) -> Block:
        """The block of `frame` with its weights, and the variance that they leave in place of the spacing."""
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
        block = replace(block, weights=weights, spacing=variance)
        spare = setting.spare_rows(block, frame)
        return block if self.spread is None or spare is None else _update(setting, block, spare, self.spread)

    def tuned(self, setting: Setting) -> "PriorMean":
        """Choose the spread with which the spare rows of some shared regressions best predict their own."""
        blocks = setting.recipe(SHARED_ROWS).blocks
        positions, weight = setting.pick(blocks[-1], _TUNING_PLACES)
        block, frame = blocks[-1].take(positions), len(blocks) - 1
        spare = setting.spare_rows(block, frame)
        if spare is None:
            return self
        kriged = self.apply(setting, block, frame)
        rows = setting.gather(kriged, weight).rows()

        def loss(spread: float) -> float:
            weights = torch.as_tensor(_update(setting, kriged, spare, spread).weights, device=rows.device)
            errors = rows[:, -1] - (weights[:, None] @ rows[:, :-1])[:, 0]
            return float(weight @ (errors.square().mean(dim=1) + 1e-12).log().cpu().numpy())

        return replace(self, spread=min(_SPREADS, key=loss))


def _update(setting: Setting, block: Block, rows: Rows, spread: float) -> Block:
    assert block.weights is not None
    weights, variance = block.weights.copy(), block.spacing.copy()
    # Regressions that are close in the table share most of their inputs.
    by_target = np.argsort(block.design.targets)
    parts = np.array_split(by_target, -(-len(by_target) // _CHUNK))
    results = setting.members.map(partial(_regress, rows=rows, spread=spread), setting.units, map(block.take, parts))
    with progress_bar("Linear regressions", len(by_target)) as bar:
        for part, result in zip(parts, results, strict=True):
            weights[part], variance[part] = result
            bar.update(len(part))
    return replace(block, weights=weights, spacing=variance)


def _regress(
    block: Block, members: Members, units: Standardization, *, rows: Rows, spread: float
) -> tuple[np.ndarray, np.ndarray]:
    """The block's weights, and the variance that they leave, once they have learned from `rows`."""
    assert block.weights is not None
    damping = spread * np.exp(-_DECAY * np.arange(block.design.num_inputs))
    design, table = compact(block.design, rows, members, units)
    mean, prior_sd = (_like(table, a) for a in (block.weights, damping / np.sqrt(block.spacing[:, None])))
    fitted, misfit, _ = ridge(design, table, mean, prior_sd)
    return fitted.cpu().numpy(), (misfit.cpu().numpy() + _PRIOR_ROWS * block.spacing) / (len(rows) + _PRIOR_ROWS)


def _like(table: Tensor, values: np.ndarray) -> Tensor:
    return torch.as_tensor(values, device=table.device)
