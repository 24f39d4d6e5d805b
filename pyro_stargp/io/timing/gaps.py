"""Times that are absent from a record: which are gaps in an even axis, and which are jumps."""

import numpy as np
import xarray as xr

from ..messages import count, listing
from .calendars import DAY, holds_dates, phase_distance
from .times import Clock, format_time, time_coordinate

_YEAR = 366 * DAY
_FEW_STEPS = 3  # so short a hole is a gap however short the record is
_LONGEST_UNSEEN = 62 * DAY  # more than two months of a season that was never observed cannot be bridged


def with_absent_times(dataset: xr.Dataset, time: str, *, any_length: bool = False) -> tuple[xr.Dataset, str | None]:
    """Return a sorted record with NaN at its absent times, and in words what was added.

    A hole stays a jump if it is there by design (the summers of a record of winters) or, unless `any_length`, if it
    is longer than a year or than every unbroken stretch.
    """
    axis = time_coordinate(dataset, time)
    clock = Clock.of(axis)
    sizes = _gap_sizes(clock, any_length)
    if not sizes.any():
        return dataset, None
    source = np.repeat(np.arange(len(sizes)), sizes + 1)  # the last time that is present
    ahead = np.arange(len(source)) - np.searchsorted(source, source)
    absent = ahead > 0
    filled = dataset.isel({time: source})
    following = np.minimum(source + 1, len(sizes) - 1)[absent]
    coords = {}
    for name, old in dataset.coords.items():
        if time not in old.dims:
            continue
        variable = filled[name].variable.to_base_variable().transpose(time, ...)
        values = np.array(variable.values)
        if holds_dates(values):
            for column in values.reshape(len(values), -1).T:  # bounds have two
                column[absent] = clock.advance(column[absent], ahead[absent], like=column[~absent])
        elif old.ndim == 1 and values.dtype.kind in "iufm" and (old.values[1:] > old.values[:-1]).all():
            share = (ahead / (sizes[source] + 1))[absent]
            rise = (old.values[following] - values[absent]) * share
            if values.dtype.kind in "iu":
                values, rise = (values, rise.round()) if np.allclose(rise, rise.round()) else (values * 1.0, rise)
            values[absent] = values[absent] + rise
        coords[name] = variable.copy(data=values).transpose(*map(str, old.dims))
    filled = filled.assign_coords(coords)
    for name, data in filled.data_vars.items():
        if time in data.dims:
            masked = data.variable.where(xr.Variable(time, ~absent))
            masked.attrs, masked.encoding = data.attrs, data.encoding
            filled = filled.assign({name: masked})
    added = filled[axis.name].values[absent]
    return filled, f"{count(len(added), 'absent time')} ({listing(map(format_time, added), 3)}) as gaps"


def _gap_sizes(clock: Clock, any_length: bool) -> np.ndarray:
    """Return how many times to put in after each one."""
    steps = np.diff(clock.ticks, append=clock.ticks[-1] + 1)
    dated = holds_dates(clock.values)
    # Leads are often spaced unevenly on purpose.
    if (steps % 1).any() or not (dated or (clock.values.dtype.kind in "iuf" and (steps > 1).mean() <= 0.1)):
        return np.zeros(len(steps), int)
    sizes = steps.astype(int) - 1
    holes = np.flatnonzero(sizes)
    if not holes.size:
        return sizes
    seconds = sizes[holes] * clock.step
    long = (sizes[holes] > max(map(len, clock.runs()))) | (dated & (seconds > _YEAR))
    jump = long & (sizes[holes] > _FEW_STEPS) & (not (any_length and dated))
    if clock.year_phase is not None:
        span = (clock.ticks[-1] + 1) * clock.step
        middle = clock.advance(clock.values[holes], (sizes[holes] + 1) // 2)
        at = Clock(middle, np.arange(len(middle)), clock.step, True, clock.monthly, clock.skips_leap_days)
        unseen = _unseen(at.year_phase, clock.year_phase, max(clock.step * 0.6, 2 * DAY) / _YEAR)
        jump |= unseen & ((span > 2 * _YEAR) | (seconds > _LONGEST_UNSEEN))
        if clock.day_phase is not None:
            jump |= _unseen(at.day_phase, clock.day_phase, 0.5 * clock.step / DAY) & (span > 2 * DAY)
    sizes[holes[jump]] = 0
    return sizes


def _unseen(phases: np.ndarray | None, observed: np.ndarray, slack: float) -> np.ndarray:
    assert phases is not None
    observed = np.unique(observed)
    after = np.searchsorted(observed, phases)
    nearest = np.minimum(*(phase_distance(phases, observed[index % len(observed)]) for index in (after - 1, after)))
    return nearest > slack
