"""Downscaling in space and time, and new places, on real data: python -m tests.perf.downscaling --data DIR

With --validate, the end of each training period stands in for the held-out data. Choose settings by that alone.
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from sklearn.linear_model import GammaRegressor, LogisticRegression

import pyro_stargp as sg
from pyro_stargp.diagnostics import compare_draws
from tests.downscaling import simulated
from tests.perf.common import load_task, show

BLOCK = {"rlat": 4, "rlon": 5}


@dataclass(frozen=True)
class Run:
    """The command line's options, and the splits that follow from them."""

    data: Path
    draws: int
    validate: bool
    keep: Path | None

    def task(self, name):
        train, test = load_task(self.data, name)
        return (train[:36], train[36:]) if self.validate else (train, test)

    def record(self, name):
        return xr.load_dataset(self.data / "records" / f"{name}.nc")

    def split(self, data, first_held_out, first_validated):
        """The times before a date, and those from it on."""
        dates = [np.datetime64(own) for own in (first_validated, first_held_out, "2100")][not self.validate :]
        times = data["time"]
        return data.sel(time=times < dates[0]), data.sel(time=(times >= dates[0]) & (times < dates[1]))

    def save(self, name, truth, draws):
        if self.keep:
            truth.to_netcdf(self.keep / f"{name}_truth.nc")
            draws.to_netcdf(self.keep / f"{name}_draws.nc")


def crps(draws, truth):
    """The mean fair CRPS of draws along the first axis."""
    count, draws = len(draws), np.sort(draws, axis=0)
    weights = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return np.nanmean(np.abs(draws - truth).mean(axis=0) - np.tensordot(weights, draws, 1))


def outside(draws, truth):
    """For each true value, the chance that it lies outside the 90% range, from its rank among the draws."""
    rank, count = (draws < truth).sum(axis=0), len(draws) + 1
    share = (0.05 * count - rank).clip(0, 1) + (rank + 1 - 0.95 * count).clip(0, 1)
    return np.where(np.isnan(truth + draws[0]), np.nan, share)


def show_coverage(draws, truth, low=0.07, high=0.13):
    share = np.nanmean(outside(draws, truth))
    show("outside the 90% range", f"{share:.1%}", f"{low:.0%} to {high:.0%}", low <= share <= high)


def show_ratio(label, drawn, seen, margin):
    show(label, f"{drawn:.3f} against {seen:.3f}", f"within {margin:.0%}", abs(drawn / seen - 1) <= margin)


def show_miss(drawn, given):
    miss = float(abs(drawn - given).max() / abs(given).max())
    show("largest miss of a given value, over the largest", f"{miss:.0e}", "rounding", miss < 1e-6)


def root_mean_square(values):
    return np.sqrt(np.nanmean(np.square(values)))


def show_temperature(draws, truth, bar, regions):
    """Draws are (draws, winters or months, days, y, x). `regions` are slices of the last two axes."""
    score = crps(draws, truth)
    show("CRPS", f"{score:.3f}", f"at most {bar}", score <= bar)
    show_coverage(draws, truth)
    means = [np.stack([np.nanmean(own[..., y, x], axis=(-2, -1)) for y, x in regions], -1) for own in (draws, truth)]
    shares = np.nanmean(outside(*means), axis=(1, 2))
    margin = 2 * shares.std(ddof=1) / np.sqrt(len(shares))
    is_met = 0.07 - margin <= shares.mean() <= 0.13 + margin
    show("area means outside it", f"{shares.mean():.1%} ± {margin:.1%}", "7% to 13%", is_met)
    climate = truth.mean(axis=(0, 1))
    for label, axis in (("days", -3), ("neighbours, south to north", -2), ("neighbours, west to east", -1)):
        sizes = (root_mean_square(np.diff(own - climate, axis=axis)) for own in (draws[:4], truth))
        show_ratio(f"differences between {label}", *sizes, 0.1)


def show_edges(draws, truth):
    """How much more neighbours differ across the edge of a block than within one."""

    def contrast(values):
        ratios = []
        for axis, size in zip((-2, -1), BLOCK.values(), strict=True):
            steps = np.moveaxis(np.abs(np.diff(values - truth.mean(axis=(0, 1)), axis=axis)), axis, 0)
            at_edge = np.arange(len(steps)) % size == size - 1
            ratios.append(steps[at_edge].mean() / steps[~at_edge].mean())
        return np.mean(ratios)

    show_ratio("differences across block edges, over those within", contrast(draws[:4]), contrast(truth), 0.1)


def block_means(data):
    return data.coarsen(BLOCK).mean()


