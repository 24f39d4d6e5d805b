"""The smoothed global mean of a field, as a covariate."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from ..._warn import warn
from ...io.areas import areas_of
from ...io.axes import Axes
from ...io.layout import Layout, gather
from ...io.machine import HERE, Machine
from ...io.members import EXPERIMENT, SOURCE, Members
from ...io.messages import count, option
from ...io.timing.calendars import date_parts, holds_dates
from ...io.timing.periods import with_dated_years
from ...io.timing.times import Clock
from ...io.units import same_units
from .series import Series

NAME = "warming"

# Years to either side in the local linear fit. It leaves El Niño and volcanoes to the model's own variability.
_REACH = 25
# Fewer years than this cannot tell a trend from weather.
_FEWEST_YEARS = 10
# The IPCC's reference period; a record that lacks it is referred to its own first years.
_PREINDUSTRIAL, _FIRST_YEARS = (1850, 1900), 30
# A grid that leaves out the poles still covers this much of the sphere.
_GLOBAL = 0.9
_GROUPS = (EXPERIMENT, "scenario", "model")
# Values that are averaged at a time.
_PIECE_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class AreaMeans:
    """The area-weighted mean (members, times) of a variable, and the share of the globe that it covers."""

    name: str
    units: str | None
    values: np.ndarray
    members: Members
    share: float

    @classmethod
    def of_table(cls, layout: Layout, table: np.ndarray, members: Members, machine: Machine = HERE) -> "AreaMeans":
        """Average one variable's table. A gap counts as its place's mean plus the others' anomaly."""
        weights = areas_of(layout)
        share = weights.sum() / (4 * np.pi) if layout.axes.spherical and (weights != 1).any() else 0.0
        step = max(_PIECE_VALUES // table[..., 0].size, 1)
        runs = [slice(start, start + step) for start in range(0, len(weights), step)]
        parts = machine.each(partial(_weighted_sums, table, weights), runs, "averaging")
        levels, areas, anomalies, seen = (np.sum(own, axis=0) for own in zip(*parts, strict=True))
        with np.errstate(invalid="ignore"):
            means = (levels / areas)[:, None] + anomalies / seen
        return cls(layout.name, layout.attrs.get("units"), means, members, float(share))

    @classmethod
    def of_series(cls, series: Series) -> "AreaMeans":
        """Average a field that was given."""
        data = series.data.compute()
        layout = Layout.of(data.to_dataset(), series.axes)
        return cls.of_table(layout, gather(data, series.axes, layout.cells), series.members)


def _weighted_sums(table: np.ndarray, weights: np.ndarray, places: slice) -> tuple[np.ndarray, ...]:
    """Over some places: each member's usual values and their area, and each step's anomalies and theirs."""
    own, weights = np.array(table[..., places], float, order="C"), weights[places]
    present = ~np.isnan(own)
    usual = np.nansum(own, axis=1) / np.maximum(present.sum(axis=1), 1)
    return (
        usual @ weights,
        present.any(axis=1) @ weights,
        np.nan_to_num(own - usual[:, None]) @ weights,
        present @ weights,
    )


@dataclass(frozen=True)
class Warming:
    """How a model derives its covariate "warming".

    Attributes:
        variable: The name of the field that is averaged.
        baseline: What is subtracted from its mean.
        period: The first and last year of which that is the mean.
        is_modelled: Whether the field is among the model's own variables, so that held-out data bring it along.
    """

    variable: str
    baseline: float
    period: tuple[int, int]
    is_modelled: bool

    @classmethod
    def of(cls, means: AreaMeans, *, is_modelled: bool) -> "Warming":
        """Find the baseline of the training data."""
        if means.share < _GLOBAL:
            covered = f"{means.share:.0%} of the globe" if means.share else "no global grid"
            warn(
                f"{means.name!r} covers {covered}, so {NAME!r} is its mean over that alone; for the global mean, "
                f"pass a global field with {option('given')} as well"
            )
        years, values = _by_year(means)
        start, stop = _PREINDUSTRIAL
        if len(np.unique(years[(years >= start) & (years <= stop)])) < _FIRST_YEARS:
            start, stop = years.min(), years.min() + _FIRST_YEARS - 1
        within = (years >= start) & (years <= stop)
        period = int(years[within].min()), int(years[within].max())
        return cls(means.name, float(np.nanmean(values[within])), period, is_modelled)

    def series(self, means: AreaMeans, model: Clock) -> Series:
        """Return a value for each member and year. Members of one scenario share theirs."""
        years, values = _by_year(means)
        span, labels = np.arange(years.min(), years.max() + 1), means.members.labels or {}
        # Blocks of one record belong together, and runs that name no scenario may each follow their own.
        records = labels.get(SOURCE, np.arange(len(values)) * (means.members.starts is None))
        keys = list(zip(*[labels[name] for name in _GROUPS if name in labels] or [records], strict=True))
        rows = {key: [k for k, other in enumerate(keys) if other == key] for key in keys}
        smooth = {key: _smooth(years[own], values[own] - self.baseline, span) for key, own in rows.items()}
        table = np.array([smooth[key] for key in (keys if len(smooth) > 1 else smooth)])

        attrs = {"long_name": self.describe()} | ({"units": _difference(means.units)} if means.units else {})
        data = xr.DataArray(table, {"year": span}, ("member", "year"), name=NAME, attrs=attrs)
        data = with_dated_years(data, "year", model)
        members = replace(means.members, count=len(table), clock=Clock.of(data["year"]), starts=None)
        members = members if len(table) > 1 else replace(members, labels={})
        return Series(NAME, data, Axes("member", "year", (), (), spherical=False), members)

    def of_data(self, layout: Layout, table: np.ndarray, members: Members, machine: Machine) -> Series:
        """Return the series of a table of the model's own variables."""
        assert layout.clock is not None
        number = [part.name for part in layout.parts].index(self.variable)
        means = AreaMeans.of_table(layout.parts[number], machine.split(layout, table)[number], members, machine)
        return self.series(means, layout.clock)

    def describe(self) -> str:
        return f"the smoothed area-weighted mean of {self.variable}, less that of {self.period[0]} to {self.period[1]}"


def _by_year(means: AreaMeans) -> tuple[np.ndarray, np.ndarray]:
    """The year of each value (members, times), and the values without their annual cycle."""
    times = [clock.values for clock in means.members.clocks]
    if holds_dates(times[0]):
        years, months = (
            np.broadcast_to(part, means.values.shape) for part in np.stack([date_parts(own)[:2] for own in times], 1)
        )
    elif times[0].dtype.kind in "iuf":
        years, months = np.broadcast_to(np.floor(times).astype(int), means.values.shape), np.ones(means.values.shape)
    else:
        years = months = np.zeros(means.values.shape, int)
    if (number := len(np.unique(years))) < _FEWEST_YEARS:
        raise ValueError(
            f"{means.name!r} covers {count(number, 'year')}, and its smoothed mean needs {_FEWEST_YEARS}; "
            f"pass a series called {NAME!r} with {option('given')}"
        )
    names, month = np.unique(months, return_inverse=True)
    cycle = np.array([np.nanmean(means.values[months == name]) for name in names])
    return years, means.values - (cycle - cycle.mean())[month.reshape(months.shape)]


def _smooth(years: np.ndarray, values: np.ndarray, span: np.ndarray) -> np.ndarray:
    """A local linear fit with tricube weights, as in LOWESS; NaN for a year with no data in reach."""
    known = ~np.isnan(values)
    counts = np.bincount(years[known] - span[0], minlength=len(span))
    totals = np.bincount(years[known] - span[0], values[known], len(span))
    offsets = np.arange(-_REACH, _REACH + 1.0)
    kernel = (1 - np.abs(offsets / _REACH) ** 3) ** 3

    def moment(series: np.ndarray, power: int) -> np.ndarray:
        return np.correlate(np.pad(series, _REACH), kernel * offsets**power)

    size, first, second = (moment(counts, power) for power in range(3))
    with np.errstate(invalid="ignore", divide="ignore"):
        return (second * moment(totals, 0) - first * moment(totals, 1)) / (size * second - first**2)


def _difference(units: str) -> str:
    """A difference of temperatures is in kelvin, whichever scale they are on."""
    return "K" if same_units(units, "degC") else units
