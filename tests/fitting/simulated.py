"""Small Gaussian fields whose distribution is known."""

import numpy as np
import torch
from scipy.spatial.distance import cdist

import pyro_stargp as sg


def covariance(sites, num_frames, reach=0.5, memory=0.7):
    """Exponential in space and AR(1) in time, over the values in C order."""
    lags = np.abs(np.subtract.outer(np.arange(num_frames), np.arange(num_frames)))
    return np.kron(memory**lags, np.exp(-cdist(sites, sites) / reach))


def simulate(num_members, num_frames=10, num_places=24, *, ordering="time", seed=0):
    """Return the places, a structure, and float64 members (n, frames, places) of unit variance."""
    rng = np.random.default_rng(seed)
    sites = rng.random((num_places, 2))
    y = rng.standard_normal((num_members, num_frames, num_places)) @ np.linalg.cholesky(covariance(sites, 1)).T
    for frame in range(1, num_frames):
        y[:, frame] = 0.7 * y[:, frame - 1] + np.sqrt(1 - 0.7**2) * y[:, frame]
    days = np.arange(num_frames)[:, None]
    structure = sg.build_structure(sites, days, scales=sg.Scales(0.5, 2.8), ordering=ordering, num_neighbors=16)
    return sites, structure, torch.from_numpy(y)
