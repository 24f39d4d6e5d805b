"""The default method where each value has a regression of its own, and the Gaussian baseline."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...autoregression.recipe import Recipe
from ...geometry import Structure
from ..choice import prefers
from ..estimate import Estimate
from ..margins.climatology import describe_pooling
from ..members import Members
from ..options import Options
from .candidate import Candidate
from .matern import describe_matern
from .prior_mean import PriorMean
from .setting import Setting

# One to hold out, and two to give each value a scale.
_FEWEST_TO_HOLD_OUT = 3


def fit_gaussian(structure: Structure, members: Members, options: Options, backend: str) -> Estimate:
    """The Matérn Vecchia Gaussian process, with the default method's means, scales and conditioning sets."""
    setting = Setting.prepare(structure, members, options)
    share = options.share is not False and options.can_share(setting.structure)
    process = PriorMean.fit(setting, by_band=False)
    recipe = process.for_recipe(setting, setting.recipe(0 if share else None))
    # New members lie farther from a fitted mean than its own do.
    leverage = setting.pooling.leverage(members)
    units = replace(setting.units, scale=setting.units.scale * np.sqrt(1 + leverage))
    lines, chosen = _describe(setting, process, share)
    return Estimate(recipe, units, None, process.finest, lines, chosen)


def fit_auto(structure: Structure, members: Members, options: Options, backend: str) -> Estimate:
    """One regression for each value, shrunk toward kriging weights unless held-out members prefer it not to be."""
    setting = Setting.prepare(structure, members, options)
    matern, start, verdict = None, None, {}
    if options.shrink is not False and structure.space is not None:
        matern = PriorMean.fit(setting, by_band=True)
    if matern is not None and options.shrink is None and len(members) >= _FEWEST_TO_HOLD_OUT:
        training, held_out = members.split(len(members) - max(len(members) // 5, 1))
        trial = setting.with_members(training)
        shrunk, free = (Candidate.fit(trial, prior_mean, backend) for prior_mean in (matern, None))
        losses = [candidate.losses(trial, held_out, backend) for candidate in (shrunk, free)]
        best = free if prefers(*losses) else shrunk
        matern, start = best.prior_mean, best.optimum.point
        gain = np.mean(losses[1] - losses[0])
        verdict = {"choice": f"shrinking gains {gain:+.3f} nats per value on the last {len(held_out)} of the members"}

    candidate, shrink = Candidate.fit(setting, matern, backend, start), matern is not None
    variant = candidate.variant
    recipe = Recipe(setting.structure, variant)
    recipe = recipe if matern is None else matern.for_recipe(setting, recipe)
    lines, chosen = _describe(setting, matern, share=False)
    lines["regressions"] = f"one per value, and {'shrunk toward kriging weights' if shrink else 'not shrunk'}"
    lines["prior"] = (
        f"g = {variant.noise_spread:.2g}, linear amplitude {np.exp(float(variant.linear1)):.2g}, intercept integrated "
        f"out, variances level off; errors Student-t with {variant.tail_degrees:.1f} degrees of freedom"
    )
    return Estimate(
        recipe, setting.units, candidate.theta, candidate.optimum, lines | verdict, chosen | {"shrink": shrink}
    )


def _describe(setting: Setting, matern: PriorMean | None, share: bool) -> tuple[dict[str, str], dict[str, Any]]:
    """The summary's lines that both methods have, and the options that repeat their choices."""
    pooling = setting.pooling
    matched = f"matched to each point's resolution, {setting.num_lags} step(s) back"
    neighbors = {
        "nearest": "as given",
        "resolution": matched,
        "upstream": f"{matched}, and the closest: the field moves",
    }
    lines = {
        "neighbours": neighbors[setting.neighbors],
        "mean and scale": describe_pooling(pooling),
    }
    if share and len(setting.units.loc) > 1:
        period = setting.units.period
        lines["beyond the window"] = (
            f"mean and scale are assumed to repeat their last {period:.5g} steps, with no further trend"
            if period
            else "mean and scale are assumed to stay as in the last time step"
        )
    if matern is not None:
        lines["Gaussian process"] = describe_matern(matern.finest.point, has_time=setting.structure.time is not None)
    return lines, {"share": share, "pool": pooling.own_share < 1, "neighbors": setting.neighbors}
