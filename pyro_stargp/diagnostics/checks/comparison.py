"""Holding draws against data, by every check that the data allow."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .calendar import Calendar
from .classifier import classifier_finding
from .climate import climate_measures, worst_place_measures
from .dependence import large_scale_measures, space_measures, time_measures
from .extremes import extreme_measures, range_finding, spell_measures
from .findings import Finding
from .joint import Samples, joint_measures, order_findings
from .measures import Check, Curve, Measure, Measured, checks_of
from .places import Places
from .response import covariates_of, response_measures
from .sample import LEAST_FOR_ENSEMBLE_MEAN, Sample
from .tables import Labelled, Tables, arranged, flatten, flatten_like, times_of
from .variable import Variable

SAMPLES, LEAST_SAMPLES = 16, 8  # of draws; with fewer than eight, chance is so ill known that little can fail
_MOST_IN_SAMPLE = 8  # members
_MOST_VALUES = 2**24  # of one variable, in the tables of data and draws
# Enough for an area mean; and past a thousand, a worse place is no longer told from chance.
_LEAST_PLACES, _MOST_PLACES = 48, 1000

_TOPICS = {
    "Climate": climate_measures,
    "The worst place": worst_place_measures,
    "Spells": spell_measures,
    "Extremes": extreme_measures,
    "Persistence": time_measures,
    "Patterns in space": space_measures,
    "Large scales": large_scale_measures,
    "Change": response_measures,
}


@dataclass(frozen=True, eq=False)
class Section:
    """What was found of one variable or, where `variable` is `None`, of the variables together."""

    variable: Variable | None
    checks: dict[str, list[Check]]  # by topic
    curves: list[tuple[Curve, Measured]]
    others: list[Finding]  # verdicts that are no comparison of two numbers

    def findings(self) -> list[Finding]:
        return [check.finding() for checks in self.checks.values() for check in checks] + self.others


@dataclass(frozen=True, eq=False)
class Comparison:
    """The outcome of `compare_draws`; print it."""

    sections: list[Section]
    calendar: Calendar
    places: Places
    num_draws: int
    sample_size: int  # the members that each statistic is taken from at a time

    def findings(self) -> list[Finding]:
        """Every check, with its `verdict` ("agrees", "unclear" or "differs") and its `text`."""
        found = []
        for section in self.sections:
            prefix = f"{section.variable.name}: " if section.variable and len(self.sections) > 1 else ""
            found += [Finding(finding.verdict, prefix + finding.text) for finding in section.findings()]
        return found

    @property
    def failures(self) -> list[str]:
        """In words, each difference that is past both its tolerance and chance."""
        return [finding.text for finding in self.findings() if finding.verdict == "differs"]

    def __repr__(self) -> str:
        return "\n".join([f"The draws fail {len(self.failures)} of {len(self.findings())} checks.", *self.failures])


def compare_draws(data: Labelled, draws: Labelled, *, given: Labelled | None = None, **roles: Any) -> Comparison:
    """Check whether draws pass for the data, as the report does. They may come from any generator.

    Each statistic is taken alike from the data and from several sets of draws, whose scatter says what chance can do.
    A check fails when the difference is past both that and a tolerance.

    Args:
        data: One long record or an ensemble, of one variable or of several.
        draws: At least eight members on the same grid and times; sixteen for each member of the data are better. Draw
            k is given the gaps of member k of the data, and taken to have its covariates, going round the members.
        given: Covariates, as series in time, for all members or for each.
        **roles: `replicate`, `time`, `lon`, `lat` or `space`, as in `Emulator.fit`, for names that are not found.

    Example:
        >>> import xarray as xr
        >>> noise = np.random.default_rng(0).normal(size=(17, 400, 3))
        >>> series = xr.DataArray(noise, {"member": range(17), "time": range(400), "x": range(3)})
        >>> compare_draws(series[0], series[1:] + 1).failures[0].partition(":")[0]
        'Draws are too high'
    """
    fields, _ = arranged(draws, roles)
    return compare_batches(data, [draws], len(next(iter(fields.values()))), given=given, roles=roles)


def compare_batches(
    data: Labelled,
    batches: Iterable[Labelled],
    num_draws: int,
    *,
    roles: dict[str, Any],
    given: Labelled | None = None,
    held_out: Labelled | None = None,
    sample_size: int | None = None,
) -> Comparison:
    """The same for draws that come a batch at a time. Statistics of `held_out` are shown, and not judged."""
    if num_draws < LEAST_SAMPLES:
        raise ValueError(f"{num_draws} draws cannot tell a fault from chance; pass at least {LEAST_SAMPLES}")
    fields, axes = arranged(data, roles)
    first = next(iter(fields.values()))
    calendar, covariates = Calendar(times_of(first, axes)), covariates_of(given, first, axes)
    whole = {name: flatten(values, axes) for name, values in fields.items()}
    most = int(np.clip(_MOST_VALUES // ((num_draws + len(first)) * len(calendar)), _LEAST_PLACES, _MOST_PLACES))
    places = Places.choose(first, axes, _varies(whole), most)
    real = Tables.of([whole], places.cells)
    drawn = Tables.of((flatten_like(batch, fields, axes, roles) for batch in batches), places.cells)
    broken = {name: _spoil_as_data(real.values[name], drawn.values[name]) for name in fields}
    variables = {name: Variable.of(fields[name], real.values[name], calendar) for name in fields}
    size = sample_size or choose_sample_size(len(real), num_draws // LEAST_SAMPLES)

    def samples(tables: Tables, count: int, times: Calendar, drivers: dict[str, np.ndarray]) -> Iterator[Samples]:
        for start in range(0, count * size, size):
            members = np.arange(start, start + size)
            own = {name: series[members % len(series)] for name, series in drivers.items()}
            yield {
                name: Sample(table[members % len(table)], variables[name], times, places, own)
                for name, table in tables.values.items()
            }

    example = next(samples(real, 1, calendar, covariates))
    wanted = [(name, topic, m) for name in fields for topic, of in _TOPICS.items() for m in of(example[name])]
    wanted += [("", "Variables together", measure) for measure in joint_measures(example)]
    sets = [samples(real, _count_samples(len(real), size), calendar, covariates)]
    sets += [samples(drawn, len(drawn) // size, calendar, covariates), iter(())]
    if held_out is not None:
        later = Tables.of([flatten_like(held_out, fields, axes, roles, any_length=True)], places.cells)
        times = Calendar(times_of(next(iter(arranged(held_out, roles)[0].values())), axes), calendar.season_names)
        # Without their own covariates, their anomalies would not be comparable.
        sets[2] = samples(later, 0 if covariates else _count_samples(len(later), size), times, {})
    values = [_measure(wanted, groups) for groups in sets]

    sections = {name: Section(variables[name], {}, [], []) for name in fields}
    if len(fields) > 1:
        units = {name: variable.units for name, variable in variables.items()}
        sections[""] = Section(None, {}, [], order_findings(real.values, drawn.values, units))
    for (name, topic, measure), in_data, in_draws, in_held_out in zip(wanted, *values, strict=True):
        measured = Measured.of(in_data, in_draws, in_held_out, len(real) / size)
        if isinstance(measure, Curve):
            sections[name].curves.extend([(measure, measured)] * int(np.isfinite(measured.data).any()))
        elif checks := checks_of(measure, measured):
            sections[name].checks.setdefault(topic, []).extend(checks)
    for name, sample in example.items():
        ends = _ends(real.ends[name], len(real))[0], _ends(drawn.ends[name], len(real))
        found = [range_finding(sample, *ends), classifier_finding(real.values[name], drawn.values[name], sample)]
        sections[name].others.extend(finding for finding in (broken[name], *found) if finding)
    return Comparison(list(sections.values()), calendar, places, len(drawn), size)


def choose_sample_size(members: int, most: int) -> int:
    """How many members to take each statistic from: a number up to `most` that divides the data's as nearly as any."""
    most = min(members, most, _MOST_IN_SAMPLE)
    return min(range(most, min(most, LEAST_FOR_ENSEMBLE_MEAN) - 1, -1), key=lambda size: -members % size)


