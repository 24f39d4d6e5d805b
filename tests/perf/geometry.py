"""Speed, memory and accuracy of the orderings, the neighbours and the scales.

    python -m tests.perf.geometry [--only peer globe scales] [--data DIR] [--cpu-time]

`peer` runs beside veccs when that can be imported. `scales` fits the exact Gaussian process, which takes minutes.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import torch
import xarray as xr

from pyro_stargp.geometry import Scales, build_structure, estimate_scales, sphere_coordinates
from tests.perf.common import show

FIRST_CALL = """
import time
from pyro_stargp.geometry import build_structure
start = time.process_time()
build_structure([0, 1, 3], [[0], [1]])
print(time.process_time() - start)
"""


def timed(clock, function):
    start = clock()
    result = function()
    return clock() - start, result


def globe(lons, lats, days=30):
    space = sphere_coordinates(np.linspace(0, 360, lons, endpoint=False), np.linspace(-90, 90, lats)[:, None])
    return space, np.arange(days)[:, None, None]


def compilation():
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        seconds = float(subprocess.check_output([sys.executable, "-c", FIRST_CALL], env=environment))
    show("compilation from a cold cache", f"{seconds:.1f} s")


def beside_peer(clock):
    points = np.random.default_rng(0).random((400_000, 3))
    before, _ = timed(clock, partial(build_structure, points))
    try:
        from veccs.orderings import maxmin_cpp
        from veccs.orderings2 import preceding_neighbors
    except ImportError:
        show("400,000 random points in 3-D, 30 neighbours", f"{before:.2f} s", "veccs is not installed")
        return
    peer, _ = timed(clock, lambda: preceding_neighbors(points[maxmin_cpp(points)], np.arange(len(points)), 30))
    ours = (before + timed(clock, partial(build_structure, points))[0]) / 2
    show("400,000 random points in 3-D, 30 neighbours", f"{ours:.2f} s")
    show("  veccs", f"{peer:.1f} s")
    show("  ratio", f"{peer / ours:.1f}x", "at least 10x, aim 30x")


def on_globes(clock):
    for ordering in ("maximin", "time"):
        # A time step of 1e-4, 0.05 (a few cells) and 100 radii.
        for time_scale in (1e4, 20, 1e-2):
            build = partial(build_structure, scales=Scales(1, time_scale), ordering=ordering)
            small = partial(build, *globe(91, 61))
            before, large, after = (timed(clock, f)[0] for f in (small, partial(build, *globe(288, 192)), small))
            show(f"288 x 192 x 30 globe, {ordering}, time scale {time_scale:g}", f"{large:.1f} s")
            show("  growth from 91 x 61 x 30", f"{2 * large / (before + after):.1f}x", "at most 13x")
        tracemalloc.start()
        build_structure(*globe(288, 192), scales=Scales(1, 20), ordering=ordering)
        show("  peak of allocated memory", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()


def simulated_field(shape, scales, replicates=20):
    """Matérn-3/2 fields on a unit grid (time, y, x), cut from periodic ones twice the size, plus a little noise."""
    lags = np.meshgrid(*(np.fft.fftfreq(2 * n, 1 / (2 * n)) for n in shape), indexing="ij", sparse=True)
    r = np.sqrt(3 * ((lags[0] / scales.time) ** 2 + (lags[1] ** 2 + lags[2] ** 2) / scales.space**2))
    amplitude = np.sqrt(np.fft.rfftn((1 + r) * np.exp(-r)).real + 0.01)
    rng, corner = np.random.default_rng(0), tuple(map(slice, shape))
    y = [np.fft.irfftn(amplitude * np.fft.rfftn(rng.normal(size=r.shape)))[corner].copy() for _ in range(replicates)]
    return np.stack(np.indices(shape[1:]), axis=-1), np.arange(shape[0])[:, None, None], np.stack(y)


def real_field(folder):
    tas = xr.load_dataset(folder / "tasks" / "racmo_tas_train.nc").tas
    lon, lat = (axis.transpose(*tas.dims[2:]).values for axis in xr.broadcast(tas.lon, tas.lat))
    return sphere_coordinates(lon, lat), np.arange(tas.shape[1])[:, None, None], tas.values


def describe(scales):
    return f"{scales.space:.3g} ({scales.space_se:.1g}), {scales.time:.3g} ({scales.time_se:.1g})"


def scales(clock, folder):
    truth = Scales(5, 2)
    for shape in ((30, 96, 144), (30, 30, 30)):
        field = simulated_field(shape, truth)
        show(f"scales (standard errors) of a simulated {shape} field", describe(estimate_scales(*field)), "5, 2")
    name, field = ("racmo_tas", real_field(folder)) if folder else ("the last field", field)
    seconds = {}
    for method in ("blocks", "exact"):
        seconds[method], estimate = timed(clock, partial(estimate_scales, *field, method=method))
        show(f"scales of {name}, {method}, in {seconds[method]:.1f} s", describe(estimate))
    show("  ratio", f"{seconds['exact'] / seconds['blocks']:.0f}x", "at least 30x, aim 100x")


def main():
    parts = ["peer", "globe", "scales"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--data", type=Path, help="the folder of real data; without it the scales use simulated data")
    parser.add_argument("--cpu-time", action="store_true", help="count CPU time, for a busy machine")
    options = parser.parse_args()
    clock = time.process_time if options.cpu_time else time.perf_counter

    print(f"{'CPU' if options.cpu_time else 'wall'} time, {torch.get_num_threads()} thread(s)")
    compilation()
    build_structure(*globe(8, 5))
    if "peer" in options.only:
        beside_peer(clock)
    if "globe" in options.only:
        on_globes(clock)
    if "scales" in options.only:
        scales(clock, options.data)


if __name__ == "__main__":
    main()
