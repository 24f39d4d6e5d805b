"""One self-contained page that tells whether to trust a model."""

import base64
import io
import math
import os
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr
from matplotlib.figure import Figure

from ..._threads import serial_libraries
from ..._version import __version__
from ...fields import Emulator
from ...io.reading import Source
from ...io.writing import atomic, check_destination
from ..checks.findings import CONFIDENCE, number
from ..labels import units_of, with_units
from ..plots.comparison import plot_curves
from ..plots.fields import plot_draws, plot_forecast
from .evaluation import Evaluation

_DOTS_PER_INCH = 100  # a figure is then as wide as the page


@serial_libraries()
def write_report(
    emulator: Emulator,
    held_out: Source | None = None,
    path: str | os.PathLike | None = None,
    *,
    given: Any = None,
    baseline: bool | None = None,
) -> Path:
    """Write an HTML page that holds a model against its data, and says in words where they disagree.

    Draws are checked against the training data: by season and at the worst place, for spells, extremes, persistence
    and large scales, and by a classifier. Held-out data add scores, calibration and forecast skill. The page needs no
    other file and no network.

    Args:
        emulator: The fitted model.
        held_out: Data that it was not fitted to, in any form that `Emulator.score` takes, or `None`.
        path: The page. An older one is replaced only at the end.
        given: What the held-out data are given, if the model takes covariates or other inputs.
        baseline: Whether to fit the Gaussian baseline and score it too; by default only where that is quick.

    Returns:
        The page's absolute path.
    """
    if path is None:
        raise ValueError('the report needs a file to go to; pass it by name, as in path="report.html"')
    target = check_destination(path)
    write_page(Evaluation.of(emulator, held_out, given=given, baseline=baseline), target)
    return target


def write_page(evaluation: Evaluation, path: Path) -> None:
    """Lay out what was measured."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = number
    environment.tests["finite"] = math.isfinite
    template = environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    findings = evaluation.findings()
    page = template.render(
        evaluation=evaluation,
        titles={
            name: with_units(field.attrs.get("long_name") or name, units_of(field))
            for name, field in evaluation.training.items()
        },
        findings={
            verdict: [f.text for f in findings if f.verdict == verdict] for verdict in ("differs", "unclear", "agrees")
        },
        num_checks=len(findings),
        pictures={(name, kind): _embed(figure) for name, kind, figure in _figures(evaluation)},
        confidence=f"{CONFIDENCE:.1%}",
        version=__version__,
    )
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _figures(evaluation: Evaluation) -> Iterator[tuple[str, str, Figure]]:
    """Each figure, after the name of its variable (empty if it has none) and its kind."""
    emulator, roles = evaluation.emulator, evaluation.roles
    if evaluation.scores is not None:
        yield "", "scores", evaluation.scores.plot()
    for section in evaluation.comparison.sections:
        if section.curves:
            yield section.variable.name if section.variable else "", "curves", plot_curves(section.curves)
    for name, training in evaluation.training.items():
        draws = evaluation.draws[name]
        yield name, "draws", plot_draws(training, draws, figure=Figure(), **roles)
        mean = training.mean([dim for dim in training.dims if dim not in emulator.space_dims], dtype=float)
        # Where the mean pattern outweighs the weather, any model's maps look right; show what it adds to that pattern.
        hides_weather = bool(mean.var() > ((training - mean) ** 2).mean())
        if hides_weather:
            shown = (_anomaly(members, mean) for members in (training, draws))
            yield name, "anomalies", plot_draws(*shown, figure=Figure(), **roles)
        if emulator.time_dim is not None and len(emulator.space_dims) == 1 and emulator.places.shape[1] > 1:
            rows = {"station_number": (emulator.space_dims, range(training.shape[-1]))}
            shown = (members.assign_coords(rows) for members in (training, draws))
            along: dict = {"replicate": emulator.replicate_dim, "time": emulator.time_dim, "space": list(rows)}
            if training.shape[1] > 1 and training.shape[-1] > 1:
                yield name, "stations", plot_draws(*shown, figure=Figure(), **along)
        if (hindcasts := evaluation.hindcasts.get(name)) is not None:
            yield name, "skill", hindcasts.plot(units_of(training))
            if hindcasts.truth[:6].notnull().any():
                shown = (_anomaly(x, mean) if hides_weather else x for x in (hindcasts.truth, hindcasts.forecast))
                yield name, "forecast", plot_forecast(*shown, figure=Figure(), **roles)


def _anomaly(data: xr.DataArray, mean: xr.DataArray) -> xr.DataArray:
    return (data - mean).rename(f"{data.name} anomaly").assign_attrs(data.attrs)


def _embed(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=_DOTS_PER_INCH, pil_kwargs={"compress_level": 3})
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
