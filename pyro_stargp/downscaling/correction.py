"""Moving draws onto the given means or sums: smoothly, exactly, and within the variable's bounds.

Each value takes a share of its block's misfit in proportion to its *room*: its usual departure from the block or, with
bounds, its distance from them. So rain is scaled, and stays dry where it is dry. A few passes spread the misfits over
the edges of blocks and periods, and a last one settles the little that is left inside each.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from .blocks import apply
from .conservation import Conservation, Totals
from .periods import Steps

# Each pass takes away at least half of the misfit. It reaches one period further in time.
_SMOOTH_PASSES = 6
# The largest logarithm of a factor in one pass: a block that is far off must not drag its neighbours along.
_LARGEST_STEP = 1.0
# Between two bounds a pass is not exact, and this many more leave nothing that shows.
_BOUNDED_PASSES = 8
# Each pass dries the faintest values, and the rest grow. After so many, even a total of one gauge tip is in one place.
_DRYING_PASSES = 3
# A total counts as missed from this share of its size on, which is well above rounding.
_MISSED = 1e-4


Repair = Callable[[np.ndarray, "Window"], None]


def in_periods(
    law: Conservation,
    totals: Totals,
    pieces: Iterable[np.ndarray],
    repair: Repair,
    seeds: Sequence[Sequence[int]],
    fixed: np.ndarray | None = None,
) -> Iterator[np.ndarray]:
    """Correct consecutive pieces (members, times, ...). The result does not depend on where they are cut.

    Args:
        law: What is conserved.
        totals: The given values, and where the pieces' time steps lie among them.
        pieces: The draws.
        repair: Corrects whole periods of them, in float64 and in place, with the window that it gets.
        seeds: For each member, the seed that places rain in a block which the draw left dry.
        fixed: (all times, places) values that must stay as they are.
    """
    edges = np.append(totals.starts, len(totals.lengths))
    halo = _SMOOTH_PASSES + 1 if (totals.steps.count > 1).any() else 0
    held, first, done = None, 0, 0  # `held` starts with period number `first`; `done` periods have been yielded.
    for piece in chain(pieces, [None]):
        if piece is not None:
            held = piece if held is None else np.concatenate([held, piece], axis=1)
        assert held is not None
        if piece is None:  # The draws may stop within a period.
            edges = np.append(edges[edges < edges[first] + held.shape[1]], edges[first] + held.shape[1])
        whole = int(np.searchsorted(edges, edges[first] + held.shape[1], side="right")) - 1
        ready = whole if whole == len(edges) - 1 else whole - halo
        if ready > done:
            times = slice(edges[first], edges[whole])
            own = replace(totals, steps=totals.steps.at(times), lengths=totals.lengths[times])
            corrected = held[:, : times.stop - times.start].astype(np.float64)
            repair(corrected, Window(law, own, seeds, None if fixed is None else fixed[times]))
            yield corrected[:, edges[done] - times.start : edges[ready] - times.start]
            done, first = ready, max(ready - halo, 0)
            held = held[:, edges[first] - times.start :]


@dataclass(frozen=True, eq=False)
class Window:
    """Whole periods of some members. Fine arrays are (members, times, places), coarse (members, periods, cells)."""

    law: Conservation
    totals: Totals
    seeds: Sequence[Sequence[int]]
    fixed: np.ndarray | None

    def correct(self, x: np.ndarray) -> np.ndarray:
        """The values, moved onto the totals."""
        lower, upper = self.law.lower, self.law.upper
        if (gaps := np.isnan(x)).any():  # A past with a gap does not tell how much of its total is left.
            known = self._reduce(np.where(gaps.any(axis=0) & (self.law.block >= 0), np.nan, 0.0))
            values = self.totals.values.copy()
            values[self._steps.period[self.totals.starts]] += known
            filled = replace(self, totals=replace(self.totals, values=values))
            return np.where(gaps, np.nan, filled.correct(np.where(gaps, lower or 0.0, x)))
        x = self._on_bounds(x)
        if lower is not None and len(self.law.wet_shares):
            x = self._wetted(x, lower)
        for _ in range(_SMOOTH_PASSES if self.law.has_edges or self._in_time else 0):
            x = self._moved(x, smooth=True)
        if lower is not None and self.law.resolution:
            for _ in range(_DRYING_PASSES):
                x = self._moved(self._dried(x, lower), smooth=False)
        for _ in range(_BOUNDED_PASSES if lower is not None and upper is not None else 0):
            x = self._moved(x, smooth=False)
        misfit = self._misfit(x)
        room = self._free(self._room(x))
        if lower is not None and upper is not None:  # A block that lies all on its bounds has to leave them.
            room = self._free(np.where(self._by_block(misfit) > 0, upper - x, x - lower))
            misfit = np.where(np.abs(misfit) > 1e-12 * (upper - lower), misfit, 0.0)
        x = x + room * self._by_block(_ratio(misfit, self._reduce(room)))
        return x if lower is None and upper is None else x.clip(lower, upper)

    def above(self, x: np.ndarray, floor: np.ndarray) -> np.ndarray:
        """Corrected values that also stay above those of another variable, as far as the totals allow."""
        gap = np.where(self._free(x < floor), 0.0, x - floor)
        room = self._free(gap + 1e-9 * np.nanmean(np.abs(gap)))
        share = _ratio(self._misfit(floor + gap), self._reduce(room))
        return floor + np.maximum(gap + room * self._by_block(share), 0.0)

    def count_misses(self, x: np.ndarray) -> int:
        """How many totals the values miss by more than rounding."""
        size = self._reduce(np.abs(x))
        return int(np.sum((np.abs(self._misfit(x)) > _MISSED * (size + np.nanmean(size))) & (self._unit > 0)))

    @property
    def _steps(self) -> Steps:
        return self.totals.steps

    @cached_property
    def _in_time(self) -> bool:
        return bool((self._steps.count > 1).any())

    @cached_property
    def _number(self) -> np.ndarray:
        """Each time step's period, counted within the window."""
        return np.cumsum(np.diff(self._steps.period, prepend=self._steps.period[0]) != 0)

    @cached_property
    def _targets(self) -> np.ndarray:
        return self.totals.targets()[None]

    @cached_property
    def _unit(self) -> np.ndarray:
        """What a field of ones reduces to."""
        return self._reduce(np.ones((1, len(self._number), len(self.law.block))))

    def _reduce(self, x: np.ndarray) -> np.ndarray:
        return self.law.reduce(x, self.totals)

    def _misfit(self, x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._targets - self._reduce(x))

    def _free(self, room: np.ndarray) -> np.ndarray:
        return room if self.fixed is None else room * ~self.fixed

    def _by_block(self, coarse: np.ndarray) -> np.ndarray:
        fine = np.pad(coarse, ((0, 0), (0, 0), (0, 1)))[..., self.law.block]  # Block −1 gets the 0.
        return fine[:, self._number] if self._in_time else fine

    def _blurred(self, coarse: np.ndarray) -> np.ndarray:
        fine = apply(self.law.blurring, coarse)
        if not self._in_time:
            return fine
        number, period, phase = self._number, self._steps.period, self._steps.phase
        joined = np.where(phase < 0.5, self.totals.follows[period], np.append(self.totals.follows[1:], False)[period])
        other = (number + np.where(phase < 0.5, -1, 1) * joined).clip(0, number[-1])
        other = np.where(np.abs(np.unique(period)[other] - period) > 1, number, other)
        return fine[:, number] + np.abs(phase - 0.5)[:, None] * (fine[:, other] - fine[:, number])

    def _room(self, x: np.ndarray) -> np.ndarray:
        lower, upper = self.law.lower, self.law.upper
        if lower is not None and upper is not None:
            return (x - lower) * (upper - x) / (upper - lower)
        if lower is None and upper is None:
            return np.broadcast_to(self.law.room, (1, *x.shape[1:]))
        return x - lower if lower is not None else upper - x

    def _moved(self, x: np.ndarray, *, smooth: bool) -> np.ndarray:
        lower, upper, room = self.law.lower, self.law.upper, self._free(self._room(x))
        share, spread = _ratio(self._misfit(x), self._reduce(room)), self._blurred if smooth else self._by_block
        if lower is None and upper is None:
            return x + room * spread(share)
        if lower is not None and upper is not None:
            return x + room * spread(share.clip(-0.9, 0.9))
        side = 1 if lower is not None else -1
        step = np.log((1 + side * share).clip(np.exp(-_LARGEST_STEP), np.exp(_LARGEST_STEP)))
        return x + side * room * np.expm1(spread(step))

    def _on_bounds(self, x: np.ndarray) -> np.ndarray:
        """A total on a bound leaves its values no choice."""
        for side, bound in ((-1, self.law.lower), (1, self.law.upper)):
            if bound is not None:
                reached = side * (self._targets - bound * self._unit) >= -1e-12 * abs(bound)
                x = np.where(self._free(self._by_block(reached)), bound, x)
        return x

    def _heavy(self, amounts: np.ndarray) -> np.ndarray:
        """The amounts' mean, weighted by themselves: at most a block's largest, and near it where that stands out."""
        return _ratio(self._reduce(amounts**2), self._reduce(amounts))

    def _dried(self, x: np.ndarray, lower: float) -> np.ndarray:
        """Dry what scaling left too faint for a gauge to record. The wettest value of a block always stays."""
        amounts = self._free(x - lower)
        limit = np.where(np.isnan(self._targets), 0.0, (0.99 * self._heavy(amounts)).clip(max=self.law.resolution / 2))
        return np.where(self._free(amounts < self._by_block(limit)), lower, x)

    def _wetted(self, x: np.ndarray, lower: float) -> np.ndarray:
        """Add what is missing as a patch of rain, where a block is dry or scaling would make a flood of a shower.

        The patch lies around the block's wettest value, and is as large as such totals had in training.
        """
        law, missing, amounts = self.law, self._misfit(x), self._free(x - lower)
        drawn = self._reduce(amounts)
        unscalable = self._heavy(amounts) * (drawn + missing) >= law.record * drawn
        usual = self._free(law.is_lively(self._steps.phase)[:, None] & (law.room > 0))
        starts = np.append(np.flatnonzero(np.diff(self._number, prepend=-1)), len(self._number))
        for member, number, cell in np.argwhere(unscalable & (missing > 0) & (self._unit > 0)):
            times, places = slice(starts[number], starts[number + 1]), law.places_of(cell)
            allowed = usual[times, places]
            steps, own = np.nonzero(allowed if allowed.any() else self._free(np.ones(x.shape[1:], bool))[times, places])
            if not len(steps):
                continue
            rng = np.random.default_rng([*self.seeds[member], self._steps.period[times.start], cell])
            mean = missing[member, number, cell] / self._unit[0, number, cell]
            there = amounts[member, times.start + steps, places[own]]
            centre = there.argmax() if there.any() else rng.integers(len(steps))
            size = np.interp(np.log(mean), *law.wet_shares) * allowed.size
            size = int(np.clip(size + rng.random(), 1, len(steps)))
            apart = np.linalg.norm(law.points[places[own]] - law.points[places[own[centre]]], axis=1)
            apart = apart / (apart.max() or 1.0) + np.abs(steps - steps[centre]) / len(allowed)
            patch, profile = np.argsort(apart, kind="stable")[:size], np.arange(size, 0, -1) ** 2.0
            added = profile * mean * allowed.size / profile.sum()
            if law.upper is not None:
                added = added.clip(max=(law.upper - lower - there[patch]) / 2)
            x[member, times.start + steps[patch], places[own[patch]]] += added
        return x


def _ratio(misfit: np.ndarray, room: np.ndarray) -> np.ndarray:
    return np.divide(misfit, room, out=np.zeros_like(misfit), where=room > 0)
