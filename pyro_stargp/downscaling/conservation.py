"""The means or sums that tie a fine variable to a given one, found in the training data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse

from ..io.layout import Layout
from ..io.messages import count, option
from ..io.units import factor_between
from ..margins.limits import SLACK, Limits
from .blocks import apply, averaging, blurring, normalized, partitions, weightings
from .periods import Steps
from .source import Aligned, Source, Table

# Training data conserve if they miss by no more than these shares of their own variation, as a root mean square and
# at worst. Rounding a temperature to a tenth of a degree stays below both.
_TOLERATED, _TOLERATED_AT_WORST = 0.02, 0.2
# Members are checked until they hold this many values.
_CHECKED_VALUES = 2**23
# A period is told apart into this many parts, and totals into this many sizes.
_PARTS = 24
# Each pass takes back half of what blurring did to the blocks' means, or more.
_SHARPENING_PASSES = 12


@dataclass(frozen=True, eq=False)
class Totals:
    """One member's given values.

    Attributes:
        values: (periods, cells), NaN where nothing is to be conserved.
        follows: Which periods come straight after the one before.
        steps: Where the fine time steps (T,) lie.
        lengths: (T,) their lengths: in days for months, and otherwise 1.
    """

    values: np.ndarray
    follows: np.ndarray
    steps: Steps
    lengths: np.ndarray

    @classmethod
    def of(cls, given: Aligned, member: int) -> "Totals":
        """Those of a member. The values and the steps may each be the same for all."""
        values, own = given.values[member % len(given.values)], member % len(given.lengths)
        return cls(values, given.follows, given.steps.at(own), 1.0 * given.lengths[own])

    @cached_property
    def starts(self) -> np.ndarray:
        """The first time step of each period."""
        return np.flatnonzero(np.diff(self.steps.period, prepend=-1))

    def targets(self) -> np.ndarray:
        """The values (periods, cells) of the steps' periods; NaN for one that they cover only in part."""
        is_whole = np.diff(self.starts, append=len(self.lengths)) == self.steps.count[self.starts]
        return np.where(is_whole[:, None], self.values[self.steps.period[self.starts]], np.nan)


@dataclass(frozen=True, eq=False)
class Conservation:
    """given[period, cell] = Σ over the period's steps and the cell's places of time weight · place weight · value.

    Args:
        block: (places,) each one's cell, or −1.
        num_cells: The given variable's.
        weights: (places,) including any change of units.
        in_time: "sum", "mean", or "weighted mean" for months that count by their days.
        description: All that in words.
        points: (places, d) their coordinates.
        room: (places,) how far each usually departs from its block; 0 if it never varies.
        wet_shares: (2, k) the logarithm of a block's mean above the lower bound, and the share of its values above it.
        lively: Which parts of a period often hold values above that bound, as the hours of daylight do.
        lower: The variable's bounds.
        upper: Likewise.
        resolution: The least amount above the lower bound that was recorded, where values rest on that bound.
        record: The largest such amount.
    """

    block: np.ndarray
    num_cells: int
    weights: np.ndarray
    in_time: str
    description: str
    points: np.ndarray
    room: np.ndarray
    wet_shares: np.ndarray
    lively: np.ndarray
    lower: float | None = None
    upper: float | None = None
    resolution: float = 0.0
    record: float = float(np.finfo(np.float32).max)

    @cached_property
    def operator(self) -> sparse.csr_array:
        return averaging(self.block, self.weights, self.num_cells)

    @cached_property
    def blurring(self) -> sparse.csr_array:
        return blurring(self.block, self.points, self.num_cells)

    @property
    def has_edges(self) -> bool:
        """Whether there are blocks of several places side by side."""
        return self.num_cells > 1 and np.diff(self.operator.indptr).max() > 1

    def places_of(self, cell: int) -> np.ndarray:
        return self.operator.indices[self.operator.indptr[cell] : self.operator.indptr[cell + 1]]

    def is_lively(self, phase: np.ndarray) -> np.ndarray:
        return self.lively[(phase * _PARTS).astype(int)]

    def reduce(self, values: np.ndarray, totals: Totals) -> np.ndarray:
        """(..., periods, cells) from (..., times, places). Where a block has no place, that is 0."""
        if len(totals.starts) < len(totals.lengths):
            lengths = totals.lengths if self.in_time == "weighted mean" else np.ones(len(totals.lengths))
            weights = lengths if self.in_time == "sum" else normalized(totals.steps.period, lengths)
            values = np.add.reduceat(values * weights[:, None], totals.starts, axis=-2)
        return apply(self.operator, values)

    def interpolate(self, given: np.ndarray, count: np.ndarray) -> np.ndarray:
        """The smooth field (..., T, places) that has the given values (..., T, cells) in periods of `count` steps."""
        unit = self.operator.sum(axis=1)
        means = given / np.where(unit > 0, unit, np.inf) / (count[..., None] if self.in_time == "sum" else 1)
        coefficients = means
        if self.has_edges:
            smoothing = (
                sparse.diags_array(1 / np.where(unit > 0, unit, np.inf)) @ self.operator @ self.blurring
            ).tocsr()
            for _ in range(_SHARPENING_PASSES):
                coefficients = coefficients + means - apply(smoothing, coefficients)
        return apply(self.blurring, coefficients)

    def within(self, limits: Limits) -> "Conservation":
        """With the bounds of the fitted model."""
        return replace(self, lower=limits.lower, upper=limits.upper, resolution=self.resolution * limits.lower_atom)

    def check(self, totals: Totals, name: str, scale: float) -> None:
        """Refuse totals that no values within the bounds have. `scale` is the width of the training data."""
        unit = self.operator.sum(axis=1) * (totals.steps.count[totals.starts, None] if self.in_time == "sum" else 1)
        means = totals.targets() / np.where(unit > 0, unit, np.nan)
        for side, bound in ((-1, self.lower), (1, self.upper)):
            if bound is not None and (past := side * (means - bound) > SLACK * scale).any():
                raise ValueError(
                    f"{name} asks for a mean of {means[past][0]:.6g}, beyond the bound {bound:g}, so it cannot be "
                    f"conserved; correct those {count(int(past.sum()), 'value')}, or set them to NaN"
                )


