"""What the dates of a record say: its seasons, days, months and years, and where time jumps."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import sparse

from ...io.timing.calendars import date_parts, holds_dates, year_fraction
from ...io.timing.times import Clock

DAY = 86400.0
YEAR = 365.25 * DAY
_SEASONS = ("Dec–Feb", "Mar–May", "Jun–Aug", "Sep–Nov")
_HARMONICS = 3  # enough for a monsoon's onset or a morning's warming, and too few to absorb the weather
_LEAST_SINGULAR_VALUE = 0.05  # of the largest; part of a year cannot tell more harmonics apart
_LEAST_PER_CLASS = 20  # values at a place, for a standard deviation by month and hour


class Groups:
    """Time steps sorted into groups by a label from 0; a negative label is in no group."""

    def __init__(self, labels: np.ndarray, count: int | None = None) -> None:
        self.labels = labels
        times = np.flatnonzero(labels >= 0)
        shape = (int(labels.max()) + 1 if count is None else count, len(labels))
        self.matrix = sparse.csr_array((np.ones(len(times), np.float32), (labels[times], times)), shape)
        self.sizes = np.bincount(labels[times], minlength=shape[0])

    @classmethod
    def by(cls, keys: np.ndarray) -> "Groups":
        """One group for each distinct key, in their order."""
        return cls(np.unique(keys, return_inverse=True)[1])

    def sums(self, table: np.ndarray) -> np.ndarray:
        """(members, groups, ...) for a table (members, times, ...)."""
        return np.stack([self.matrix @ member for member in table])


class Calendar:
    """A time axis of any calendar and step. Without dates it has one season, and no months or years.

    Args:
        time: Increasing times.
        seasons: The seasons to tell apart; by default those that hold a twelfth of the times, if there are several.
    """

    def __init__(self, time: xr.DataArray, seasons: Sequence[str] | None = None) -> None:
        clock = Clock.of(time)
        self.ticks, self.is_monthly = clock.ticks, clock.monthly
        self.step = clock.step if clock.has_unit else np.nan  # in seconds
        self.has_dates = holds_dates(time.values)
        self.has_seasons = self.has_dates and self.step < YEAR / 3
        self.has_hours = self.step <= DAY / 2 and len(self) * self.step >= 3 * DAY
        self.days = self.ticks * np.nan_to_num(self.step) / DAY
        self.year = self.month = np.zeros(len(self), int)
        self.years = self.days * DAY / YEAR  # with their fractions
        if self.has_dates:
            parts = date_parts(time.values)
            self.year, self.month, self.years = parts.year, parts.month - 1, decimal_years(time)
            self.days = self.days + parts.second[0] / DAY
        self.hour = np.round(24 * self.days, 6) % 24

        quarter = (self.month + 1) % 12 // 3
        if seasons is None:
            seasons = [name for k, name in enumerate(_SEASONS) if self.has_seasons and np.mean(quarter == k) > 1 / 12]
        self.season_names = list(seasons) if len(seasons) > 1 else [""]
        rows = np.array([seasons.index(name) if name in seasons else -1 for name in _SEASONS])
        self.seasons = Groups(rows[quarter] if len(seasons) > 1 else 0 * quarter, len(self.season_names))
        self.whole, self.months = Groups(0 * quarter), Groups(self.month, 12)

    def __len__(self) -> int:
        return len(self.ticks)

    @property
    def step_name(self) -> str:
        """What to call one time step."""
        lengths = {"hour": DAY / 24, "day": DAY, "month": YEAR / 12, "year": YEAR}
        return next((name for name, length in lengths.items() if abs(self.step / length - 1) < 0.05), "time step")

    @cached_property
    def periods(self) -> dict[str, Groups]:
        """The days, months and years, as far as each holds several time steps and the record holds one of them."""
        found = {}
        if self.has_hours:
            found["day"] = Groups.by(np.floor(self.days + 1e-6))
        span = (self.ticks[-1] + 1) * self.step
        if self.has_dates and self.step < YEAR / 24 and span > YEAR / 5:
            found["month"] = Groups.by(12 * self.year + self.month)
        if self.has_seasons and span > 0.98 * YEAR:
            # In a record of winters, a year starts with the winter. One of a few years starts with its own start.
            seen = np.bincount(self.month, minlength=12) > 0
            openings = np.flatnonzero(seen & ~np.roll(seen, 1) & (self.step < YEAR / 11))
            first = openings[0] if len(openings) else self.month[0] if span < 3 * YEAR else 0
            found["year"] = Groups.by(self.year - (self.month < first))
        return found

    @cached_property
    def cycle(self) -> np.ndarray:
        """Orthonormal columns (times, k) that span the mean annual and daily cycles."""
        annual = _harmonics(self.years, _HARMONICS if self.has_seasons else 0)
        if self.has_seasons and self.is_monthly:
            annual = np.eye(12)[self.month]
        daily = _harmonics(self.hour / 24, _HARMONICS if self.has_hours else 0)[:, 1:]
        changing = daily[:, :, None] * _harmonics(self.years, int(self.has_seasons))[:, None]
        vectors, sizes, _ = np.linalg.svd(np.hstack([annual, changing.reshape(len(self), -1)]), full_matrices=False)
        return vectors[:, sizes > _LEAST_SINGULAR_VALUE * sizes[0]]

    def spread_classes(self, members: int) -> Groups:
        """The times that share a standard deviation: by month and quarter of the day, where values are enough."""
        part_of_day = self.hour // 6 * self.has_hours
        for keys in (4 * self.month * self.has_seasons + part_of_day, self.seasons.labels):
            if (classes := Groups.by(keys)).sizes.min() * members >= _LEAST_PER_CLASS:
                return classes
        return self.whole

    def follows(self, lag: int) -> np.ndarray:
        """For each time from position `lag` on, whether it comes `lag` steps after the one that many places back."""
        return np.abs(self.ticks[lag:] - self.ticks[: len(self) - lag] - lag) < 0.5


def decimal_years(dates: xr.DataArray) -> np.ndarray:
    """The year and the share of it that has passed, in the dates' own calendar."""
    return date_parts(dates.values).year + year_fraction(dates.values)


def _harmonics(turns: np.ndarray, count: int) -> np.ndarray:
    angles = 2 * np.pi * (turns[:, None] % 1) * np.arange(1, count + 1)
    return np.column_stack([np.ones(len(turns)), np.cos(angles), np.sin(angles)])
