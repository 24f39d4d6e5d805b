"""Forecasts of held-out members from their first times, and their skill."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..._progress import with_progress
from ...fields import Emulator
from ...fields.draws import PAST_DIM
from ...io.timing.times import time_coordinate
from ..checks import Comparison
from ..checks.calendar import Calendar
from ..checks.findings import Finding, judge, margin_of
from ..checks.tables import Labelled, variables_of
from ..labels import with_units
from ..skill import forecast_skill, spread_to_error
from ..statistics import mean_present
from ..style import DATA, DRAWS, FAINT, OTHER, finish, report_panels

# Weather has lost its memory after about a week of days.
_MOST_LEADS = 8
# Forecasts and their members: enough to tell skill at lead 1 from none, with fair scores.
_MOST_CASES, _DRAWS = 24, 16
# In all forecasts together, which then cost about as much as the report's draws.
_MOST_VALUES = 2**24
_MOST_REMEMBERED = 400  # time steps, well past a model's longest running mean
_MOST_GIVEN = 10  # time steps before the first forecast
# Time steps that make up the reference forecast, whose own error is then a hundredth of the variance.
_RECORD_CLIMATOLOGY = 100
# So few cases give the ratio of spread to error no better than this.
_SPREAD_TOLERANCE = 0.2


@dataclass(frozen=True, eq=False)
class Hindcasts:
    """The scores (cases, leads) of `forecast_skill`, and the first case to look at."""

    skill: dict[str, np.ndarray]
    given: int  # the number of times that the first case was given
    truth: xr.DataArray
    forecast: xr.DataArray

    def findings(self) -> list[Finding]:
        """The skill and the spread of the forecasts, in words."""
        scores = {"crps": "CRPS", "brier": "Brier score for wet or dry"}
        return [*(self._skill(key, name) for key, name in scores.items() if key in self.skill), self._spread()]

    def plot(self, units: str) -> Figure:
        """The scores and the spread by lead."""
        means = {name: mean_present(score, axis=0) for name, score in self.skill.items()}
        leads = np.arange(1, len(means["crps"]) + 1)
        figure, panels = report_panels(3 if "brier" in means else 2)
        lines = ("", "forecast", DRAWS), ("_climatology", "climatology", DATA), ("_persistence", "persistence", OTHER)
        for ax, key, label in zip(
            panels[:-1], ("crps", "brier"), (with_units("CRPS", units), "Brier score"), strict=False
        ):
            for suffix, name, color in lines:
                if key + suffix in means:
                    ax.plot(leads, means[key + suffix], marker="o", markersize=3, color=color, label=name)
            ax.set_ylim(bottom=0)
            finish(ax, "lead (time steps)", label, "Error (lower is better)" if key == "crps" else "Wet or dry")
        ratio = spread_to_error(self.skill)
        panels[-1].axhspan(1 - _SPREAD_TOLERANCE, 1 + _SPREAD_TOLERANCE, color=FAINT, alpha=0.3, linewidth=0)
        panels[-1].axhline(1, color=DATA, linestyle="--", linewidth=1)
        panels[-1].plot(leads, ratio, marker="o", markersize=3, color=DRAWS)
        panels[-1].set_ylim(0, 1.1 * np.nanmax([*ratio, 1.5]))
        finish(panels[-1], "lead (time steps)", "spread / error (1 is ideal)", "Spread")
        for ax in panels:
            ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return figure

    def _skill(self, key: str, name: str) -> Finding:
        reference = self.skill[f"{key}_climatology"]
        gains = reference - self.skill[key]
        gain, margin = mean_present(gains, axis=0), margin_of(gains)
        share = gain[0] / max(float(mean_present(reference[:, 0])), np.finfo(float).tiny)
        lasting = int(np.argmin(np.append(gain > margin, False)))
        text = (
            f"At lead 1 the forecasts' {name} is {abs(share):.0%} {'below' if gain[0] > 0 else 'above'} climatology's"
        )
        if lasting:
            return Finding("agrees", f"{text}; the gain is beyond chance up to lead {lasting} of {len(gain)}.")
        if -gain[0] > margin[0]:
            return Finding("differs", f"{text}: they are worse than no forecast.")
        return Finding("unclear", f"{text}, which may be chance.")

    def _spread(self) -> Finding:
        variance, error = self.skill["variance"][:, 0], self.skill["squared_error"][:, 0]
        ratio = float(spread_to_error(self.skill)[0])
        # If the forecasts are calibrated, variance − error has mean 0; near 1, the ratio moves by half as much.
        margin = float(margin_of(variance - error) / mean_present(error)) / (1 + ratio) if ratio > 0 else np.nan
        verdict = judge(ratio - 1, _SPREAD_TOLERANCE, margin)
        how = "overconfident" if ratio < 1 else "too cautious"
        claim = {"agrees": "know their error", "unclear": f"may be {how}", "differs": f"are {how}"}[verdict]
        return Finding(verdict, f"Forecasts {claim}: at lead 1 their spread is {ratio:.2f} times their error.")


def make_hindcasts(
    emulator: Emulator,
    training: dict[str, xr.DataArray],
    held_out: Labelled,
    inputs: dict[str, Any],
    comparison: Comparison,
) -> tuple[dict[str, Hindcasts], str]:
    """Forecast each member from its first third or, if they are few, from several times.

    Returns:
        The outcome for each variable, and what to say if there is none.
    """
    member, time = emulator.replicate_dim, emulator.time_dim
    if time is None or held_out.sizes[time] < 2:
        return {}, "These fields have no time to forecast."
    if emulator.distribution.structure.ordering != "time":
        return {}, "This model is ordered by maximin and cannot forecast; fit it with time ordering for that."
    num_times, frame_size = held_out.sizes[time], sum(field[0, 0].size for field in training.values())
    first = int(np.clip(num_times // 3, 1, _MOST_GIVEN))
    leads = min(num_times - first, _MOST_LEADS)
    drawn = leads if emulator.distribution.can_extend else num_times
    num_cases = int(np.clip(_MOST_VALUES // (_DRAWS * drawn * frame_size), 2, _MOST_CASES))
    held_out = held_out.isel({member: slice(num_cases)})
    # Spread over the record, so that every season is tried.
    possible = range(first, num_times - leads + 1, leads)
    count = min(num_cases // held_out.sizes[member], len(possible))
    starts = [possible[k * len(possible) // count] for k in range(count)]

    truths, cells = variables_of(held_out), comparison.places.cells
    variables = {section.variable.name: section.variable for section in comparison.sections if section.variable}
    dates = Calendar(time_coordinate(held_out, time))
    parts: dict[str, list[dict[str, np.ndarray]]] = {name: [] for name in training}
    examples: dict[str, xr.DataArray] = {}
    # A model of one record places a past by its dates, so it needs only the part that it can remember.
    is_placed = len(next(iter(training.values()))) == 1 and dates.has_seasons and dates.follows(1).all()
    memory = _MOST_REMEMBERED if is_placed and emulator.distribution.can_extend else num_times
    for start in with_progress(starts, "Checking forecasts"):
        past = held_out.isel({time: slice(max(start - memory, 0), start)})
        forecasts = emulator.forecast(past, _DRAWS, seed=start, steps=leads, **inputs)
        times = slice(start, start + leads)
        usual = _climatological_times(comparison.calendar, dates, times, len(next(iter(training.values()))))
        for name, forecast in variables_of(forecasts).items():
            forecast = forecast if PAST_DIM in forecast.dims else forecast.expand_dims(PAST_DIM)
            forecast = like(forecast, (PAST_DIM, *training[name].dims))
            ensemble = forecast.values.reshape(*forecast.shape[:3], -1)[..., cells]
            climatology = training[name].values[:, usual].reshape(-1, leads, forecast[0, 0, 0].size)[..., cells]
            seen = truths[name].values[:, start - 1 : start + leads].reshape(len(ensemble), leads + 1, -1)[..., cells]
            parts[name].append(forecast_skill(ensemble, seen[:, 1:], climatology, seen[:, 0], dry=variables[name].wet))
            examples.setdefault(name, forecast[0].copy())

    found = {}
    for name, example in examples.items():
        skill = {key: np.concatenate([part[key] for part in parts[name]]) for key in parts[name][0]}
        if np.nansum(skill["crps_climatology"][:, 0]) > 0:
            truth = truths[name][0, first : first + leads]
            found[name] = Hindcasts(skill, first, truth, example.assign_coords({time: truth[time].variable}))
    return found, "The held-out members have no values to score forecasts by."


def like(draws: xr.DataArray, dims: tuple) -> xr.DataArray:
    """Return draws, which keep the order and the levels of the user's file, with just these dimensions."""
    return draws.squeeze([dim for dim in draws.dims if dim not in dims]).transpose(*dims)


def _climatological_times(training: Calendar, held_out: Calendar, times: slice, members: int) -> np.ndarray:
    """Positions (choices, leads) in the training data: the same times or, of one record, like times of any year."""
    if members > 1 and times.stop <= len(training):
        return np.arange(times.start, times.stop)[None]
    count = min(_RECORD_CLIMATOLOGY, len(training))
    if not training.has_seasons:
        spread_out = np.linspace(0, len(training) - 1, count).astype(int)
        return np.repeat(spread_out[:, None], times.stop - times.start, axis=1)
    apart = np.abs((training.years[:, None] - held_out.years[times] + 0.5) % 1 - 0.5)
    if training.has_hours:  # Another hour is worse than any other season.
        apart += training.hour[:, None].astype(int) != held_out.hour[times].astype(int)
    return np.argsort(apart, axis=0, kind="stable")[: max(min(count, len(training) // 24), 2)]
