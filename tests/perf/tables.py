"""Time and memory of reading and writing station tables, up to 100 stations × 50 years of days.

python -m tests.perf.tables

Each reading runs in a process of its own, whose peak memory is then that of the reading. Linux only.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from pyro_stargp.io.tables import read_table, write_table
from tests.perf.common import show

STATIONS, YEARS = 100, (10, 50)
SLACK = 1.5  # by which a cost per value may grow, and still count as proportional


def network(years):
    rng, days = np.random.default_rng(0), pd.date_range("1971-01-01", periods=round(365.25 * years))
    rain = (8 * rng.normal(size=(len(days), STATIONS)).clip(0) ** 2).round(1)
    coords = {name: ("station", rng.uniform(45, 50, STATIONS).round(3)) for name in ("lon", "lat")}
    coords |= {"time": days, "station": [f"S{index:03}" for index in range(STATIONS)]}
    return xr.Dataset({"pr": (("time", "station"), rain)}, coords)


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def measure(path, positions=None):
    before, start = megabytes("VmRSS"), time.process_time()
    total = float(read_table(path, var="pr", stations=positions).pr.sum())
    print(json.dumps([time.process_time() - start, megabytes("VmHWM") - before, total]))


def main():
    costs = {"long": [], "wide": []}
    with tempfile.TemporaryDirectory() as folder:
        long, wide, positions = (Path(folder) / f"{name}.csv" for name in ("long", "wide", "positions"))
        for years in YEARS:
            data = network(years)
            start = time.process_time()
            write_table(data, long)
            show(f"write long, {years} years", f"{time.process_time() - start:.1f} s")
            data.pr.to_pandas().to_csv(wide)
            data[["lon", "lat"]].to_dataframe().to_csv(positions)
            for form, paths in (("long", [long]), ("wide", [wide, positions])):
                done = subprocess.run([sys.executable, "-m", __spec__.name, *paths], capture_output=True, check=True)
                seconds, memory, total = json.loads(done.stdout)
                assert np.isclose(total, float(data.pr.sum()))
                costs[form].append((seconds / years, memory / years))
                size = paths[0].stat().st_size / 1e6
                show(f"read {form}, {years} years, {size:.0f} MB", f"{seconds:.1f} s, {memory:.0f} MB")
    for form, (small, large) in costs.items():
        for what, ratio in zip(("time", "memory"), np.divide(large, small), strict=True):
            label = f"{form}: {what} per value, {YEARS[1]} years over {YEARS[0]}"
            show(label, f"{ratio:.2f}", f"at most {SLACK}", ratio <= SLACK)


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
