import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from pyro_stargp.geometry import build_structure, nearest_earlier
from tests.geometry import brute_force


@pytest.mark.parametrize("m", [1, 7, 200])
def test_any_order_with_ties_and_repeats_equals_brute_force(m):
    points = np.random.default_rng(0).integers(0, 9, (1500, 3)).astype(float)
    neighbors, nearest = nearest_earlier(points, m)
    assert neighbors.dtype == np.int32
    np.testing.assert_array_equal(neighbors, brute_force.nearest_earlier(points, m))
    np.testing.assert_allclose(nearest, brute_force.earlier_distances(points).min(axis=1))


def test_a_large_field_on_one_thread_and_on_three():
    points = np.random.default_rng(0).random((120_000, 2))
    before, structures = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            structures.append(build_structure(points, num_neighbors=10))
    finally:
        torch.set_num_threads(before)
    one, three = structures
    np.testing.assert_array_equal(one.order, three.order)
    np.testing.assert_array_equal(one.neighbors, three.neighbors)

    # Spacings that are true distances and never grow are the mark of a maximin order.
    assert (one.spacing[1:] <= one.spacing[:-1] * (1 + 1e-7)).all()
    ordered = one.points(one.order)
    for k in (999, 15_000, 59_999, 60_000, 119_999):
        np.testing.assert_array_equal(one.neighbors[k], KDTree(ordered[:k]).query(ordered[k], 10)[1])
