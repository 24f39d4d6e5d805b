"""The default method, which chooses among its refinements on held-out members, and the Gaussian baseline."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ...geometry import Structure
from ..estimate import Estimate
from ..margins.climatology import describe_pooling
from ..members import Members
from ..options import Options
from .candidate import Candidate, with_prior_mean
from .matern import describe_matern
from .prior_mean import PriorMean
from .setting import Setting

_FEWEST_TO_HOLD_OUT = 3
# Sharing also gives series of any length, so it is kept unless it costs this many nats per value.
_SHARING_BONUS = 0.01


def fit_gaussian(structure: Structure, members: Members, options: Options, backend: str) -> Estimate:
    """The Matérn Vecchia Gaussian process, with the default method's means, scales and conditioning sets."""
    setting = Setting.prepare(structure, members, options)
    share = options.share is not False and options.can_share(setting.structure)
    process = PriorMean.fit(setting, by_band=False)
    recipe = with_prior_mean(setting, setting.recipe(0 if share else None), process)
    # New members lie farther from a fitted mean than its own do.
    leverage = setting.pooling.leverage(members)
    units = replace(setting.units, scale=setting.units.scale * np.sqrt(1 + leverage))
    lines, chosen = _describe(setting, process, share)
    return Estimate(recipe, units, None, process.finest, lines, chosen)


def fit_auto(structure: Structure, members: Members, options: Options, backend: str) -> Estimate:
    """Fit the candidates to most of the members, judge them on the others, and fit the best to all."""
    setting = Setting.prepare(structure, members, options)
    matern = None
    if options.shrink is not False and structure.space is not None:
        matern = PriorMean.fit(setting, by_band=True).tuned(setting)
    choices = _choices(setting, options, can_shrink=matern is not None)

    (share, shrink), start, verdict = choices[0], None, {}
    if len(choices) > 1 and len(members) >= _FEWEST_TO_HOLD_OUT:
        training, held_out = members.split(len(members) - max(len(members) // 5, 1))
        trial = setting.with_members(training)
        fitted = [Candidate.fit(trial, share, matern if shrink else None, backend) for share, shrink in choices]
        scores = np.array([candidate.score(trial, held_out, backend) for candidate in fitted])
        best = np.nan_to_num(scores - [_SHARING_BONUS * share for share, _ in choices], nan=np.inf).argmin()
        (share, shrink), start = choices[best], fitted[best].optimum.point
        gaps = ", ".join(
            f"{_name(*choice)} {gap:+.3f}" for choice, gap in zip(choices, scores - scores[best], strict=True)
        )
        verdict = {"choice": f"nats per value on the last {len(held_out)} of the members, against the chosen: {gaps}"}

    candidate = Candidate.fit(setting, share, matern if shrink else None, backend, start)
    recipe, variant = candidate.recipe(setting, backend), candidate.variant
    lines, chosen = _describe(setting, matern if shrink else None, share)
    rows = f" on {len(recipe.shared_rows[0])} rows each" if recipe.shared_rows else ""
    lines["regressions"] = _name(share, shrink).replace(" and", f"{rows}, and")
    lines["prior"] = (
        f"g = {variant.noise_spread:.2g}, linear amplitude {np.exp(float(variant.linear1)):.2g}, intercept integrated "
        f"out, variances level off; errors Student-t with {variant.tail_degrees:.1f} degrees of freedom"
    )
    return Estimate(
        recipe, setting.units, candidate.theta, candidate.optimum, lines | verdict, chosen | {"shrink": shrink}
    )


def _choices(setting: Setting, options: Options, *, can_shrink: bool) -> list[tuple[bool, bool]]:
    """The (share, shrink) pairs that are open, the one that needs the fewest members first."""
    can_share = options.can_share(setting.structure)
    # Two members centred at each time are mirror images, which a shared regression would take for an absence of noise.
    order = (False, True) if len(setting.members) == 2 and not setting.pooling.is_pooled else (True, False)
    shares = [share for share in order if options.share in (None, share) and (can_share or not share)]
    shrinks = [shrink for shrink in (True, False) if options.shrink in (None, shrink) and (can_shrink or not shrink)]
    # With the rows of all times to learn from, a shared regression loses nothing by a prior whose strength is learned.
    return [pair for pair in product(shares, shrinks) if pair != (True, False) or shrinks == [False]]


def _name(share: bool, shrink: bool) -> str:
    return f"{'shared across time' if share else 'one per value'} and {'shrunk' if shrink else 'not shrunk'}"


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
