"""Means and scales as functions of the context: which basis the data support, and each site's coefficients.

Tables are (sites, rows), with NaN wherever a value does not count.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...margins.basis import Basis
from ..choice import prefers
from ..record import Record

_HARMONICS = (1, 2, 3, 4, 6)
_DAILY_HARMONICS = (*_HARMONICS, 9, 12)
_SPLINES = (2, 4, 6, 9, 13, 19, 28, 42)
# In one record a finer spline would take the weather for the mean.
_SPLINES_IN_ONE_RECORD = (2, 4)
# In fewer years, warm and cold ones pass for a trend, and long draws would keep the last one's level for ever.
_YEARS_FOR_TREND = 10
# Fewer members often share a slow swing by chance, and lie equally far from a mean that follows it.
_MEMBERS_FOR_SPLINE = 5
# A row that a site lacks counts as this share of a row that follows the other sites. That settles the seasons that a
# station never saw, and is too little to move those that it did see.
_ABSENT_WEIGHT = 0.02
# Four steps of Fisher scoring bring a log variance within a thousandth of its optimum.
_SCORING_STEPS = 4


def choose_basis(table: np.ndarray, record: Record, *, most: Basis | None = None) -> Basis:
    """Add one kind of term after another, while held-out stretches prefer it. For a scale, `most` is the mean's."""
    if not np.isfinite(table).any():
        return Basis()
    year = [count for count in _HARMONICS if record.has_year and 2 * count <= record.steps_in_year + 0.5]
    day = [count for count in _DAILY_HARMONICS if 2 * count <= (record.steps_in_day or 0) + 0.5]
    has_covariates = record.conditions.covariates.shape[-1] > 0
    splines = _SPLINES if record.num_members > 1 and record.num_steps <= 2 * _SPLINES[-1] else _SPLINES_IN_ONE_RECORD
    trends: list[dict] = [{"trend": size} for size in splines if 2 * size <= record.num_steps]
    if record.num_members > 1 and most is None and record.num_steps <= 2 * _SPLINES[-1]:
        trends.append({"trend": record.num_steps, "free": True})
    ladders: list[list[dict]] = [
        [{"day": count} for count in day],
        [{"year": count} for count in year],
        [{"cross": count} for count in year[:2] if day],
        [{"response": 1 + count} for count in (0, *year[:2])] if has_covariates else trends,
        [{"curved": True}] * (has_covariates and most is None),
    ]

    # Whoever passes a covariate means the mean to follow it.
    best = Basis(response=int(has_covariates and most is None))
    best_losses = _held_out_losses(table, best, record)
    for ladder in ladders:
        start, failures = best, 0
        for change in ladder:
            losses = _held_out_losses(table, basis := replace(start, **change), record)
            failures += 1
            price = 0.0
            if ladder is trends:  # Many are tried, and slow weather resembles them all: ask a second standard error.
                price = np.std(best_losses - losses) / np.sqrt(max(len(losses) - 1, 1))
                price += np.log(2) * len(table) * _could_be_weather(basis, record, is_scale=most is not None)
            if prefers(best_losses, losses + price):
                best, best_losses, failures = basis, losses, 0
            if failures >= 2 and ladder is not trends:
                break
    return best


def _could_be_weather(basis: Basis, record: Record, *, is_scale: bool) -> bool:
    """Whether the data are too few to vouch for a trend, which then has to halve the variance."""
    if record.num_members == 1:
        return record.has_year and bool(np.ptp(record.conditions.steps) < _YEARS_FOR_TREND * record.steps_in_year)
    return record.num_members < _MEMBERS_FOR_SPLINE and (is_scale or basis.trend > _SPLINES_IN_ONE_RECORD[-1])


