"""A daily record that is larger than the memory of any process, on a local cluster of worker processes.

    python -m tests.perf.cluster [--days 10958] [--side 170] [--rain] [--method auto] [--limit 2] [--folder DIR]

Dask ends a worker whose resident size, libraries included, nears the limit. The client, which shares its process with
the scheduler, is held to the same limit by its measured peak. A run on a tiny record comes first, on a cluster of its
own, and fills the compilation cache. Linux only.
"""

import argparse
import gc
import os
import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

import dask
from distributed import Client, LocalCluster

import pyro_stargp as sg
from tests.perf.country import write_record


def peak():
    """Return this process's id, and its greatest resident size since the last call."""
    gc.collect()
    size = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    Path("/proc/self/clear_refs").write_text("5")
    return os.getpid(), size


def steps(client, record, folder, options):
    """Do one step after another, naming each when it is done."""
    emulator = sg.Emulator.fit(record, method=options.method, block=options.block, client=client)
    yield "fit"
    emulator.save(folder / "model.nc")
    yield "save"
    del emulator
    emulator = sg.Emulator.load(folder / "model.nc", client=client)
    yield "load"
    emulator.sample(2, seed=0, output=folder / "draws.zarr")
    yield "draw 2"
    emulator.score(record)
    yield "score"


@contextmanager
def local_client(folder, limit):
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        dask.config.set({"temporary-directory": str(folder)}),
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=limit, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def warm_up(folder, options):
    write_record(folder / "tiny.nc", 800, 6, options.rain, "float64")
    with local_client(folder, 0) as client:
        list(steps(client, folder / "tiny.nc", folder, options))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=int, default=10958)
    parser.add_argument("--side", type=int, default=170, help="of the square grid, in cells")
    parser.add_argument("--rain", action="store_true")
    parser.add_argument("--method", choices=("auto", "paper", "gaussian"), default="auto")
    parser.add_argument("--block", type=int, help="cuts the record into members, as the published method needs")
    parser.add_argument("--limit", type=float, default=2.0, help="the gigabytes that each process is allowed")
    parser.add_argument("--folder", type=Path, help="for the record and the scratch files")
    options = parser.parse_args()
    limit, workers, worst = int(options.limit * 1e9), set(), 0
    with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
        folder = Path(scratch)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(warm_up, folder, options).result()
        write_record(record := folder / "record.nc", options.days, options.side, options.rain, "float64")
        print(f"the record takes {record.stat().st_size / 1e6:,.0f} MB, and a process may take {limit / 1e6:,.0f} MB")
        print(f"{'step':<8}{'seconds':>8}{'client MB':>11}   each worker's MB")
        with local_client(folder, limit) as client:
            start = time.perf_counter()
            for step in steps(client, record, folder, options):
                seconds, own, others = time.perf_counter() - start, peak()[1], dict(client.run(peak).values())
                sizes = ", ".join(f"{size / 1e6:,.0f}" for size in others.values())
                print(f"{step:<8}{seconds:8.0f}{own / 1e6:11,.0f}   {sizes}", flush=True)
                workers, worst, start = workers | set(others), max(worst, own, *others.values()), time.perf_counter()
    if worst > limit or len(workers) > 2:
        sys.exit("a process passed its limit")


if __name__ == "__main__":
    main()
