"""Which marginal transform and which bounds the training values call for."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ...autoregression.checks import check_choice, check_finite
from ...margins.limits import UNLIMITED, Limits
from ...margins.marginals import LogMarginal, Marginal
from ..members import CHUNK_VALUES, Members
from .bounds import Bounds, LikelyBounds, check_bounds
from .quantiles import fit_spline
from .survey import Survey

MARGINALS = ("auto", "identity", "log", "flexible")

# Milder skewness, as in temperature, is left to the map: a transform would bend the close ties between neighbours.
_CLEAR_SKEWNESS = 0.7
# With fewer values, a place's own quantiles would be shrunk all the way to the common ones.
_LEAST_ROWS_A_PLACE = 20


@dataclass(frozen=True, eq=False)
class MarginalChoice:
    """The marginal (None for the identity) and the limits, with their lines and options for the summary."""

    marginal: Marginal | None
    limits: Limits
    has_gaps: bool
    lines: dict[str, str]
    options: dict[str, Any]


def choose_marginal(members: Members, kind: str, bounds: Bounds | None, *, as_published: bool) -> MarginalChoice:
    """Choose and fit the marginal. Data that need none are read once, and never copied."""
    check_choice("marginal", kind, MARGINALS)
    given = None if bounds is None or isinstance(bounds, LikelyBounds) else check_bounds(bounds)
    least, greatest, has_gaps = _extremes(members)
    if kind == "auto" and as_published and given is None:
        kind = "identity"
    if kind == "identity" and given is None:
        return MarginalChoice(None, UNLIMITED, has_gaps, {"marginal": "identity"}, {"marginal": kind})

    survey = Survey.of(members, least, greatest)
    limits = survey.limits(given or ((0.0, None) if kind == "log" else bounds))
    is_bounded = limits.lower is not None or limits.upper is not None
    reason = ""
    if kind == "auto":
        kind = "flexible" if is_bounded or abs(survey.skewness) > _CLEAR_SKEWNESS else "identity"
        reason = (
            " (the data are bounded)" if is_bounded else f" (skewness {survey.skewness:.1f})" * (kind == "flexible")
        )

    marginal: Marginal | None = None
    description = kind
    if kind == "identity":
        # Only censoring keeps an untransformed field within bounds.
        limits = replace(limits, lower_atom=limits.lower is not None, upper_atom=limits.upper is not None)
    elif kind == "log":
        if limits.lower is None or limits.lower_atom or limits.upper is not None:
            raise ValueError(
                f'marginal="log" needs all values above a lower bound (the least is {least:.6g}) and no upper bound; '
                'use marginal="flexible".'
            )
        marginal = LogMarginal(limits)
    else:
        by_place = members.num_frames > 1 and len(members) * members.num_frames >= _LEAST_ROWS_A_PLACE
        marginal = fit_spline(members, limits, by_place=by_place).to(members.y.device)
        description += ", for each place" if by_place else ", one for the whole field"

    lines = {"marginal": description + reason}
    if is_bounded:
        sides = (("at least", limits.lower), ("at most", limits.upper))
        text = " and ".join(f"{words} {bound:.6g}" for words, bound in sides if bound is not None)
        lines["bounds"] = text + ("" if given else ", found from the data" + " and their attributes" * bool(bounds))
    return MarginalChoice(marginal, limits, has_gaps, lines, {"marginal": kind, "bounds": (limits.lower, limits.upper)})


def _extremes(members: Members) -> tuple[float, float, bool]:
    """The least and the greatest value, and whether any is NaN."""
    least, greatest = members.extremes()
    has_gaps = math.isnan(least)
    if has_gaps:
        pieces = (piece.cpu().numpy() for piece in members.y.flatten().split(CHUNK_VALUES))
        ends = np.array([(np.fmin.reduce(piece), np.fmax.reduce(piece)) for piece in pieces])
        least, greatest = float(np.fmin.reduce(ends[:, 0])), float(np.fmax.reduce(ends[:, 1]))
    if math.isnan(least):
        raise ValueError("Every value of y is NaN; pass data with observations.")
    if math.isinf(least) or math.isinf(greatest):
        check_finite(members.y.nan_to_num(0.0, torch.inf, -torch.inf), "y", "mark a missing value with NaN")
    return least, greatest, has_gaps
