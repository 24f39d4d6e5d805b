"""Scoring a long record with gaps: time and memory, and the estimate beside the complete record's exact score.

python -m tests.perf.gaps [--days 10958] [--share 0.01]
"""

import argparse
import time

import numpy as np
import torch

import pyro_stargp as sg
from tests.perf.common import peak_gigabytes, show

TRAINING_DAYS = 60


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=1000)
    parser.add_argument("--share", type=float, default=0.01, help="of the values that are missing")
    arguments = parser.parse_args()
    torch.manual_seed(0)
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


if __name__ == "__main__":
    main()
