"""The columns that given variables bring to the regressions, and which of them each place sees."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._warn import warn
from ..io.layout import Layout
from .conservation import Conservation
from .periods import Steps
from .source import Source

NOW, BEFORE, AFTER, SMOOTH, SMOOTH_BEFORE, WET = "now", "before", "after", "smooth", "smooth before", "wet"

# For each kind of column: how many of the nearest cells a place sees, and the rank of the nearest among all kinds.
# A value's earlier neighbours are read against what was given for them, so the step before matters too.
_SAME_STEPS = {NOW: (25, 0), BEFORE: (9, 4), AFTER: (4, 9)}
_LONGER_STEPS = {SMOOTH: (9, 0), SMOOTH_BEFORE: (4, 0), NOW: (4, 0), BEFORE: (1, 1), AFTER: (1, 1)}
# With many variables each shows fewer cells, so that a place sees about this many columns in all.
_MOST_SEEN = 100
# A place this many of its spacings from a coarse grid is not covered by it.
_UNCOVERED = 2.0


class Columns(NamedTuple):
    """One given variable, ready to become columns.

    Attributes:
        source: What it is.
        values: (members or 1, periods, cells), without gaps.
        follows: Which periods come straight after the one before.
        steps: Where the fine time steps lie.
    """

    source: Source
    values: np.ndarray
    follows: np.ndarray
    steps: Steps

    def of_kind(self, kind: str) -> np.ndarray:
        """(members or 1, T, cells). Where a record begins or ends, a period stands in for its missing neighbour."""
        phase = self.steps.phase[..., None]
        if kind == SMOOTH:
            return self._smooth(self.steps.period, phase)
        if kind == SMOOTH_BEFORE:
            earlier = self.steps.phase - 1 / self.steps.count
            period = np.where(earlier < 0, self._shifted(self.steps.period, -1), self.steps.period)
            return self._smooth(
                period, np.where(period == self.steps.period, earlier.clip(min=0), earlier + 1)[..., None]
            )
        now = self._at(self.steps.period)
        if kind in (NOW, WET):
            return now if kind == NOW else 1.0 * (now > 0)
        other = self._at(self._shifted(self.steps.period, -1 if kind == BEFORE else 1))
        # A neighbouring period matters most at the common edge.
        return (
            other if not self.source.is_longer else now + (other - now) * (1 - phase if kind == BEFORE else phase) ** 2
        )

    def first_guess(self, law: Conservation) -> np.ndarray:
        """(members or 1, T, places): smooth in space and time, with about the given means."""
        return law.interpolate(self.of_kind(SMOOTH if self.source.is_longer else NOW), self.steps.count)

    def _at(self, period: np.ndarray) -> np.ndarray:
        return self.values[np.arange(len(self.values))[:, None], period]

    def _shifted(self, period: np.ndarray, shift: int) -> np.ndarray:
        joined = self.follows if shift < 0 else np.append(self.follows[1:], False)
        return period + shift * joined[period]

    def _smooth(self, period: np.ndarray, phase: np.ndarray) -> np.ndarray:
        """In each period the parabola that has its mean, and meets those of its neighbours."""
        now = self._at(period)
        first, last = (self._edge(now, self._at(self._shifted(period, shift))) for shift in (-1, 1))
        return first + (last - first) * phase + (6 * now - 3 * (first + last)) * phase * (1 - phase)

    def _edge(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        if not self.source.is_amount:
            return (one + other) / 2
        # The harmonic mean is 0 beside a dry period, and keeps the parabola from going negative.
        one, other = one.clip(min=0), other.clip(min=0)
        return 2 * one * other / np.maximum(one + other, 1e-300)


def kinds_of(source: Source) -> dict[str, tuple[int, int]]:
    """The kinds of column that a variable brings."""
    kinds = _LONGER_STEPS if source.is_longer else _SAME_STEPS
    return kinds | ({WET: (1, 0)} if source.is_amount and (source.extremes[0] <= 0).any() else {})


def build_predictors(variables: Sequence[Columns], used: np.ndarray, guesses: list[np.ndarray]) -> np.ndarray:
    """(members or 1, T, columns): those `used` among all kinds and cells of all variables, and then the `guesses`."""
    parts, start = [], 0
    for columns in variables:
        size = len(columns.source.positions)
        for kind in kinds_of(columns.source):
            cells = used[(used >= start) & (used < start + size)] - start
            parts.append(columns._replace(values=columns.values[..., cells]).of_kind(kind))
            start += size
    parts += guesses
    members = max(len(part) for part in parts)
    return np.concatenate([np.broadcast_to(part, (members, *part.shape[1:])) for part in parts], axis=-1)


def choose_columns(sources: Sequence[Source], layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The columns that any place sees, and those of them (places, k) that each sees, the most relevant first."""
    wanted = sum(min(reach, len(own.positions)) for own in sources for reach, _ in kinds_of(own).values())
    seen, ranks, start = [], [], 0
    for source in sources:
        kinds = kinds_of(source)
        nearest = _nearest_cells(source, layout, max(reach for reach, _ in kinds.values()))
        for reach, first in kinds.values():
            cells = nearest[:, : max(round(reach * min(_MOST_SEEN / wanted, 1)), 1)]
            seen.append(start + cells)
            ranks.append(first + np.arange(cells.shape[1]))
            start += len(source.positions)
    table = np.hstack(seen)[:, np.argsort(np.concatenate(ranks), kind="stable")]
    used, seen_by = np.unique(table, return_inverse=True)
    return used, seen_by.reshape(table.shape)


def _nearest_cells(source: Source, layout: Layout, count: int) -> np.ndarray:
    points = source.points(layout)
    tree = KDTree(points)
    places = layout.places if layout.axes.space else points.mean(axis=0, keepdims=True)
    distances, cells = tree.query(places, k=np.arange(1, min(count, len(points)) + 1))
    if len(points) > 1:
        spacing = tree.query(points, k=min(4, len(points)))[0][:, -1].max()
        if (far := distances[:, 0] > _UNCOVERED * spacing).any():
            warn(f"{far.sum():,} of {len(far):,} places lie well outside {source.label}; check the coordinates of both")
    # Ties, of which regular grids are full, must not be decided by rounding.
    relative = (distances / distances[:, -1:].clip(min=1e-300)).round(5)
    return np.take_along_axis(cells, np.lexsort((cells, relative)), axis=1)
