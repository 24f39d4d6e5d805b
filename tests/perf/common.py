"""What the benchmarks share: a line of their output, and the real data."""

import resource
import sys
import time

import xarray as xr


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def seconds(function, repeats=5):
    """The least processor time of a call, once kernels are compiled and factors kept."""
    times = []
    for _ in range(2 + repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times[2:])


def show(label, figure, target="", met=None):
    print(f"  {label:<58}{figure:<34} {target:<24} {'' if met is None else 'ok' if met else 'MISSED'}", flush=True)


def only_variable(path):
    return next(iter(xr.load_dataset(path).data_vars.values()))


def load_task(folder, name):
    """Training and held-out members."""
    return tuple(only_variable(folder / "tasks" / f"{name}_{part}.nc") for part in ("train", "test"))
