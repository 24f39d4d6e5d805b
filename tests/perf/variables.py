"""Several variables in one model: what they gain, whether they belong together, and what they cost.

    python -m tests.perf.variables --data DIR [--only germany alone gain eight grid cost]

DIR holds the folder `records`. Station models are fitted to 1979 to 1998, and scored on the ten years after.
"""

import argparse
import time
import tracemalloc
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr

import pyro_stargp as sg
from pyro_stargp.diagnostics import compare_draws
from tests.perf.common import show

TRAINING, TEST = {"time": slice("1979", "1998")}, {"time": slice("1999", "2008")}
THREE = ("tasmax", "tasmin", "pr")
SEASONS = ("DJF", "JJA")
DRAWS = 16
WET = 1.0  # mm


@cache
def record(path):
    return xr.load_dataset(path)


@cache
def fitted(path, names):
    return sg.Emulator.fit(record(path).sel(TRAINING), var=list(names))


@cache
def drawn(path, names):
    return fitted(path, names).sample(DRAWS, seed=0)


def correlations(data, season, lag):
    """For each ordered pair of variables, the places' mean correlation of anomalies from the month's mean."""
    months, names = data.time.dt.month.values, list(data)
    series = data.to_array().transpose("variable", ..., "time")
    values = series.values.astype(float)
    for month in set(months):
        values[..., months == month] -= np.nanmean(values[..., months == month], axis=-1, keepdims=True)
    days = np.flatnonzero(data.time.dt.season.values[: len(months) - lag] == season)
    found = {}
    for first, second in product(range(len(names)), repeat=2):
        if first != second:
            one, other = values[first][..., days], values[second][..., days + lag]
            moments = (np.nanmean(left * right, axis=-1) for left, right in ((one, other), (one, one), (other, other)))
            found[names[first], names[second]] = np.nanmean(next(moments) / np.sqrt(next(moments) * next(moments)))
    return found


def show_correlations(label, data, draws, tolerance, seasons=SEASONS):
    for season, lag in product(seasons, (0, 1)):
        real, ours = correlations(data, season, lag), correlations(draws, season, lag)
        worst = max(real, key=lambda pair: abs(ours[pair] - real[pair]))
        error = abs(ours[worst] - real[worst])
        figure = f"{ours[worst]:.3f} for {real[worst]:.3f} ({'-'.join(worst)})"
        show(f"{label}: worst correlation, {season}, lag {lag}", figure, f"within {tolerance}", error <= tolerance)


def germany(path):
    data, draws = record(path).sel(TRAINING)[list(THREE)], drawn(path, THREE)
    show_correlations("germany", data, draws, 0.05)

    def cooling(weather):
        summer = weather.isel(time=(weather.time.dt.season == "JJA").values)
        wet, dry = (summer.tasmax.where(days).mean("time") for days in (summer.pr >= WET, summer.pr < WET))
        return float((dry - wet).mean())

    ours, real = cooling(draws), cooling(data)
    show("summer's wet days are cooler by", f"{ours:.2f} K for {real:.2f} K", "within 0.3", abs(ours - real) <= 0.3)


def alone(path):
    data = record(path).sel(TRAINING)
    for name in THREE:
        joint, apart = (len(compare_draws(data[name], drawn(path, own)[name]).failures) for own in (THREE, (name,)))
        show(f"{name}: checks failed together, and alone", f"{joint}, {apart}", "at most one more", joint <= apart + 1)


def gain(path):
    test = record(path).sel(TEST)
    joint = fitted(path, THREE[:2]).score(test)
    apart = [fitted(path, (name,)).score(test) for name in THREE[:2]]
    apart = -sum(own.log_prob.item() for own in apart) / sum(own.num_values.item() for own in apart)
    gained = apart - joint.log_score_per_value
    show("tasmax with tasmin: nats per value gained", f"{gained:.3f} (from {apart:.3f})", "≥ 0.025", gained >= 0.025)


def eight(path):
    data = record(path).sel(TRAINING)
    draws = fitted(path, tuple(data)).sample(2 * DRAWS, seed=0)
    orders = [("tasmin", "tas"), ("tas", "tasmax"), ("sfcWind", "sfcWindmax")]
    broken = sum(int((draws[low] > draws[high]).sum()) for low, high in orders)
    show("eight variables: values out of order", f"{broken}", "0", not broken)
    ranges = {"pr": np.inf, "hurs": 100, "cloud": 8, "sfcWind": np.inf, "sfcWindmax": np.inf}
    beyond = {name: int(((draws[name] < 0) | (draws[name] > top)).sum()) for name, top in ranges.items()}
    beyond = {name: number for name, number in beyond.items() if number}
    show("eight variables: values out of range", f"{beyond or 0}", "0", not beyond)
    show_correlations("eight variables", data, draws, 0.07)


def grid(path):
    data = record(path)[["tas", "pr"]]
    training, test = data.isel(time=slice(1444)), data.isel(time=slice(1444, None))  # the last four winters
    emulator = sg.Emulator.fit(training, var=["tas", "pr"])
    scores, draws = emulator.score(test), emulator.sample(4, seed=0)
    show("racmo: score, outside 90%", f"{scores.log_score_per_value:.3f}, {scores.outside_90:.1%}")
    show(
        "racmo: wet-day frequency",
        f"{float((draws.pr >= WET).mean()):.3f} for {float((training.pr >= WET).mean()):.3f}",
    )
    show_correlations("racmo", training, draws, 0.07, seasons=["DJF"])


def cost(path):
    """Copies of one variable in other years, so that each is as hard as the first."""
    data, spent = record(path).tasmax, {}
    for count in (2, 4, 8):
        copies = xr.Dataset({f"v{k}": data.roll(time=1096 * k)[:2192] for k in range(count)})
        start = time.process_time()
        emulator = sg.Emulator.fit(copies, var=list(copies))
        middle = time.process_time()
        emulator.sample(DRAWS, seed=0)
        end = time.process_time()
        tracemalloc.start()
        sg.Emulator.fit(copies, var=list(copies))
        spent[count] = np.array([middle - start, end - middle, tracemalloc.get_traced_memory()[1]])
        tracemalloc.stop()
    for count in (4, 8):
        growth = spent[count] / spent[2] / (count / 2)
        figure = ", ".join(f"{ratio:.2f}" for ratio in growth)
        show(f"fit, draws, memory per variable: {count} over 2", figure, "about 1", (growth < 1.5).all())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", nargs="+")
    arguments = parser.parse_args()
    parts = {germany: "germany", alone: "germany", gain: "germany"}
    parts |= {eight: "germany_multivar", grid: "iberia_racmo", cost: "germany"}
    for part, name in parts.items():
        if part.__name__ in (arguments.only or [part.__name__]):
            part(arguments.data / "records" / f"{name}.nc")


if __name__ == "__main__":
    main()
