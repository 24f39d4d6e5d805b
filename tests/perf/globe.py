"""The largest published case, 288 × 192 cells × 30 days with 80 members, through `stargp fit`, `score` and `sample`.

    python -m tests.perf.globe [--peer-microseconds 300] [--folder DIR] [--sizes tenth full] [--methods paper auto]

Every command is a process of its own, so its time includes start-up and files, and its memory is its peak resident
size. A run on a tiny globe comes first and fills the compilation cache.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np
from scipy import fft, special

from tests.perf.common import show

GRIDS = {"tiny": (12, 18), "tenth": (61, 91), "full": (192, 288)}
NUM_DAYS, NUM_TRAINING, NUM_HELD_OUT = 30, 80, 10
MOST_GIGABYTES, MOST_TIME_GROWTH, MOST_MEMORY_GROWTH = 4, 13, 10
FEW_DRAWS, MANY_DRAWS = 64, 1000


class Usage(NamedTuple):
    seconds: float
    processor_seconds: float
    gigabytes: float


def members(num_lat, num_lon, seed, *, skewed):
    """Yield fields (days, lat, lon): red spherical harmonics that drift east, bent into fronts, with a little noise."""
    rng, most = np.random.default_rng(seed), num_lon // 2 - 1
    colatitude = np.linspace(np.pi, 0, num_lat)
    degree = np.arange(most + 1)
    amplitude = (1 + (degree / 6) ** 2) ** -1.0
    amplitude /= np.sqrt((amplitude**2 * (2 * degree + 1)).sum() / (4 * np.pi))
    harmonics = special.sph_legendre_p_all(most, most, colatitude)[0, :, : most + 1] * amplitude[:, None, None]
    harmonics = np.ascontiguousarray(harmonics.transpose(1, 2, 0))  # (order, lat, degree)
    memory = np.exp(-0.15 - degree / 60) * np.exp(-0.08j * degree[:, None])
    while True:
        waves = rng.standard_normal((NUM_DAYS, most + 1, most + 1, 2)).view(complex)[..., 0] / np.sqrt(2)
        for day in range(1, NUM_DAYS):
            waves[day] = memory * waves[day - 1] + np.sqrt(1 - np.abs(memory) ** 2) * waves[day]
        zonal = (harmonics @ np.ascontiguousarray(waves.transpose(1, 2, 0)).view(float)).view(complex)
        field = fft.irfft(zonal.T, num_lon, norm="forward")
        field = field + 0.5 * np.tanh(3 * field) + 0.03 * rng.standard_normal(field.shape)
        field = np.exp(0.4 * field) if skewed else field + 0.05 * field**2
        field[:, [0, -1]] = field[:, [0, -1], :1]
        yield 250 + 45 * np.sin(colatitude)[:, None] + 3 * field


def write_globe(path, size, count, seed, skewed):
    num_lat, num_lon = GRIDS[size]
    axes = {
        "member": (np.arange(count), {"standard_name": "realization"}),
        "time": (np.arange(NUM_DAYS), {"units": "days since 2001-01-01", "calendar": "noleap"}),
        "lat": (np.linspace(-90, 90, num_lat), {"units": "degrees_north"}),
        "lon": (np.arange(num_lon) * 360 / num_lon, {"units": "degrees_east"}),
    }
    partial = path.with_suffix(".partial")
    with netCDF4.Dataset(partial, "w") as file:
        for name, (values, attrs) in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, values.dtype, name)[:] = values
            file[name].setncatts(attrs)
        variable = file.createVariable("tas", np.float32, tuple(axes))
        variable.units = "K"
        for member, field in zip(range(count), members(num_lat, num_lon, seed, skewed=skewed), strict=False):
            variable[member] = field
    partial.rename(path)


def globe(folder, size, *, skewed=False):
    """Return the training file and the held-out file, made unless they are there."""
    paths = [folder / f"{size}{'-skewed' * skewed}-{part}.nc" for part in ("training", "held-out")]
    for seed, (path, count) in enumerate(zip(paths, (NUM_TRAINING, NUM_HELD_OUT), strict=True)):
        if not path.exists():
            # In another process, because a child's peak memory starts at its parent's.
            with ProcessPoolExecutor(1) as pool:
                pool.submit(write_globe, path, size, count, seed, skewed).result()
    return paths


def stargp(*words):
    """Run one command, and return what it used."""
    return python("-m", "pyro_stargp.cli", *words)


def python(*words):
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, words)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{' '.join(map(str, words))} ended with status {process.returncode}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Usage(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak / 1e9)


def three_commands(folder, size, method, skewed):
    training, held_out = globe(folder, size, skewed=skewed)
    model = folder / f"{size}-{method}-model.nc"
    return {
        "fit": stargp("fit", training, "--method", method, "-o", model),
        "score": stargp("score", model, held_out),
        "sample": stargp("sample", model, "-n", NUM_HELD_OUT, "--seed", 0, "-o", folder / "draws.nc"),
    }


def num_values(size):
    return NUM_DAYS * int(np.prod(GRIDS[size]))


def report(folder, method, options):
    runs = {}
    for size in options.sizes:
        runs[size] = three_commands(folder, size, method, options.skewed)
        for command, (seconds, processor, gigabytes) in runs[size].items():
            figure = f"{seconds:6.1f} s ({processor:6.1f} s of CPU) {gigabytes:5.2f} GB"
            name = f"{method}, N = {num_values(size):,}: {command}"
            show(name, figure, f"within {MOST_GIGABYTES} GB", gigabytes <= MOST_GIGABYTES)
    for command in runs["full"] if len(runs) == 2 else ():
        seconds, _, memory = np.divide(runs["full"][command], runs["tenth"][command])
        met = seconds <= MOST_TIME_GROWTH and memory <= MOST_MEMORY_GROWTH
        target = f"at most {MOST_TIME_GROWTH}× and {MOST_MEMORY_GROWTH}×"
        show(f"{method}, growth of {command}", f"time {seconds:.1f}×, memory {memory:.1f}×", target, met)
    if method == "paper" and "full" in runs and options.peer_microseconds:
        ours, peer = sum(run.seconds for run in runs["full"].values()), options.peer_microseconds * 1e-6
        one_pass = peer * num_values("full")
        show("paper, the three together", f"{ours:.0f} s", f"batram's pass: {one_pass:.0f} s", ours < one_pass)
    if "tenth" in runs and options.streaming:
        model, output = folder / f"tenth-{method}-model.nc", folder / "draws.nc"
        few, many = (stargp("sample", model, "-n", count, "-o", output) for count in (FEW_DRAWS, MANY_DRAWS))
        figure = f"{many.gigabytes:.2f} GB, in {many.seconds:.0f} s"
        target = f"{FEW_DRAWS} draws: {few.gigabytes:.2f} GB"
        # The allocator's peak differs by a few percent between identical runs.
        met = many.gigabytes <= 1.05 * few.gigabytes
        show(f"{method}, N = {num_values('tenth'):,}: {MANY_DRAWS:,} draws", figure, target, met)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path, help="keeps the globes between runs; it needs 4 GB")
    parser.add_argument("--sizes", nargs="+", choices=("tenth", "full"), default=("tenth", "full"))
    parser.add_argument("--methods", nargs="+", choices=("paper", "auto", "gaussian"), default=("paper", "auto"))
    parser.add_argument("--skewed", action="store_true", help="a globe for which the default fits a marginal transform")
    parser.add_argument("--streaming", action=argparse.BooleanOptionalAction, default=True, help="draw 1,000 members")
    parser.add_argument("--peer-microseconds", type=float, help="batram's likelihood and gradient, per point")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for method in options.methods:
            three_commands(folder, "tiny", method, options.skewed)
            report(folder, method, options)


if __name__ == "__main__":
    main()
