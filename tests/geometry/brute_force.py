"""The definitions of the orderings and of the neighbours, on a full matrix of distances."""

import numpy as np
from scipy.spatial.distance import cdist


def maximin(points):
    distances = cdist(points, points)
    order = [np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
    gaps = distances[order[0]]
    while len(order) < len(points):
        order.append(gaps.argmax())
        gaps = np.minimum(gaps, distances[order[-1]])
    return np.array(order)


def nearest_earlier(points, m):
    """Exact ties go to the earlier point."""
    distances = cdist(points, points)
    neighbors = np.full((len(points), m), -1)
    for k in range(1, len(points)):
        neighbors[k, :k] = np.argsort(distances[k, :k], kind="stable")[:m]
    return neighbors


def earlier_distances(points):
    """Row k holds the distances to the points before k, and infinity for the rest."""
    return np.where(np.tri(len(points), k=-1, dtype=bool), cdist(points, points), np.inf)


def assert_is_maximin(points):
    """Each point is as far from the earlier ones as any that remains, however ties were broken."""
    gaps = np.minimum.accumulate(cdist(points, points), axis=0)[:-1]
    np.testing.assert_allclose(gaps.diagonal(1), gaps.max(axis=1), rtol=1e-7)


def assert_are_nearest(points, neighbors):
    """The neighbours are distinct and at the least distances, however ties were broken."""
    distances = earlier_distances(points)
    chosen = np.where(neighbors >= 0, np.take_along_axis(distances, neighbors, axis=1), np.inf)
    np.testing.assert_allclose(chosen[:, : len(points)], np.sort(distances)[:, : neighbors.shape[1]], rtol=1e-7)
    ascending = np.sort(neighbors)
    assert not ((np.diff(ascending) == 0) & (ascending[:, 1:] >= 0)).any()
