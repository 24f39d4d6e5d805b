"""The demo's steps. Each holds draws against simulated weather that no fit has seen."""

import os
from pathlib import Path

import numpy as np
import xarray as xr

from ..._progress import progress_bar
from ...fields import Emulator
from ...io.writing import atomic, check_destination
from ..report.evaluation import Evaluation
from ..report.page import write_page
from .picture import plot_demo
from .weather import HEIGHT, WIDTH, simulate_weather

# Years and their warming in K: enough to tell it from the weather. The new year lies within that range.
_YEARS, _WARMING, _NEW_WARMING = 4, 4.0, 3.0
# Cells along the side of a coarse one, and days shown as maps.
_BLOCK, _DAYS = 4, 6
# Years of the simulator and of the emulator: their mean temperatures are then known to a tenth of a degree.
_DRAWS = 16


def run_demo(directory: str | os.PathLike) -> str:
    """Fit simulated weather; draw a scenario, downscale, and grid some gauges; and return what to tell the user.

    Args:
        directory: Where to leave `demo.png` and `report.html`. It is made if need be.
    """
    folder = Path(directory).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"cannot make the folder {folder} ({error.strerror}); choose another") from None
    picture, page = (check_destination(folder / name) for name in ("demo.png", "report.html"))

    warming = _warming(2001, np.linspace(0, _WARMING, 365 * _YEARS))
    scenario = _warming(2050, np.full(365, _NEW_WARMING))
    record = simulate_weather(warming, seed=0)
    years = xr.concat([simulate_weather(scenario, seed) for seed in range(1, _DRAWS + 1)], "member")
    truth = years.isel(member=0)
    with progress_bar("demo (the first run compiles)", 4) as bar:
        emulator = Emulator.fit(record, var=["tas", "pr"], given=warming)
        draws = emulator.sample(_DRAWS, given=scenario, seed=0)
        bar.update()
        downscaled, on_downscaling = _downscale(record.pr, truth.pr[:_DAYS])
        bar.update()
        gridded, on_gauges = _from_gauges(emulator, truth.pr[:_DAYS], scenario)
        bar.update()
        evaluation = Evaluation.of(emulator, None)
        write_page(evaluation, page)
        with atomic(picture) as scratch:
            figure = plot_demo(truth, draws.isel(member=0), {"simulator": truth.pr[:_DAYS]} | downscaled | gridded)
            figure.savefig(scratch, format="png", dpi=100)

    findings = evaluation.findings()
    return "\n".join(
        [
            f"Fitted {_YEARS} years of simulated daily temperature and rain on {HEIGHT} × {WIDTH} cells, "
            f"which warm by {_WARMING:g} K.",
            "",
            f"{_DRAWS} new years at {_NEW_WARMING:g} K of warming",
            f"  simulator: {_climate(years)}",
            f"  draws:     {_climate(draws)}",
            on_downscaling,
            on_gauges,
            f"The model fails {sum(f.verdict == 'differs' for f in findings)} of the report's {len(findings)} checks.",
            "",
            f"Picture: {picture}",
            f"Report:  {page}",
        ]
    )


def _warming(year: int, levels: np.ndarray) -> xr.DataArray:
    days = xr.date_range(str(year), periods=len(levels))
    return xr.DataArray(levels, {"time": days}, name="warming", attrs={"units": "K"})


def _climate(weather: xr.Dataset) -> str:
    tas, pr = weather.tas.values, weather.pr.values
    return f"mean {tas.mean():.1f} °C, {pr.mean():.1f} mm a day, {(pr >= 1).mean():.0%} wet days"


def _coarsen(rain: xr.DataArray) -> xr.DataArray:
    return rain.coarsen(y=_BLOCK, x=_BLOCK).mean()


def _downscale(record: xr.DataArray, truth: xr.DataArray) -> tuple[dict[str, xr.DataArray], str]:
    """Rows of maps, and a line of text."""
    coarse, year = _coarsen(truth), record[:365]
    draws = Emulator.fit(year, given=_coarsen(year), conserve=True).sample(_DRAWS, given=coarse, seed=0)
    miss = np.abs(_coarsen(draws).values - coarse.values).max()
    text = f"Rain downscaled from {coarse[0].size} coarse cells keeps their means to {miss:.0e} mm."
    return {"coarse": coarse, "draw given\ncoarse": draws[0]}, text


def _from_gauges(
    emulator: Emulator, truth: xr.DataArray, scenario: xr.DataArray
) -> tuple[dict[str, xr.DataArray], str]:
    """Rows of maps, and a line of text."""
    is_gauge = (truth.y % 3 == 0) & (truth.x % 3 == 1)
    gauges = truth.where(is_gauge)
    draws = emulator.condition(gauges, _DRAWS, given=scenario, seed=0).pr
    with_gauges, without = (
        float(abs(guess.median(over) - truth).where(~is_gauge).mean())
        for guess, over in ((draws, "member"), (emulator.training_data.pr, ["member", "time"]))
    )
    text = (
        f"Rain gridded from {int(is_gauge.sum())} gauges is off by {with_gauges:.1f} mm between them; "
        f"climatology is off by {without:.1f}."
    )
    return {"gauges": gauges, "draw given\ngauges": draws[0]}, text
