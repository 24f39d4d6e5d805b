"""Bytes moved and peak memory when a globe is fitted, scored and drawn on a local cluster of worker processes.

    python -m tests.perf.cluster [--size tenth|full] [--workers 2] [--methods paper auto] [--folder DIR]

Memory is each process's peak resident size within a step, less what it held when idle with the libraries and compiled
code loaded. Bytes are those that the processes ask of the scratch files and write to them, and those that the workers
exchange with the scheduler and the client; reading the input and writing the output once come on top. Linux only.
"""

import argparse
import gc
import re
import tempfile
import time
import warnings
from collections import Counter
from contextlib import contextmanager
from functools import wraps
from pathlib import Path

import dask
import numpy as np
from distributed import Client, LocalCluster
from distributed.comm.tcp import TCP

import pyro_stargp as sg
from pyro_stargp.cluster.store import Store
from pyro_stargp.cluster.workspace import Folder, Parcel
from tests.perf.globe import NUM_HELD_OUT, NUM_TRAINING, globe, num_values


def install_meter():
    """Count this process's bytes in `Folder.meter`, where later calls find them."""
    meter = Folder.meter = Counter()

    def count(owner, name, kind, size):
        method = getattr(owner, name)

        @wraps(method)
        def counted(self, *arguments):
            result = method(self, *arguments)
            meter[kind] += size(self, arguments, result)
            return result

        setattr(owner, name, counted)

    def parcel_bytes(parcel, *_):
        return parcel.spans[-1].stop

    def staged_bytes(store, arguments, _):
        return arguments[1].nbytes

    count(Store, "read_points", "read", lambda store, arguments, values: values.nbytes)
    count(Store, "read_tile", "read", lambda store, arguments, values: values.nbytes)
    count(Store, "write_tile", "read", staged_bytes)  # a tile is put together from as many bytes of the chunks
    count(Folder, "load", "read", lambda folder, arguments, values: values.nbytes)
    count(Parcel, "open", "read", parcel_bytes)
    count(Folder, "save", "written", staged_bytes)
    count(Parcel, "__init__", "written", parcel_bytes)
    write = TCP.write

    async def counted_write(self, *arguments, **options):
        meter["sent"] += (size := await write(self, *arguments, **options))
        return size

    TCP.write = counted_write


def take_reading():
    """Return this process's counts, resident size and peak since the last reading."""
    gc.collect()
    status = Path("/proc/self/status").read_text()
    sizes = {key: 1024 * int(re.search(rf"{key}:\s*(\d+)", status)[1]) for key in ("VmRSS", "VmHWM")}
    Path("/proc/self/clear_refs").write_text("5")  # restarts the peak
    reading = Counter(Folder.meter | Counter(sizes))
    Folder.meter.clear()
    return reading


def readings(client):
    """The client's, which shares its process with the scheduler, and then each worker's."""
    return [take_reading(), *dict(sorted(client.run(take_reading).items())).values()]


def steps(client, folder, size, method):
    """Do one step after another, naming each when it is done."""
    (training, held_out), model = globe(folder, size), folder / "cluster-model.nc"
    emulator = sg.Emulator.fit(training, method=method, client=client)
    yield "fit"
    emulator.save(model)
    yield "save"
    del emulator
    emulator = sg.Emulator.load(model, client=client)
    yield "load"
    emulator.score(held_out)
    yield f"score {NUM_HELD_OUT}"
    emulator.sample(NUM_HELD_OUT, seed=0, output=folder / "draws.zarr")
    yield f"sample {NUM_HELD_OUT}"


def report(client, folder, size, method, idle):
    ensemble = 4 * NUM_TRAINING * num_values(size)
    print(
        f"\n{method}, N = {num_values(size):,}: the ensemble is {ensemble / 1e6:,.0f} MB, the unit of the bytes moved"
    )
    print(f"{'step':<12}{'seconds':>8}{'read':>8}{'written':>9}{'network':>9}{'client MB':>11}   each worker's MB")
    readings(client)
    start = time.perf_counter()
    for step in steps(client, folder, size, method):
        seconds, now = time.perf_counter() - start, readings(client)
        read, written, sent = (sum(one[kind] for one in now) / ensemble for kind in ("read", "written", "sent"))
        own, *others = (np.array([one["VmHWM"] for one in now]) - idle) / 1e6
        workers = ", ".join(f"{peak:,.0f}" for peak in others)
        print(f"{step:<12}{seconds:8.0f}{read:8.2f}{written:9.2f}{sent:9.2f}{own:11,.0f}   {workers}", flush=True)
        start = time.perf_counter()


@contextmanager
def local_client(num_workers, scratch):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        dask.config.set({"temporary-directory": scratch}),
        LocalCluster(n_workers=num_workers, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--size", choices=("tenth", "full"), default="full")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--methods", nargs="+", choices=("paper", "auto", "gaussian"), default=("paper", "auto"))
    parser.add_argument("--folder", type=Path, help="keeps the globes between runs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for size in ("tiny", options.size):
            globe(folder, size)  # before there are threads, since it forks
        with local_client(options.workers, scratch) as client:
            install_meter()
            client.run(install_meter)
            with warnings.catch_warnings(action="ignore"):
                for method in options.methods:
                    list(steps(client, folder, "tiny", method))
            idle = np.array([one["VmRSS"] for one in readings(client)])
            print(f"idle: client {idle[0] / 1e6:,.0f} MB, workers {idle[1:].mean() / 1e6:,.0f} MB each")
            for method in options.methods:
                report(client, folder, options.size, method, idle)


if __name__ == "__main__":
    main()
