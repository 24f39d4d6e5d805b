"""Everything that the report measures, at a cost that is bounded for large fields."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..._progress import progress_bar
from ...fields import Emulator
from ...io.axes import find_axes
from ...io.reading import Source
from ..checks.comparison import LEAST_SAMPLES, SAMPLES, Comparison, choose_sample_size, compare_batches
from ..checks.findings import Finding
from ..checks.tables import Labelled, variables_of
from .held_out import HeldOutScores
from .hindcasts import Hindcasts, like, make_hindcasts
from .patterns import pattern_findings

_MOST_VALUES = 2**23  # drawn at a time, and in all unless a member alone is a sixteenth of that
_MOST_MEMBERS = 128  # of the data; their statistics are then better known than the draws'
_CHEAP_BASELINE = 2**18  # training values; on more, the Gaussian baseline takes far longer than the rest of the report
_SHOWN_MEMBERS, _SHOWN_TIMES = 6, 366  # as many as a plot shows


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A model held against its training data and, if there are any, against held-out members."""

    emulator: Emulator
    roles: dict[str, Any]  # the names of the dimensions and coordinates
    training: dict[str, xr.DataArray]  # the first members and times of each variable, to look at
    draws: dict[str, xr.DataArray]  # likewise
    num_members: tuple[int, int]  # in training, and held out
    comparison: Comparison
    scores: HeldOutScores | None
    patterns: list[Finding]
    hindcasts: dict[str, Hindcasts]
    no_hindcasts: str  # why there are none
    notes: list[str]  # what was left out to save time

    @classmethod
    def of(
        cls, emulator: Emulator, held_out: Source | None, *, given: Any = None, baseline: bool | None = None
    ) -> "Evaluation":
        """Draw, score and forecast, always with the same seeds. The arguments are those of `write_report`."""
        if not isinstance(emulator, Emulator):
            raise ValueError(f"got a {type(emulator).__name__}; pass an Emulator, from Emulator.fit or Emulator.load")
        if held_out is None and (given is not None or baseline):
            raise ValueError("given and baseline apply to held-out data; pass those too, or leave them out")
        member, training = emulator.replicate_dim, emulator.training_data
        aligned = None if held_out is None else emulator.align(held_out)
        given = emulator._derived_given(aligned) if given is None and aligned is not None else given
        inputs = {} if given is None else {"given": given}
        fields = variables_of(training)
        roles, size = _roles(emulator, next(iter(fields.values()))), sum(field[0].size for field in fields.values())
        counts = training.sizes[member], 0 if aligned is None else aligned.sizes[member]

        scores = None
        if aligned is not None:
            refit = size * counts[0] <= _CHEAP_BASELINE if baseline is None else baseline
            scores = HeldOutScores.of(emulator, aligned, inputs, refit=refit)

        covariates = getattr(emulator, "training_given", None)
        runs = counts[0] if covariates is not None and member in covariates.dims else 1
        affordable = max(_MOST_VALUES // (SAMPLES * size), 2)
        sample_size = runs if runs > 1 else choose_sample_size(min(counts[0], _MOST_MEMBERS), affordable)
        num_samples = int(np.clip(4 * _MOST_VALUES // (sample_size * size), LEAST_SAMPLES, SAMPLES))
        notes = []
        if counts[0] > _MOST_MEMBERS and runs == 1:
            notes.append(f"the first {_MOST_MEMBERS} of {counts[0]} training members")
            training = training.isel({member: slice(_MOST_MEMBERS)})
        shown: dict[str, xr.DataArray] = {}

        def batches() -> Iterator[Labelled]:
            with progress_bar("Checking draws", sample_size * num_samples) as bar:
                for draws in _draw(emulator, sample_size * num_samples, size, covariates if runs > 1 else None):
                    for name, field in variables_of(draws).items():
                        start = _start_of(like(field, fields[name].dims), emulator)
                        shown[name] = _joined([shown[name], start], member)[:_SHOWN_MEMBERS] if name in shown else start
                    yield draws
                    bar.update(draws.sizes[member])

        comparison = compare_batches(
            training,
            batches(),
            sample_size * num_samples,
            roles=roles,
            given=covariates,
            held_out=aligned,
            sample_size=sample_size,
        )
        if len(places := comparison.places) < places.total:
            notes.append(f"a sample of {len(places):,} of {places.total:,} places, except for scores and the range")

        hindcasts: dict[str, Hindcasts] = {}
        patterns, why_none = [], "Forecasts are checked on held-out data."
        if aligned is not None and scores is not None:
            patterns = pattern_findings(emulator, aligned, inputs, scores.model, comparison, roles)
            hindcasts, why_none = make_hindcasts(emulator, fields, aligned, inputs, comparison)
        examples = {name: _start_of(field, emulator) for name, field in fields.items()}
        return cls(emulator, roles, examples, shown, counts, comparison, scores, patterns, hindcasts, why_none, notes)

    def findings(self) -> list[Finding]:
        """Every check in words."""
        found = []
        summary = self.emulator.distribution.summary
        assert summary is not None
        if not summary.converged:
            found.append(Finding("differs", "The fit did not converge; check the data for fill values and outliers."))
        if "warning" in summary.lines:
            found.append(Finding("differs", summary.lines["warning"]))
        found += self.comparison.findings() + ([] if self.scores is None else self.scores.findings()) + self.patterns
        for name, hindcasts in self.hindcasts.items():
            prefix = f"{name}: " if len(self.training) > 1 else ""
            found += [Finding(finding.verdict, prefix + finding.text) for finding in hindcasts.findings()]
        return found


def _draw(emulator: Emulator, count: int, size: int, runs: xr.Dataset | None) -> Iterator[Labelled]:
    """Draw in batches of bounded size. Where runs have covariates of their own, draw k follows run k, going round."""
    member = emulator.replicate_dim
    num_runs = 1 if runs is None else runs.sizes[member]
    rounds, length = -(-count // num_runs), max(_MOST_VALUES // (size * num_runs), 1)
    for start in range(0, rounds, length):
        number = min(length, rounds - start)
        if runs is None:
            yield emulator.sample(number, seed=start)
            continue
        inputs: list[dict[str, Any]] = [{"given": runs.isel({member: run}, drop=True)} for run in range(num_runs)]
        parts = [emulator.sample(number, seed=start * num_runs + run, **inputs[run]) for run in range(num_runs)]
        in_turn = np.arange(number * num_runs).reshape(num_runs, number).T.ravel()
        yield _joined(parts, member).isel({member: in_turn})


def _joined(parts: list[Any], member: str) -> Any:
    return xr.concat(parts, member, coords="minimal", compat="override", join="override")


def _start_of(field: xr.DataArray, emulator: Emulator) -> xr.DataArray:
    if emulator.time_dim is None:
        return field[:_SHOWN_MEMBERS].copy()
    return field[:_SHOWN_MEMBERS, : np.clip(_MOST_VALUES // 8 // field[0, 0].size, 6, _SHOWN_TIMES)].copy()


def _roles(emulator: Emulator, field: xr.DataArray) -> dict[str, Any]:
    """The options that name the dimensions, and the positions too if the user had to name them for the fit."""
    roles: dict[str, Any] = {"replicate": emulator.replicate_dim, "time": emulator.time_dim}
    try:
        if find_axes(field, **roles).space_dims == emulator.space_dims:
            return roles
    except ValueError:
        pass
    points = emulator.places
    on_sphere = points.shape[1] == 3 and np.allclose(np.linalg.norm(points, axis=1), 1)
    columns = [np.arctan2(points[:, 1], points[:, 0]), np.arcsin(points[:, 2].clip(-1, 1))] if on_sphere else points.T
    candidates = [name for name, axis in field.coords.items() if axis.ndim and axis.dtype.kind in "iuf"]
    candidates = [name for name in candidates if set(field[name].dims) <= set(emulator.space_dims)]

    def mismatch(column: np.ndarray, name: Any) -> float:
        values, probes = field[name].values.ravel(), column[:: len(column) // 16 + 1, None]
        apart = np.sin((np.radians(values) - probes) / 2) if on_sphere else values - probes
        return float(np.nanmin(np.abs(apart), axis=1).sum())

    names: list[Any] = []
    for column in columns:
        names.append(min((name for name in candidates if name not in names), key=lambda name: mismatch(column, name)))
    return roles | ({"lon": names[0], "lat": names[1]} if on_sphere else {"space": names})
