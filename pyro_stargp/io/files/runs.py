"""Which files continue each other as one run, and which are separate members. A clash names the files."""

import re
import zlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..messages import count, listing
from ..timing.calendars import holds_dates, phase_distance, year_fraction
from .parts import Part, concatenate

_BY_HAND = "or join them with xarray and pass the array"
_SAME_SEASON = 3 / 365  # leap days and month ends move a date by this much


def find_runs(parts: list[Part], notes: list[str]) -> list[Part]:
    """Return a part for each member, and add to `notes` what was decided."""
    groups = _grouped(parts, lambda part: (part.model, part.experiment, part.variant, part.labels))
    runs = [run for group in groups for run in _join_periods(group, notes)]
    if parts[0].time is not None and len({run.experiment for run in runs}) > 1:
        runs = _continue_experiments(runs, notes)
    if parts[0].time is not None:
        _check_alike(runs)
    return runs


def _grouped(parts: Iterable[Part], key: Callable[[Part], Hashable]) -> list[list[Part]]:
    groups = defaultdict(list)
    for part in parts:
        groups[key(part)].append(part)
    return list(groups.values())


def _join_periods(parts: list[Part], notes: list[str]) -> list[Part]:
    """Return the runs among files that bear the same labels."""
    if len(parts) == 1:
        return parts
    if parts[0].time is not None:
        ordered = sorted(parts, key=lambda part: part.times[0])
        overlaps = [(one, other) for one, other in pairwise(ordered) if one.times[-1] >= other.times[0]]
        if all(_repeats_the_end(*pair) for pair in overlaps):
            notes += ["times that two files share, with equal values, once"] * bool(overlaps)
            record = _joined(ordered)
            if not _are_seasons(ordered, record):
                return [record]
            notes.append("files of one season in different years as members")
            return parts
    forecasts = _grouped(parts, lambda part: part.reference_time)
    if len(forecasts) > 1:
        notes.append("forecasts with different reference times as members")
        return [run for group in forecasts for run in _join_periods(group, notes)]
    is_labelled = bool(parts[0].variant) and not parts[0].labels
    if not is_labelled and (parts[0].time is None or all(np.array_equal(p.times, parts[0].times) for p in parts)):
        _refuse_copies(parts)
        notes.append("files with the same times and other values as members, though they bear no member label")
        return parts
    one, other = parts[:2] if parts[0].time is None else next(pair for pair in overlaps if not _repeats_the_end(*pair))
    # Names such as run1_1990.nc and run2_1990.nc tell the members apart once their dates are taken out.
    named = _grouped(parts, lambda part: (part.paths[0].parent, re.sub(r"\d{4,}", "", part.paths[0].name)))
    spans = {tuple(sorted(str(part.times[0]) for part in group)) for group in named} if parts[0].time else set()
    if not is_labelled and len(named) > 1 and len(spans) == 1:
        runs = [run for group in named for run in _join_periods(group, notes)]
        _refuse_copies(runs)
        notes.append("files as members by their names, since they bear no member label")
        return runs
    raise ValueError(
        f"{one} and {other} overlap, and nothing says that they are different members or experiments; name one of "
        f"them, cut the overlap from one, give each its variant_label or experiment_id attribute, {_BY_HAND}"
    )


def _repeats_the_end(one: Part, other: Part) -> bool:
    """Return whether a file begins with the last times and values of another, as after a restart."""
    shared = np.count_nonzero(one.times >= other.times[0])
    if shared >= min(len(one.times), len(other.times)) or (one.times[-shared:] != other.times[:shared]).any():
        return False
    time = str(one.time)
    return one.values.isel({time: slice(-shared, None)}).broadcast_equals(other.values.isel({time: slice(shared)}))


def _joined(ordered: list[Part]) -> Part:
    """Return one record, in which each part gives way to the next."""
    paced = [part for part in ordered if len(part.times) > 2 and part.clock.is_even]
    for one, other in pairwise(paced):
        if not np.isclose(one.clock.step, other.clock.step, rtol=0.11):  # months given in days differ by that much
            raise ValueError(
                f"{one} comes in {one.clock.describe_step()} and {other} in {other.clock.describe_step()}; "
                "resample them to one time step"
            )
    pieces = [one.before(other.times[0]) for one, other in pairwise(ordered)] + ordered[-1:]
    dataset = concatenate([piece.dataset for piece in pieces], str(ordered[0].time))
    if ordered[0].experiment != ordered[-1].experiment:  # the run is the scenario's, whatever it began as
        dataset.attrs = dict(ordered[-1].dataset.attrs)
    return replace(ordered[-1], paths=tuple(path for part in ordered for path in part.paths), dataset=dataset)


