"""Real files, as users have them, through fit, score, sample and forecast with no option but --var and --block.

    python -m tests.perf.records --data DIR [--only NAME ...] [--verbose]

DIR holds the folder `records`. The scores are of the training files themselves: they show that the commands work,
not how well a model generalises.
"""

import argparse
import io
import json
import sys
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr

from pyro_stargp.cli import main as stargp

RECORDS = [
    ("iberia_racmo.nc", "tas", 30),
    ("iberia_racmo.nc", "pr", 30),
    ("iberia_cfs.nc", "pr", 30),
    ("pacific_sst.nc", "sst_anom", 12),
    ("glosea4.nc", "ts", None),
    ("colorado_pr.nc", "pr", 30),
    ("irish_wind.nc", "wind", 30),
]
IRIS = [("A1B_north_america.nc", "air_temperature", 10), ("E1_north_america.nc", "air_temperature", 10)]


def run(*words, verbose):
    """Run one command; return its output and its processor seconds."""
    output, errors, start = io.StringIO(), io.StringIO(), time.process_time()
    with redirect_stdout(output), redirect_stderr(errors):
        status = stargp([str(word) for word in words])
    if verbose:
        print(f"$ stargp {' '.join(map(str, words))}\n{errors.getvalue()}{output.getvalue()}")
    if status:
        raise RuntimeError(f"{words[0]}: {errors.getvalue().strip()}")
    return output.getvalue(), time.process_time() - start


def check_output(path, source):
    """Require the source's grid, units and mask, and return the range of the values."""
    drawn = xr.load_dataset(path)[source.name]
    space = [dim for dim in source.dims if dim not in ("member", "time")]
    fixed = [name for name, axis in source.coords.items() if axis.ndim and set(axis.dims) <= set(space)]
    mask = source.isnull().all([dim for dim in source.dims if dim not in space]).variable
    if not all(drawn[name].variable.equals(source[name].variable) for name in fixed):
        raise RuntimeError(f"{path.name} is on another grid")
    if drawn.attrs.get("units") != source.attrs.get("units") or not (np.isfinite(drawn.variable) != mask).all():
        raise RuntimeError(f"{path.name} has other units or another mask")
    return f"{drawn.min().item():.1f} to {drawn.max().item():.1f}"


def go_through(path, var, block, folder, verbose):
    model, draws, forecast = folder / "model.nc", folder / "draws.nc", folder / "forecast.nc"
    commands = [
        ("fit", path, "--var", var, *(("--block", block) if block else ()), "-o", model),
        ("score", model, path, "--json"),
        ("sample", model, "-n", 10, "--seed", 0, "-o", draws),
        ("forecast", model, path, "-n", 2, "--seed", 0, "-o", forecast),
    ]
    outputs, seconds = zip(*(run(*words, verbose=verbose) for words in commands), strict=True)
    source, scores = xr.load_dataset(path)[var], json.loads(outputs[1])
    check_output(forecast, source)
    data_range = f"{source.min().item():.1f} to {source.max().item():.1f}"
    score = f"{scores['log_score_per_value']:.3f}{' ' if scores['exact'] else '*'}"
    return f"{''.join(f'{s:9.1f}' for s in seconds)}{score:>10}{data_range:>18}{check_output(draws, source):>18}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="without it, only the files of iris-sample-data")
    parser.add_argument("--only", nargs="+", default=[""], help="parts of file:variable")
    parser.add_argument("--verbose", action="store_true", help="show what each command prints")
    arguments = parser.parse_args()
    cases = [(arguments.data / "records" / name, *rest) for name, *rest in RECORDS] if arguments.data else []
    cases += [(Path(iris_sample_data.path) / name, *rest) for name, *rest in IRIS]

    print("Target: every command succeeds, and its output has the input's grid, units and mask.")
    print("Times are processor seconds; * marks a score that is an estimate.")
    print(f"{'':38}{'fit':>9}{'score':>9}{'sample':>9}{'forecast':>9}{'per value':>10}{'data':>18}{'draws':>18}")
    failures = 0
    for path, var, block in cases:
        name = f"{path.stem}:{var}"
        if any(part in name for part in arguments.only):
            with tempfile.TemporaryDirectory() as folder:
                try:
                    row = go_through(path, var, block, Path(folder), arguments.verbose)
                except RuntimeError as error:
                    row, failures = f"FAILED {error}", failures + 1
            print(f"{name:38}{row}", flush=True)
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
