"""The report's plots of the statistics of draws and data."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from ..checks.measures import Curve, Measured
from ..style import DATA, DRAWS, OTHER, finish, report_panels


def plot_curves(curves: list[tuple[Curve, Measured]]) -> Figure:
    """A panel for each curve: the data's, the draws', and the band in which chance should keep the data's."""
    figure, axes = report_panels(len(curves))
    for ax, (curve, values) in zip(axes, curves, strict=True):
        _plot_curve(ax, curve, values, labelled=ax is axes[0])
    return figure


def _plot_curve(ax: Axes, curve: Curve, values: Measured, *, labelled: bool) -> None:
    ax.set(xscale=curve.xscale, yscale=curve.yscale)
    lines = [(values.data, "training data", DATA, "o-"), (values.draws, "draws", DRAWS, "-")]
    if np.isfinite(values.held_out).any():
        lines.append((values.held_out, "held out", OTHER, "--"))
    for y, name, color, style in lines:
        shown = np.where(y > 0, y, np.nan) if curve.yscale == "log" else y
        ax.plot(curve.x, shown, style, color=color, markersize=3, linewidth=1.2, label=name if labelled else None)
    bottom = ax.get_ylim()[0]
    low, high = values.draws - values.margin(), values.draws + values.margin()
    ax.fill_between(curve.x, low, high, color=DRAWS, alpha=0.15, linewidth=0)

    # Ticks take most of the time that a panel takes to draw.
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=curve.x.dtype.kind == "i"))
    ax.yaxis.set_major_locator(MaxNLocator(5))
    if curve.ticks:
        ax.set_xticks(curve.x, curve.ticks, fontsize="small")
    fine, is_tall = (1, 2, 5), np.nanmax(values.data) > 100 * bottom
    for axis, scale, steps in (ax.xaxis, curve.xscale, fine), (ax.yaxis, curve.yscale, (1,) if is_tall else fine):
        if scale == "log":
            axis.set_major_locator(LogLocator(subs=steps))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_locator(NullLocator())
    if curve.yscale == "log":
        ax.set_ylim(bottom=bottom)
    finish(ax, curve.xlabel, curve.ylabel, curve.title)