def find_conservation(
    layout: Layout, table: np.ndarray, source: Source, coarse: Table, totals: list[Totals], *, required: bool
) -> Conservation | None:
    """The blocks and weights under which the training `table` (members, times, places) has the given values.

    `cell_methods` says whether those are sums. Data that conserve under none give None or, if it is `required`,
    are refused with their mismatch.
    """
    members = range(min(len(table), -(-_CHECKED_VALUES // table[0].size)))
    stated = _summed(coarse, layout)

    def best(sums: tuple[bool, bool]) -> tuple[np.ndarray, Conservation | None]:
        tried = [(_mismatch(law, table, totals, members), law) for law in _candidates(layout, source, coarse, *sums)]
        if not tried:
            return np.full(3, np.inf), None
        # Rounding must not decide between weights that amount to the same.
        least = min(misses[2] for misses, _ in tried)
        return next(pair for pair in tried if pair[0][2] <= 1.01 * least + 1e-9)

    misses, law = best(stated)
    if law is not None and misses[2] <= 1 and len(members) < len(table):
        misses = _mismatch(law, table, totals, range(len(table)))
    if law is not None and misses[2] <= 1:
        return _with_habits(law, table, totals)
    if not required:
        return None
    if law is None or np.isinf(misses[2]):
        raise ValueError(
            f"no value of {source.label} covers a block and a period in which {layout.name!r} is complete, so it "
            f"cannot be checked that they conserve; check the coordinates, or leave out {option('conserve')}"
        )
    remedy = f"compute it from the data, with each fine cell in one coarse cell, or leave out {option('conserve')}"
    for sums in product((False, True), (False, True)):
        if sums != stated and best(sums)[0][2] <= 1:
            methods = [f"{axis}: {'sum' if on else 'mean'}" for axis, on in zip(("area", "time"), sums, strict=True)]
            remedy = f"they do with the attribute cell_methods = {' '.join(methods)!r}, so set that on it"
            break
    units = f" {source.units}" if source.units else ""
    raise ValueError(
        f"the training data do not conserve {source.label}: their {law.description} miss it by {misses[0]:.3g}{units}"
        f" (root mean square) and by up to {misses[1]:.3g}{units}; {remedy}"
    )


def _summed(coarse: Table, layout: Layout) -> tuple[bool, bool]:
    """Whether the given values are sums over places, and over time. The last method of each counts."""
    text, space, time = re.sub(r"\(.*?\)", "", str(coarse.data.attrs.get("cell_methods", ""))), False, False
    for names, method in re.findall(r"((?:\w+:\s*)+)(\w+)", text):
        for name in re.findall(r"\w+", names):
            if name in ("time", coarse.axes.time):
                time = method == "sum"
            elif name in ("area", "longitude", "latitude", *layout.axes.space, *layout.axes.space_dims):
                space = method == "sum"
    return space, time


def _candidates(layout: Layout, source: Source, coarse: Table, in_space: bool, in_time: bool) -> Iterator[Conservation]:
    own = layout.attrs.get("units")
    # A rate in mm/h has a mean in mm/d, and its sum over steps of so many seconds is in mm.
    conversions = [own] + [f"({own}) ({source.fine.step:g} s)"] * in_time
    factors = [factor_between(units, source.units) for units in conversions if own and source.units]
    times = ["sum"] if in_time else ["weighted mean"] * (source.fine.monthly and source.is_longer) + ["mean"]
    every, seen = weightings(layout), set()
    for block in partitions(source, coarse, layout):
        if block.max() < 0 or block.tobytes() in seen:
            continue
        seen.add(block.tobytes())
        is_wide = np.bincount(block + 1)[1:].max() > 1
        spatial = every if is_wide else {"": np.ones(len(block))}
        for (name, weights), method, factor in product(
            spatial.items(), times, dict.fromkeys([*filter(None, factors), 1.0])
        ):
            parts = [f"{'sums' if in_space else 'means'} over places with {name}"] * int(is_wide)
            parts += [f"{method}s over time"] * source.is_longer
            scaled = factor * (weights if in_space else normalized(block, weights))
            blank = np.zeros(0)
            description = " and ".join(parts) or "values"
            yield Conservation(
                block, len(source.positions), scaled, method, description, layout.places, blank, blank, blank
            )


def _departures(law: Conservation, values: np.ndarray, totals: Totals) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One member's reduction, that of ones, and each value less its block's mean; NaN where a block has a gap."""
    values = np.where(law.block >= 0, values.astype(np.float64), 0.0)
    reduced, unit = law.reduce(values, totals), law.reduce(np.ones(values.shape), totals)
    unit = np.where(unit > 0, unit, np.nan)
    number = np.cumsum(np.diff(totals.steps.period, prepend=totals.steps.period[0]) != 0)
    return reduced, unit, np.where(law.block >= 0, values - (reduced / unit)[number][:, law.block], np.nan)


def _mismatch(law: Conservation, table: np.ndarray, totals: list[Totals], members: range) -> np.ndarray:
    """The root mean square and the largest miss, and the larger of their ratios to what is tolerated."""
    misses, means, within = [], [], []
    for member in members:
        reduced, unit, departures = _departures(law, table[member], totals[member])
        misses.append((reduced - totals[member].targets()) * np.sign(unit))
        means.append(reduced / unit)
        within.append([np.nansum(departures**2), np.isfinite(departures).sum()])
        misses[-1] = np.stack([misses[-1], misses[-1] / unit])
    miss, mean = np.concatenate(misses, axis=1), np.ma.masked_invalid(np.concatenate(means))
    miss = miss[:, np.isfinite(miss[0])]
    if not miss.size:
        return np.full(3, np.inf)
    squares, number = np.sum(within, axis=0)
    variation = min(np.sqrt(squares / number), float(np.sqrt(mean.var(axis=0).mean())) or np.inf)
    rounding = 4 * np.finfo(np.float32).eps * float(np.abs(mean).max())
    typical, worst = np.sqrt(np.mean(miss**2, axis=1)), np.abs(miss).max(axis=1)
    ratios = typical[1] / (_TOLERATED * variation + rounding), worst[1] / (_TOLERATED_AT_WORST * variation + rounding)
    return np.array([typical[0], worst[0], max(ratios)])


def _with_habits(law: Conservation, table: np.ndarray, totals: list[Totals]) -> Conservation:
    """Add how values are usually spread within their blocks."""
    lowest, highest = np.fmin.reduce(table, axis=(0, 1)), np.fmax.reduce(table, axis=(0, 1))
    floor, sums, pairs, parts = lowest.min(), np.zeros((3, len(law.block))), [], np.zeros((2, _PARTS))
    least = highest.max()
    for values, own in list(zip(table, totals, strict=True))[: -(-_CHECKED_VALUES // table[0].size)]:
        reduced, unit, departures = _departures(law, values, own)
        sums += np.isfinite(departures).sum(axis=0), np.nansum(departures, axis=0), np.nansum(departures**2, axis=0)
        pairs.append(np.stack([reduced / unit - floor, law.reduce(1.0 * (values > floor), own) / unit]).reshape(2, -1))
        least = values.min(where=values > floor, initial=least)
        part = (own.steps.phase * _PARTS).astype(int)
        parts += [np.bincount(part, flags.sum(axis=1), _PARTS) for flags in (values > floor, np.isfinite(values))]
    first, second = sums[1:] / np.maximum(sums[0], 1)
    room = np.sqrt((second - first**2).clip(min=0))
    # Some room for all that vary lets a block of one place move too.
    room = np.where(lowest < highest, np.maximum(room, 0.05 * room.mean()) if room.any() else 1.0, 0.0)

    mean, share = np.hstack(pairs)
    wet = np.flatnonzero(mean > 0)
    groups = np.array_split(wet[np.argsort(mean[wet])], max(min(_PARTS, len(wet)), 1))
    shares = [[np.log(mean[group]).mean(), share[group].mean()] for group in groups if len(group)]
    above = np.where(parts[1] > 0, parts[0] / np.maximum(parts[1], 1), np.nan)
    law = replace(law, resolution=float(least - floor), record=float(highest.max() - floor))
    return replace(law, room=room, wet_shares=np.array(shares).T, lively=~(above < np.nanmax(above) / 2))
