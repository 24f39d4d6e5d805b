"""Speed of the default fit over another version's: python -m tests.perf.fits --data DATA --beside CHECKOUT

Each version runs in a process of its own on one thread. A fit of a few years comes first, so no compilation is timed.
"""

import argparse
import inspect
import os
import subprocess
import sys
import time
from pathlib import Path

import xarray as xr

import pyro_stargp as sg

CASES, LEAST_RATIO = ("ipsl_annual, land", "germany, tasmax", "germany, pr"), 5


def training_data(records, case):
    """The data and the options. A version that takes no covariate fits the same values without."""
    if case.startswith("germany"):
        return xr.load_dataset(records / "germany.nc")[case.split()[-1]].sel(time=slice("1979", "1998")), {}
    data = xr.load_dataset(records / "ipsl_annual.nc")
    (runs,) = set(data.warming.dims) - {"time"}
    data = data.sel({runs: ["ssp585_r1", "ssp585_r2"]})
    takes_covariates = "given" in inspect.signature(sg.Emulator.fit).parameters
    return data.tas.where(data.land > 0), {"given": data.warming} if takes_covariates else {}


def fit_seconds(records, case, repeats):
    values, options = training_data(records, case)
    sg.Emulator.fit(values.isel(time=slice(800)), **options)
    times = []
    for _ in range(repeats):
        start = time.process_time()
        sg.Emulator.fit(values, **options)
        times.append(time.process_time() - start)
    return min(times)


def in_checkout(checkout, data, case, repeats):
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    command = [sys.executable, "-W", "ignore", __file__, "--data", data, "--case", case, "--repeats", str(repeats)]
    environment = os.environ | threads | {"PYTHONPATH": str(checkout)}
    return float(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--beside", type=Path, help="a checkout of the other version")
    parser.add_argument("--case", choices=CASES, help="print only this version's seconds for one case")
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    if options.case:
        print(fit_seconds(options.data / "records", options.case, options.repeats))
        return
    if options.beside is None:
        parser.error("pass --beside or --case")
    from tests.perf.common import show

    for case in CASES:
        checkouts = Path(__file__).parents[2], options.beside
        ours, theirs = (in_checkout(own.resolve(), options.data, case, options.repeats) for own in checkouts)
        figure = f"{theirs / ours:.1f} ({ours:.2f} s, {theirs:.1f} s)"
        show(f"{case}: times as fast", figure, f"at least {LEAST_RATIO}", theirs / ours >= LEAST_RATIO)


if __name__ == "__main__":
    main()