def from_block_means(run, name, members=None):
    train, test = run.task(name)
    emulator = sg.Emulator.fit(train[:members], given=block_means(train[:members]), conserve=True)
    draws = emulator.sample(run.draws * len(test), given=block_means(test), seed=0)
    run.save(name + str(members or ""), test, draws[: len(test)])
    show_miss(block_means(draws[: len(test)]).values, block_means(test).values)
    draws = draws.values.reshape(run.draws, *test.shape)
    show_edges(draws, test.values)
    return draws, test.values


def racmo_tas(run, members=None, bar=0.211):
    # These straddle four blocks each, so their means are not conserved.
    regions = [np.s_[y : y + 4, x : x + 5] for y in range(2, 24, 4) for x in range(2, 25, 5)]
    show_temperature(*from_block_means(run, "racmo_tas", members), bar, regions)


def racmo_tas_5(run):
    racmo_tas(run, members=5, bar=0.237)


def racmo_pr(run):
    draws, truth = from_block_means(run, "racmo_pr")
    drawn, seen = np.mean(draws == 0), np.mean(truth == 0)
    show("CRPS", f"{crps(draws, truth):.3f}")
    show("dry share", f"{drawn:.1%} against {seen:.1%}", "within 3 points", abs(drawn - seen) <= 0.03)
    show_ratio("99th percentile", np.quantile(draws[:4], 0.99), np.quantile(truth, 0.99), 0.1)


def from_reanalysis(run, name):
    """The draws, and the training and held-out parts of the observations and the predictors."""
    dates = "1997-03", "1993-03"
    train, test = run.split(run.record("iberia_eobs")[name], *dates)
    given = [run.split(run.record(f"iberia_ncep_{level}"), *dates) for level in ("surface", "upper")]
    past, new = map(list, zip(*given, strict=True))
    draws = sg.Emulator.fit(train, given=past).sample(run.draws, given=new, seed=0)
    run.save(f"eobs_{name}", test, draws)
    return draws, train, test, past, new


def eobs_tas(run):
    draws, _, test, _, _ = from_reanalysis(run, "tas")
    winters = np.flatnonzero(test["time"].dt.strftime("%m-%d") == "12-01")[:, None] + np.arange(90)
    regions = [np.s_[:, :], np.s_[:9, :14], np.s_[9:, :14], np.s_[:9, 14:], np.s_[9:, 14:]]
    show_temperature(draws.values[:, winters], test.values[winters], 0.84, regions)


def eobs_pr(run):
    draws, train, test, past, new = from_reanalysis(run, "pr")
    ours, theirs = crps(draws.values, test.values), crps(logistic_and_gamma(train, past, new, run.draws), test.values)
    show("CRPS", f"{ours:.3f} against {theirs:.3f}", "below the regressions'", ours < theirs)
    drawn, seen = (float((own == 0).sum() / own.count()) for own in (draws, test))
    show("dry share", f"{drawn:.1%} against {seen:.1%}")


def logistic_and_gamma(train, past, new, count, cells=4):
    """Draws of the usual rival: two regressions for each cell, on the nearest cells of every predictor."""
    rng, draws = np.random.default_rng(0), np.full((count, new[0].sizes["time"], *train.shape[1:]), np.nan)
    columns = []
    for old, recent in zip(past, new, strict=True):
        for name in old.data_vars:
            own = xr.concat([old[name], recent[name]], "time").stack(cell=("lat", "lon"))
            values = np.cbrt(own.values) if name == "pr" else own.values.astype(float)
            values = (values - values[: len(train)].mean(axis=0)) / values[: len(train)].std(axis=0)
            columns.append((KDTree(np.column_stack([own["lat"], own["lon"]])), values))
    for row, column in np.argwhere(train.notnull().any("time").values):
        place, rain = (float(train["lat"][row]), float(train["lon"][column])), train.values[:, row, column]
        design = np.hstack([values[:, tree.query(place, cells)[1]] for tree, values in columns])
        old, recent, known, wet = design[: len(train)], design[len(train) :], ~np.isnan(rain), rain > 0
        chance = LogisticRegression(solver="newton-cholesky").fit(old[known], wet[known]).predict_proba(recent)[:, 1]
        amount = GammaRegressor(alpha=0.01, solver="newton-cholesky").fit(old[wet], rain[wet].astype(float))
        dispersion = np.mean((rain[wet] / amount.predict(old[wet]) - 1) ** 2)
        amounts = rng.gamma(1 / dispersion, amount.predict(recent) * dispersion, draws.shape[:2])
        draws[..., row, column] = amounts * (rng.random(draws.shape[:2]) < chance)
    return draws


