"""Forecasts of held-out members from their first times, and their skill."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..fields import Emulator
from ..fields.draws import PAST_DIM
from .findings import Finding, judge, margin_of
from .skill import forecast_skill, spread_to_error
from .statistics import mean_present
from .style import DATA, DRAWS, FAINT, OTHER, finish, report_panels, with_units

_MOST_LEADS = 8
_MOST_CASES = 24
_DRAWS = 16
_MOST_VALUES = 2**24
_MOST_PLACES = 1_000
_RECORD_CLIMATOLOGY = 100
_SPREAD_TOLERANCE = 0.2


@dataclass(frozen=True, eq=False)
class Hindcasts:
    """The scores (cases, leads) of `forecast_skill`, and the first case to look at."""

    skill: dict[str, np.ndarray]
    given: int  # the number of times that the first case was given
    truth: xr.DataArray
    forecast: xr.DataArray

    @classmethod
    def of(
        cls, emulator: Emulator, training: xr.DataArray, held_out: xr.DataArray, dry: float | None
    ) -> "Hindcasts | None":
        """Forecast each member from its first third or, if they are few, from several times; `None` if nothing scores.

        Args:
            emulator: A model under time ordering.
            training: Its training data.
            held_out: Aligned members with at least two times.
            dry: For rain, the value at or below which a place is dry.
        """
        num_times, frame_size = held_out.shape[1], held_out[0, 0].size
        first = int(np.clip(num_times // 3, 1, 10))
        leads = min(num_times - first, _MOST_LEADS)
        drawn = leads if emulator.distribution.can_extend else num_times
        num_cases = int(np.clip(_MOST_VALUES // (_DRAWS * drawn * frame_size), 2, _MOST_CASES))
        held_out = held_out[:num_cases]
        starts = range(first, num_times - leads + 1, leads)[: num_cases // len(held_out)]

        cells = np.flatnonzero(training.notnull().any(training.dims[:2]).values)
        cells = np.random.default_rng(0).permutation(cells)[:_MOST_PLACES]
        past_data, observed = (data.values.reshape(*data.shape[:2], -1)[..., cells] for data in (training, held_out))
        parts, example = [], None
        for start in starts:
            forecast = emulator.forecast(held_out[:, :start], _DRAWS, seed=start, steps=leads)
            forecast = forecast if PAST_DIM in forecast.dims else forecast.expand_dims(PAST_DIM)
            forecast = like(forecast, (PAST_DIM, *held_out.dims))
            ensemble = forecast.values.reshape(*forecast.shape[:3], -1)[..., cells]
            times = slice(start, start + leads)
            climatology = _climatology(past_data, times)
            parts.append(forecast_skill(ensemble, observed[:, times], climatology, observed[:, start - 1], dry=dry))
            example = forecast[0].copy() if example is None else example
        skill = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        scored = np.flatnonzero(~np.isnan(skill["crps"][: len(held_out), 0]))
        if example is None or not scored.size or not np.nansum(skill["crps_climatology"][:, 0]) > 0:
            return None
        truth = held_out[0, first : first + leads]
        time = str(emulator.time_dim)
        return cls(skill, first, truth, example.assign_coords({time: truth[time].variable}))

    def findings(self) -> list[Finding]:
        """The skill and the spread of the forecasts, in words."""
        scores = {"crps": "CRPS", "brier": "Brier score for a wet value"}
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


def like(draws: xr.DataArray, dims: tuple) -> xr.DataArray:
    """Return draws, which keep the order and the levels of the user's file, with just these dimensions."""
    return draws.squeeze([dim for dim in draws.dims if dim not in dims]).transpose(*dims)


def _climatology(training: np.ndarray, times: slice) -> np.ndarray:
    """The training members at these times; of one long record, times from all over it."""
    if len(training) > 1:
        return training[:, times]
    spread_out = np.unique(np.linspace(0, training.shape[1] - 1, _RECORD_CLIMATOLOGY).astype(int))
    return training[0, spread_out, None]
