"""Speed of the default method's draws and scores: python -m tests.perf.draws --data DATA

Each figure is a ratio of CPU times on one thread within this run. The sides run in turn, and the best time counts.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import torch
import xarray as xr

import pyro_stargp as sg
from pyro_stargp.regression.simd.target import WIDTH
from tests.perf.common import show
from tests.perf.engine import race


def ipsl_land(records):
    """Annual temperature on land given global warming. Its long draw goes through that warming many times."""
    data = xr.load_dataset(records / "ipsl_annual.nc")
    (runs,) = set(data.warming.dims) - {"time"}
    data = data.sel({runs: ["ssp585_r1", "ssp585_r2"]})
    years = xr.date_range("1850-07-01", periods=8000, freq="YS-JUL", use_cftime=True)
    warming = xr.DataArray(np.resize(data.warming.isel({runs: 0}), len(years)), {"time": years}, name="warming")
    return sg.Emulator.fit(data.tas.where(data.land > 0), given=data.warming), {"given": warming}


def germany(records, name):
    days = xr.load_dataset(records / "germany.nc")[name].sel(time=slice("1979", "1998"))
    return sg.Emulator.fit(days), {"steps": 36_500}


# How to fit and to draw one long series, the number of draws, and the most that they may take over as many normals.
CASES = {
    "ipsl_annual, land": (ipsl_land, 100, 10),
    "germany, pr": (partial(germany, name="pr"), 16, 25),
    "germany, tasmax": (partial(germany, name="tasmax"), 16, None),
}
MOST_FOR_ONE_DRAW = 4


def measure(emulator, longer, count, limit):
    field, rng = emulator.distribution, np.random.default_rng(0)
    size = count * field.event_shape.numel()
    normals, many, one = race(
        (lambda: rng.standard_normal(size), size),
        (lambda: emulator.sample(count, seed=0), size),
        (lambda: emulator.sample(1, seed=0, **longer), int(emulator.sample(1, **longer).count())),
    )
    figure, target = f"{many / normals:.1f} ({1e3 * many:.0f} ns a value)", f"at most {limit}" * bool(limit)
    show(f"{count} draws over as many normals", figure, target, limit and many / normals <= limit)
    target = f"at most {MOST_FOR_ONE_DRAW}"
    show("one long draw over many, per value", f"{one / many:.1f}", target, one / many <= MOST_FOR_ONE_DRAW)

    plain = field.to(backend="torch")
    for fields in (field.sample((1,)), field.sample((WIDTH,))):
        ours, theirs = race(
            *((lambda own=own, y=fields: own.log_prob(y), fields.numel()) for own in (field, plain)), rounds=2
        )
        show(
            f"scoring {len(fields)}: torch engine over vector engine",
            f"{theirs / ours:.1f} ({1e3 * ours:.0f} ns a value)",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    records = parser.parse_args().data / "records"
    torch.set_num_threads(1)
    print(f"{WIDTH} lanes")
    for name, (fit, count, limit) in CASES.items():
        print(name)
        measure(*fit(records), count, limit)


if __name__ == "__main__":
    main()
