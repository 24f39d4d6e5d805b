"""Speed of the default method's draws and scores: python -m tests.perf.draws --data DIR

Each figure is a ratio of CPU times on one thread within this run. The sides run in turn, and the best time counts.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
import xarray as xr

import pyro_stargp as sg
from pyro_stargp.regression.simd.target import WIDTH
from tests.perf.common import show
from tests.perf.engine import race


def ipsl_land(records):
    """Annual temperature on land given global warming, from two runs of 251 years."""
    data = xr.load_dataset(records / "ipsl_annual.nc")
    (runs,) = set(data.warming.dims) - {"time"}
    data = data.sel({runs: ["ssp585_r1", "ssp585_r2"]})
    return sg.Emulator.fit(data.tas.where(data.land > 0), given=data.warming)


def germany_rain(records):
    return sg.Emulator.fit(xr.load_dataset(records / "germany.nc").pr.sel(time=slice("1979", "1998")))


def germany_tasmax(records):
    return sg.Emulator.fit(xr.load_dataset(records / "germany.nc").tasmax.sel(time=slice("1979", "1998")))


# The number of draws, and the most that they may take over as many normals.
CASES = {ipsl_land: (100, 10), germany_rain: (16, 25), germany_tasmax: (16, None)}
MOST_FOR_ONE_DRAW = 4


def measure(emulator, count, limit):
    field, rng = emulator.distribution, np.random.default_rng(0)
    steps, size = field.event_shape[0], field.event_shape.numel()
    # What is given ends with the training window; other models draw one series as long as the many together.
    longer = {} if emulator.given else {"steps": count * steps}
    normals, many, one = race(
        (lambda: rng.standard_normal(count * size), count * size),
        (lambda: emulator.sample(count, seed=0), count * size),
        (lambda: emulator.sample(1, seed=0, **longer), size * (count if longer else 1)),
    )
    figure = f"{many / normals:.1f} ({1e3 * many:.0f} ns a value)"
    show(
        f"{count} draws over as many normals",
        figure,
        f"at most {limit}" * bool(limit),
        limit and many / normals <= limit,
    )
    show("one long draw over many, per value", f"{one / many:.1f}", "at most 4", one / many <= MOST_FOR_ONE_DRAW)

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
    for fit, (count, limit) in CASES.items():
        print(fit.__name__)
        measure(fit(records), count, limit)


if __name__ == "__main__":
    main()
