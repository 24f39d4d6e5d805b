"""One model with a regression for each value: fitted on a sample of its regressions, judged on held-out members."""

from dataclasses import dataclass

import numpy as np
import torch

from ...autoregression.priors import Variant
from ...autoregression.recipe import Block, Recipe
from ...autoregression.student import student_log_prob
from ...distributions import Hyperparameters
from ..members import Members
from ..optimize import Optimum, maximize
from ..sample import Sample
from .calibration import calibrate
from .prior_mean import PriorMean
from .setting import Setting
from .theta import Search

# Ten parameters are settled by this many training values, given enough regressions to span all spacings.
_SAMPLE_VALUES, _SAMPLE_REGRESSIONS = 16_000, (400, 1000)
# In nats per value: a tenth of the sampling error of so many values.
_TOLERANCE = 3e-4
# How far the log of the typical noise variance may fall below its first guess: 50 times, more than real fields need.
_NOISE_REACH = 4.0
# Held-out losses on this many regressions tell two models apart to about 0.01 nats per value.
_JUDGED_REGRESSIONS = 1440


@dataclass(frozen=True, eq=False)
class Candidate:
    """Fitted hyperparameters; without a `prior_mean` there is no shrinkage."""

    prior_mean: PriorMean | None
    theta: Hyperparameters
    variant: Variant
    optimum: Optimum

    @classmethod
    def fit(
        cls, setting: Setting, prior_mean: PriorMean | None, backend: str, start: np.ndarray | None = None
    ) -> "Candidate":
        """Maximise the integrated likelihood in θ and the prior's strength, then calibrate the tails."""
        size = int(np.clip(_SAMPLE_VALUES // len(setting.members), *_SAMPLE_REGRESSIONS))
        block, weight = _pick(setting, prior_mean, size)
        # The likelihood is that of the many fine points; the coarse ones set the look of a draw, and get more say.
        sample = setting.gather(block, np.sqrt(weight))
        variant = Variant(level_off=True, flat_intercept=not setting.pooling.is_pooled)
        search = Search.around(sample, variant, learn_variant=True, backend=backend)
        optimum = _maximize(search, sample, start)
        theta, variant = search.result(optimum)
        leverage = setting.pooling.leverage(setting.members)
        variant = calibrate(sample, theta.as_tensor(sample.table.device), variant, leverage, backend)
        return cls(prior_mean, theta, variant, optimum)

    def losses(self, setting: Setting, held_out: Members, backend: str) -> np.ndarray:
        """Minus the log density of other members under some regressions, the same ones for every candidate.

        The errors of an autoregression are independent, so each regression is a unit. The losses are weighted so that
        their mean is the loss per standardised value.
        """
        block, weight = _pick(setting, self.prior_mean, _JUDGED_REGRESSIONS)
        training, values = setting.gather(block, weight), Sample.gather(block, weight, held_out, setting.units).table
        regressions = training.regressions(self.theta.as_tensor(values.device), self.variant, backend)
        loc, scale = (part[:, 0] for part in regressions.predict(values))
        errors = (values[torch.tensor(training.block.design.targets, device=values.device)] - loc) / scale
        terms = student_log_prob(errors, self.variant.degrees_of_freedom(training.table.shape[1])) - scale.log()
        return -terms.mean(dim=1).cpu().numpy() * weight / weight.mean()


def _maximize(search: Search, sample: Sample, start: np.ndarray | None) -> Optimum:
    """Search with a floor under the noise: tied values make rows repeat, and the likelihood then has no maximum."""
    guess, bounds = search.start(sample), search.bounds
    bounds[0, 0] = guess[0] - _NOISE_REACH
    start = guess if start is None else start
    return maximize(search.objective(sample), start, bounds, tolerance=_TOLERANCE, name="Fitting θ")


def _pick(setting: Setting, prior_mean: PriorMean | None, size: int) -> tuple[Block, np.ndarray]:
    """About `size` of the regressions, and how many each stands for."""
    block = Recipe(setting.structure).blocks[0]
    positions, weight = setting.pick(block, size)
    block = block.take(positions)
    return block if prior_mean is None else prior_mean.apply(setting, block), weight
