"""What a small job costs beside its imports, and the size of a model without its data.

python -m tests.perf.start_up --data DIR
"""

import argparse
import compileall
import tempfile
from pathlib import Path

import xarray as xr

import pyro_stargp as sg
from tests.perf.common import show
from tests.perf.globe import python, stargp

MOST_START_UP, MOST_SIZE = 1.3, 0.1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds records/")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    compileall.compile_dir(Path(sg.__file__).parent, quiet=1)  # as pip does, and has done for the imports
    record = options.data / "records" / "germany.nc"
    with tempfile.TemporaryDirectory() as folder:
        model, draws = Path(folder) / "model.nc", Path(folder) / "draws.nc"
        for name in "tasmax", "pr":
            stargp("fit", record, "--var", name, "--no-data", "-o", model)
            size, whole = model.stat().st_size, 4 * xr.load_dataset(record)[name].size
            figure = f"{size / 1e3:,.0f} kB / {whole / 1e3:,.0f} kB = {size / whole:.3f}"
            show(f"{name}: model without data, over its float32 values", figure, "under 0.1", size < MOST_SIZE * whole)
            show("the same, over the record's file", f"{size / record.stat().st_size:.3f}")
            pairs = [
                (stargp("sample", model, "-n", 1, "-o", draws), python("-c", "import torch, pyro, xarray, numba"))
                for _ in range(options.repeats)
            ]
            ours, bare = (min(usage.processor_seconds for usage in side) for side in zip(*pairs, strict=True))
            figure, met = f"{ours:.2f} s / {bare:.2f} s = {ours / bare:.2f}", ours <= MOST_START_UP * bare
            show(f"{name}: sample -n 1, over the imports", figure, f"at most {MOST_START_UP}", met)


if __name__ == "__main__":
    main()
