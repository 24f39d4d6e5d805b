"""One model within the default method: fitted on a sample of its regressions, judged on held-out members."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...autoregression.priors import Variant
from ...autoregression.recipe import Block, Recipe
from ...autoregression.student import student_log_prob
from ...distributions import Hyperparameters
from ...regression import Rows
from ..members import Members
from ..optimize import Optimum, maximize
from ..sample import Sample, evenly_spaced
from .calibration import calibrate
from .prior_mean import PriorMean
from .setting import SHARED_ROWS, Setting
from .theta import Search

_SAMPLE_VALUES = 16_000
_TOLERANCE = 3e-4
# How far the log of the typical noise variance may fall below its first guess.
_NOISE_REACH = 4.0
_JUDGED_PLACES = 120
_JUDGED_FRAMES = 12
_CENTRING_PLACES = 40
# In nats per value.
_CENTRING_ALLOWANCE = 0.005


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted choice of sharing and shrinkage; without a `prior_mean` there is no shrinkage."""

    share: bool
    prior_mean: PriorMean | None
    theta: Hyperparameters
    variant: Variant
    optimum: Optimum

    @classmethod
    def fit(
        cls, setting: Setting, share: bool, prior_mean: PriorMean | None, backend: str, start: np.ndarray | None = None
    ) -> "Candidate":
        """Maximise the integrated likelihood in θ and the prior's strength, then calibrate the tails."""
        recipe = setting.recipe(SHARED_ROWS if share else None)
        sample = _sample(setting, recipe, len(recipe.blocks) - 1, prior_mean)
        variant = Variant(level_off=True, flat_intercept=not (share or setting.pooling.is_pooled))
        search = Search.around(sample, variant, learn_variant=True, backend=backend)
        optimum = _maximize(search, sample, start)
        theta, variant = search.result(optimum)
        leverage = setting.pooling.leverage(setting.members)
        variant = calibrate(sample, theta.as_tensor(sample.table.device), variant, leverage, backend)
        return cls(share, prior_mean, theta, variant, optimum)

    def recipe(self, setting: Setting, backend: str) -> Recipe:
        """All the regressions."""
        recipe = replace(self._bare(setting), variant=self.variant)
        if self.share:
            shift = self._opening_shift(setting, recipe, backend)
            recipe = replace(recipe, opening_shift=shift, centred=self._bears_centring(setting, recipe, backend))
        return with_prior_mean(setting, recipe, self.prior_mean)

    def _bears_centring(self, setting: Setting, recipe: Recipe, backend: str) -> bool:
        """Whether the rows left over are predicted about as well once the shared ones are centred.

        A regression takes the chance mean of its rows for an intercept, and persistence multiplies that into a bias of
        the draws. Centring removes it, but also displaces whatever is nonlinear.
        """
        blocks = recipe.blocks
        positions, weight = setting.pick(blocks[-1], _CENTRING_PLACES)
        block, frame = blocks[-1].take(positions), len(blocks) - 1
        if (spare := setting.spare_rows(block, frame)) is None:
            return False
        if self.prior_mean is not None:
            block = self.prior_mean.apply(setting, block, frame)
        plain, values = setting.gather(block, weight), setting.gather(replace(block, rows=spare), weight).table
        centred = replace(plain, table=replace(recipe, centred=True).centre(plain.table))
        return self._loss(centred, values, backend) < self._loss(plain, values, backend) + _CENTRING_ALLOWANCE

    def _opening_shift(self, setting: Setting, recipe: Recipe, backend: str) -> np.ndarray:
        """Fit θ anew to the first frame. Under the later frames' θ, its coarse values can be drawn far too wide."""
        sample = _sample(setting, recipe, 0, self.prior_mean)
        search = Search.around(sample, replace(self.variant, inflation=1.0), learn_variant=False, backend=backend)
        optimum = _maximize(search, sample, search.pack(self.theta))
        return (search.result(optimum)[0].as_tensor() - self.theta.as_tensor()).numpy()

    def score(self, setting: Setting, held_out: Members, backend: str) -> float:
        """Minus the log density per standardised value of other members, on values that every candidate shares."""
        block, rows, weight = self._judged(setting, held_out)
        if self.prior_mean is not None:
            block = self.prior_mean.apply(setting, block, setting.num_lags if self.share and setting.num_lags else 0)
        values = Sample.gather(replace(block, rows=rows), weight, held_out, setting.units).table
        return self._loss(setting.gather(block, weight), values, backend)

    def _loss(self, training: Sample, values: Tensor, backend: str) -> float:
        """Minus the log density per value of a table of further rows."""
        regressions = training.regressions(self.theta.as_tensor(values.device), self.variant, backend)
        loc, scale = (part[:, 0] for part in regressions.predict(values))
        errors = (values[torch.tensor(training.block.design.targets, device=values.device)] - loc) / scale
        terms = student_log_prob(errors, self.variant.degrees_of_freedom(training.table.shape[1])) - scale.log()
        return -float(training.weight @ terms.mean(dim=1) / training.weight.sum())

    def _bare(self, setting: Setting) -> Recipe:
        return setting.recipe(SHARED_ROWS if self.share else None)

    def _judged(self, setting: Setting, held_out: Members) -> tuple[Block, Rows | None, np.ndarray]:
        """The regressions of some places in some frames, the held-out rows that they predict, and their weights."""
        block = self._bare(setting).blocks[-1]
        if setting.num_lags is None:
            positions, weight = setting.pick(block, _JUDGED_PLACES * _JUDGED_FRAMES)
            return block.take(positions), None, weight
        places, weight = setting.pick(setting.recipe(1).blocks[-1], _JUDGED_PLACES)
        later = evenly_spaced(held_out.num_frames - setting.num_lags, _JUDGED_PLACES * _JUDGED_FRAMES // len(places))
        if self.share:
            numbers = later[:, None] * len(held_out) + np.arange(len(held_out))
            return block.take(places), held_out.rows(numbers.ravel()), weight
        positions = (later[:, None] + setting.num_lags) * setting.places_per_frame + places
        return block.take(positions.ravel()), None, np.tile(weight, len(later))


def _maximize(search: Search, sample: Sample, start: np.ndarray | None) -> Optimum:
    """Search with a floor under the noise: tied values make rows repeat, and the likelihood then has no maximum."""
    guess, bounds = search.start(sample), search.bounds
    bounds[0, 0] = guess[0] - _NOISE_REACH
    start = guess if start is None else start
    return maximize(search.objective(sample), start, bounds, tolerance=_TOLERANCE, name="Fitting θ")


def _sample(setting: Setting, recipe: Recipe, frame: int, prior_mean: PriorMean | None) -> Sample:
    """Some of the regressions of one block, with about the same number of training values whatever their rows."""
    block = recipe.blocks[frame]
    size = _SAMPLE_VALUES // block.num_rows(len(setting.members))
    positions, weight = setting.pick(block, size if recipe.is_shared else int(np.clip(size, 400, 1000)))
    block = block.take(positions)
    if prior_mean is not None:
        block = prior_mean.apply(setting, block, frame)
    # The likelihood is that of the many fine points; the coarse ones set the look of a draw, and get more say.
    return setting.gather(block, np.sqrt(weight))


def with_prior_mean(setting: Setting, recipe: Recipe, prior_mean: PriorMean | None) -> Recipe:
    """Give all the regressions of a recipe their prior mean."""
    if prior_mean is None:
        return recipe
    if recipe.is_shared or not setting.stencils_repeat:
        blocks = [prior_mean.apply(setting, block, frame) for frame, block in enumerate(recipe.blocks)]
    else:
        # The stencils repeat, and so do their kriging weights.
        blocks = [prior_mean.apply(setting, block, 0) for block in setting.recipe(0).blocks]
        blocks += blocks[-1:] * (setting.members.num_frames - len(blocks))
    weights = [block.weights for block in blocks if block.weights is not None]
    joined = weights[0] if len(weights) == 1 else np.concatenate(weights)
    return replace(recipe, weights=joined, variance=np.concatenate([block.spacing for block in blocks]))
