"""CPU time that a first run spends compiling: python -m tests.perf.first_run [--beside CHECKOUT]

Each method of each version of the package runs in a process of its own, with an empty cache.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from numba.core import event


class Stopwatch(event.Listener):
    """Kernels compile their callees, so only the outermost count."""

    depth, seconds = 0, 0.0

    def on_start(self, event):
        self.seconds -= 0 if self.depth else time.process_time()
        self.depth += 1

    def on_end(self, event):
        self.depth -= 1
        self.seconds += 0 if self.depth else time.process_time()


def run_steps(method):
    """Print the seconds of compilation up to the end of each step."""
    import pyro_stargp as sg

    rng, seconds, stopwatch = np.random.default_rng(0), {}, Stopwatch()
    noise = rng.normal(size=(12, 41, 5, 5)).cumsum(axis=2).cumsum(axis=3)
    coords = {"member": range(12), "time": xr.date_range("2000", periods=40), "lat": range(5), "lon": range(5)}
    warmth = xr.DataArray(noise[:, 1:] + 0.7 * noise[:, :-1], coords, name="tas")
    rain = (warmth.clip(min=0) ** 2).where(rng.random(warmth.shape) > 0.01).rename("pr").assign_attrs(units="mm")
    steps = {"temperature": warmth} | ({"then rain with gaps": rain} if method == "auto" else {})
    with event.install_listener("numba:compile", stopwatch):
        for name, data in steps.items():
            emulator = sg.Emulator.fit(data[1:], method=method)
            emulator.sample(2, seed=0), emulator.score(data[:1])
            seconds[name] = stopwatch.seconds
    print(json.dumps(seconds))


def first_run(checkout, method):
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(checkout.resolve())}
        # With -P this folder's modules do not hide those of the standard library.
        command = [sys.executable, "-P", __file__, "--child", method]
        return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, help="a checkout of another version, which ours may not exceed")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return run_steps(options.child)
    from tests.perf.common import show

    for method in ("auto", "paper"):
        theirs = options.beside and first_run(options.beside, method)
        for name, seconds in first_run(Path(__file__).parents[2], method).items():
            beside = (f"at most {theirs[name]:.1f} s", seconds <= theirs[name]) if theirs else ()
            show(f"{method}: {name}", f"{seconds:.1f} s", *beside)
    return None


if __name__ == "__main__":
    main()
