"""The demo's picture."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure, SubFigure

from ..style import DATA, DRAWS, OTHER, WIDTH, finish


def plot_demo(truth: xr.Dataset, draw: xr.Dataset, rain: dict[str, xr.DataArray]) -> Figure:
    """Show a year at one place as simulated and as drawn, above rows of maps of the same days' rain."""
    figure = Figure(figsize=(WIDTH, 8), layout="constrained")
    halves = figure.add_gridspec(2, height_ratios=(1, 1.2))
    _plot_series(figure.add_subfigure(halves[0]), truth, draw)
    _plot_maps(figure.add_subfigure(halves[1]), rain)
    return figure


def _plot_series(figure: SubFigure, truth: xr.Dataset, draw: xr.Dataset) -> None:
    axes = figure.subplots(2, 2, sharex=True, sharey="row")
    for column, (title, year, ink) in zip(
        axes.T, (("The simulator", truth, DATA), ("A draw", draw, DRAWS)), strict=True
    ):
        place, days = year.isel(y=4, x=6), np.arange(year.sizes["time"])
        column[0].plot(days, place.tas, color=ink, linewidth=0.9)
        column[1].vlines(days, 0, place.pr, color=ink, linewidth=0.9)
        finish(column[0], "", "temperature (°C)", f"{title}: a year at one place")
        finish(column[1], "day of the year", "rain (mm)")


def _plot_maps(figure: SubFigure, rain: dict[str, xr.DataArray]) -> None:
    truth = next(iter(rain.values()))
    colors = {"cmap": colormaps["Blues"].with_extremes(bad="#eeeeee"), "norm": PowerNorm(0.5, 0, float(truth.max()))}
    axes = figure.subplots(len(rain), len(truth))
    for row, (name, days) in zip(axes, rain.items(), strict=True):
        for ax, day in zip(row, days.values, strict=True):
            image = ax.imshow(day, origin="lower", **colors)
            ax.set(xticks=[], yticks=[])
        row[0].set_ylabel(name, color=DATA if days is truth else DRAWS if "draw" in name else OTHER, fontsize="small")
    for number, ax in enumerate(axes[0], 1):
        ax.set_title(f"day {number}", fontsize="small")
    figure.colorbar(image, ax=axes, label="rain (mm)", shrink=0.7)
