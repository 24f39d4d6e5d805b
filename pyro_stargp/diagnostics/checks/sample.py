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
_SPELL_LEVEL = 0.1  # as in the ETCCDI index of warm spells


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
        varies = overall > 1e-9 * np.fmax.reduce(np.abs(self.seasonal_mean))
        factors = np.where(varies, ratio(np.ones(1), spread), 0)
        return self.anomalies.astype(np.float32) * factors.astype(np.float32)[classes.labels]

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
            lower, upper = self._quantiles(self.z, _SPELL_LEVEL).astype(np.float32)
            low, high = (self.z < lower) & ~self._gaps, (self.z > upper) & ~self._gaps
        follows = self.calendar.follows(1)
        return spell_ages(low, follows), spell_ages(high, follows)

    @cached_property
    def spell_counts(self) -> list[np.ndarray]:
        """For low and for high spells, at index k how many last at least k steps."""
        return [np.bincount(ages[ages > 0], minlength=len(self.calendar) + 2) for ages in self.ages]

    @cached_property
    def anomaly_percentiles(self) -> np.ndarray:
        """The 1st and the 99th, (2, places)."""
        return self._quantiles(self.anomalies, 0.01)

    @cached_property
    def annual_maxima(self) -> np.ndarray:
        return self.annual(np.fmax, self.values)

    @cached_property
    def annual_minima(self) -> np.ndarray:
        return self.annual(np.fmin, self.values)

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

    def annual(self, extreme: np.ufunc, table: np.ndarray) -> np.ndarray:
        """The extreme of each nearly complete year, (members · years, places). `table` may hold NaN."""
        if (years := self.calendar.periods.get("year")) is None:
            return np.full((1, table.shape[-1]), np.nan)
        found = np.stack([extreme.reduce(part, axis=1) for part in np.split(table, years.sizes.cumsum()[:-1], 1)], 1)
        return np.where(self._is_complete(years), found, np.nan).reshape(-1, table.shape[-1])

    def correlation(
        self, other: "Sample | None" = None, *, lag: int = 0, partners: np.ndarray | None = None, seasonal: bool = True
    ) -> np.ndarray:
        """That of `z` with its own or another variable's, `lag` steps later and at the places `partners`.

        It is pooled over the places, for each season or for the whole year.
        """
        other = other or self
        pairs = [other.z, other.present, other._power]
        later, later_present, later_power = pairs if partners is None else (x.take(partners, axis=-1) for x in pairs)
        sums = np.zeros((2, len(self.calendar)), np.float32)
        if (stop := len(self.calendar) - lag) > 0:
            for row, first, second in (0, self.z, later), (1, self.present, later_present):
                sums[row, lag:] = np.einsum("mtp,mtp->t", first[:, :stop], second[:, lag:]) * self.calendar.follows(lag)
        products, counts = (self.calendar.seasons.matrix @ sums.T).T
        sizes = counts * np.nan_to_num(np.sqrt(area_mean(self._power) * area_mean(later_power)))
        return ratio(products, sizes) if seasonal else ratio(products.sum(keepdims=True), sizes.sum())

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

    def _quantiles(self, table: np.ndarray, tail: float) -> np.ndarray:
        table = table.astype(np.float32)
        table[self._gaps] = np.nan
        return quantiles(table.reshape(-1, table.shape[-1]), np.array([tail, 1 - tail]))

    def _zero_gaps(self, table: np.ndarray) -> np.ndarray:
        table[self._gaps] = 0
        return table

    def _is_complete(self, periods: Groups) -> np.ndarray:
        return self.counts(periods) >= _LEAST_COMPLETE * np.quantile(periods.sizes, 0.5, method="higher")
