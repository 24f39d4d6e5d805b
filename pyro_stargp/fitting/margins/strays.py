"""The few values that lie past a bound which all the others respect, as one negative amount of rain does."""

from dataclasses import replace

import numpy as np

from ..._warn import warn
from ...margins.limits import SLACK
from ...margins.link import Link
from ..members import Members
from .bounds import Bounds, LikelyBounds
from .links import STRAY_SHARE
from .survey import Survey

# Values past a bound that nothing declares are strays only if at least this many times as many lie on it.
_PILE = 20


def without_strays(survey: Survey, likely: Bounds | None) -> Survey:
    """The survey as if those values were missing. `likely` are the bounds that the variable's attributes suggest."""
    lower, upper = likely or (None, None)
    survey = _without_low(survey, lower, (0.0,))
    return _without_low(survey.mirrored, None if upper is None else -upper, (-1.0, -100.0)).mirrored


def set_aside_strays(members: Members, bounds: Bounds | None) -> Members:
    """The members with gaps in the place of such values, and a warning. A user's own bounds allow none."""
    if bounds is not None and not isinstance(bounds, LikelyBounds):
        return members
    values = members.y.cpu().numpy()
    least, greatest = float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))
    if not np.isfinite([least, greatest]).all():
        return members
    survey = without_strays(Survey.of(members, least, greatest), bounds)
    if (survey.least, survey.greatest) == (least, greatest):
        return members
    link = Link(survey.limits(bounds))
    strays = link.beyond(link.snap(members.y))
    warn(f"{int(strays.sum()):,} of the values lie past a bound that the others respect, and are taken as missing.")
    return replace(members, y=members.y.masked_fill(strays, np.nan))


def _without_low(survey: Survey, likely: float | None, usual: tuple[float, ...]) -> Survey:
    for bound in usual if likely is None else (likely,):
        edge = bound - SLACK * survey.scale
        past, on = int((survey.values < edge).sum()), int((survey.values == bound).sum())
        is_rare = past <= max(STRAY_SHARE * len(survey.values), 1)
        piles_up = on >= max(_PILE * past, STRAY_SHARE * len(survey.values), _PILE)
        # A declared bound with no atom, as that of wind, is kept if only single values pass it.
        if survey.least < edge and is_rare and (piles_up or (likely is not None and past <= 1e-4 * len(survey.values))):
            sample = np.where(survey.sample < edge, np.nan, survey.sample)
            return Survey(sample, float(np.nanmin(sample)), survey.greatest)
    return survey
