"""The paper's experiments, on other data than the paper's: python -m tests.perf.paper_experiments --data DIR

Prints the tables of docs/experiments.md and leaves the pictures in --output.
"""

import argparse
import re
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv
from scipy.stats import linregress

import pyro_stargp as sg
from pyro_stargp import diagnostics
from pyro_stargp.diagnostics.skill import forecast_skill, spread_to_error
from pyro_stargp.diagnostics.statistics import draw_statistics
from pyro_stargp.diagnostics.style import DATA, DRAWS, finish
from tests.perf.common import load_task

SIZES = {"cfs_logpr": (10, 20, 40, 60, 80), "racmo_tas": (10, 20, 30, 48), "pacific_sst": (10, 18, 26)}
# The paper scores densities of the values as they are, so no model gets a marginal transform or an atom.
AS_DENSITY = {"marginal": "identity"}
MODELS = {
    "gaussian": {"method": "gaussian", "ordering": "maximin"},
    "paper, maximin": {"method": "paper", "ordering": "maximin"},
    "paper, time": {"method": "paper", "ordering": "time"},
    "auto": {"method": "auto", "ordering": "time"},
}
GIVEN = 10
LEADS = (1, 2, 3, 5, 10, 20)


def cell_text(cell):
    return format(cell, ".2f" if abs(cell) < 1000 else ".0e") if isinstance(cell, float) else str(cell)


def show(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(cell_text, row))} |", flush=True)


def save(figure, path):
    figure.savefig(path.with_name(re.sub(r",? ", "_", path.name)), dpi=90)


def table(data):
    return data.values.reshape(*data.shape[:-2], -1)


def matern(distance, smoothness=0.3, length=0.5):
    r = np.maximum(distance / length, 1e-30)
    return 2 ** (1 - smoothness) / gamma(smoothness) * r**smoothness * kv(smoothness, r)


def exact_regressions(structure):
    """The conditional variances and squared coefficients of the Matérn field, for points with a full set."""
    points = structure.points(structure.order)
    covariance = matern(cdist(points, points))
    full = np.flatnonzero((structure.neighbors >= 0).all(axis=1))
    sets = structure.neighbors[full]
    between = covariance[full[:, None], sets]
    weights = np.linalg.solve(covariance[sets[:, :, None], sets[:, None]], between[..., None])[..., 0]
    return structure.spacing[full], 1 - (weights * between).sum(axis=1), (weights**2).mean(axis=0)


def decay(output):
    """Do variances fall as a power of the spacing, and coefficients exponentially with rank, as the priors say?"""
    places, times = np.random.default_rng(0).random((100, 2)), np.linspace(0, 1, 10)[:, None]
    figure, rows = Figure(figsize=(9, 5.6), layout="constrained"), []
    for ordering, (left, right) in zip(("maximin", "time"), figure.subplots(2, 2), strict=True):
        spacing, variance, squares = exact_regressions(sg.build_structure(places, times, ordering=ordering))
        ranks = np.arange(1, len(squares) + 1)
        power, rate = linregress(np.log(spacing), np.log(variance)), linregress(ranks, np.log(squares))
        ends = np.array([spacing.min(), spacing.max()])
        left.loglog(spacing, variance, ".", color=DATA, markersize=3, alpha=0.4, label="exact")
        left.plot(ends, np.exp(power.intercept) * ends**power.slope, color=DRAWS, label="fitted power law")
        right.semilogy(ranks, squares, "o", color=DATA, markersize=3, label="exact, mean over points")
        right.plot(ranks, np.exp(rate.intercept + rate.slope * ranks), color=DRAWS, label="fitted exponential")
        finish(left, "spacing", "conditional variance", f"{ordering} ordering")
        finish(right, "neighbour rank", "squared coefficient")
        rows.append([ordering, power.slope, power.rvalue**2, -rate.slope, rate.rvalue**2])
    show("Decay", ["ordering", "power of the spacing", "R²", "rate per rank", "R²"], rows)
    save(figure, output / "decay.png")


