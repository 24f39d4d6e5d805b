"""The map's first k coefficients against PCA, on held-out members: python -m tests.perf.compression --data DIR"""

import argparse
from pathlib import Path

import numpy as np
import torch

import pyro_stargp as sg
from pyro_stargp.diagnostics import compress, decompress
from tests.perf.common import load_task
from tests.perf.paper_experiments import show, table

METHODS = ("paper", "auto")


def rebuild_by_pca(training, held_out, count):
    """Project on the training members' leading components. Beyond n − 1 there are no more."""
    mean = training.mean(axis=0)
    components = np.linalg.svd(training - mean, full_matrices=False)[2][: min(count, len(training) - 1)]
    return mean + (held_out - mean) @ components.T @ components


def compare(title, space, time, training, held_out):
    """Print the error of each rebuilding, as a share of the error of the training mean."""
    scales = sg.estimate_scales(space, time, training)
    structure = sg.build_structure(space, time, scales=scales, ordering="maximin")
    fields = [sg.fit(structure, training, method) for method in METHODS]
    known, truth = (values.reshape(len(values), -1) for values in (training, held_out))
    rows = []
    for count in sorted({5, 10, len(training) - 1, 100, 300, 1000} - set(range(structure.size, 1001))):
        rebuilt = [rebuild_by_pca(known, truth, count)]
        rebuilt += [decompress(field, compress(field, torch.tensor(held_out), count)).numpy() for field in fields]
        errors = (np.linalg.norm(values.reshape(truth.shape) - truth) for values in rebuilt)
        rows.append([count, *(error / np.linalg.norm(known.mean(axis=0) - truth) for error in errors)])
    heading = f"{title}: {len(training)} members of {structure.size:,} values; relative root mean square error"
    show(heading, ["k", "PCA", *METHODS], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds tasks/")
    folder = parser.parse_args().data
    for name in ("racmo_tas", "pacific_sst"):
        members = load_task(folder, name)
        lon, lat = (members[0][key].broadcast_like(members[0][0, 0]).values.ravel() for key in ("lon", "lat"))
        present = ~np.isnan(table(members[0])[0, 0])
        training, held_out = (table(data)[..., present].astype(np.float64) for data in members)
        space = sg.sphere_coordinates(lon, lat)[present]
        compare(f"{name}, first time", space, None, training[:, 0], held_out[:, 0])
        compare(f"{name}, all times", space, np.arange(training.shape[1])[:, None], training, held_out)


if __name__ == "__main__":
    main()
