"""A first look at one variable: its bounds, and which of its places need a model."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...autoregression.checks import check_choice
from ...geometry import Structure
from ...margins.limits import UNLIMITED, Limits
from ...margins.link import Link
from ..margins.bounds import Bounds, LikelyBounds, check_bounds
from ..margins.links import choose_link
from ..margins.marginal_choice import MARGINALS
from ..margins.redundancy import find_copies, never_varies
from ..margins.strays import without_strays
from ..margins.survey import Survey
from ..members import Members
from .stencil import Sites

# A link this much wider than the data is a logarithm to rounding.
_LOGARITHMIC = 1e16


@dataclass(frozen=True, eq=False)
class Source:
    """One variable as the user gave it.

    Attributes:
        name: What to call it; empty where it is the only one.
        members: Its values, NaN where missing.
        marginal: As in `fit`.
        bounds: Likewise.
        units: Variables keep an order only with those of the same units.
    """

    name: str
    members: Members
    marginal: str = "auto"
    bounds: Bounds | None = None
    units: str | None = None

    def rows(self, places: np.ndarray) -> np.ndarray:
        """The float64 values (places, rows)."""
        return self.members.series(places).flatten(end_dim=1).T.cpu().numpy()


@dataclass(frozen=True, eq=False)
class Places:
    """What the first look found.

    Attributes:
        link: The variable's bounds.
        sites: The places that are modelled.
        constants: (places,) the value of those that never vary, and NaN for the others.
        copies: (places,) the place that each is an exact copy of, else itself.
    """

    link: Link
    sites: Sites
    constants: np.ndarray
    copies: np.ndarray

    @classmethod
    def of(cls, source: Source, frame: Structure, *, may_be_absent: bool) -> "Places":
        """Read the variable once. Only one of several variables may have places with no value at all."""
        lowest, highest, count = source.members.by_place(_ranges)
        what = source.name or "y"
        if not count.any():
            raise ValueError(f"Every value of {what} is NaN; pass data with observations.")
        if np.isinf(lowest[count > 0]).any() or np.isinf(highest[count > 0]).any():
            raise ValueError(f"{what} holds infinite values (inf); mark a missing value with NaN.")
        if not may_be_absent and not count.all():
            raise ValueError(
                f"Place {count.argmin()} (in flat order) is NaN in every member at every time; leave it out."
            )

        link = _link(source, float(lowest[count > 0].min()), float(highest[count > 0].max()))
        lowest, highest = (link.snap(torch.from_numpy(ends)).numpy() for ends in (lowest, highest))
        at_atom = link.limits.at_atom(torch.from_numpy(lowest)).numpy()
        is_constant = never_varies(lowest, highest, count, at_atom)
        copies = find_copies(frame, source.members)
        copies = np.arange(len(count)) if copies is None else copies
        idle = is_constant | (count == 0) | (copies != np.arange(len(count)))
        return cls(link, Sites.of(frame.without(idle)), np.where(is_constant, lowest, np.nan), copies)


def _ranges(series: Tensor) -> Tensor:
    """Each place's least and greatest value, and how many it has."""
    values = series.flatten(end_dim=1).cpu().numpy()
    return torch.from_numpy(np.stack([np.fmin.reduce(values), np.fmax.reduce(values), (~np.isnan(values)).sum(axis=0)]))


def _link(source: Source, least: float, greatest: float) -> Link:
    check_choice("marginal", source.marginal, MARGINALS)
    is_given = source.bounds is not None and not isinstance(source.bounds, LikelyBounds)
    if source.marginal == "identity" and not is_given:
        return Link(UNLIMITED)
    survey = Survey.of(source.members, least, greatest)
    if is_given:
        limits = survey.limits(check_bounds(source.bounds))
    elif source.marginal == "log":
        limits = survey.limits((0.0, None))
    else:
        survey = without_strays(survey, source.bounds)
        limits = survey.limits(source.bounds)
    if source.marginal == "log":
        return _logarithm(limits, least, greatest)
    return choose_link(survey.sample.reshape(-1, survey.sample.shape[-1]).T, limits)


def _logarithm(limits: Limits, least: float, greatest: float) -> Link:
    if limits.lower is None or limits.lower_atom or limits.upper is not None:
        raise ValueError(
            f'marginal="log" needs all values above a lower bound (the least is {least:.6g}) and no upper bound; '
            'use marginal="flexible".'
        )
    return Link(limits, _LOGARITHMIC * (greatest - limits.lower), least=(least - limits.lower) / 2)
