"""Rain, wind and gaps on real data, with no option set: python -m tests.perf.rain --data DIR"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np

import pyro_stargp as sg
from pyro_stargp.diagnostics.skill import forecast_skill
from pyro_stargp.diagnostics.statistics import draw_statistics, with_gaps_of
from tests.perf.common import load_task, only_variable, show

RECORDS = ("iberia_cfs", "colorado_pr", "irish_wind")
FORECAST_STARTS = (5, 12, 19)


def load(folder, name):
    """Training and held-out members; of a record cut into 30 days, every fifth block is held out."""
    if name not in RECORDS:
        return load_task(folder, name)
    with warnings.catch_warnings(action="ignore"):
        members = sg.split_record(only_variable(folder / "records" / f"{name}.nc"), length=30)
    held_out = np.arange(members.sizes["member"]) % 5 == 4
    return members.isel(member=~held_out), members.isel(member=held_out)


def table(data):
    return data.values.reshape(*data.shape[:2], -1)


def timed_fit(data):
    start = time.process_time()
    return sg.Emulator.fit(data), time.process_time() - start


def draws_against_data(emulator, num_draws, dry):
    data = table(emulator.training_data)
    draws = with_gaps_of(data, table(emulator.sample(num_draws, seed=0)))
    seen, drawn = (draw_statistics(values, dry=dry) for values in (data, draws))

    def row(name, target, met):
        show(name.replace("_", " "), f"{drawn[name]:.3f} against {seen[name]:.3f}", target, met)

    row("mean", "within 5%", abs(drawn["mean"] / seen["mean"] - 1) <= 0.05)
    row("minimum", "not negative", drawn["minimum"] >= 0)
    row("maximum", "under 3 times", drawn["maximum"] < 3 * seen["maximum"])
    for name in ("percentile_99", "area_mean_sd") + (() if dry is None else ("dry_spell",)):
        row(name, "within 15%", abs(drawn[name] / seen[name] - 1) <= 0.15)
    for name, margin in {"lag1_correlation": 0.08, **({} if dry is None else {"dry_share": 0.03})}.items():
        row(name, f"within {margin}", abs(drawn[name] - seen[name]) <= margin)


def forecasts(emulator, held_out, dry):
    held_out = emulator.align(held_out)[:12]
    truth, climate = table(held_out), table(emulator.training_data)
    skills = []
    for start in FORECAST_STARTS:
        ensemble = emulator.forecast(held_out[:, :start], 16, seed=start, steps=1).values
        ensemble, day = ensemble.reshape(*ensemble.shape[:3], -1), slice(start, start + 1)
        skills.append(forecast_skill(ensemble, truth[:, day], climate[:, day], truth[:, start - 1], dry=dry))
    for name in ("crps",) if dry is None else ("crps", "brier"):
        own, usual = (np.nanmean([skill[key] for skill in skills]) for key in (name, f"{name}_climatology"))
        show(f"day-1 {name}", f"{own:.3f} against {usual:.3f}", "beats climatology", own < usual)


def weather(folder, name, num_draws):
    training, held_out = load(folder, name)
    emulator, seconds = timed_fit(training)
    dry = None if name == "irish_wind" else 0.0
    show("fit, CPU time", f"{seconds:.1f} s")
    draws_against_data(emulator, num_draws, dry)
    forecasts(emulator, held_out, dry)
    result = emulator.score(held_out[:12]).attrs
    show("held-out nats per value", f"{result['log_score_per_value']:.3f}" + " (estimate)" * (not result["exact"]))
    show("outside the 90% interval", f"{result['outside_90']:.3f}")


def few_members(folder):
    training, held_out = load(folder, "racmo_pr")
    emulator = sg.Emulator.fit(training[:5])
    show("racmo_pr from 5: held-out nats per value", f"{emulator.score(held_out).attrs['log_score_per_value']:.3f}")
    drawn, seen = (float((own == 0).mean()) for own in (emulator.sample(200, seed=0), training[:5]))
    show("dry share", f"{drawn:.3f} against {seen:.3f}", "within 0.03", abs(drawn - seen) <= 0.03)


def gaps(folder):
    training, held_out = load(folder, "racmo_tas")
    thinned = training.where(np.random.default_rng(0).random(training.shape) >= 0.1)
    whole, gappy = (sg.Emulator.fit(data).score(held_out).attrs["log_score_per_value"] for data in (training, thinned))
    show("racmo_tas, 10% removed", f"{gappy:.3f} against {whole:.3f}", "at most 0.05 worse", gappy - whole <= 0.05)


def speed(folder):
    rain, temperature = (load(folder, name)[0] for name in ("racmo_pr", "racmo_tas"))
    sg.Emulator.fit(rain[:4])  # compiles
    slow, quick = timed_fit(rain)[1], timed_fit(temperature)[1]
    show("rain and temperature, CPU time", f"{slow:.1f} s against {quick:.1f} s", "at most 5 times", slow <= 5 * quick)


def main():
    others = {"few_members": few_members, "gaps": gaps, "speed": speed}
    parts = ["racmo_pr", *RECORDS, *others]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of real data")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--draws", type=int, default=200)
    options = parser.parse_args()
    for part in options.only:
        print(part)
        others[part](options.data) if part in others else weather(options.data, part, options.draws)


if __name__ == "__main__":
    main()