def _are_seasons(ordered: list[Part], record: Part) -> bool:
    """Return whether the files are equal stretches of one season with a jump after each: a December to a file."""
    lengths = [len(run) for run in record.clock.runs()]
    if len(set(lengths)) > 1 or lengths[0] == 1 or lengths != [len(part.times) for part in ordered]:
        return False
    starts = np.concatenate([part.times[:1] for part in ordered])
    if not holds_dates(starts):
        return True
    phases = year_fraction(starts)
    return bool(phase_distance(phases, phases[0]).max() < _SAME_SEASON)


def _refuse_copies(parts: list[Part]) -> None:
    if parts[0].values.chunks is not None:
        return
    dims = parts[0].values.dims
    for one, *copies in _grouped(parts, lambda part: zlib.crc32(part.values.transpose(*dims).values.tobytes())):
        if copies and one.values.broadcast_equals(copies[0].values):
            raise ValueError(
                f"{one} and {copies[0]} overlap and hold the same values, which would count twice; name one"
            )


def _continue_experiments(runs: list[Part], notes: list[str]) -> list[Part]:
    """Put before each scenario the run that it continues. A run that is continued is no member of its own."""
    whole: dict[Part, Part] = {}
    continued = set()
    for run in sorted(runs, key=lambda run: run.times[0]):
        parent = _parent(run, runs)
        whole[run] = run if parent is None else _joined([whole[parent], run])
        if parent is None:
            continue
        overlaps = parent.times[-1] >= run.times[0]
        if _is_historical(parent) or not overlaps:
            continued.add(parent)
        notes.append(
            f"{run.experiment} as continuing {parent.experiment}"
            + ", which gives way where they overlap" * bool(overlaps)
        )
        if parent.variant != run.variant:
            notes.append(f"{run.experiment} {run.variant} as continuing {parent.experiment} {parent.variant}")
    return [whole[run] for run in runs if run not in continued]


def _is_historical(run: Part) -> bool:
    return run.experiment.lower() in ("historical", "hist", "esm-hist", "20c3m")


def _parent(run: Part, runs: list[Part]) -> Part | None:
    earlier = [
        other
        for other in runs
        if (other.model, other.labels) == (run.model, run.labels)
        and other.experiment != run.experiment
        and other.times[0] < run.times[0]
        and "control" not in other.experiment.lower()  # its years are not those of the runs that branch from it
    ]
    candidates = (
        [other for other in earlier if other.experiment == run.parent[0]]
        or [other for other in earlier if _is_historical(other)]
        or [other for other in earlier if _abut(other, run)]
    )
    if not candidates:
        return None

    def realization(variant: str) -> str:
        return re.split(r"(?<=\d)i", variant)[0]

    siblings = [other for other in runs if (other.model, other.experiment) == (run.model, run.experiment)]
    for matches in (
        [other for other in candidates if other.variant == run.parent[1] != ""],
        [other for other in candidates if other.variant == run.variant],
        [other for other in candidates if realization(other.variant) == realization(run.variant)],
        candidates if len(siblings) == 1 and not run.parent[1] else [],
    ):
        if len(matches) == 1:
            return matches[0]
    raise ValueError(
        f"cannot tell which run {run}, {run.experiment} {run.variant}, continues among {listing(candidates, 3)}; "
        f"add that run's files, set the attribute parent_variant_label, {_BY_HAND}"
    )


def _abut(one: Part, other: Part) -> bool:
    """Return whether the second begins one step after the first ends."""
    if len(one.times) < 2 or one.times[-1] >= other.times[0]:
        return False
    return bool(other.times[0] - one.times[-1] < 1.5 * (one.times[-1] - one.times[-2]))


def _check_alike(runs: list[Part]) -> None:
    first = runs[0]
    for run in runs[1:]:
        if len(run.times) != len(first.times) or not run.clock.spaces_like(first.clock):
            wanted, found = (f"{count(len(one.times), 'time')} in {one.clock.describe_step()}" for one in (first, run))
            raise ValueError(
                f"one member has {wanted} and another {found}: {first} and {run}; "
                f"add the files that are lacking, cut them to one period, {_BY_HAND}"
            )
    periods = sorted((group[0] for group in _grouped(runs, lambda run: run.times[0])), key=lambda run: run.times[0])
    for one, other in pairwise(periods):
        numbered = one.variant.isdigit() and other.variant.isdigit()  # as blocks of a record are
        apart = one.experiment != other.experiment or one.model != other.model
        if apart or (one.variant != other.variant and not numbered and _abut(one, other)):
            labels = (
                " ".join(filter(None, (run.model, run.experiment, run.variant))) or "unlabelled" for run in (one, other)
            )
            raise ValueError(
                f"{one} and {other} cover different periods but are different runs ({' and '.join(labels)}); "
                f"give them the same variant_label if one continues the other, {_BY_HAND}"
            )
