"""The default fit beside one busy process, against the same on one thread: python -m tests.perf.threads [DATA]

Each fit runs in a process of its own, and both sides have the busy process beside them. The best of the rounds counts.
"""

import argparse
import os
import subprocess
import sys
import time

from tests.perf.common import only_variable, show

THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def time_fit(path):
    import numpy as np

    import pyro_stargp as sg
    from tests.fields.ensembles import ensemble

    # The first fit loads the libraries and the kernels.
    sg.Emulator.fit(ensemble())
    data = only_variable(path) if path else ensemble(48, 30, lon=np.arange(30.0), lat=np.arange(28.0))
    start = time.perf_counter()
    sg.Emulator.fit(data)
    return time.perf_counter() - start


def in_a_process(path, **settings):
    environment = {key: value for key, value in os.environ.items() if key not in (*THREAD_SETTINGS, "OMP_WAIT_POLICY")}
    command = [sys.executable, "-m", "tests.perf.threads", "--once", *([path] if path else [])]
    return float(subprocess.check_output(command, env=environment | settings))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", help="a NetCDF file with one variable; by default a generated ensemble")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--once", action="store_true", help="print the seconds of one fit in this process")
    arguments = parser.parse_args()
    if arguments.once:
        return print(time_fit(arguments.data))

    sides = [{}, dict.fromkeys(THREAD_SETTINGS, "1")]
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            rounds = [[in_a_process(arguments.data, **side) for side in sides] for _ in range(arguments.rounds)]
        finally:
            busy.terminate()
    threaded, serial = map(min, zip(*rounds, strict=True))
    show(f"default fit beside a busy process, {os.cpu_count()} cores", f"{threaded:.1f} s")
    show("the same on one thread", f"{serial:.1f} s")
    return show("ratio", f"{threaded / serial:.2f}", "at most 1.3", threaded <= 1.3 * serial)


if __name__ == "__main__":
    main()
