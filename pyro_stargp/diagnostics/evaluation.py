"""Everything that the report measures, at a cost that is bounded for large fields."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..distributions.censored import split_limits
from ..fields import Emulator
from ..io.layout import Layout, gather
from ..io.reading import Source
from ..margins.limits import NOISE
from .comparison import Comparison
from .findings import Finding
from .held_out import HeldOutScores
from .hindcasts import Hindcasts, like
from .samples import Places, Sample
from .statistics import mean_present, with_gaps_of
from .style import units_of

_MOST_VALUES = 2**24  # in the draws, and in each set of members
_LEAST_MEMBERS, _MOST_DRAWS = 10, 100
_DRAWS_PER_MEMBER = 16
_LEAST_ATOM = 0.01
_EARTH_RADIUS = 6371.0  # km


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A model held against its training data and held-out members. The arrays are (members, time, ...)."""

    emulator: Emulator
    roles: dict[str, Any]  # the names of the dimensions and coordinates, for the plots
    training: xr.DataArray
    held_out: xr.DataArray
    draws: xr.DataArray
    comparison: Comparison
    scores: HeldOutScores
    hindcasts: Hindcasts | str  # or why there are none
    notes: list[str]  # what was left out to save time

    @classmethod
    def of(cls, emulator: Emulator, held_out: Source) -> "Evaluation":
        """Score, draw and forecast, always with the same seeds."""
        if not isinstance(emulator, Emulator):
            raise ValueError(f"got a {type(emulator).__name__}; pass an Emulator, from Emulator.fit or Emulator.load")
        layout = emulator._model.layout
        aligned, training = emulator.align(held_out), emulator.training_data
        most = max(_MOST_VALUES // training[0].size, _LEAST_MEMBERS)
        sets = {"training": training, "held-out": aligned}
        notes = [f"the first {most} of {len(data)} {name} members" for name, data in sets.items() if len(data) > most]
        aligned, training = aligned[:most], training[:most]

        scores = HeldOutScores.of(emulator, aligned)
        draws = like(emulator.sample(min(most, _MOST_DRAWS, _DRAWS_PER_MEMBER * len(training)), seed=0), training.dims)
        comparison = _compare(emulator, layout, training, draws, aligned)
        if (count := len(comparison.data.places.index)) < len(layout.cells):
            notes.append(f"{count:,} of {len(layout.cells):,} places, except for scores, area means and the range")
        hindcasts = _hindcast(emulator, training, aligned, comparison.dry)
        return cls(emulator, layout.hints(training), training, aligned, draws, comparison, scores, hindcasts, notes)

    def findings(self) -> list[Finding]:
        """Every check in words."""
        found = []
        summary = self.emulator.distribution.summary
        if not summary.converged:
            found.append(Finding("differs", "The fit did not converge; check the data for fill values and outliers."))
        if "warning" in summary.lines:
            found.append(Finding("differs", summary.lines["warning"]))
        found += self.scores.findings() + self.comparison.findings()
        return found if isinstance(self.hindcasts, str) else found + self.hindcasts.findings()


def _compare(emulator: Emulator, layout: Layout, *members: xr.DataArray) -> Comparison:
    training, draws, held_out = (
        gather(data, layout.axes, layout.cells).reshape(len(data), -1, len(layout.cells)) for data in members
    )
    draws = with_gaps_of(training, draws)
    mean = mean_present(training, axis=(0, 1))
    weights = np.where(np.isnan(mean), 0.0, _areas(layout))
    varies = emulator.distribution.modelled.reshape(-1, len(layout.cells)).any(axis=0) & ~np.isnan(mean)
    places = Places.choose(layout.places, varies, len(draws) * draws.shape[1])
    distance_units = units_of(layout.grid[layout.axes.space[0]]) if layout.axes.space else ""
    if layout.axes.spherical:
        arcs = 2 * np.arcsin(np.minimum(places.distances / 2, 1))
        places, distance_units = replace(places, distances=_EARTH_RADIUS * arcs), "km"

    size = len(training)
    mean = np.nan_to_num(mean)
    samples = [Sample.of(table, places, mean, weights, size) for table in (training, draws, held_out)]
    ranges = np.array(
        [(np.nanmin(table), np.nanmax(table)) for table in (training, draws[:size], draws)], dtype=np.float64
    )
    atoms = _atoms(emulator, samples[0].values)
    return Comparison(samples[0], samples[1], samples[2], units_of(members[0]), distance_units, atoms, ranges)


def _areas(layout: Layout) -> np.ndarray:
    """cos(latitude) on a grid of longitudes and latitudes; elsewhere places count alike."""
    axes = layout.axes
    is_regular = axes.spherical and len(axes.space_dims) == 2 and all(layout.grid[c].ndim == 1 for c in axes.space)
    return np.hypot(*layout.places[:, :2].T) if is_regular else np.ones(len(layout.cells))


def _atoms(emulator: Emulator, values: np.ndarray) -> tuple[float | None, float | None]:
    """Where the variable counts as being at each bound, if it often is.

    The data decide as well as the model, so that a model that ignores dry days is still checked on them.
    """
    _, limits = split_limits(emulator.distribution)
    present = values[~np.isnan(values)]
    lower, upper = limits.atoms
    dry = present.min() if lower is None else lower + NOISE * limits.scale
    full = present.max() if upper is None else upper - NOISE * limits.scale
    least = max(_LEAST_ATOM * present.size, 10)
    return float(dry) if (present <= dry).sum() > least else None, float(full) if (
        present >= full
    ).sum() > least else None


def _hindcast(emulator: Emulator, training: xr.DataArray, held_out: xr.DataArray, dry: float | None) -> Hindcasts | str:
    if emulator.time_dim is None or held_out.shape[1] < 2:
        return "These fields have no time to forecast."
    if emulator.distribution.structure.ordering != "time":
        return "This model is ordered by maximin and cannot forecast; fit it with time ordering for that."
    return (
        Hindcasts.of(emulator, training, held_out, dry) or "The held-out members have no values to score forecasts by."
    )
