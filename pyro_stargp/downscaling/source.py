"""One given variable: its cells, its time step and its climate in training, and new values checked against them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._warn import warn
from ..io.axes import Axes
from ..io.decoding.values import check_units, check_values
from ..io.layout import Layout, gather
from ..io.members import Members
from ..io.messages import count, listing
from ..io.places import Cells
from ..io.timing.calendars import date_parts, days_in_month, holds_dates
from ..io.timing.times import Clock, format_time, time_coordinate
from ..io.units import factor_between
from .periods import Pace, Periods, Steps, is_centred

# Far outside the training range: one value in a hundred beyond it by a quarter of its width, which a bias of two
# standard deviations brings about, or any value by the whole width.
_FAR_SHARE, _FAR, _VERY_FAR = 0.01, 0.25, 1.0
# A variable that is never negative and this skewed is an amount, like rain. An exponential law has 2.
_SKEWED = 1.5


class Table(NamedTuple):
    """A given variable as read.

    Attributes:
        data: (members, time, ...) with sorted times.
        axes: The roles of those dimensions.
        members: Their labels.
        bounds: By name, the CF bounds (size, 2) of the coordinates that have any.
    """

    data: xr.DataArray
    axes: Axes
    members: Members
    bounds: Mapping[str, np.ndarray]

    @property
    def times(self) -> np.ndarray:
        return time_coordinate(self.data, str(self.axes.time)).values


@dataclass(frozen=True, eq=False)
class Aligned:
    """A given variable at the time steps (members or 1, T) of the modelled field.

    Args:
        values: (members or 1, periods, cells), with NaN in gaps.
        follows: Which periods come straight after the one before.
        steps: Where the time steps lie among the periods.
        lengths: Those of the time steps: in days for months, and otherwise 1.
    """

    values: np.ndarray
    follows: np.ndarray
    steps: Steps
    lengths: np.ndarray

    def without_gaps(self) -> np.ndarray:
        """The values, with gaps interpolated in time."""
        gaps = np.isnan(self.values)
        values, steps = self.values.copy() if gaps.any() else self.values, np.arange(gaps.shape[1])
        for member, cell in np.argwhere(gaps.any(axis=1)):
            series, absent = values[member, :, cell], gaps[member, :, cell]
            series[absent] = np.interp(steps[absent], steps[~absent], series[~absent])
        return values

    def of_members(self, number: int) -> "Aligned":
        """Those of the first members."""
        return Aligned(self.values[:number], self.follows, self.steps.at(slice(number)), self.lengths[:number])


@dataclass(frozen=True, eq=False)
class Source:
    """What a model remembers of one given variable.

    Args:
        name: The variable's.
        units: Its units, if it said.
        positions: (cells, d) of the cells that hold values, as in its coordinates; (1, 0) for a series.
        spherical: Whether those are longitudes and latitudes.
        length_unit: That of Cartesian positions.
        pace: Its time step.
        fine: That of the modelled field.
        centred: Whether its periods are stamped with their middle.
        offset: How long after the start of its step a fine time lies.
        is_amount: Whether it is like rain.
        extremes: (2, cells) the least and the greatest training value.
        climate: (2, 13, cells) the mean and the standard deviation over all times, then in each month (NaN if none).
    """

    name: str
    units: str | None
    positions: np.ndarray
    spherical: bool
    length_unit: str | None
    pace: Pace
    fine: Pace
    centred: bool
    offset: float
    is_amount: bool
    extremes: np.ndarray
    climate: np.ndarray

    @classmethod
    def of(cls, table: Table, layout: Layout, fine_times: np.ndarray) -> "Source":
        """Describe the training values. `fine_times` are those of one member of the modelled field."""
        data, name, times = table.data.compute(), f"the given {table.data.name!r}", table.times
        pace, fine = Pace.of(times), Pace.of(fine_times)
        if fine.is_longer_than(pace) and holds_dates(times) == holds_dates(fine_times):
            raise ValueError(
                f"{name} has {_steps(times)} and the data have {_steps(fine_times)}; resample it to the data's steps"
            )
        every = Cells.of(data, table.axes)
        present = np.flatnonzero(~np.isnan(gather(data, table.axes, np.arange(len(every.positions)))).all(axis=(0, 1)))
        check_values(data.values, name, "declare it in the file")
        every.check(present, table.axes.space)
        cells = every.canonical(present)[0]
        positions = every.positions[cells] if table.axes.space else np.zeros((1, 0))
        if len(cells) > 1 and layout.axes.space:
            own = len(layout.axes.space), layout.axes.spherical
            if (positions.shape[1], every.spherical) != own:
                raise ValueError(
                    f"{name} lies at {listing(table.axes.space)} and the data at {listing(layout.axes.space)}; "
                    "give both longitudes and latitudes, or the same Cartesian coordinates"
                )
        values = gather(data, table.axes, cells).astype(np.float64)
        centred = pace.is_longer_than(fine) and is_centred(times, pace, fine_times, fine)
        periods = Periods.of(times, pace, fine, _time_bounds(table), centred)
        offset = periods.offset(fine_times[:1]) if holds_dates(times) == holds_dates(fine_times) else 0.0
        extremes = np.stack([np.nanmin(values, axis=(0, 1)), np.nanmax(values, axis=(0, 1))])
        if (extremes[0] == extremes[1]).all():
            raise ValueError(f"{name} never changes, so nothing can be learned from it; leave it out")
        description = (str(data.name), data.attrs.get("units"), positions, every.spherical, every.unit)
        return cls(*description, pace, fine, centred, offset, _is_amount(values), extremes, climate_of(values, times))

    @property
    def label(self) -> str:
        return f"the given {self.name!r}"

    @property
    def is_longer(self) -> bool:
        """Whether its time steps are longer than the modelled field's."""
        return self.pace.is_longer_than(self.fine)

    def points(self, layout: Layout) -> np.ndarray:
        """The cells (cells, d) in the coordinates of `layout.places`. A series lies at their centre."""
        if len(self.positions) == 1:
            return layout.places.mean(axis=0, keepdims=True)
        cells = self._cells()
        order, points = cells.canonical(np.arange(len(self.positions)))
        unit = Cells.of(layout.grid, layout.axes).unit
        factor = factor_between(self.length_unit, unit) if self.length_unit and unit else None
        return points[np.argsort(order)] * (factor or 1.0)

    def locate(self, table: Table) -> np.ndarray:
        """Where its cells lie among the flattened ones of new values; refuse another grid."""
        theirs = Cells.of(table.data, table.axes)
        if len(self.positions) == len(theirs.positions) == 1 and not (self.positions.size and table.axes.space):
            return np.zeros(1, int)
        alike = theirs.spherical == self.spherical and theirs.positions.shape[1] == self.positions.shape[1]
        found = self._cells().locate(np.arange(len(self.positions)), theirs) if alike else np.array([-1])
        if (found < 0).any():
            where = listing(f"{value:g}" for value in self.positions[np.argmin(found)])
            problem = f"it has no cell at ({where})" if where else "that was a single series"
            raise ValueError(
                f"{self.label} is on another grid than in training: {problem}; regrid it, for example with "
                "xarray's interp_like"
            )
        return found

    def periods(self, table: Table) -> Periods:
        """Those of new values; refuse another time step than in training."""
        pace = Pace.of(table.times)
        if self.pace.is_longer_than(pace) or (pace.is_longer_than(self.pace) and len(table.times) > 2):
            raise ValueError(
                f"{self.label} has {_steps(table.times)}, which are {pace.step / self.pace.step:.3g} times those "
                "in training; resample it to the training steps"
            )
        return Periods.of(table.times, self.pace, self.fine, _time_bounds(table), self.centred)

    def values(self, table: Table) -> np.ndarray:
        """New values (members, periods, cells); refuse other units or cells than in training."""
        try:
            check_units(table.data, self.units)
        except ValueError as error:
            raise ValueError(f"the given {error}") from None
        values = gather(table.data.compute(), table.axes, self.locate(table)).astype(np.float64)
        check_values(values, self.label, "declare it in the file")
        if (empty := np.isnan(values).all(axis=1)).any():
            raise ValueError(
                f"{self.label} has no value in {count(int(empty.any(axis=0).sum()), 'cell')} that had some in "
                "training; fill them, or fit with those cells masked"
            )
        return values

    def align(self, table: Table, members: Members) -> Aligned:
        """Match values to the members and times of the modelled field."""
        assert members.clock is not None
        periods, values = self.periods(table), self.values(table)
        if table.members.count > 1:
            if (rows := members.among(table.members)) is None:
                raise ValueError(
                    f"{self.label} has {count(table.members.count, 'member')} ({listing(table.members.names(), 4)}), "
                    f"which do not match the data's {members.count:,} ({listing(members.names(), 4)}); pass one for "
                    "each member, under its label"
                )
            values = values[rows]
        # Blocks that were cut alike both bear the first one's dates.
        clocks = members.clocks if table.members.starts is None else [members.clock]
        times = np.stack([clock.values for clock in clocks])
        steps = periods.locate(times, self.label)
        used = np.unique(steps.period)
        if (gaps := np.isnan(values[:, used])).any():
            warn(
                f"{self.label} has {count(int(gaps.sum()), 'missing value')}, the first at "
                f"{format_time(table.times[used[gaps.any(axis=(0, 2))][0]])}; as predictors they are interpolated in "
                "time, and nothing is conserved there"
            )
        are_months = self.fine.monthly and self.fine.months == 1 and holds_dates(times.ravel())
        lengths = days_in_month(times.ravel()).reshape(times.shape) if are_months else np.ones(times.shape, int)
        return Aligned(values, periods.follows, steps, lengths)

    def warn_if_far(self, values: np.ndarray) -> None:
        """Warn of values (..., cells) far outside the training range, where regressions extrapolate."""
        low, high, seen = (np.cbrt(part) if self.is_amount else part for part in (*self.extremes, values))
        # A cell that hardly varied in training is no reason to warn.
        width = np.maximum(high - low, np.median(high - low))
        beyond = np.fmax(np.fmax(low - seen, seen - high), 0.0) / np.where(width > 0, width, np.inf)
        if np.mean(beyond > _FAR) > _FAR_SHARE or beyond.max() > _VERY_FAR:
            warn(
                f"{self.label} lies far outside its training range: {np.mean(beyond > 0):.1%} of its values are beyond"
                f" it, by up to {beyond.max():.1f} times its width. The draws extrapolate; if it comes from another"
                " model, remove its bias with --reference (Emulator.adjust in Python)"
            )

    def _cells(self) -> Cells:
        return Cells(self.positions, np.arange(len(self.positions)), self.spherical, {}, self.length_unit)