def log_scores(folder, output, quick):
    """Score every model at every training size, and return those of the largest size, by data set."""
    figure, largest = Figure(figsize=(10, 3.4), layout="constrained"), {}
    for (name, sizes), ax in zip(SIZES.items(), figure.subplots(1, 3), strict=True):
        training, held_out = load_task(folder, name)
        if quick:
            sizes, training, held_out = sizes[:2], training[..., ::3, ::3], held_out[..., ::3, ::3]
        scores, rows = {label: {} for label in MODELS}, []
        for size in sizes:
            models = {key: sg.Emulator.fit(training[:size], **AS_DENSITY, **options) for key, options in MODELS.items()}
            results = {label: model.score(held_out).attrs for label, model in models.items()}
            for label, result in results.items():
                scores[label][size] = result["log_score_per_value"]
            rows.append([size, *(f"{r['log_score_per_value']:.2f} ({r['outside_90']:.0%})" for r in results.values())])
        show(f"{name}: log score per value (share outside the 90% interval)", ["members", *MODELS], rows)
        diagnostics.plot_log_scores(scores, ax=ax).set_title(name, loc="left")
        if name != "cfs_logpr":
            ax.get_legend().remove()
        largest[name] = models, training[: sizes[-1]], held_out
    save(figure, output / "log_scores.png")
    return largest


def unless_overflow(draw, *arguments):
    """Return the draws, or None if they leave the range of floats, which is a result too."""
    try:
        return draw(*arguments, seed=0)
    except ValueError as error:
        if "not finite" not in str(error):
            raise
        return None


def draws(name, models, training, output):
    floor = float(training.min()) if name == "cfs_logpr" else None
    columns = ["sd_per_place", "area_mean_sd", "lag1_correlation", "minimum", "maximum"] + ["dry_share"] * bool(floor)
    rows = [["data", *map(draw_statistics(training.values, dry=floor).get, columns)]]
    for label, model in models.items():
        if (members := unless_overflow(model.sample, 48)) is None:
            rows.append([label, "overflow", *[""] * (len(columns) - 1)])
            continue
        rows.append([label, *map(draw_statistics(members.values, dry=floor).get, columns)])
        figure = diagnostics.plot_draws(training, members, figure=Figure())
        save(figure, output / f"draws_{name}_{label}.png")
    show(f"{name}: draws", ["", *columns], rows)


def forecasts(name, models, training, held_out, output):
    past, truth, rows = held_out[:, :GIVEN], table(held_out[:, GIVEN:]), []
    leads = np.array(LEADS) - 1
    for label, model in models.items():
        if model.distribution.structure.ordering != "time":
            continue
        if (ensemble := unless_overflow(model.forecast, past, 16)) is None:
            rows.append([label, "overflow", *[""] * len(LEADS)])
            continue
        skill = forecast_skill(table(ensemble), truth, table(training[:, GIVEN:]), table(past)[:, -1])
        rows.append([label, *skill["crps"].mean(axis=0)[leads], spread_to_error(skill)[0]])
        figure = diagnostics.plot_forecast(held_out[0], ensemble[0], figure=Figure())
        save(figure, output / f"forecast_{name}_{label}.png")
    rows += [[kind, *skill[f"crps_{kind}"].mean(axis=0)[leads], ""] for kind in ("climatology", "persistence")]
    header = ["", *(f"day {lead}" for lead in LEADS), "spread / error, day 1"]
    show(f"{name}: CRPS of forecasts from {GIVEN} of 30 days", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds tasks/")
    parser.add_argument("--output", type=Path, default=Path("experiments"), help="the folder for the pictures")
    parser.add_argument("--quick", action="store_true", help="a ninth of the places, and two training sizes")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    # The fits warn of collapsed noise and wild draws, which the tables show.
    warnings.filterwarnings("ignore", "The noise variance collapsed|Trial draws|some draws lie")

    decay(arguments.output)
    for name, (models, training, held_out) in log_scores(arguments.data, arguments.output, arguments.quick).items():
        if name == "cfs_logpr":
            models["default"] = sg.Emulator.fit(training)
        draws(name, models, training, arguments.output)
        if training.sizes["time"] == 30:
            forecasts(name, models, training, held_out, arguments.output)


if __name__ == "__main__":
    main()
