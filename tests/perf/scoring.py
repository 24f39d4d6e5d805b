"""Scoring: rain beside temperature, and a long record with gaps beside the complete one.

python -m tests.perf.scoring [--data DIR] [--only rain gaps] [--days 10958] [--share 0.01]
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
import xarray as xr

import pyro_stargp as sg
from tests.perf.common import load_task, peak_gigabytes, seconds, show

TRAINING_DAYS = 60


def rain(arguments):
    record = xr.load_dataset(arguments.data / "records" / "germany.nc")
    years = slice("1979", "1998"), slice("1999", "2008")
    pairs = {
        "racmo": [load_task(arguments.data, f"racmo_{name}") for name in ("tas", "pr")],
        "germany, with its gaps": [[record[name].sel(time=part) for part in years] for name in ("tasmax", "pr")],
    }
    print("Processor seconds to score held-out temperature and rain")
    for label, pair in pairs.items():
        warmth, wet = (seconds(partial(sg.Emulator.fit(training).score, held_out), 2) for training, held_out in pair)
        show(label, f"{warmth:.2f}, {wet:.2f}: {wet / warmth:.1f} times", "3 or less", wet <= 3 * warmth)


def gaps(arguments):
    sites = np.stack(np.meshgrid(np.arange(100.0), np.arange(100.0)), axis=-1).reshape(-1, 2) / 15
    y = sg.MaternMap(sg.build_structure(sites, num_neighbors=10), nugget=0.02).sample((TRAINING_DAYS,)).float()
    structure = sg.build_structure(sites, np.arange(TRAINING_DAYS)[:, None] / 3, ordering="time")
    field = sg.fit(structure, y[None]).extend(arguments.days)

    record = torch.empty(1, *field.event_shape)
    pieces = record.split(50, dim=1)
    for piece, drawn in zip(pieces, field.stream(map(torch.randn_like, pieces)), strict=True):
        piece.copy_(drawn)
    print(f"{arguments.days:,} days of 10,000 cells")
    for label, share in (("complete", 0.0), (f"{arguments.share:.0%} missing", arguments.share)):
        for piece in pieces:
            piece[torch.rand_like(piece) < share] = torch.nan
        start = time.process_time()
        result = sg.score(field, record)
        per_value, result = float(result.log_prob / result.num_values), None
        show(label, f"{per_value:.4f} a value, {time.process_time() - start:.0f} s")
    show("peak memory", f"{peak_gigabytes():.2f} GB", "4 GB", peak_gigabytes() <= 4)


def main():
    parts = {"gaps": gaps, "rain": rain}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="the folder that holds `tasks` and `records`; rain needs it")
    parser.add_argument("--only", nargs="+", choices=parts)
    parser.add_argument("--days", type=int, default=1000)
    parser.add_argument("--share", type=float, default=0.01, help="of the values that are missing")
    arguments = parser.parse_args()
    names = arguments.only or list(parts)[: None if arguments.data else 1]
    if "rain" in names and not arguments.data:
        parser.error("rain needs --data")
    for name in names:
        torch.manual_seed(0)
        parts[name](arguments)


if __name__ == "__main__":
    main()
