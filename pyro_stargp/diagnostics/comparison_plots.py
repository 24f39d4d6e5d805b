"""The report's plots of the statistics of draws and data."""

from collections.abc import Callable, Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .comparison import Comparison
from .samples import Sample
from .statistics import dry_spells, lag_correlation, mean_present, spread
from .style import DATA, DRAWS, FAINT, OTHER, finish, report_panels, with_units

_MOST_LAGS = 10
_MOST_SERIES = 12
_MOST_TIMES = 730


def plot_statistics(comparison: Comparison) -> Figure:
    """One panel for each kind of statistic that these data have."""
    num_times, num_places = comparison.data.values.shape[1:]
    wanted = {
        _spread: num_places > 1,
        _spatial_correlation: len(comparison.data.places.distances) > 1,
        _temporal_correlation: num_times > 1,
        _tails: True,
        _area_distribution: num_places > 1,
        _dry_spells: comparison.dry is not None and num_times > 2,
    }
    panels = [panel for panel, applies in wanted.items() if applies]
    figure, axes = report_panels(len(panels))
    for panel, ax in zip(panels, axes, strict=True):
        panel(ax, comparison)
    return figure


def plot_area_means(comparison: Comparison) -> Figure:
    """The area mean against time, for members of the data and as many draws."""
    figure, axes = report_panels(2)
    axes[1].sharey(axes[0])
    count = min(len(comparison.data), len(comparison.draws), _MOST_SERIES)
    parts = (comparison.data, DATA, "Training data"), (comparison.draws, DRAWS, "Draws")
    for ax, (sample, color, title) in zip(axes, parts, strict=True):
        ax.plot(sample.area[:count, :_MOST_TIMES].T, color=color, linewidth=0.8, alpha=0.7)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        finish(ax, "time step", with_units("area mean", comparison.units), title)
    return figure


def _spread(ax: Axes, comparison: Comparison) -> None:
    data, draws = spread(comparison.data.anomalies), spread(comparison.draws.anomalies)
    ax.scatter(data, draws, np.clip(1500 / len(data), 5, 25), DRAWS, alpha=0.6, linewidths=0)
    ax.axline((0, 0), slope=1, color=DATA, linewidth=1)
    top = 1.08 * np.nanmax([data, draws])
    ax.set(xlim=(0, top), ylim=(0, top))
    units = comparison.units
    finish(ax, with_units("training data", units), with_units("draws", units), "Spread at each place")


def _spatial_correlation(ax: Axes, comparison: Comparison) -> None:
    distances = comparison.data.places.distances
    _curves(ax, comparison, distances, lambda s: np.array([s.spatial_correlation(k) for k in range(len(distances))]))
    finish(ax, with_units("distance", comparison.distance_units), "correlation", "Correlation in space")


def _temporal_correlation(ax: Axes, comparison: Comparison) -> None:
    lags = np.arange(1, min(max(comparison.data.values.shape[1] // 2, 1), _MOST_LAGS) + 1)
    _curves(ax, comparison, lags, lambda s: np.array([lag_correlation(s.standardized, lag) for lag in lags]))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    finish(ax, "lag (time steps)", "correlation", "Correlation in time")


def _curves(ax: Axes, comparison: Comparison, x: np.ndarray, curve: Callable[[Sample], np.ndarray]) -> None:
    ax.axhline(0, color=FAINT, linewidth=0.8)
    for sample, style in _styled(comparison):
        y = curve(sample)
        ax.plot(x, y, marker="o", markersize=3, **style)
        if sample is comparison.draws:
            margin = comparison.margin(curve)
            ax.fill_between(x, (y - margin).clip(-1), (y + margin).clip(max=1), color=DRAWS, alpha=0.15, linewidth=0)


def _tails(ax: Axes, comparison: Comparison) -> None:
    is_rain = comparison.dry is not None
    for sample, style in _styled(comparison):
        values = sample.values if is_rain else sample.anomalies
        values = np.sort(values[~np.isnan(values)])
        if values.size > 1:
            # Each side's chance of a value farther out, down to the most extreme one.
            counts = np.unique(np.geomspace(1, values.size if is_rain else values.size // 2, 120).astype(int))
            x, y = values[-counts], counts / values.size
            if not is_rain:
                x, y = np.r_[x, values[counts[::-1] - 1]], np.r_[y, y[::-1]]
            ax.semilogy(x, y, **style)
    finish(ax, with_units("value" if is_rain else "anomaly", comparison.units), "share farther out", "Tails")


def _area_distribution(ax: Axes, comparison: Comparison) -> None:
    for sample, style in _styled(comparison):
        values = sample.area if comparison.dry is not None else sample.area_anomalies
        if not np.isnan(values).all():
            ax.ecdf(values[~np.isnan(values)], **style)
    name = "area mean" if comparison.dry is not None else "anomaly of the area mean"
    finish(ax, with_units(name, comparison.units), "share below", "Area means")


def _dry_spells(ax: Axes, comparison: Comparison) -> None:
    assert comparison.dry is not None
    for sample, style in _styled(comparison):
        if (spells := dry_spells(sample.values, comparison.dry)).size:
            at_least = np.bincount(spells)[:0:-1].cumsum()[::-1] / len(spells)
            label = f"{style['label']}, mean {mean_present(spells):.2f}"
            ax.semilogy(np.arange(1, len(at_least) + 1), at_least, **style | {"label": label})
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    finish(ax, "length (time steps)", "share at least as long", "Dry spells")


def _styled(comparison: Comparison) -> Iterator[tuple[Sample, dict]]:
    yield comparison.data, {"color": DATA, "label": "training data", "linewidth": 1.4}
    if not np.isnan(comparison.held_out.anomalies).all():
        yield comparison.held_out, {"color": OTHER, "label": "held out", "linewidth": 1, "linestyle": "--"}
    yield comparison.draws, {"color": DRAWS, "label": "draws", "linewidth": 1.4}
