"""Fitting one variable's margins to the values that were observed, before any gap is filled."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
import torch
from scipy.stats import median_abs_deviation

from ...margins import spline
from ...margins.basis import Basis, Nodes
from ...margins.limits import BELOW, OBSERVED
from ...margins.link import Link
from ...margins.margin import Field, Margin, Schedule, Shape
from ..choice import prefers
from ..record import Record
from ..sample import evenly_spaced
from . import shapes
from .links import clock_schedule
from .smooth import Smoother, choose_basis

# Choices that all sites share are made on a sample of about this many values, from at least and at most so many sites.
_SAMPLE_VALUES, _FEWEST_SITES, _MOST_SITES = 150_000, 16, 256
# Shapes are tabulated every two months and every four hours.
_SHAPE_NODES = 6
# A site's level and scale are those of its own values and of this many from all sites, for one that is seldom wet.
_PRIOR_VALUES = 3.0
# So many predictors tell the mean over the sites well enough. With fewer rows for each they would fit chance drifts.
_MOST_PREDICTORS, _ROWS_A_PREDICTOR = 100, 20


@dataclass(frozen=True, eq=False)
class MarginFit:
    """A variable's values on the way to its margins.

    Attributes:
        table: (all rows of the table, rows) in the data's units, NaN for a gap.
        first: The row of the table that holds the first site.
        nearest: (sites,) each site's nearest other site.
        link: The bounds.
        schedule: The values that the time dictates.
        record: The rows.
    """

    table: np.ndarray
    first: int
    nearest: np.ndarray
    link: Link
    schedule: Schedule | None
    record: Record

    @property
    def sample(self) -> np.ndarray:
        """Sites that stand for all."""
        size = int(np.clip(_SAMPLE_VALUES // len(self.record), _FEWEST_SITES, _MOST_SITES))
        return evenly_spaced(len(self.nearest), size)

    @property
    def nodes(self) -> Nodes:
        """The contexts at which shapes may differ."""
        record = self.record
        year = min(_SHAPE_NODES, int(record.steps_in_year)) if record.has_year else 1
        day = min(_SHAPE_NODES, int(record.steps_in_day or 1))
        return Nodes(year, day, record.conditions.covariates.shape[-1] > 0)

    def values(self, sites: slice | np.ndarray) -> np.ndarray:
        """The float64 values of some sites."""
        return self.table[self.first + np.arange(len(self.nearest))[sites]].astype(np.float64)

    def linked(self, sites: slice | np.ndarray) -> np.ndarray:
        """Those on the link's scale; NaN at an atom, where the time dictates them, and in rows that do not count."""
        values = self.values(sites)
        free = self.record.counts & ~self.dictated(sites)
        limits = self.link.limits
        for bound in limits.atoms:
            free = free if bound is None else free & (values != bound)
        return self.link.inverse(torch.from_numpy(np.where(free, values, np.nan)))[0].numpy()

    def dictated(self, sites: slice | np.ndarray) -> np.ndarray:
        """Which values (sites, rows) the time dictates."""
        if self.schedule is None:
            return np.zeros((1, 1), bool)
        return ~np.isnan(replace(self.schedule, values=self.schedule.values[:, sites])(self.record.conditions).T)

    def with_clock(self) -> "MarginFit":
        """With the zeros that the hour dictates, if there are any."""
        limits = self.link.limits
        if self.record.steps_in_day is None or not limits.lower_atom or limits.lower is None:
            return self
        parts = self._map(partial(_clock_of, self, limits.lower), "Finding the hours at rest")
        schedule = replace(parts[0], values=np.hstack([part.values for part in parts]))
        return self if np.isnan(schedule.values).all() else replace(self, schedule=schedule)

    def smooth(self, *, pool: bool) -> Margin:
        """The margin with a mean and a scale that follow the context, and no shape."""
        record, sample = self.record, self.linked(self.sample)
        has_atom = self.link.limits.atoms != (None, None)
        if pool:
            # Small beside the weather, a seasonal contrast of land and sea is large beside a regression's noise.
            contrasts = [] if has_atom or len(self.nearest) < 2 else [sample - self.linked(self.nearest[self.sample])]
            own = choose_basis(_standard(np.vstack([sample, *contrasts])), record)
            own = own if has_atom else _with_drift(own, sample, record)
            basis = _richer(own, sample, record, None)
        else:
            own = basis = Basis(trend=record.num_steps, free=True)
        means = Smoother.of(basis, record, sample)
        residuals = sample - (sample_means := means.fit(sample)) @ means.design.T
        sizes = np.abs(_standard(residuals))
        scale_basis = _richer(choose_basis(sizes, record, most=basis), sizes, record, basis) if pool else basis
        scales = Smoother.of(scale_basis, record, sizes)
        sample_scales = scales.fit_log_scale(residuals)

        parts = self._map(partial(_smooth_sites, self, means, scales), "Fitting means and scales")
        mean, log_scale, counts = (np.concatenate(part) for part in zip(*parts, strict=True))
        kept = means.kept_shares(sample_means, residuals, record.folds)
        # A place's own cycle is exact where neighbours are tied closely; elsewhere chance is shrunk away.
        # So is its trend, unless only the mean over all places showed one.
        local = replace(basis, response=0) if own.trend else replace(basis, response=0, trend=0, free=False)
        exact = 0 if has_atom else local(record.conditions).shape[-1]
        mean = means.shrink(mean, np.where(np.arange(len(kept)) < exact, 1.0, kept))
        working = (np.square(residuals) * np.exp(-2 * sample_scales @ scales.design.T) - 1) / 2
        kept = scales.kept_shares(sample_scales, working, record.folds)
        log_scale = scales.shrink(log_scale, kept)
        if pool and not has_atom:
            log_scale[:, 0] += _toward_usual(log_scale @ scales.design[record.counts].mean(axis=0), kept[0])
        mean, log_scale = _settle_levels(mean, log_scale, counts, scales.design, has_atom)
        widening = _widening(sample, residuals, basis, sample_scales[:, :1], record) if basis.response else 0.0
        return Margin(self.link, Field(basis, mean.T), Field(scale_basis, log_scale.T), None, widening, self.schedule)

    def shape(self, margin: Margin) -> Shape:
        """The shape of the anomalies under a margin that has none."""
        curve = shapes.pooled_curve(self.anomalies(margin, self.sample))
        weights = self.nodes(self.record.conditions)[0].numpy()
        count = partial(_tally_sites, self, margin, curve, weights)
        sums = np.concatenate(self._map(count, "Fitting shapes"), axis=-1)
        return Shape(self.nodes, shapes.local_curves(curve, sums, standard=True, weights=weights))

    def is_shaped(self, margin: Margin) -> bool:
        """Whether held-out stretches prefer the anomalies' own shape, by site and season, to the normal one."""
        anomalies, stretches = (
            self.anomalies(margin, self.sample),
            self.record.stretches(4 * (self.record.folds[-1] + 1)),
        )
        weights, losses = self.nodes(self.record.conditions)[0].numpy(), np.zeros((2, len(self.record)))
        for half in (stretches % 2 == 0, stretches % 2 == 1):
            # Both laws take their mean and variance from the training half.
            training = np.where(half, np.nan, anomalies)
            if not np.isfinite(training).any() or not (spread := np.nanstd(training)) > 0:
                return False
            standard = (anomalies - np.nanmean(training)) / spread
            training = np.where(half, np.nan, standard)
            curve = shapes.pooled_curve(training)
            curves = shapes.local_curves(
                curve, shapes.tally(training, curve, weights, self.record.folds), standard=True
            )
            held_out = torch.from_numpy(standard[:, half])
            u, slope = spline.invert(torch.from_numpy(weights[half] @ curves.swapaxes(0, 1)), held_out)
            losses[:, half] = [(held_out.square() / 2).nansum(dim=0), (u.square() / 2 + slope.log()).nansum(dim=0)]
        return prefers(*(np.bincount(self.record.folds, loss) for loss in losses))

    def anomalies(self, margin: Margin, sites: slice | np.ndarray) -> np.ndarray:
        """(linked − mean) / scale."""
        own, conditions = margin.take(sites), self.record.conditions
        mean, log_scale = own.mean(conditions)[0].numpy().T, own.log_scale(conditions)[0].numpy().T
        return (self.linked(sites) - mean) * np.exp(-log_scale)

    def standardized(self, margin: Margin, sites: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u, which is ∓∞ at an atom and NaN in a gap, and log dy/du."""
        u, kinds, log_stretch = margin.take(sites).standardize(
            torch.from_numpy(self.values(sites).T)[None], self.record.conditions
        )
        if kinds is not None:
            u = u.where(kinds == OBSERVED, kinds.double() * torch.inf)
        return u[0].numpy().T, log_stretch.expand_as(u)[0].numpy().T

    def _map(self, function: partial, name: str) -> list:
        return self.record.workspace.map(function, self.record.pieces(len(self.nearest)), name)


def _clock_of(fit: MarginFit, bound: float, sites: slice) -> Schedule:
    values = np.where(fit.record.counts, fit.values(sites), np.nan)
    return clock_schedule(fit.link.limits.classify(values) == BELOW, ~np.isnan(values), fit.record, bound)


def _smooth_sites(fit: MarginFit, means: Smoother, scales: Smoother, sites: slice) -> tuple[np.ndarray, ...]:
    linked = fit.linked(sites)
    mean = means.fit(linked)
    log_scale, counts = scales.fit_log_scale(linked - mean @ means.design.T), np.isfinite(linked).sum(axis=1)
    # The fitted mean has taken its share of the variance.
    log_scale[:, 0] -= np.log(np.maximum(1 - mean.shape[1] / np.maximum(counts, 1), 0.5)) / 2
    return mean, log_scale, counts


def _tally_sites(fit: MarginFit, margin: Margin, curve: np.ndarray, weights: np.ndarray, sites: slice) -> np.ndarray:
    return shapes.tally(fit.anomalies(margin, sites), curve, weights, fit.record.folds)


def _standard(table: np.ndarray) -> np.ndarray:
    """Each series with mean 0 and variance 1, without those that do not vary."""
    table = table[np.fmin.reduce(table, axis=1) < np.fmax.reduce(table, axis=1)]
    return (table - np.nanmean(table, axis=1, keepdims=True)) / np.nanstd(table, axis=1, keepdims=True)


def _together(standard: np.ndarray) -> np.ndarray:
    """(1, rows) the mean over the sites."""
    with np.errstate(invalid="ignore"):
        return np.nansum(standard, axis=0, keepdims=True) / np.isfinite(standard).sum(axis=0)


def _with_drift(basis: Basis, sample: np.ndarray, record: Record) -> Basis:
    """With a trend if a record drifts from its predictors. Lost in the weather, that is large beside their error."""
    predictors, standard = record.conditions.predictors, _standard(sample)
    if predictors is None or basis.trend or basis.response or record.num_members > 1 or not len(standard):
        return basis
    errors = _together(standard)
    seen = np.isfinite(errors[0])
    columns = evenly_spaced(predictors.shape[-1], int(np.clip(seen.sum() // _ROWS_A_PREDICTOR, 1, _MOST_PREDICTORS)))
    design = np.hstack([basis(record.conditions)[0].numpy(), _standard(predictors[0].numpy().T[columns]).T])[seen]
    errors[0, seen] -= design @ np.linalg.lstsq(design, errors[0, seen])[0]
    return replace(basis, trend=min(choose_basis(errors, record).trend, 2))


def _richer(basis: Basis, sample: np.ndarray, record: Record, most: Basis | None) -> Basis:
    """The larger of `basis` and that of the mean over the sites, which shows what is too faint at any one."""
    standard = _standard(sample)
    if not len(standard):
        return basis
    other = choose_basis(_together(standard), record, most=most)
    return Basis(**{name: max(value, vars(other)[name]) for name, value in vars(basis).items()})


def _toward_usual(levels: np.ndarray, kept: float) -> np.ndarray:
    """Shifts that take chance out of the sites' levels. None exceeds a standard error, so an odd site stays odd."""
    usual = np.median(levels)
    error = np.sqrt(1 - kept) * median_abs_deviation(levels, scale="normal")
    return np.clip((1 - kept) * (usual - levels), -error, error)


def _settle_levels(
    mean: np.ndarray, log_scale: np.ndarray, counts: np.ndarray, design: np.ndarray, has_atom: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Lend a site with few values the variance of all and, where they are amounts, their level too."""
    rich = counts >= np.median(counts[counts > 0])
    level = log_scale @ design.mean(axis=0)
    spare = np.maximum(counts - mean.shape[1], 0)
    own = spare / (spare + _PRIOR_VALUES)
    # Only a site that is short of values is pulled: others may differ in scale by orders of magnitude.
    own = np.where(rich & (spare > _PRIOR_VALUES) & (not has_atom), 1.0, own)
    variance = own * np.exp(2 * level) + (1 - own) * np.exp(2 * np.median(level[rich]))
    log_scale[:, 0] += np.log(variance) / 2 - level
    if has_atom:
        mean = mean + (1 - own[:, None]) * (mean[rich].mean(axis=0) - mean)
    return mean, log_scale


def _widening(sample: np.ndarray, residuals: np.ndarray, basis: Basis, log_scale: np.ndarray, record: Record) -> float:
    """The mean squared error of a slope, in scales: what chance leaves, and what a straight line gets wrong.

    The second is seen by fitting without the outer third of a covariate's range. A bend shows at both ends, and
    a slow swing of the weather at one, so the smaller miss counts.
    """
    known = np.nan_to_num(_standard(residuals))
    # Persistent anomalies tell as much as this many times fewer independent ones.
    totals = known @ (record.folds[:, None] == np.arange(record.folds[-1] + 1))
    persistence = max(np.square(totals).sum() / max(np.square(known).sum(), 1.0), 1.0)
    means, wrong, chance = Smoother.of(replace(basis, curved=False), record, sample), [], []
    for covariate, side in product(record.conditions.covariates[0].numpy().T, (-1, 1)):
        chance.append((persistence + 2 * basis.response - 2) / (covariate[record.counts].var() * record.counts.sum()))
        held_out, kept = (record.counts & ((side * covariate > 1 / 3) == flag) for flag in (True, False))
        if kept.sum() <= 2 * means.design.shape[1] or not np.ptp(covariate[kept]) or not held_out.any():
            continue
        errors = (sample - means.fit(np.where(kept, sample, np.nan)) @ means.design.T) * np.exp(-log_scale)
        offsets = covariate - covariate[kept].mean()
        reach = offsets * (np.isfinite(errors) & held_out)
        usable = reach.any(axis=1) & (2 * np.isfinite(errors[:, kept]).sum(axis=1) > kept.sum())
        if usable.any():
            misses = np.nansum(errors * reach, axis=1)[usable] / (reach**2).sum(axis=1)[usable]
            by_chance = sum(persistence / np.square(offsets[rows]).sum() for rows in (kept, held_out))
            wrong.append(np.mean(misses**2) - by_chance)
    return float(np.mean(chance) + max(min(wrong, default=0.0), 0.0))
