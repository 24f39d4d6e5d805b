"""From a variable's values to its margins, and to its standardised rows in the reader's table."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from ...autoregression.stages.linear import as_scores
from ...autoregression.stages.model import Variable
from ...margins.limits import Limits
from ...margins.link import Floor
from ...margins.margin import Margin, Schedule
from ..margins.margin import MarginFit
from ..margins.redundancy import find_constants
from .places import Places, Source
from .reader import Reader

# Places that are read at a time. Neighbours in memory are read together, as they share a cache line.
_READ_VALUES = 2**20


@dataclass(frozen=True, eq=False)
class Standardized:
    """A variable whose rows now hold u.

    Attributes:
        variable: Its margins and places.
        fit: How the margins were fitted.
        gaps: (sites, rows) which values are missing; None if none is.
        skipped: (sites, rows) which are missing or dictated; None if none is.
        counts: How many values were "missing", "strays", "rounded", "out of order", and at each atom.
    """

    variable: Variable
    fit: MarginFit
    gaps: np.ndarray | None
    skipped: np.ndarray | None
    counts: dict[str, int]


def load(
    reader: Reader, number: int, source: Source, places: Places, floor: tuple[Floor, Source] | None
) -> dict[str, int]:
    """Copy a variable's values into the table. Strays become gaps, and are counted."""
    by_place = np.argsort(places.sites.places)
    parts = np.array_split(by_place, min(-(-len(by_place) * len(reader.record) // _READ_VALUES), len(by_place)))
    counts = reader.record.workspace.map(partial(_load, reader, number, source, places, floor), parts, "Reading")
    return dict(zip(("missing", "strays", "rounded", "out of order"), np.sum(counts, axis=0).tolist(), strict=True))


def _load(
    reader: Reader, number: int, source: Source, places: Places, floor: tuple[Floor, Source] | None, sites: np.ndarray
) -> list[int]:
    given = torch.from_numpy(source.rows(places.sites.places[sites]))
    values = places.link.snap(given)
    strays, broken = places.link.beyond(values), torch.zeros(1, dtype=torch.bool)
    counts = [int(values.isnan().sum()), int(strays.sum()), int(((values - given).abs() > 0).sum())]
    if floor is not None:
        other = torch.from_numpy(floor[1].rows(places.sites.places[sites]))
        values, broken = floor[0].inverse(values, other)[0], values < other
    reader.values(number)[sites] = values.masked_fill(strays, torch.nan).numpy()
    return [*counts, int(broken.sum())]


def subtract_baselines(reader: Reader, number: int, places: Places, columns: np.ndarray | None) -> np.ndarray | None:
    """Leave in the table the departures from the predictors `columns` (places,), if the variable can have any.

    Returns:
        The sites' columns, or None.
    """
    limits, predictors = places.link.limits, reader.record.conditions.predictors
    if columns is None or predictors is None or (columns < 0).any() or (limits.lower, limits.upper) != (None, None):
        return None
    own = columns[places.sites.places].astype(np.int64)
    for sites in reader.record.pieces(len(own)):
        reader.values(number)[sites] -= predictors[0].numpy()[:, own[sites]].T
    return own


def margin_fit(reader: Reader, number: int, source: Source, places: Places, *, pool: bool) -> MarginFit:
    """The loaded values, with those that the time dictates set aside."""
    record, sites = reader.record, places.sites
    fit = MarginFit(reader.table, reader.slots.blocks[number].values, sites.nearest, places.link, None, record)
    if places.link.limits.atoms != (None, None):
        return fit.with_clock()
    # With covariates, what all runs share is one history among the many that could have been.
    is_given = record.conditions.covariates.shape[-1] or record.conditions.predictors is not None
    if record.num_members == 1 or is_given or record.opens.sum() > record.num_members:
        return fit
    constant = find_constants(source.members, pooled=pool)[:, sites.places]
    if not constant.any():
        return fit
    first = np.asarray(reader.values(number)[:, : record.num_steps].T, np.float64)
    return replace(
        fit, schedule=Schedule(np.where(constant, first, np.nan)[: np.flatnonzero(constant.any(axis=1))[-1] + 1])
    )


def standardize(
    reader: Reader, number: int, name: str, places: Places, fit: MarginFit, margin: Margin, counts: dict[str, int]
) -> Standardized:
    """Replace a variable's values in the table by u, and by 0 or the lower atom where the time dictates them."""
    record, shape = reader.record, (len(places.sites), len(reader.record))
    has_gaps = any(counts[name] for name in ("missing", "strays", "out of order"))
    gaps = record.workspace.table(shape, bool) if has_gaps else None
    skipped = gaps if margin.schedule is None else record.workspace.table(shape, bool)
    loaded = replace(fit, table=record.workspace.snapshot(reader.values(number)), first=0)
    work = partial(_standardize, reader, number, loaded, margin, gaps, skipped)
    tallies: np.ndarray = np.hstack(record.workspace.map(work, record.pieces(shape[0]), "Standardising"))
    counts = counts | {"at the lower atom": int(tallies[0].sum()), "at the upper atom": int(tallies[2].sum())}
    sites, shares = places.sites, _shares(tallies, margin.link.limits)
    variable = Variable(name, margin, sites.places, sites.spacing, places.constants, places.copies, shares)
    return Standardized(variable, fit, gaps, skipped, counts)


def _standardize(
    reader: Reader,
    number: int,
    fit: MarginFit,
    margin: Margin,
    gaps: np.ndarray | None,
    skipped: np.ndarray | None,
    sites: slice,
) -> np.ndarray:
    u, dictated = fit.standardized(margin, sites)[0], fit.dictated(sites)
    counted = ~dictated & fit.record.counts
    tallies = np.array([(flags & counted).sum(axis=1) for flags in (u == -np.inf, np.isfinite(u), u == np.inf)])
    if gaps is not None:
        gaps[sites] = np.isnan(u) & ~dictated
    if skipped is not None:
        skipped[sites] = np.isnan(u) | dictated
    reader.values(number)[sites] = u = np.where(dictated, -np.inf if margin.has_atom else 0.0, u)
    if margin.has_atom:
        reader.scores(number)[sites] = as_scores(u.T, _shares(tallies, margin.link.limits)).T
    return tallies


def _shares(tallies: np.ndarray, limits: Limits) -> np.ndarray:
    """Half a value more of each kind that can occur keeps every chance positive."""
    counts = tallies + 0.5 * np.array([limits.lower_atom, True, limits.upper_atom])[:, None]
    return counts / counts.sum(axis=0)
