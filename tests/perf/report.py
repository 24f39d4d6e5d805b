"""The report's time over the fit's, on twenty years of stations: python -m tests.perf.report --data DIR"""

import argparse
import tempfile
from pathlib import Path
from time import process_time

import xarray as xr

import pyro_stargp as sg
from pyro_stargp.diagnostics import write_report
from tests.perf.common import show


def seconds(function, *arguments):
    start = process_time()
    return function(*arguments), process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds records/")
    record = xr.load_dataset(parser.parse_args().data / "records" / "germany.nc")
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder) / "report.html"
        for name in "tasmax", "pr":
            training, later = (record[name].sel(time=slice(*years)) for years in (("1979", "1998"), ("1999", "2008")))
            write_report(sg.Emulator.fit(training[:730, :8]), None, page)  # imports and compiles
            emulator, fitting = seconds(sg.Emulator.fit, training)
            for label, held_out in ("alone", None), ("with ten held-out years", later):
                _, taken = seconds(write_report, emulator, held_out, page)
                figure = f"{taken:.1f} s / {fitting:.1f} s = {taken / fitting:.1f}"
                show(f"{name}: report {label}, over the fit", figure, "at most 3", taken <= 3 * fitting)


if __name__ == "__main__":
    main()