def months_of(times: np.ndarray) -> np.ndarray:
    """Each time's month from 1, or 0 without dates."""
    return date_parts(times).month if holds_dates(times) else np.zeros(len(times), int)


def climate_of(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(2, 13, cells): the mean and the standard deviation over all times, then in each month; NaN where unknown."""
    months, climate = months_of(times), np.full((2, 13, values.shape[-1]), np.nan)
    for month in {0, *months.tolist()}:
        part = np.ma.masked_invalid(values[:, (months == month) | (month == 0)].reshape(-1, values.shape[-1]))
        if len(part) > 1:
            climate[:, month] = part.mean(axis=0).filled(np.nan), part.std(axis=0, ddof=1).filled(np.nan)
    return climate


def _is_amount(values: np.ndarray) -> bool:
    centred = values - np.nanmean(values, axis=(0, 1))
    spread = np.nanstd(values)
    is_skewed = np.nanmean(centred**3) > _SKEWED * np.nanmean(centred**2) ** 1.5
    # Numerical models leave amounts a hair below zero.
    return bool(np.nanmin(values) >= -1e-3 * spread and (is_skewed or np.mean(values == 0) > _FAR_SHARE))


def _time_bounds(table: Table) -> np.ndarray | None:
    bounds = table.bounds.get(str(time_coordinate(table.data, str(table.axes.time)).name))
    return bounds if bounds is not None and holds_dates(bounds) == holds_dates(table.times) else None


def _steps(times: np.ndarray) -> str:
    return Clock.of(xr.DataArray(times)).describe_step()