def _held_out_losses(table: np.ndarray, basis: Basis, record: Record) -> np.ndarray:
    """Each stretch's loss under a fit to the others."""
    design, seen = basis(record.conditions)[0].numpy(), np.isfinite(table)
    values = np.where(seen, table, 0.0)
    edges = np.searchsorted(record.folds, np.arange(record.folds[-1] + 2))
    folds = [slice(*pair) for pair in pairwise(edges)]
    grams = np.stack(np.broadcast_arrays(*(_grams(design[fold], seen[:, fold], record.counts[fold]) for fold in folds)))
    moments = np.stack([values[:, fold] @ design[fold] for fold in folds])
    fitted = _solve(grams.sum(axis=0) - grams, moments.sum(axis=0) - moments)
    errors = [(values[:, fold] - own @ design[fold].T) * seen[:, fold] for fold, own in zip(folds, fitted, strict=True)]
    squares = np.array([np.einsum("sr,sr->s", part, part) for part in errors])
    # As in a Gaussian log loss, each series counts by its relative error, and no one stretch can dominate.
    return np.log(squares + squares.mean(axis=0) + 1e-12).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Smoother:
    """Least squares on a basis, for any sites. All get the same linear operator, so a smooth field stays smooth.

    Attributes:
        design: (rows, K).
        counts: (rows,) as in the record.
        common: (K,) the coefficients of all sites together, apart from their levels.
    """

    design: np.ndarray
    counts: np.ndarray
    common: np.ndarray

    @classmethod
    def of(cls, basis: Basis, record: Record, sample: np.ndarray) -> "Smoother":
        """With the common coefficients of a sample of sites."""
        design, seen = basis(record.conditions)[0].numpy(), np.isfinite(sample)
        grams, moments = _grams(design, seen, record.counts), np.where(seen, sample, 0.0) @ design
        # Each site's own level is taken out of its normal equations.
        rows = np.maximum(grams[:, :1, :1], 1)
        gram = (grams - grams[:, :, :1] * grams[:, :1] / rows).mean(axis=0)
        moment = (moments - grams[:, 0] * moments[:, :1] / rows[:, 0]).mean(axis=0)
        return cls(design, record.counts, np.append(0.0, _solve(gram[1:, 1:], moment[1:])))

    def fit(self, table: np.ndarray, *, toward_common: bool = True) -> np.ndarray:
        """The coefficients (sites, K)."""
        seen, common = np.isfinite(table), self.common * toward_common
        grams, moments = _grams(self.design, seen, self.counts), np.where(seen, table, 0.0) @ self.design
        prior = _ABSENT_WEIGHT * (1 - grams[:, :1, :1] / self.counts.sum()) * self._scatter
        return _solve(grams + prior, moments + prior @ common)

    def fit_log_scale(self, residuals: np.ndarray) -> np.ndarray:
        """The coefficients (sites, K) of the log standard deviation, by gamma regression of the squares."""
        squares, seen = np.square(residuals), np.isfinite(residuals)
        fitted = np.zeros((len(squares), self.design.shape[1]))
        fitted[:, 0] = np.log(np.nansum(squares, axis=1) / np.maximum(seen.sum(axis=1), 1) + 1e-300)
        for _ in range(_SCORING_STEPS if self.design.shape[1] > 1 else 0):
            log_variance = fitted @ self.design.T
            # Bounded steps keep one outlier, or a season of near constancy, from throwing the fit far.
            step = self.fit(np.minimum(squares * np.exp(-log_variance), 25.0) - 1, toward_common=False)
            fitted += step / np.maximum(np.abs(step @ self.design.T).max(axis=1, keepdims=True) / 2, 1.0)
        return fitted / 2

    def kept_shares(self, fitted: np.ndarray, residuals: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """(K,) the share of the differences between sites that is not chance, judged by how the stretches differ."""
        if len(fitted) < 3 or folds[-1] < 1:
            return np.ones(fitted.shape[1])
        seen = np.isfinite(residuals)
        values = np.where(seen, residuals, 0.0)
        moments = np.stack([values[:, folds == fold] @ self.design[folds == fold] for fold in range(folds[-1] + 1)])
        pulls = _solve(_grams(self.design, seen, self.counts), moments)
        chance = pulls.var(axis=1).sum(axis=0) * (folds[-1] + 1) / folds[-1]
        return np.clip(1 - chance / np.maximum(fitted.var(axis=0), 1e-300), 0.0, 1.0)

    def shrink(self, fitted: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Pull all terms but the level toward their mean over the sites, and keep each site's mean over the rows."""
        change = (1 - kept) * (fitted.mean(axis=0) - fitted)
        change[:, 0] -= change @ self.design[self.counts].mean(axis=0)
        return fitted + change

    @property
    def _scatter(self) -> np.ndarray:
        centred = self.design[self.counts] - self.design[self.counts].mean(axis=0)
        return centred.T @ centred


def _grams(design: np.ndarray, seen: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each site's XᵀX over the rows that it has; (1, K, K) if no site lacks a row that counts."""
    whole, lacks = design[counts].T @ design[counts], counts & ~seen
    if not lacks.any():
        return whole[None]
    grams = np.repeat(whole[None], len(seen), axis=0)
    for site in np.flatnonzero(lacks.any(axis=1)):
        absent = design[lacks[site]]
        grams[site] -= absent.T @ absent
    return grams


def _solve(grams: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """A column that the rows do not tell from the others, as a sine at the Nyquist frequency, gets no weight."""
    size = grams.shape[-1]
    ridge = 1e-9 * (1 + np.abs(grams).max(axis=(-2, -1), keepdims=True, initial=0)) * np.eye(size)
    ridge[..., :1, :1] *= 1e-6  # the level may be large, as in kelvin
    return (np.linalg.inv(grams + ridge) @ moments[..., None])[..., 0]