def new_stations(run, name="tasmax"):
    train, test = run.split(run.record("germany")[name], "1999", "1994")
    unseen = np.arange(train.sizes["station"]) % 5 == (0 if run.validate else 2)
    seen = ~unseen & (np.arange(len(unseen)) % 5 != 2)
    draws = sg.Emulator.fit(train[:, seen]).condition(test[:, seen], run.draws, at=test[:, unseen], seed=0)
    run.save(f"stations_{name}", test[:, unseen], draws)
    draws, truth = draws.values, test.values[:, unseen]
    # The mean of m draws errs by their variance over m more than that of endless draws.
    error = np.sqrt(np.nanmean((draws.mean(axis=0) - truth) ** 2 - draws.var(axis=0, ddof=1) / len(draws)))
    show("RMSE of the ensemble's mean", f"{error:.3f}", "at most 1.25", error <= 1.25)
    show("the same, of these few draws", f"{root_mean_square(draws.mean(axis=0) - truth):.3f}")
    show_coverage(draws, truth, 0.05, 0.15)


def monthly_rain(run):
    def totals(data):
        return data.resample(time="MS").sum(skipna=False).assign_attrs(cell_methods="time: sum")

    train, test = run.split(run.record("germany")["pr"], "1999", "1992")
    draws = sg.Emulator.fit(train, given=totals(train), conserve=True).sample(10, given=totals(test), seed=0)
    run.save("monthly_rain", test, draws)
    show_miss(totals(draws), totals(test))
    print(compare_draws(test, draws))


def hourly(run):
    def daily(data):
        return data.resample(time="D").mean(skipna=False)

    train, test = run.split(run.record("rosenthal_hourly"), "2016", "2015-07")
    emulator = sg.Emulator.fit(train, var=list(train.data_vars), given=daily(train), conserve=True)
    draws = emulator.sample(10, given=daily(test), seed=0)
    run.save("hourly", test, draws)
    show_miss(daily(draws).to_dataarray(), daily(test).to_dataarray())
    draws, test = (own.where(daily(test).notnull().reindex_like(test, method="ffill")) for own in (draws, test))

    def at_midnight(data):
        steps = abs(data["tas"].diff("time")).groupby("time.hour").mean(...).values
        return 2 * steps[0] / (steps[-1] + steps[1])

    show_ratio("temperature's step at midnight, over those beside it", at_midnight(draws), at_midnight(test), 0.1)
    drawn, seen = (float(own["rsds"].where((own["time"].dt.hour + 1) % 24 < 4).max()) for own in (draws, test))
    show("brightest night hour, W/m²", f"{drawn:.1f} against {seen:.1f}", "dark", drawn <= seen + 1)
    show_ratio("share of wet hours", *(float((own["pr"] > 0).sum() / own["pr"].count()) for own in (draws, test)), 0.15)


def cost(run):
    def seconds(side):
        values = np.random.default_rng(0).normal(size=(200, side, side)).cumsum(axis=1).cumsum(axis=2)
        coords = simulated.grid(200)[:, 0, 0].drop_vars(["lat", "lon"]).coords
        fine = xr.DataArray(values, {**coords, "y": np.arange(side), "x": np.arange(side)}, name="tas")
        coarse, start = fine.coarsen(y=4, x=4).mean(), time.process_time()
        emulator, fitted = sg.Emulator.fit(fine, given=coarse, conserve=True), time.process_time()
        emulator.sample(4, seed=0)
        drawn = time.process_time()
        emulator.sample(4, seed=1)
        return np.diff([start, fitted, drawn, time.process_time()])

    seconds(8)  # compiles
    small, large = seconds(32), seconds(96)
    for label, few, many in zip(("fit", "first draws", "later draws"), small, large, strict=True):
        show(
            f"{label}, CPU time for 9 times the cells",
            f"{many:.1f} s against {few:.1f} s",
            "at most 12 times",
            many <= 12 * few,
        )


def main():
    parts = racmo_tas, racmo_tas_5, racmo_pr, eobs_tas, eobs_pr, new_stations, monthly_rain, hourly, cost
    names = [part.__name__ for part in parts]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of real data")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--draws", type=int, default=19)
    parser.add_argument("--validate", action="store_true")
    parser.add_argument("--keep", type=Path, help="a folder for the draws and the truth")
    options = vars(parser.parse_args())
    warnings.filterwarnings("ignore", ".*missing value")
    for name in options.pop("only"):
        start = time.process_time()
        print(name)
        parts[names.index(name)](Run(**options))
        show("CPU time", f"{time.process_time() - start:.0f} s")


if __name__ == "__main__":
    main()
