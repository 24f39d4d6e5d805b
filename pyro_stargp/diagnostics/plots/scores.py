"""Plots of held-out scores and of calibration."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ..style import DATA, DRAWS, axes_or_new, finish, literal

_BINS = 20  # so that the outer two hold what lies outside the 90% interval


def plot_log_scores(scores: Mapping[str, Mapping[int, float]], *, ax: Axes | None = None) -> Axes:
    """Plot the held-out log score against the number of training members, one line for each method.

    Args:
        scores: For each method, the log score per value by number of members.
        ax: Where to draw; by default a new figure.

    Example:
        >>> ax = plot_log_scores({"auto": {5: 0.8, 10: 0.7}, "gaussian": {5: 1.0, 10: 1.0}})
    """
    ax = axes_or_new(ax)
    for method, by_size in scores.items():
        sizes = sorted(by_size)
        ax.plot(sizes, [by_size[size] for size in sizes], marker="o", markersize=4, label=literal(method))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    return finish(ax, "training members", "log score per value (lower is better)")


def plot_calibration(normal_scores: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Plot where held-out values fall in their predictive distributions: the histogram of Φ(z).

    It is flat for a calibrated model, U-shaped if the intervals are too narrow, and humped if they are too wide.

    Args:
        normal_scores: The z of `Emulator.score` or `score`, of any shape. NaN is left out.
        ax: Where to draw; by default a new figure.

    Example:
        >>> ax = plot_calibration(np.random.randn(1000))
    """
    z = np.asarray(normal_scores)
    counts, _ = np.histogram(z[~np.isnan(z)], ndtri(np.linspace(0, 1, _BINS + 1)))
    if not counts.sum():
        raise ValueError("normal_scores holds no value; pass those of held-out members, from Emulator.score")
    shares = counts / counts.sum()
    ax = axes_or_new(ax)
    bars = ax.bar(np.arange(_BINS) / _BINS, _BINS * shares, 1 / _BINS, align="edge", color=DRAWS, edgecolor="white")
    for bar in bars[1:-1]:
        bar.set_alpha(0.45)
    ax.axhline(1, color=DATA, linestyle="--", linewidth=1)
    ax.set_xlim(0, 1)
    title = f"{shares[0] + shares[-1]:.1%} outside their 90% interval"
    return finish(ax, "predictive probability below the value", "density (1 is ideal)", title)
