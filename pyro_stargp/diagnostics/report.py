"""One self-contained page that tells whether to trust a model."""

import base64
import io
import os
from importlib.resources import files
from pathlib import Path

import jinja2
import xarray as xr
from matplotlib.figure import Figure

from .._version import __version__
from ..fields import Emulator
from ..io.reading import Source
from ..io.writing import atomic, check_destination
from .comparison_plots import plot_area_means, plot_statistics
from .evaluation import Evaluation
from .field_plots import plot_draws, plot_forecast
from .findings import CONFIDENCE, number
from .statistics import mean_present
from .style import units_of

_DOTS_PER_INCH = 120


def write_report(emulator: Emulator, held_out: Source, path: str | os.PathLike) -> Path:
    """Write an HTML page that holds a model against its data, and says in words where they disagree.

    The page has the model's summary, held-out scores beside the Gaussian baseline, calibration, data beside draws,
    spread, correlation, area means, tails, dry spells and forecast skill. It needs no other file and no network.

    Args:
        emulator: The fitted model.
        held_out: Members that it was not fitted to, in any form that `Emulator.score` takes.
        path: The page. An older one is replaced only at the end.

    Returns:
        The page's absolute path.
    """
    target = check_destination(path)
    write_page(Evaluation.of(emulator, held_out), target)
    return target


def write_page(evaluation: Evaluation, path: Path) -> None:
    """Lay out what was measured."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = number
    template = environment.from_string(files(__package__).joinpath("report.html").read_text(encoding="utf-8"))
    findings = evaluation.findings()
    page = template.render(
        evaluation=evaluation,
        variable=evaluation.training,
        units=units_of(evaluation.training),
        findings={
            verdict: [f.text for f in findings if f.verdict == verdict] for verdict in ("differs", "unclear", "agrees")
        },
        num_checks=len(findings),
        pictures={name: _embed(figure) for name, figure in _figures(evaluation).items()},
        confidence=f"{CONFIDENCE:.0%}",
        version=__version__,
    )
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _figures(evaluation: Evaluation) -> dict[str, Figure]:
    comparison, hindcasts, roles = evaluation.comparison, evaluation.hindcasts, evaluation.roles
    emulator, training, draws = evaluation.emulator, evaluation.training, evaluation.draws
    figures = {
        "scores": evaluation.scores.plot(),
        "draws": plot_draws(training, draws, figure=Figure(), **roles),
        "statistics": plot_statistics(comparison),
    }
    mean: xr.DataArray | None = None
    # Where the mean pattern outweighs the weather, any model's maps look right; show what it adds to that pattern.
    if mean_present(comparison.data.values, axis=(0, 1)).var() > mean_present(comparison.data.anomalies**2):
        mean = training.mean(training.dims[: 1 if len(training) > 1 else 2], dtype=float)
        shown = (_anomaly(members[:6], mean) for members in (training, draws))
        figures["anomalies"] = plot_draws(*shown, figure=Figure(), **roles)
    if comparison.data.values.shape[1] > 1:
        if len(emulator.space_dims) == 1 and emulator.places.shape[1] > 1:
            rows = {"station_number": (emulator.space_dims, range(training.shape[-1]))}
            shown = (members.assign_coords(rows) for members in (training, draws))
            along: dict = {"replicate": emulator.replicate_dim, "time": emulator.time_dim, "space": list(rows)}
            figures["stations"] = plot_draws(*shown, figure=Figure(), **along)
        figures["area_means"] = plot_area_means(comparison)
    if not isinstance(hindcasts, str):
        figures["skill"] = hindcasts.plot(comparison.units)
        if hindcasts.truth[:6].notnull().any():
            shown = (data if mean is None else _anomaly(data, mean) for data in (hindcasts.truth, hindcasts.forecast))
            figures["forecast"] = plot_forecast(*shown, figure=Figure(), **roles)
    return figures


def _anomaly(data: xr.DataArray, mean: xr.DataArray) -> xr.DataArray:
    return (data - mean).rename(f"{data.name} anomaly").assign_attrs(data.attrs)


def _embed(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=_DOTS_PER_INCH)
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
