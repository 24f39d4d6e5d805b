"""What bounds a variable: its link, another variable that it stays above, and the hours at which it rests on zero."""

from dataclasses import replace

import numpy as np
import torch

from ...margins.limits import OBSERVED, Limits
from ...margins.link import Floor, Link
from ...margins.margin import Schedule
from ..record import Record

# (power, the median's root in widths): nearly the identity, a cube root, and a cube root that turns into a log early.
_ONE_SIDED = ((1.0, 4.0), (3.0, 4.0), (3.0, 1.5))
# Up to this share of values may break an order, or a bound, as errors of measurement do.
STRAY_SHARE = 0.005
# A difference whose mean lies this many standard deviations above zero will never be drawn below it.
_SAFE_DISTANCE = 8.0
# Sunrise moves by a few minutes in five days.
_SEASONS = 73
# The chance that any cell of a schedule is taken for certain where it is merely dry.
_FALSE_CERTAINTY = 1e-4


def choose_link(sample: np.ndarray, limits: Limits) -> Link:
    """The link under which a sample (sites, rows) is most nearly normal at each site."""
    if limits.lower is None and limits.upper is None:
        return Link(limits)
    inside = np.where(limits.classify(sample) == OBSERVED, sample, np.nan)
    distances = np.fmin(*(np.abs(inside - (np.nan if end is None else end)) for end in (limits.lower, limits.upper)))
    if not np.isfinite(distances).any():
        raise ValueError("Every value lies on a bound, so there are no amounts to learn from; check the variable.")
    link = Link(limits, least=float(np.nanmin(distances)) / 2)
    if limits.lower is not None and limits.upper is not None:
        return link
    seen = inside[np.isfinite(inside).sum(axis=1) > 0]

    def loss(candidate: Link) -> float:
        x, log_slope = (np.asarray(part) for part in candidate.inverse(torch.from_numpy(seen)))
        return np.nanmean(log_slope) + np.log(np.nanmean((x - np.nanmean(x, axis=1, keepdims=True)) ** 2) + 1e-300) / 2

    median = float(np.nanmedian(distances))
    return min((replace(link, power=power, width=median / root**power) for power, root in _ONE_SIDED), key=loss)


def find_floors(samples: list[np.ndarray], limits: list[Limits], units: list[str | None]) -> list[Floor | None]:
    """For each variable, the highest other one that it stays above. The samples are of the same places and rows."""
    floors: list[Floor | None] = []
    for number, own in enumerate(limits):
        found = []
        for other in range(len(samples)) if own.upper is None and not own.lower_atom else ():
            implied = own.lower is None or (limits[other].lower is not None and limits[other].lower >= own.lower)  # type: ignore[operator]
            gaps = samples[number] - samples[other]
            gaps = gaps[np.isfinite(gaps)]
            if other == number or units[other] != units[number] or not implied or np.sum(gaps > 0) < 1 / STRAY_SHARE:
                continue
            if np.mean(gaps < 0) <= STRAY_SHARE < np.mean(gaps > 0) and gaps.mean() < _SAFE_DISTANCE * gaps.std():
                least, usual = np.quantile(gaps[gaps > 0], [0.0, 0.05]).tolist()
                found.append((gaps.mean(), Floor(other, usual / 2, least / 2)))
        floors.append(min(found, key=lambda pair: pair[0])[1] if found else None)
    return floors


def clock_schedule(at_bound: np.ndarray, seen: np.ndarray, record: Record, bound: float) -> Schedule:
    """The parts of the year and the day in which each site (first axis) has always been at its lower bound.

    A run of zeros is no accident if it would be most unlikely at the hour of that season that has the fewest.
    """
    schedule = Schedule(np.zeros((0, 0)), _SEASONS if record.has_year else 1, round(record.steps_in_day or 1))
    cells, size = schedule.cells(record.conditions), schedule.seasons * schedule.hours

    def near(flags: np.ndarray) -> np.ndarray:
        sums = np.array([np.bincount(cells, row, size) for row in flags]).reshape(len(flags), schedule.seasons, -1)
        return sums if schedule.seasons == 1 else sums + np.roll(sums, 1, axis=1) + np.roll(sums, -1, axis=1)

    rows, resting = near(seen), near(at_bound)
    fewest = np.where(rows > 0, (resting + 0.5) / (rows + 1), 1.0).min(axis=2, keepdims=True)
    certain = (resting == rows) & (rows * np.log(fewest) < np.log(_FALSE_CERTAINTY / size))
    return replace(schedule, values=np.where(certain, bound, np.nan).reshape(len(seen), -1).T)
