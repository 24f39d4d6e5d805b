"""Applying a model's laws to streams of draws: for all its variables, and for members given different values."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import tee

import numpy as np

from .._warn import warn
from ..margins.margin import Margin
from .conservation import Totals
from .correction import Window, in_periods
from .plan import Law, Matched


def conserved(
    matched: Matched,
    margins: Sequence[Margin],
    pieces: Iterable[np.ndarray],
    runs: Sequence[int],
    seeds: Sequence[Sequence[int]],
    fixed: np.ndarray | None = None,
) -> Iterator[np.ndarray]:
    """Correct consecutive pieces (members, times, places, variables) that cover the matched times.

    Args:
        matched: What is given.
        margins: Each variable's, for its bounds and for the variable that it stays above.
        pieces: The draws. A block with a NaN in it is left alone.
        runs: For each member, which of the given members it follows.
        seeds: For each member.
        fixed: (all times, places, variables) values that must stay as they are.
    """
    followed = np.asarray(runs) % matched.count
    groups = [np.flatnonzero(followed == run) for run in np.unique(followed)]
    streams = []
    for group, own in zip(groups, tee(pieces, len(groups)), strict=True):
        stream: Iterator[np.ndarray] = map(partial(np.take, indices=group, axis=0), own)
        # A variable is settled after the one that it stays above.
        for law in sorted(matched.plan.laws, key=lambda law: len(_beneath(law.variable, margins))):
            limits = margins[law.variable].link.limits
            tie, totals = law.conservation.within(limits), Totals.of(matched.given[law.source], followed[group[0]])
            tie.check(totals, matched.plan.sources[law.source].label, limits.scale)
            held = None if fixed is None else fixed[:, law.places, law.variable]
            repair = partial(_repair, law, matched, margins)
            stream = in_periods(tie, totals, stream, repair, [(*seeds[k], law.variable) for k in group.tolist()], held)
        streams.append(stream)
    return _side_by_side(streams, np.argsort(np.concatenate(groups)))


def _beneath(variable: int, margins: Sequence[Margin]) -> list[int]:
    """The variables that one stays above, the highest first."""
    floor = margins[variable].floor
    return [] if floor is None else [floor.variable, *_beneath(floor.variable, margins)]


def _repair(law: Law, matched: Matched, margins: Sequence[Margin], fields: np.ndarray, window: Window) -> None:
    """Correct one variable, and keep its order with the others. Those that are not conserved give way."""
    number, at = law.variable, np.s_[:, :, law.places]
    others, ties = _beneath(number, margins), {own.variable: own for own in matched.plan.laws}
    x = window.correct(fields[..., number][at])
    floor = next((other for other in others if other in ties), None)
    if floor is not None:
        is_there = np.isin(law.places, ties[floor].places)
        x = window.above(x, np.where(is_there, fields[..., floor][at], x - (np.nanmax(x) - np.nanmin(x))))
    fields[..., number][at] = x
    for other in set(range(len(margins))) - set(ties):
        if other in others or number in _beneath(other, margins):
            fields[..., other][at] = (np.minimum if other in others else np.maximum)(fields[..., other][at], x)
    if window.count_misses(x):
        warn(
            f"the draws miss some values of {matched.plan.sources[law.source].label}, which contradict the past, the "
            "observations, another given variable or a place that never varies; check them"
        )


def _side_by_side(streams: list[Iterator[np.ndarray]], order: np.ndarray) -> Iterator[np.ndarray]:
    """Join the streams of groups of members, which may be cut at different times."""
    held = [next(stream, None) for stream in streams]
    while pieces := [piece for piece in held if piece is not None]:
        length = min(piece.shape[1] for piece in pieces)
        yield pieces[0] if len(streams) == 1 else np.concatenate([piece[:, :length] for piece in pieces])[order]
        held = [
            piece[:, length:] if piece.shape[1] > length else next(stream, None)
            for piece, stream in zip(pieces, streams, strict=True)
        ]