def _count_samples(members: int, size: int) -> int:
    """Samples go round the members: until each has counted equally often or, if they are many, at least once."""
    if members < size:
        return 0
    return members // math.gcd(members, size) if members <= SAMPLES else math.ceil(members / size)


def _varies(tables: dict[str, np.ndarray]) -> np.ndarray:
    """The cells at which any variable has two different values; of a single field, those with a value."""
    masks = []
    for name, table in tables.items():
        spans = np.fmax.reduce(table, axis=(0, 1)) - np.fmin.reduce(table, axis=(0, 1))
        masks.append(spans > 0 if table[..., 0].size > 1 else spans == 0)
        if not masks[-1].any() or np.isinf(spans).any():
            raise ValueError(f"{name!r} is constant, missing or infinite in the data; check the selection")
    return np.any(masks, axis=0)


def _spoil_as_data(data: np.ndarray, draws: np.ndarray) -> Finding | None:
    """Give the draws the data's gaps, in place, and report gaps or infinities of their own."""
    lost = 0
    for number, member in enumerate(draws):
        is_gap = np.isnan(data[number % len(data)])
        is_lost = ~np.isfinite(member)
        lost += int(np.count_nonzero(is_lost & ~is_gap))
        member[is_gap | is_lost] = np.nan
    return Finding("differs", f"Draws are missing or infinite at {lost:,} values that the data have.") if lost else None


def _ends(ends: np.ndarray, size: int) -> np.ndarray:
    """The least and the greatest value of each set of `size` members."""
    starts = np.arange(0, len(ends), size)
    return np.column_stack([np.fmin.reduceat(ends[:, 0], starts), np.fmax.reduceat(ends[:, 1], starts)])


def _measure(wanted: list[tuple[str, str, Measure]], samples: Iterable[Samples]) -> list[np.ndarray]:
    """Each measure's values (samples, cases). A sample's working tables are freed before the next one's are made."""
    rows: list[list[np.ndarray]] = [[] for _ in wanted]
    for group in samples:
        for found, (name, _, measure) in zip(rows, wanted, strict=True):
            found.append(np.ravel(measure.of(group[name] if name else group)))
    return [np.array(found, dtype=np.float64) for found in rows]
