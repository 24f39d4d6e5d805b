"""Scenarios that were never trained on, against MESMER's results on the same splits.

    python -m tests.perf.scenarios --data DIR [--only annual txx monthly derived nuts]

DIR holds the folder `records`, with IPSL-CM6A-LR's runs. MESMER's figures are those of its release 1.0.0rc1.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch
import xarray as xr
from pyro.infer import MCMC, NUTS

import pyro_stargp as sg
from pyro_stargp.diagnostics.skill import crps
from tests.perf.common import show

# Training runs, test runs, and MESMER's score and CRPS for tas.
SPLITS = {
    "A": (["ssp585_r1", "ssp585_r2"], ["ssp126_r1"], 0.403, 0.389),
    "B": (["ssp585_r1"], ["ssp126_r1"], 0.419, 0.392),
    "C": (["ssp126_r1"], ["ssp585_r1", "ssp585_r2"], 0.649, 0.434),
}
FUTURE = {"time": slice("2015", "2100")}
DRAWS = 100


def anomalies(annual, name):
    return (annual[name] - annual[name].sel(time=slice("1850", "1900")).mean("time")).where(annual.land == 1)


def evaluate(emulator, test, warming):
    """The score per value, the CRPS, and the share of values outside the draws' 90% range."""
    score, errors, outside = emulator.score(test, given=warming).log_score_per_value, [], []
    for run in test.run.values:
        draws = emulator.sample(DRAWS, given=warming.sel(run=run, **FUTURE), seed=0).values
        truth = test.sel(run=run).values
        land = np.isfinite(truth)
        errors.append(crps(draws[:, land].T.astype(float), truth[land].astype(float)).mean())
        low, high = np.quantile(draws[:, land], [0.05, 0.95], axis=0, method="weibull")
        outside.append(((truth[land] < low) | (truth[land] > high)).mean())
    return score, np.mean(errors), np.mean(outside)


def show_spread(label, outside):
    show(f"{label}: outside the 90% range of draws", f"{outside:.1%}", "8 to 13%", 0.08 <= outside <= 0.13)


def annual_splits(annual, name):
    data = anomalies(annual, name)
    for split, (train, test, their_score, their_crps) in SPLITS.items():
        start = time.process_time()
        emulator = sg.Emulator.fit(data.sel(run=train), given=annual.warming)
        seconds = time.process_time() - start
        score, error, outside = evaluate(emulator, data.sel(run=test, **FUTURE), annual.warming)
        label = f"{name} {split}"
        if name == "tas":
            show(f"{label}: score", f"{score:.3f} (fit in {seconds:.1f} s)", f"< {their_score}", score < their_score)
            show(f"{label}: CRPS", f"{error:.3f}", f"≤ {1.01 * their_crps:.3f}", error <= 1.01 * their_crps)
        else:
            show(f"{label}: score, CRPS", f"{score:.3f}, {error:.3f}")
        show_spread(label, outside)


def derived(annual):
    """The warming of the whole grid, derived by the fit itself, against the file's."""
    emulator = sg.Emulator.fit(anomalies(annual, "tas"), given=annual.tas, global_mean=True)
    apart = abs(emulator.training_given.warming.values - annual.warming.values)
    show("derived warming less the file's: mean, largest", f"{apart.mean():.3f} K, {apart.max():.3f} K")


def monthly(annual, records):
    data = xr.load_dataset(records / "ipsl_monthly.nc")
    data = data.tas.where(data.land == 1)

    def change_of_cycle(values):
        """How much more July warms than January, from the first 30 years to the last."""
        late, early = (values.isel(time=part).groupby("time.month").mean() for part in (slice(-360, None), slice(360)))
        change = (late - early).sel(month=7) - (late - early).sel(month=1)
        return change.mean("run").values[np.isfinite(data[0, 0].values)]

    for split, (train, test, *_) in SPLITS.items():
        emulator = sg.Emulator.fit(data.sel(run=train), given=annual.warming)
        score, error, outside = evaluate(emulator, data.sel(run=test), annual.warming)
        show(f"monthly {split}: score, CRPS", f"{score:.3f}, {error:.3f}")
        show_spread(f"monthly {split}", outside)
        if split == "B":
            draws = emulator.sample(10, given=annual.warming.sel(run="ssp585_r2", **FUTURE), seed=0)
            ours, real = change_of_cycle(draws), change_of_cycle(data.sel(run=["ssp585_r2"]))
            figure = f"{np.corrcoef(ours, real)[0, 1]:.2f}, {ours.std():.2f} K for {real.std():.2f} K"
            show("change of the cycle in a held-out run: correlation, size", figure)


def warming_level(annual):
    """NUTS on one number, the warming of a held-out decade."""
    data = anomalies(annual, "tas")
    emulator = sg.Emulator.fit(data.sel(run=SPLITS["A"][0]), given=annual.warming)
    for first in (2030, 2080):
        where = {"run": "ssp126_r1", "time": slice(str(first), str(first + 9))}
        field, seen = (
            emulator.distribution_at(data.sel(where), given=annual.warming),
            emulator.to_tensor(data.sel(where)),
        )

        def model(field=field, seen=seen):
            level = pyro.sample("level", dist.Normal(torch.tensor(2.0, dtype=torch.float64), 3.0))
            pyro.sample("decade", field.with_given(level.expand(10, 1)), obs=seen.double())

        pyro.set_rng_seed(0)
        mcmc = MCMC(NUTS(model), num_samples=150, warmup_steps=100, disable_progbar=True)
        mcmc.run()
        level = mcmc.get_samples()["level"]
        truth, raw = (float(annual[name].sel(where).mean()) for name in ("warming", "gmt"))
        figure, target = f"{level.mean():.2f} ± {level.std():.2f} K", f"{truth:.2f} ({raw:.2f} unsmoothed)"
        show(f"NUTS: warming of ssp126's {first}s", figure, target, abs(level.mean() - truth) < 3 * level.std())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", nargs="+")
    arguments = parser.parse_args()
    records = arguments.data / "records"
    annual = xr.load_dataset(records / "ipsl_annual.nc")
    warnings.filterwarnings("ignore", ".*the response is extrapolated")  # which is the point of split C
    parts = {
        "annual": lambda: annual_splits(annual, "tas"),
        "txx": lambda: annual_splits(annual, "txx"),
        "monthly": lambda: monthly(annual, records),
        "derived": lambda: derived(annual),
        "nuts": lambda: warming_level(annual),
    }
    for name in arguments.only or parts:
        parts[name]()


if __name__ == "__main__":
    main()
