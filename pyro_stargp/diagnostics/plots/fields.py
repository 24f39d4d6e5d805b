"""Data beside draws, and a forecast beside the truth."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...io.axes import Axes, find_axes
from ...io.layout import arrange
from ...io.timing.times import format_time, time_coordinate
from ..labels import units_of, with_units
from ..style import DATA, DRAWS, WIDTH, literal, new_figure
from .maps import Map, color_scale

# More maps would be too small to read on a page.
_MOST_COLUMNS = 6
# A year of days still has a pixel for each.
_MOST_TIMES = 366

Rows = dict[str, np.ndarray]


def plot_draws(data: xr.DataArray, draws: xr.DataArray, *, figure: Figure | None = None, **roles: Any) -> Figure:
    """Show two members of the data above two draws, over the first few times, on the data's colour scale.

    Without time, the columns are members. Select with `isel` to see other members or times. Places along a line are
    shown against time, and a single place as a series.

    Args:
        data: Members of the data, or one.
        draws: Draws on the same grid.
        figure: An empty figure, which is resized to fit; by default a new one.
        **roles: `replicate`, `time`, `lon`, `lat` or `space`, as in `Emulator.fit`, for names that are not found.

    Example:
        >>> coords = {"member": range(2), "time": range(3), "y": range(4), "x": range(5)}
        >>> data, draws = (xr.DataArray(np.random.randn(2, 3, 4, 5), coords) for _ in range(2))
        >>> figure = plot_draws(data, draws, figure=Figure())
    """
    data, axes = _arrange(data, roles)
    draws = _on_grid_of(data, axes, _arrange(draws, roles)[0], "draws")
    if axes.time is None:
        count = min(len(data), len(draws), _MOST_COLUMNS)
        rows = {"data": data[:count].values, "draws": draws[:count].values}
        return _show(rows, [""] * count, data, axes, figure)
    times = time_coordinate(data, axes.time).values[: min(draws.shape[1], _MOST_TIMES)]
    rows = _numbered("data", data[:2, : len(times)]) | _numbered("draw", draws[:2, : len(times)])
    titles = [f"{axes.time} {time:g}" if times.dtype.kind in "iuf" else format_time(time) for time in times]
    return _show(rows, titles, data, axes, figure)


def plot_forecast(truth: xr.DataArray, forecast: xr.DataArray, *, figure: Figure | None = None, **roles: Any) -> Figure:
    """Show what came above two members of a forecast and the mean of them all, over the first few leads.

    Args:
        truth: One member of the data, which holds the forecast's times.
        forecast: What `Emulator.forecast` gave for the past of that member.
        figure: An empty figure, which is resized to fit; by default a new one.
        **roles: As in `plot_draws`.

    Example:
        >>> coords = {"member": range(5), "time": range(3), "y": range(4), "x": range(5)}
        >>> data = xr.DataArray(np.random.randn(5, 3, 4, 5), coords)
        >>> figure = plot_forecast(data[0], data[1:, 1:], figure=Figure())
    """
    truth, axes = _arrange(truth, roles)
    if axes.time is None or len(truth) > 1:
        raise ValueError(f"truth has sizes {dict(truth.sizes)}; pass the one member that was forecast, with its times")
    forecast = _on_grid_of(truth, axes, _arrange(forecast, roles)[0], "forecast")[:, :_MOST_TIMES]
    known = {format_time(time): index for index, time in enumerate(time_coordinate(truth, axes.time).values)}
    times = list(map(format_time, time_coordinate(forecast, axes.time).values))
    leads = [lead for lead, time in enumerate(times) if time in known]
    if not leads:
        raise ValueError(f"truth has none of the forecast's times, which start at {times[0]}; pass the whole member")
    forecast = forecast[:, leads]
    rows = {"truth": truth[0, [known[times[lead]] for lead in leads]].values} | _numbered("forecast", forecast[:2])
    rows[f"mean of {len(forecast)}"] = forecast.values.mean(axis=0)
    return _show(rows, [f"lead {lead + 1}" for lead in leads], truth, axes, figure)


def _arrange(data: xr.DataArray, roles: dict[str, Any]) -> tuple[xr.DataArray, Axes]:
    if not isinstance(data, xr.DataArray):
        raise ValueError(f"got a {type(data).__name__}; pass a DataArray, whose coordinates say where values lie")
    if roles.get("replicate") not in data.dims:
        roles = roles | {"replicate": None}
    return arrange(data, find_axes(data, **roles))


def _on_grid_of(data: xr.DataArray, axes: Axes, other: xr.DataArray, name: str) -> xr.DataArray:
    if other.dims[1:] != data.dims[1:] and set(other.dims[1:]) == set(data.dims[1:]):
        other = other.transpose(..., *data.dims[1:])
    same_sizes = other.ndim == data.ndim and all(other.sizes.get(dim) == data.sizes[dim] for dim in axes.space_dims)
    if not same_sizes or not all(np.array_equal(data[dim], other[dim]) for dim in axes.space_dims):
        raise ValueError(f"the data and the {name} are on different grids; pass the data through Emulator.align")
    return other


def _numbered(name: str, members: xr.DataArray) -> Rows:
    return {f"{name} {number}": member for number, member in enumerate(members.values, 1)}


def _show(rows: Rows, titles: list[str], data: xr.DataArray, axes: Axes, figure: Figure | None) -> Figure:
    """Draw rows of frames on the colour scale of `data`."""
    label = literal(with_units(data.name or "value", units_of(data)))
    inks = [DATA if name.startswith(("data", "truth")) else DRAWS for name in rows]
    colors = color_scale(data)
    places = Map.of(data, axes)
    if places is None:
        return _show_lines(rows, inks, colors, label, axes, figure)
    titles = titles[: _MOST_COLUMNS if places.aspect > 0.55 else 4]
    side = (WIDTH - 1.4) / max(len(titles), 4)
    tiles = side * len(titles), side * places.aspect * len(rows)
    width, height = tiles[0] + 1.4, tiles[1] + 0.35
    figure = _sized(figure, width, height)
    ax = figure.add_axes((0.3 / width, 0.05 / height, tiles[0] / width, tiles[1] / height), frame_on=False)
    text: dict[str, Any] = {"fontsize": "small", "horizontalalignment": "center", "verticalalignment": "bottom"}
    for row, ((name, frames), ink) in enumerate(zip(rows.items(), inks, strict=True)):
        for column, frame in enumerate(frames[: len(titles)]):
            places.draw(ax, frame, colors, column, row)
        ax.text(-0.51, -row, name, color=ink, fontweight="bold", rotation=90, rotation_mode="anchor", **text)
    for column, title in enumerate(titles):
        ax.text(column, 0.52, literal(title), **text)
    ax.set(xlim=(-0.5, len(titles) - 0.5), ylim=(0.5 - len(rows), 0.5), xticks=[], yticks=[])
    _add_color_bar(figure, colors, label)
    return figure


def _show_lines(
    rows: Rows, inks: list[str], colors: ScalarMappable, label: str, axes: Axes, figure: Figure | None
) -> Figure:
    """Draw places that make no map: as curves, or as an image against time."""
    tables = [frames.reshape(len(frames), -1) for frames in rows.values()]
    figure = _sized(figure, WIDTH, 1.3 * len(rows) + 0.6)
    margins = {"left": 0.08, "right": 0.88, "bottom": 0.5 / figure.get_figheight(), "top": 0.92}
    panels = figure.subplots(len(rows), squeeze=False, sharex=True, sharey=True, gridspec_kw=margins)[:, 0]
    is_image = axes.time is not None and tables[0].shape[1] > 1
    for ax, name, table, ink in zip(panels, rows, tables, inks, strict=True):
        if is_image:
            ax.imshow(
                table.T, cmap=colors.cmap, norm=colors.norm, aspect="auto", origin="lower", interpolation="nearest"
            )
            ax.yaxis.set_major_locator(MaxNLocator(3, integer=True))
        else:
            ax.plot(table if table.shape[1] == 1 else table.T, color=ink, linewidth=0.9)
        ax.set_ylabel(name, color=ink, fontweight="bold", fontsize="small")
    panels[-1].set_xlabel("place" if axes.time is None else "time step")
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    panels[0].set_title(f"{label} by place" if is_image else label, loc="left", fontsize="small")
    if is_image:
        _add_color_bar(figure, colors, label)
    return figure


def _add_color_bar(figure: Figure, colors: ScalarMappable, label: str) -> None:
    width = figure.get_figwidth()
    bar = figure.add_axes((1 - 1 / width, 0.15, 0.13 / width, 0.65))
    figure.colorbar(colors, cax=bar, label=label, extend="both").ax.tick_params(labelsize="small")


def _sized(figure: Figure | None, width: float, height: float) -> Figure:
    figure = new_figure(width, height, layout=None) if figure is None else figure
    figure.set_size_inches(width, height)
    return figure
