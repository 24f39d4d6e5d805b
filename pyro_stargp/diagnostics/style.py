"""What the plots share: colours, labels, and where to draw. Nothing here changes a Matplotlib setting."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

DATA = "#222222"
DRAWS = "#d55e00"
OTHER = "#0072b2"
FAINT = "#b8b8b8"
WIDTH = 10.0  # inches


def new_figure(width: float, height: float, layout: str | None = "constrained") -> Figure:
    """Return a figure that `pyplot.show` and notebooks display."""
    from matplotlib import pyplot  # only now, so that the report needs no backend

    return pyplot.figure(figsize=(width, height), layout=layout)


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the caller's axes, or those of a new figure."""
    return new_figure(5.5, 4).add_subplot() if ax is None else ax


def report_panels(count: int) -> tuple[Figure, list[Axes]]:
    """Return panels across the report's width, in a figure that pyplot does not know of.

    The margins are fixed, since a layout engine takes longer than the drawing does.
    """
    columns = 2 if count in (1, 2, 4) else 3
    rows = -(-count // columns)
    figure = Figure(figsize=(WIDTH, 3.1 * rows))
    width = 1 / columns
    corners = ((index % columns * width, 1 - (index // columns + 1) / rows) for index in range(count))
    boxes = ((x + 0.08, y + 0.18 / rows, width - 0.09, 0.71 / rows) for x, y in corners)
    return figure, [figure.add_axes(box) for box in boxes]


def finish(ax: Axes, xlabel: str, ylabel: str, title: str = "") -> Axes:
    """Label the axes, and add a legend if anything has a label."""
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.set_title(literal(title), loc="left", fontsize="medium", fontweight="bold")
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax


def literal(text: object) -> str:
    """Return text from a file such that Matplotlib does not read it as a formula."""
    return " ".join(str(text).split()).replace("$", r"\$")
