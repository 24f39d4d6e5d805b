"""Do intervals for the amplitude of a large-scale pattern cover? In "observed = β · pattern + field" the true β is 0.

The weight comes from `calibrate`, on the last third of the training members under a fit to the others.

python -m tests.perf.amplitudes DIR [--only racmo_tas pacific_sst]
"""

import argparse
from pathlib import Path

import numpy as np
import torch

import pyro_stargp as sg
from tests.perf.common import load_task, show

STEPS, PLACES = 5, 36


def subsets(latitude, longitude):
    """Sets of 36 places: two that are spread over the whole domain, and two that lie close together."""
    rng = np.random.default_rng(0)
    spread = [rng.choice(len(latitude), PLACES, replace=False) for _ in range(2)]
    centres = rng.choice(len(latitude), 2)
    return spread + [np.hypot(latitude - latitude[at], longitude - longitude[at]).argsort()[:PLACES] for at in centres]


def covers(field, cases, pattern, spread, weight):
    """Whether each case's central 90% interval holds 0, under a flat prior, by quadrature on two grids in turn."""
    centre, reach = torch.zeros(len(cases)).double(), torch.full((len(cases),), 6 * spread).double()
    for _ in range(2):
        grid = centre + reach * torch.linspace(-1, 1, 41).double()[:, None]
        weights = (weight * field.log_prob(cases - grid[..., None, None] * pattern)).softmax(dim=0)
        centre = (weights * grid).sum(dim=0)
        reach = 5 * (weights * (grid - centre).square()).sum(dim=0).sqrt().maximum(reach / 40)
    below = (weights * (0.5 - grid / (grid[1] - grid[0])).clamp(0, 1)).sum(dim=0)
    return ((below > 0.05) & (below < 0.95)).numpy()


def windows(members):
    starts = range(0, members.shape[1] - STEPS + 1, STEPS)
    return torch.tensor(np.concatenate([members[:, start : start + STEPS] for start in starts]))


def measure(folder, name):
    training, held_out = load_task(folder, name)
    y, test = (data.values.reshape(*data.shape[:2], -1).astype(float) for data in (training, held_out))
    frame, valid = training.isel(dict.fromkeys(training.dims[:2], 0)), np.isfinite(y).all(axis=(0, 1))
    latitude, longitude = (frame[key].broadcast_like(frame).values.ravel()[valid] for key in ("lat", "lon"))
    y, test, times = y[..., valid], test[..., valid], np.arange(y.shape[1])[:, None]
    hits = {"uniform": [], "north-south": [], "trend": []}
    for places in subsets(latitude, longitude):
        sites = sg.sphere_coordinates(longitude[places], latitude[places])
        own, north = y[..., places], latitude[places] - latitude[places].mean()
        structure = sg.build_structure(sites, times, scales=sg.estimate_scales(sites, times, own), ordering="time")
        field, cases, cut = sg.fit(structure, own).extend(STEPS), windows(test[..., places]), 2 * len(own) // 3
        trial = sg.fit(structure, own[:cut]).extend(STEPS)
        patterns = torch.ones(1), torch.tensor(north / north.std()), torch.linspace(-1, 1, STEPS)[:, None]
        for found, pattern in zip(hits.values(), patterns, strict=True):
            weight = sg.calibrate(trial, windows(own[cut:]), pattern)
            found.append([covers(field, cases, pattern, own.std(), each).mean() for each in (1.0, weight)])
    print(f"{name}: {len(cases)} held-out windows of {STEPS} steps, on each of four sets of {PLACES} places")
    for pattern, found in hits.items():
        plain, calibrated = np.mean(found, axis=0)
        show(pattern, f"{plain:.1%}, calibrated {calibrated:.1%}", "82 to 96%", 0.82 <= calibrated <= 0.96)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that holds `tasks`")
    parser.add_argument("--only", nargs="+", default=["racmo_tas", "pacific_sst"])
    arguments = parser.parse_args()
    for name in arguments.only:
        measure(arguments.data, name)


if __name__ == "__main__":
    main()
