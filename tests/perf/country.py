"""Thirty years of days on 100 × 100 cells through `stargp fit`, `score` and `sample`, as temperature and as rain.

    python -m tests.perf.country [--days 10958] [--side 100] [--only tas] [--growth] [--folder DIR]

Every command is a process of its own, so its time includes start-up and files, and its memory is its peak resident
size. A tiny record comes first and fills the compilation cache.
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
from scipy import ndimage

from tests.perf.common import show
from tests.perf.globe import stargp

GAP_SHARE = 0.01
MOST_GIGABYTES, MOST_TIME_GROWTH, MOST_MEMORY_GROWTH = 4, 12, 10


def write_record(path, days, side, rain, dtype="float32"):
    """Smooth weather with a memory and a season. Rain is dry on half of the days, and has gaps."""
    rng, state = np.random.default_rng(0), np.zeros((side, side))
    axes = {
        "time": (np.arange(days), {"units": "days since 1991-01-01"}),
        "lat": (45 + np.arange(side) / 10, {"units": "degrees_north"}),
        "lon": (5 + np.arange(side) / 10, {"units": "degrees_east"}),
    }
    with netCDF4.Dataset(path, "w") as file:
        for name, (values, attrs) in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, values.dtype, name)[:] = values
            file[name].setncatts(attrs)
        variable = file.createVariable("pr" if rain else "tas", dtype, tuple(axes))
        for day in range(days):
            state = 0.7 * state + 7 * ndimage.gaussian_filter(rng.standard_normal(state.shape), 3, mode="wrap")
            field = state + 0.1 * rng.standard_normal(state.shape) + np.cos(2 * np.pi * day / 365.25) / 2
            wet = np.where(rng.random(state.shape) < GAP_SHARE, np.nan, 5 * field.clip(min=0) ** 2)
            variable[day] = wet if rain else 283 + 4 * field


def three_commands(folder, name, days, side):
    """Yield each command with what it used. The whole record is scored, and one as long is drawn."""
    record, model = (folder / f"{name}-{days}-{side}{part}.nc" for part in ("", "-model"))
    if not record.exists():
        with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts at its parent's
            pool.submit(write_record, record, days, side, name == "pr").result()
    yield "fit", stargp("fit", record, "-o", model)
    yield "sample", stargp("sample", model, "-n", 1, "--seed", 0, "-o", folder / f"{name}-draws.nc")
    yield "score", stargp("score", model, record)


def measure(folder, name, days, side):
    runs = {}
    for command, usage in three_commands(folder, name, days, side):
        figure = f"{usage.processor_seconds:6.1f} s of CPU, {usage.gigabytes:5.2f} GB"
        label = f"{name}, {days:,} days × {side**2:,} cells: {command}"
        show(label, figure, f"within {MOST_GIGABYTES} GB", usage.gigabytes <= MOST_GIGABYTES)
        runs[command] = usage
    return runs


def show_growth(label, large, small):
    for command in large:
        _, seconds, memory = np.divide(large[command], small[command])
        met = seconds <= MOST_TIME_GROWTH and memory <= MOST_MEMORY_GROWTH
        target = f"at most {MOST_TIME_GROWTH}× and {MOST_MEMORY_GROWTH}×"
        show(f"{label}: {command}", f"time {seconds:.1f}×, memory {memory:.1f}×", target, met)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=int, default=10958)
    parser.add_argument("--side", type=int, default=100, help="of the square grid, in cells")
    parser.add_argument("--only", nargs="+", choices=("tas", "pr"), default=("tas", "pr"))
    parser.add_argument("--growth", action="store_true", help="compare with a tenth of the days, and of the cells")
    parser.add_argument("--folder", type=Path, help="keeps the records between runs; it needs 3 GB")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        for name in options.only:
            list(three_commands(folder, name, 1000, 6))
            whole = measure(folder, name, options.days, options.side)
            tenths = {
                "days": (options.days // 10, options.side),
                "cells": (options.days, round(options.side / 10**0.5)),
            }
            for axis, size in tenths.items() if options.growth else ():
                show_growth(f"{name}, ten times the {axis}", whole, measure(folder, name, *size))


if __name__ == "__main__":
    main()
