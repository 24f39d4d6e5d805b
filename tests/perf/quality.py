"""Scores, draws and forecasts on real data, with no option set: python -m tests.perf.quality --data DIR"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np

import pyro_stargp as sg
from pyro_stargp.diagnostics import statistics
from pyro_stargp.diagnostics.skill import forecast_skill, spread_to_error
from tests.perf.common import load_task, only_variable, show
from tests.perf.rain import table

SCORE_TARGETS = {
    ("racmo_tas", 5): -0.66,
    ("racmo_tas", 48): -0.77,
    ("pacific_sst", 10): -1.47,
    ("pacific_sst", 26): -1.70,
}
COMPARED = [*SCORE_TARGETS, ("racmo_tas", 2), ("glosea4", 10), ("irish_wind", 14)]


def load(folder, name):
    """Training and held-out members. Of a record, the last quarter of the members or years is held out."""
    if (folder / "tasks" / f"{name}_train.nc").exists():
        return load_task(folder, name)
    members = only_variable(folder / "records" / f"{name}.nc")
    if "member" not in members.dims:
        members = sg.split_record(members, length=365)
    count = members.sizes["member"] - members.sizes["member"] // 4
    return members[:count], members[count:]


def scores(folder):
    for name, count in COMPARED:
        training, held_out = load(folder, name)
        print(f"{name}, {count} members: nats per value (share outside the 90% interval)")
        results = {}
        for method in ("paper", "gaussian", "auto"):
            # Calm days would make the wind's score a mix of densities and chances, which the paper's is not.
            plain = {"marginal": "identity"} if name == "irish_wind" else {}
            emulator = sg.Emulator.fit(training[:count], method=method, **plain)
            score = emulator.score(held_out).attrs
            results[method] = score["log_score_per_value"], score["outside_90"]
        for method in ("paper", "gaussian"):
            show(method, "{:.3f} ({:.1%})".format(*results[method]))
        score, outside = results["auto"]
        target = SCORE_TARGETS.get((name, count), min(results["paper"][0], results["gaussian"][0]))
        show(
            "auto",
            f"{score:.3f} ({outside:.1%})",
            f"≤ {target:.2f}, 8 to 12%",
            score <= target and 0.08 <= outside <= 0.12,
        )
        for label in ("parts kept", "parts left out"):
            print(f"  {label}: {emulator.distribution.summary.lines.get(label)}")


def published(folder):
    training, held_out = load(folder, "racmo_tas")
    print("racmo_tas, the published method")
    for ordering in ("maximin", "time"):
        emulator = sg.Emulator.fit(training, method="paper", ordering=ordering)
        score = emulator.score(held_out).attrs["log_score_per_value"]
        show(f"score, {ordering} ordering", f"{score:.4f}", "≤ -0.42", score <= -0.42)
    skill = skill_after(emulator, held_out, [10], leads=1)
    crps, climatology = skill["crps"].mean(), skill["crps_climatology"].mean()
    show("CRPS of day 11, given 10", f"{crps:.2f} against {climatology:.2f}", "below climatology", crps < climatology)


def draws(folder):
    for name, ordering, size in [
        ("racmo_tas", "time", 200),
        ("racmo_tas", "maximin", 200),
        ("pacific_sst", "time", 200),
        ("glosea4", "time", 60),
        ("irish_wind", "time", 60),
    ]:
        training = load(folder, name)[0]
        emulator = sg.Emulator.fit(training, ordering=ordering)
        print(f"{name}, {ordering} ordering: {size} draws against the training data")
        compare(name, table(emulator.sample(size, seed=0)), table(training))
        if (name, ordering) == ("racmo_tas", "time"):
            print(f"{name}: one series of 3,650 days against the training data")
            compare(name, table(emulator.sample(1, seed=0, steps=3650)), table(training))


def compare(name, drawn, data):
    per_time = name in ("glosea4", "irish_wind")
    ours, theirs = (statistics.draw_statistics(values, per_time=per_time) for values in (drawn, data))
    spreads = [statistics.spread(statistics.anomalies(values, per_time=per_time)) for values in (drawn, data)]
    ratios = (spreads[0] / spreads[1])[spreads[1] > 0]

    def row(key, target="", met=None):
        show(key.replace("_", " "), f"{ours[key]:.3f} against {theirs[key]:.3f}", target, met)

    for key, margin in (("sd_per_place", 0.10), ("area_mean_sd", 0.15)):
        row(key, f"within {margin:.0%}", abs(ours[key] / theirs[key] - 1) <= margin)
    if len(drawn) >= 4 * len(data):
        sets = (drawn[start : start + len(data)] for start in range(0, len(drawn) - len(data) + 1, len(data)))
        area = [statistics.draw_statistics(own, per_time=per_time)["area_mean_sd"] for own in sets]
        show("area mean sd, in sets as large as the data", f"{np.mean(area):.3f} ± {np.std(area, ddof=1):.3f}")
    show(
        "places whose sd is within 10%",
        f"{np.mean(np.abs(ratios - 1) <= 0.1):.1%} ({ratios.min():.2f} to {ratios.max():.2f})",
    )
    row("lag1_correlation", "within 0.06", abs(ours["lag1_correlation"] - theirs["lag1_correlation"]) <= 0.06)
    row("minimum")
    row("maximum", *(("≤ 35", ours["maximum"] <= 35) if name == "racmo_tas" else ()))


def skill_after(emulator, held_out, starts, leads):
    """The skill of forecasts of every held-out member from each start, as arrays (cases, leads)."""
    truth, training, results = table(held_out), table(emulator.training_data), []
    for start in starts:
        ensemble = emulator.forecast(held_out.isel(time=slice(start)), 30, seed=start, steps=leads).values
        ensemble, ahead = ensemble.reshape(*ensemble.shape[:3], -1), slice(start, start + leads)
        results.append(forecast_skill(ensemble, truth[:, ahead], training[:, ahead], truth[:, start - 1]))
    return {key: np.concatenate([result[key] for result in results]) for key in results[0]}


def forecasts(folder):
    training, held_out = load(folder, "racmo_tas")
    skill = skill_after(sg.Emulator.fit(training), held_out, range(3, 27, 3), leads=3)
    print("racmo_tas: CRPS of the forecast, of climatology and of persistence")
    for lead, ratio in enumerate(spread_to_error(skill)):
        crps = [skill[key][:, lead].mean() for key in ("crps", "crps_climatology", "crps_persistence")]
        show(f"day {lead + 1}", ", ".join(f"{value:.3f}" for value in crps), "the lowest", crps[0] < min(crps[1:]))
        show(f"day {lead + 1}, spread over error", f"{ratio:.2f}", "0.8 to 1.2", 0.8 <= ratio <= 1.2)


def fit_times(folder):
    print("Seconds to fit with auto and with paper, the best of three")
    for name, count in COMPARED:
        training, best = load(folder, name)[0][:count], {"auto": np.inf, "paper": np.inf}
        for method in [*best] * 3:
            start = time.perf_counter()
            sg.Emulator.fit(training, method=method)
            best[method] = min(best[method], time.perf_counter() - start)
        ratio = best["auto"] / best["paper"]
        show(
            f"{name}, {count} members",
            f"{best['auto']:.2f} / {best['paper']:.2f} = {ratio:.1f}",
            "at most 5",
            ratio <= 5,
        )


def main():
    parts = {part.__name__: part for part in (published, scores, draws, forecasts, fit_times)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds tasks/ and records/")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        for name in arguments.only:
            parts[name](arguments.data)


if __name__ == "__main__":
    main()
