"""Long records of real weather against draws, with no option set: python -m tests.perf.weather --data DATA"""

import argparse
import re
import runpy
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import pyro_stargp as sg
from pyro_stargp.diagnostics import compare_draws
from tests.perf.common import load_task, show

# The most that the held-out score may be, the checks that may fail, and how well days may be told apart.
TARGETS = {
    "germany tasmax": (1.53, 1, 0.70),
    "germany tasmin": (None, 1, None),
    "germany pr": (1.41, 1, 0.60),
    "balearic_pr pr": (None, 2, None),
    "racmo_tas": (-0.77, None, 0.85),
}
NUM_DRAWS = 20


def record(folder, name):
    stem, variable = name.split()
    return xr.load_dataset(folder / "records" / f"{stem}.nc")[variable]


def split(folder, name):
    if " " not in name:
        return load_task(folder, name)
    days = record(folder, name)
    if name.startswith("germany"):
        return days.sel(time=slice("1979", "1998")), days.sel(time=slice("1999", None))
    return days, None


def at_most(label, figure, value, most):
    show(label, figure, *(() if most is None else (f"at most {most}", value <= most)))


def within(label, drawn, real, share):
    show(label, f"{drawn:.3f} against {real:.3f}", f"within {share:.0%}", abs(drawn / real - 1) <= share)


def fit_and_draw(data, count=NUM_DRAWS):
    """The emulator, and draws that have the data's gaps."""
    emulator = sg.Emulator.fit(data)
    draws = emulator.sample(count, seed=0)
    return emulator, draws if "member" in data.dims else draws.where(data.notnull())


def years(folder, scorecard):
    for name, (most_score, most_off, most_apart) in TARGETS.items():
        print(name)
        data, held_out = split(folder, name)
        emulator, draws = fit_and_draw(data, 8 * data.sizes["member"] if "member" in data.dims else NUM_DRAWS)
        if held_out is not None:
            result = emulator.score(held_out).attrs
            score, outside = result["log_score_per_value"], result["outside_90"]
            at_most("held-out nats per value", f"{score:.3f}", score, most_score)
            show("outside the 90% interval", f"{outside:.1%}", "8 to 12%", 0.08 <= outside <= 0.12)
        if name.endswith("pr"):
            within("mean", float(draws.mean()), float(data.mean()), 0.05)
        show("highest", f"{float(draws.max()):.1f} against {float(data.max()):.1f}")
        for label in ("parts kept", "parts left out"):
            print(f"  {label}: {emulator.distribution.summary.lines.get(label)}")
        comparison = compare_draws(data, draws)
        print("  " + str(comparison).replace("\n", "\n    "))
        for text in (finding.text for finding in comparison.findings()):
            if picks := re.search(r"of a pair (\d+%)", text):
                show("the report's classifier picks the drawn day", picks[1])
        if scorecard and "member" not in data.dims:
            rows = scorecard["compare"](data, draws)
            off = [key for key, row in rows.items() if row[3]]
            at_most(f"scorecard: off, of {len(rows)}", f"{len(off)} {'; '.join(off)}", len(off), most_off)
        if scorecard:
            apart = scorecard["tell_apart"](data, draws)
            at_most("scorecard: told apart", f"{apart:.3f}", apart, most_apart)


def winters(folder, _):
    print("iberia_eobs pr")
    data = record(folder, "iberia_eobs pr")
    _, draws = fit_and_draw(data, 2 * NUM_DRAWS)
    space, winter = [dim for dim in data.dims if dim != "time"], data.time.dt.year + (data.time.dt.month == 12)
    within("mean", float(draws.mean()), float(data.mean()), 0.05)
    within("days dry everywhere", *(float((own.max(space) == 0).mean()) for own in (draws, data)), 0.25)
    spreads = (own.groupby(winter.rename("winter")).mean().std("winter").mean() for own in (draws, data))
    within("sd of winter means", *map(float, spreads), 0.25)


def hours(folder, _):
    print("brittany_hourly tas")
    data = record(folder, "brittany_hourly tas")
    _, draws = fit_and_draw(data)
    within("sd of second differences", *(float(own.diff("time", 2).std()) for own in (draws, data)), 0.15)
    print("rosenthal_hourly pr")
    data = record(folder, "rosenthal_hourly pr")
    _, draws = fit_and_draw(data)
    within("share of wet hours", *(float((own > 0).sum() / own.count()) for own in (draws, data)), 0.15)
    within("99.9th percentile", *(float(own.quantile(0.999)) for own in (draws, data)), 0.15)


def centuries(folder, _):
    for name in ("germany tasmax", "germany pr"):
        print(f"{name}: one series of 500 years, century by century")
        data = split(folder, name)[0]
        series = sg.Emulator.fit(data).sample(1, seed=0, steps=5 * 36_525).values.reshape(5, -1)
        for label, function in (("mean", np.nanmean), ("sd", np.nanstd), ("highest", np.nanmax)):
            show(label, " ".join(f"{value:.2f}" for value in function(series, axis=1)), f"data: {function(data):.2f}")


def main():
    parts = {part.__name__: part for part in (years, winters, hours, centuries)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds tasks/ and records/")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--scorecard", help="a script of further checks, with `compare` and `tell_apart`")
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        for name in options.only:
            parts[name](options.data, options.scorecard and runpy.run_path(options.scorecard))


if __name__ == "__main__":
    main()
