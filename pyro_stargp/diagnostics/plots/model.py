"""Plots of a model's insides: its ordering, and the decay that its priors rest on."""

from numbers import Integral

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ...autoregression.checks import check_structure
from ...autoregression.transform import AutoregressiveTransform
from ...distributions import TransportMap
from ...distributions.censored import CensoredMap, split_limits
from ...geometry import Structure
from ..style import DATA, DRAWS, FAINT, OTHER, axes_or_new, finish, new_figure

# More dots only overprint each other.
_MOST_DOTS = 5_000
_MOST_TIMES = 16  # where time steps share their regressions, later ones only repeat these
_RINGS = (DRAWS, OTHER, "#009e73", "#cc79a7")


def plot_ordering(structure: Structure, position: int, *, ax: Axes | None = None) -> Axes:
    """Show one point of the order, the points before it, and its conditioning set.

    Places along a line are drawn against time. Otherwise the map is that of the point's own time, and rings of
    growing size mark the neighbours at times farther from it.

    Args:
        structure: A structure with coordinates, as `build_structure` makes.
        position: The point's position in the order, from 0.
        ax: Where to draw; by default a new figure.

    Example:
        >>> import pyro_stargp as sg
        >>> structure = sg.build_structure(np.random.rand(50, 2), np.arange(3)[:, None] / 4, ordering="time")
        >>> ax = plot_ordering(structure.trim(10), 120)
    """
    check_structure(structure)
    if not isinstance(position, Integral) or not 0 <= position < len(structure.order):
        raise ValueError(f"position is {position!r}; pass a whole number from 0 to {len(structure.order) - 1}")
    points = structure.points(structure.order)
    space, time = (points, np.zeros(len(points))) if structure.time is None else (points[:, :-1], points[:, -1])
    neighbors = structure.neighbors[position][structure.neighbors[position] >= 0]
    is_line = space.shape[1] == 1
    plane, labels = (np.column_stack([space, time]), ("space", "time")) if is_line else _flatten(space)
    distinct, frame = np.unique(time, return_inverse=True)
    by_frame = not is_line and 1 < len(distinct) <= len(points) / 2
    lags = frame[neighbors] - frame[position] if by_frame else np.zeros(len(neighbors), int)

    ax = axes_or_new(ax)
    shown = np.flatnonzero(frame == frame[position]) if by_frame else np.arange(len(points))
    for name, color, part in (("later", FAINT, shown[shown > position]), ("earlier", DATA, shown[shown < position])):
        part = part[:: len(part) // _MOST_DOTS + 1]
        ax.scatter(*plane[part].T, 7, color, linewidths=0, label=f"{name} in the order")
    reach = np.minimum(np.abs(lags), len(_RINGS) - 1)
    for steps in np.unique(reach):
        more = " or more" if steps == len(_RINGS) - 1 else ""
        label = f"neighbours, {steps}{more} away in time" if steps else "neighbours" + by_frame * " at the same time"
        ring = plane[neighbors[reach == steps]].T
        ax.scatter(*ring, 45 * (1 + steps) ** 1.3, facecolors="none", edgecolors=_RINGS[steps], label=label)
    ax.scatter(*plane[position], 110, DRAWS, marker="*", edgecolors=DATA, linewidths=0.5, label=f"point {position}")
    ax.set_aspect("auto" if is_line else "equal", adjustable="datalim")
    finish(ax, *labels, f"{structure.ordering or 'given'} ordering, {len(neighbors)} neighbours")
    ax.legend(frameon=False, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, labelspacing=1)
    return ax


def plot_decay(field: TransportMap | CensoredMap, *, figure: Figure | None = None) -> Figure:
    """Plot conditional variance against spacing and squared coefficients against neighbour rank, with the priors.

    Both come from the linear part of each fitted regression, in standardised units. A map of Gaussian processes
    also gets the lines that θ expects: for the published method, `exp(d1) l^exp(d2)` and `exp(-k exp(q))`. Variances
    lie above the line where the nonlinear part explains much.

    Args:
        field: A fitted distribution, such as `emulator.distribution`.
        figure: An empty figure to fill; by default a new one.

    Example:
        >>> import pyro_stargp as sg
        >>> field = sg.fit(sg.build_structure(torch.linspace(0, 1, 40)), torch.randn(20, 40).cumsum(1), method="paper")
        >>> figure = plot_decay(field)
    """
    latent, _ = split_limits(field)
    structure = latent.structure
    if latent.event_shape != structure.shape:
        raise ValueError("this field is conditioned or extended; pass the one that fit returned")
    linear = (latent.extend(min(structure.shape[0], _MOST_TIMES)) if latent.can_extend else latent).linearize()
    spacing_at = np.full(structure.size, np.nan)
    spacing_at[structure.order] = structure.spacing
    present = linear.inputs >= 0
    squares = (linear.weights**2).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    ranks = np.flatnonzero(squares > 0) + 1

    figure = new_figure(10, 3.8) if figure is None else figure
    left, right = figure.subplots(1, 2)
    spacing = spacing_at[linear.targets]
    # The few coarse points set the look of a draw, so thinning keeps them all.
    dots = np.argsort(-spacing)[np.unique(np.geomspace(1, len(spacing), 4 * _MOST_DOTS).astype(int) - 1)]
    left.loglog(spacing[dots], linear.sd[dots] ** 2, ".", color=DATA, markersize=3, alpha=0.3, label="regressions")
    right.semilogy(ranks, squares[ranks - 1], "o", color=DATA, markersize=4, label="mean over regressions")
    if latent.theta is not None and isinstance(latent.triangular, AutoregressiveTransform):
        targets, noise, expected = _expectations(latent.triangular)
        left.plot(*_binned(spacing_at[targets], noise), color=DRAWS, label="fitted prior")
        right.plot(ranks, expected[ranks - 1], color=DRAWS, label="fitted prior")
    left.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    left.xaxis.set_major_formatter("{x:g}")
    left.xaxis.set_minor_formatter(NullFormatter())
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    finish(left, "spacing", "conditional variance")
    finish(right, "neighbour rank", "squared coefficient")
    return figure


@torch.no_grad()
def _expectations(transform: AutoregressiveTransform) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each regression's target and prior mean noise variance, and the prior mean square of the coefficients by rank."""
    autoregression = transform.autoregression
    targets, noises, totals, counts = [], [], 0.0, 0
    for block in autoregression.regressions():
        prior, present = block.prior, block.design.inputs >= 0
        noise = prior.rate / (autoregression.recipe.variant.prior_shape - 1)
        ranks = torch.tensor(block.design.remoteness, device=noise.device)
        squares = (noise * prior.linear)[:, None] * torch.exp(-2 * ranks * prior.decay[:, None])
        squares = squares if prior.weights is None else squares + prior.weights**2
        totals, counts = totals + (squares.cpu().numpy() * present).sum(axis=0), counts + present.sum(axis=0)
        targets.append(block.design.targets)
        noises.append(noise.cpu().numpy())
    return np.concatenate(targets), np.concatenate(noises), totals / np.maximum(counts, 1)


def _binned(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Geometric means of x and y in bins of log x; points on a power law stay on it."""
    bins = np.digitize(x, np.geomspace(x.min(), x.max(), 16))
    return np.exp([[np.log(values[bins == index]).mean() for index in np.unique(bins)] for values in (x, y)])


def _flatten(space: np.ndarray) -> tuple[np.ndarray, tuple[str, str]]:
    """Two coordinates to draw places by: longitude and latitude on a sphere, and otherwise the first two."""
    radius = np.linalg.norm(space, axis=1)
    if space.shape[1] != 3 or np.ptp(radius) > 1e-6 * radius.max():
        return space[:, :2], ("first coordinate, scaled", "second coordinate, scaled")
    around = space[:, 0] + 1j * space[:, 1]
    middle = np.angle(around.mean())
    lon, lat = middle + np.angle(around * np.exp(-1j * middle)), np.arctan2(space[:, 2], np.abs(around))
    return np.degrees(np.column_stack([lon, lat])), ("longitude", "latitude")
