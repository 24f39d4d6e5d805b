"""A few members of one variable, with the quantities that many statistics share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..statistics import anomalies, area_mean, quantiles, ratio, spell_ages
from .calendar import Calendar, Groups
from .places import Places
from .variable import Variable

LEAST_FOR_ENSEMBLE_MEAN = 4  # members; departures from the mean of fewer have lost most of their skewness
_LEAST_COMPLETE = 0.9  # of a month's or a year's values, for its mean or its maximum to count
_LEAST_SPREAD = 0.2  # of a place's own over the year, so that rainless months and dark hours do not weigh as weather
_SPELL_LEVEL = 0.9  # as in the ETCCDI index of warm spells


@dataclass(frozen=True, eq=False)
class Sample:
    """Values (members, times, places) with NaN for a gap. Every table derived from them has 0 there.

    Anomalies are from the sample's own climate, so that a bias in the mean shows in no other statistic, and whatever
    a short record does to a statistic, it does to data and draws alike.
    """

    values: np.ndarray
    variable: Variable
    calendar: Calendar
    places: Places
    covariates: dict[str, np.ndarray]  # each (members, times)

    @cached_property
    def present(self) -> np.ndarray:
        """1 for a value and 0 for a gap."""
        return (~self._gaps).astype(np.float32)

    @cached_property
    def filled(self) -> np.ndarray:
        """The values, in float64."""
        return self._zero_gaps(self.values.astype(np.float64))

    @cached_property
    def anomalies(self) -> np.ndarray:
        """Departures from the members' mean at each time or, of few members, from fitted cycles and a trend.

        Covariates take the place of the trend.
        """
        members, times, places = self.values.shape
        if members >= LEAST_FOR_ENSEMBLE_MEAN and not self.covariates:
            return np.nan_to_num(anomalies(self.values, per_time=True), copy=False)
        drivers = list(self.covariates.values()) or [np.tile(self.calendar.ticks, (members, 1))]
        columns = [(x - x.mean()).ravel() / (np.linalg.norm(x - x.mean()) or 1) for x in drivers]
        basis = np.column_stack([np.tile(self.calendar.cycle, (members, 1)), *columns])
        basis = basis[:, : max(members * times // 4, 1)]
        table, gaps = self.filled.reshape(-1, places), self._gaps.reshape(-1, places)
        grams = np.repeat((basis.T @ basis)[None], places, axis=0)
        for place in np.flatnonzero(gaps.any(axis=0)):
            rows = basis[~gaps[:, place]]
            grams[place] = rows.T @ rows
        coefficients = np.linalg.pinv(grams, 1e-10, hermitian=True) @ (table.T @ basis)[..., None]
        return self._zero_gaps((table - basis @ coefficients[..., 0].T).reshape(members, times, places))

    @cached_property
    def z(self) -> np.ndarray:
        """Anomalies over their standard deviation at that place, month and time of day, in float32."""
        classes = self.calendar.spread_classes(len(self.values))
        overall = self.spread(self.calendar.whole)
        spread = np.fmax(self.spread(classes), _LEAST_SPREAD * overall)
        # At a place that never changes, anomalies are rounding errors.
        varies = overall > 1e-9 * np.abs(self.mean(self.filled, self.calendar.whole))
        factors = np.where(varies, ratio(np.ones(1), spread), 0)
        return (self.anomalies * factors[classes.labels]).astype(np.float32)

    @cached_property
    def seasonal_mean(self) -> np.ndarray:
        return self.mean(self.filled)

    @cached_property
    def seasonal_spread(self) -> np.ndarray:
        return self.spread(self.calendar.seasons)

    @cached_property
    def area_anomalies(self) -> np.ndarray:
        """(members, times); NaN where no place has a value."""
        return ratio(self.anomalies @ self.places.weights, self.present @ self.places.weights)

    @cached_property
    def wet(self) -> np.ndarray:
        """For precipitation, 1 where a time step is wet."""
        return (self.values > self.variable.wet).astype(np.float32)

    @cached_property
    def ages(self) -> tuple[np.ndarray, np.ndarray]:
        """How long the low (dry) and the high (wet) spell have lasted at each time, as `spell_ages` counts."""
        if self.variable.is_rain:
            low, high = self.values <= self.variable.wet, self.wet > 0
        else:
            z = np.where(self._gaps, np.nan, self.z)
            lower, upper = quantiles(z.reshape(-1, z.shape[-1]), np.array([1 - _SPELL_LEVEL, _SPELL_LEVEL]))
            low, high = z < lower.astype(z.dtype), z > upper.astype(z.dtype)
        follows = self.calendar.follows(1)
        return spell_ages(low, follows), spell_ages(high, follows)

    @cached_property
    def spell_counts(self) -> list[np.ndarray]:
        """For low and for high spells, at index k how many last at least k steps."""
        return [np.bincount(ages.ravel(), minlength=len(self.calendar) + 2) for ages in self.ages]

    def mean(self, table: np.ndarray, groups: Groups | None = None) -> np.ndarray:
        """The mean over the members and over each group of times, by default each season: (groups, places)."""
        groups = groups or self.calendar.seasons
        return ratio(groups.sums(table).sum(axis=0), self.counts(groups).sum(axis=0))

    def spread(self, groups: Groups) -> np.ndarray:
        """The standard deviation of the anomalies, (groups, places)."""
        return np.sqrt(self.mean(self._squares, groups))

    def pooled(self, table: np.ndarray) -> np.ndarray:
        """The mean over the places, on the last axis, that have a value."""
        return area_mean(table, self.places.weights)

    def counts(self, groups: Groups) -> np.ndarray:
        """How many values each group holds, (members, groups, places)."""
        if groups not in self._counts:
            self._counts[groups] = groups.sums(self.present)
        return self._counts[groups]

    def period_means(self, table: np.ndarray, periods: Groups) -> np.ndarray:
        """The mean of each nearly complete period, (members, periods, places)."""
        return np.where(self._is_complete(periods), ratio(periods.sums(table), self.counts(periods)), np.nan)

    def period_extremes(self, table: np.ndarray, periods: Groups, extreme: np.ufunc = np.fmax) -> np.ndarray:
        """The maximum of each nearly complete period, (members · periods, places). `table` may hold NaN."""
        found = np.stack([extreme.reduce(part, axis=1) for part in np.split(table, periods.sizes.cumsum()[:-1], 1)], 1)
        return np.where(self._is_complete(periods), found, np.nan).reshape(-1, table.shape[-1])

    def correlation(
        self, other: "Sample | None" = None, *, lag: int = 0, partners: np.ndarray | None = None, seasonal: bool = True
    ) -> np.ndarray:
        """That of `z` with its own or another variable's, `lag` steps later and at the places `partners`.

        It is pooled over the places, for each season or for the whole year.
        """
        other = other or self
        pairs = [other.z, other.present, other._power]
        later, later_present, later_power = pairs if partners is None else (x.take(partners, axis=-1) for x in pairs)
        stop = len(self.calendar) - lag
        if stop < 1:
            return np.full(len(self._power) if seasonal else 1, np.nan)
        weights = self.calendar.seasons.matrix[:, lag:] if lag else self.calendar.seasons.matrix
        follows = self.calendar.follows(lag)
        sums = np.stack(
            [
                weights @ (follows * np.einsum("mtp,mtp->t", first[:, :stop], second[:, lag:]))
                for first, second in ((self.z, later), (self.present, later_present))
            ]
        )
        power = np.sqrt(area_mean(self._power) * area_mean(later_power))
        sums[1] *= np.nan_to_num(power)
        return ratio(*(sums if seasonal else sums.sum(axis=1, keepdims=True)))

    @cached_property
    def _gaps(self) -> np.ndarray:
        return np.isnan(self.values)

    @cached_property
    def _squares(self) -> np.ndarray:
        return np.square(self.anomalies, dtype=np.float64)

    @cached_property
    def _power(self) -> np.ndarray:
        return self.mean(np.square(self.z))

    @cached_property
    def _counts(self) -> dict[Groups, np.ndarray]:
        return {}

    def _zero_gaps(self, table: np.ndarray) -> np.ndarray:
        table[self._gaps] = 0
        return table

    def _is_complete(self, periods: Groups) -> np.ndarray:
        return self.counts(periods) >= _LEAST_COMPLETE * np.quantile(periods.sizes, 0.5, method="higher")
