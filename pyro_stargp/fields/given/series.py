"""One input, what kind it is, and its values at the members and times of other data."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np
import xarray as xr

from ...io.axes import Axes
from ...io.layout import Layout
from ...io.members import SOURCE, Members
from ...io.messages import count, listing
from ...io.timing.periods import is_calendar_step, is_longer, positions_in, times_within
from ...io.timing.times import Clock, format_time


class Kind(Enum):
    """How an input enters a model."""

    COVARIATE = "a covariate"  # times and no places: it enters the margins
    PREDICTOR = "a field of predictors"  # places, at the model's time step: it enters the regressions
    TOTAL = "totals or means over longer time steps"  # to be disaggregated: they enter the regressions


@dataclass(frozen=True, eq=False)
class Series:
    """One variable of `given`.

    Attributes:
        name: Its own name; None for an array that has none.
        data: (members, time, ...), perhaps still on disk.
        axes: The roles of those dimensions.
        members: Their labels and true times.
        is_picked: Whether the user pointed at it, as FILE:VAR does, so that it may stand for an input of another name.
        bounds: By name, the CF bounds (size, 2) of the coordinates that have any.
    """

    name: str | None
    data: xr.DataArray
    axes: Axes
    members: Members
    is_picked: bool = False
    bounds: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def label(self) -> str:
        """What to call it in a message."""
        return "the given array" if self.name is None else f"the given {self.name!r}"

    @property
    def clock(self) -> Clock:
        assert self.members.clock is not None
        return self.members.clock

    def kind(self, layout: Layout) -> Kind:
        """Return what it is to a model of that layout."""
        assert layout.clock is not None
        has_longer_steps = is_longer(self.clock, layout.clock)
        if self.data[0, 0].size > 1:
            return Kind.TOTAL if has_longer_steps else Kind.PREDICTOR
        is_own = len(layout.cells) == 1 and self.name in [part.name for part in layout.parts]
        return Kind.TOTAL if has_longer_steps and is_own else Kind.COVARIATE

    def times(self, model: Clock) -> Clock:
        """Return the times that it covers, in the model's steps."""
        self._check_step(model)
        return times_within(self.clock, model)

    def at(self, members: Members) -> np.ndarray:
        """Return its values (members or 1, times, ...) in float64. A longer period's value holds all through it."""
        assert members.clock is not None
        self._check_step(members.clock)
        rows, own, wanted = self._rows(members), self.members.clocks, members.clocks
        if self.members.count > 1 and self.members.starts is None and SOURCE not in (members.labels or {}):
            # One series for each member, on one axis: that holds their true dates, or else their nominal ones.
            wanted = wanted if all((positions_in(own[0], clock) >= 0).all() for clock in wanted) else [members.clock]
        values = self.data.values
        pairs = zip(*np.broadcast_arrays(rows, np.arange(len(wanted))), strict=True)
        return np.stack([self._during(values[row], own[row % len(own)], wanted[k]) for row, k in pairs], dtype=float)

    def _rows(self, members: Members) -> np.ndarray:
        if self.members.count == 1:
            return np.zeros(1, int)
        if (rows := members.among(self.members)) is None:
            raise ValueError(
                f"{self.label} has {count(self.members.count, 'member')} ({listing(self.members.names(), 4)}), which "
                f"do not match the data's {members.count:,} ({listing(members.names(), 4)}); pass one series for all, "
                "or one for each member under its label"
            )
        return rows

    def _during(self, values: np.ndarray, own: Clock, wanted: Clock) -> np.ndarray:
        positions = positions_in(own, wanted)
        picked = values[positions]
        lacking = (positions < 0) | ~np.isfinite(picked).reshape(len(picked), -1).any(axis=1)
        if lacking.any():
            span = " to ".join(map(format_time, own.values[[0, -1]]))
            raise ValueError(
                f"{self.label} ({span}) has no value at {lacking.sum():,} of the {count(len(lacking), 'time')} needed "
                f"({listing(map(format_time, wanted.values[lacking]), 3)}); fill it in, or correct its times"
            )
        return picked

    def _check_step(self, model: Clock) -> None:
        is_finer = is_longer(model, self.clock)
        if is_finer or (is_longer(self.clock, model) and not is_calendar_step(self.clock)):
            remedy = "average" if is_finer else "interpolate"
            raise ValueError(
                f"{self.label} comes in {self.clock.describe_step()} and the model in {model.describe_step()}; "
                f"{remedy} it to the model's step"
            )
