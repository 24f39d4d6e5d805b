import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_stargp.geometry import Scales, build_structure, maximin_order, sphere_coordinates
from tests.geometry import brute_force


def grid(*lengths):
    return np.stack(np.meshgrid(*map(np.arange, lengths), indexing="ij"), axis=-1).astype(float)


def assert_same(a, b):
    np.testing.assert_array_equal(a.order, b.order)
    np.testing.assert_array_equal(a.neighbors, b.neighbors)
    np.testing.assert_allclose(a.spacing, b.spacing, rtol=1e-8)


@given(st.integers(3, 700), st.integers(1, 4), st.integers(1, 40), st.integers(0, 99))
def test_maximin_equals_brute_force(count, d, m, seed):
    points = np.random.default_rng(seed).normal(size=(count, d))
    structure = build_structure(points, num_neighbors=m)
    ordered = points[structure.order]
    np.testing.assert_array_equal(structure.order, brute_force.maximin(points))
    np.testing.assert_array_equal(structure.order, maximin_order(points))
    np.testing.assert_array_equal(structure.neighbors, brute_force.nearest_earlier(ordered, m))
    np.testing.assert_allclose(structure.spacing[1:], brute_force.earlier_distances(ordered).min(axis=1)[1:])
    assert 1 < structure.spacing[0] / structure.spacing[1:].max() < 1.1


@pytest.mark.slow
def test_more_than_four_coordinates():
    points = np.random.default_rng(0).normal(size=(300, 6))
    structure = build_structure(points, num_neighbors=5)
    np.testing.assert_array_equal(structure.order, brute_force.maximin(points))
    np.testing.assert_array_equal(structure.neighbors, brute_force.nearest_earlier(points[structure.order], 5))


def test_clusters_of_very_different_density():
    rng = np.random.default_rng(0)
    points = np.concatenate([k + rng.normal(size=(400, 2)) * 30.0**-k for k in range(4)])
    structure = build_structure(points)
    brute_force.assert_is_maximin(structure.points(structure.order))
    brute_force.assert_are_nearest(structure.points(structure.order), structure.neighbors)


def test_a_line_as_vector_column_list_or_tensor():
    line = np.array([0.0, 0.4, 1.5, 1.7, 4.0, 7.5, 9.1])
    structure = build_structure(line, num_neighbors=3)
    assert structure.shape == (7,)
    np.testing.assert_array_equal(structure.order, brute_force.maximin(line[:, None]))
    np.testing.assert_array_equal(structure.neighbors, brute_force.nearest_earlier(line[structure.order, None], 3))
    for same in (line[:, None], line.tolist(), torch.tensor(line, requires_grad=True)):
        assert_same(build_structure(same, num_neighbors=3), structure)


@pytest.mark.parametrize("ordering", ["maximin", "time"])
@pytest.mark.parametrize(("times", "places"), [(1, 1), (1, 2), (2, 1), (1, 5), (5, 1), (2, 2)])
def test_tiny_fields_are_padded(times, places, ordering):
    structure = build_structure(np.arange(places) ** 2, np.arange(times)[:, None], ordering=ordering, num_neighbors=8)
    assert structure.shape == (times, places)
    assert structure.num_neighbors == 8
    np.testing.assert_array_equal((structure.neighbors >= 0).sum(axis=1), np.arange(times * places))
    brute_force.assert_are_nearest(structure.points(structure.order), structure.neighbors)


@pytest.mark.parametrize("kind", ["fixed", "moving", "ragged", "distinct", "time last"])
def test_time_ordering_equals_brute_force(kind):
    rng = np.random.default_rng(1)
    days = np.array([3.0, 0.0, 1.0, 7.5])
    space, time = {
        "fixed": (rng.random((60, 2)), days[:, None]),
        "moving": (rng.random((4, 60, 2)), days[:, None]),
        "ragged": (rng.random((240, 3)), rng.choice(days, 240)),
        "distinct": (rng.random((240, 2)), rng.random(240)),
        "time last": (rng.random((6, 10, 1, 2)), days),
    }[kind]
    structure = build_structure(space, time, scales=Scales(0.3, 2.0), ordering="time", num_neighbors=12)
    places = np.broadcast_to(space, (*structure.shape, space.shape[-1])).reshape(240, -1) / 0.3
    times = np.broadcast_to(time, structure.shape).ravel() / 2.0
    frames = [np.flatnonzero(times == t) for t in np.unique(times)]
    order = np.concatenate([frame[brute_force.maximin(places[frame])] for frame in frames])
    points = np.column_stack([places, times])[order]
    np.testing.assert_array_equal(structure.order, order)
    np.testing.assert_array_equal(structure.neighbors, brute_force.nearest_earlier(points, 12))
    np.testing.assert_allclose(structure.points(order), points)


@pytest.mark.parametrize("ordering", ["maximin", "time"])
@pytest.mark.parametrize("time_scale", [1e-6, 1.0, 1e6])
def test_a_globe_with_poles_at_any_ratio_of_scales(time_scale, ordering):
    space = sphere_coordinates(np.linspace(0, 360, 19), np.linspace(-90, 90, 11)[:, None])
    structure = build_structure(space, np.arange(6)[:, None, None], scales=Scales(1, time_scale), ordering=ordering)
    points = structure.points(structure.order)
    brute_force.assert_are_nearest(points, structure.neighbors)
    if ordering == "maximin":
        brute_force.assert_is_maximin(points)
    else:
        frames = structure.order.reshape(6, -1)
        np.testing.assert_array_equal(frames, frames[0] + 209 * np.arange(6)[:, None])
        brute_force.assert_is_maximin(points[:209])

    is_repeat = structure.duplicates()[structure.order] != structure.order
    assert (~is_repeat).sum() == 6 * (2 + 9 * 18)
    np.testing.assert_array_equal(is_repeat, brute_force.earlier_distances(points).min(axis=1) == 0)
    assert (structure.spacing[is_repeat] == structure.spacing[~is_repeat].min()).all()
    assert structure.spacing.min() > 1e-7


def test_all_points_at_one_place():
    structure = build_structure(np.ones((2000, 2)), num_neighbors=3)
    np.testing.assert_array_equal(structure.order, np.arange(2000))
    assert (structure.neighbors[3:] == [0, 1, 2]).all()
    assert (structure.spacing[1:] == 1).all()


@pytest.mark.parametrize("ordering", ["maximin", "time"])
def test_a_grid_keeps_its_structure_under_rounding_and_in_other_units(ordering):
    space, days = grid(17, 13) / 17, np.arange(7.0)[:, None, None]
    jitter = 1e-12 * np.random.default_rng(0).normal(size=(7, 17, 13, 3))
    expected = build_structure(space, days, scales=Scales(0.5, 8.5), ordering=ordering)
    brute_force.assert_are_nearest(expected.points(expected.order), expected.neighbors)
    for other_space, other_time, scales in [
        (space + 1e-12, days + 1e-12, Scales(0.5, 8.5)),
        (space + jitter[..., :2], days + jitter[..., 2], Scales(0.5, 8.5)),
        (1234.5 * space + [5e5, 4.6e6], 86400 * days + 1.7e9, Scales(617.25, 8.5 * 86400)),
        (1e-9 * space, days.astype(int) + 1_700_000_000, Scales(0.5e-9, 8.5)),
    ]:
        structure = build_structure(other_space, other_time, scales=scales, ordering=ordering)
        assert_same(structure, expected)
        assert structure.has_fixed_places


@pytest.mark.parametrize("ordering", ["maximin", "time"])
def test_shuffling_a_grid_changes_nothing(ordering):
    points = grid(12, 11, 9).reshape(-1, 3)
    shuffle = np.random.default_rng(0).permutation(len(points))
    expected = build_structure(points[:, :2], points[:, 2], ordering=ordering)
    shuffled = build_structure(points[shuffle, :2], points[shuffle, 2], ordering=ordering)
    np.testing.assert_array_equal(shuffle[shuffled.order], expected.order)
    np.testing.assert_array_equal(shuffled.neighbors, expected.neighbors)


@pytest.mark.parametrize("noise", [1e-9, 3e-9, 1e-8])
def test_a_grid_blurred_by_about_the_tolerance_of_ties(noise):
    points = grid(12, 11, 9).reshape(-1, 3) + noise * np.random.default_rng(0).normal(size=(1188, 3))
    structure = build_structure(points)
    brute_force.assert_is_maximin(structure.points(structure.order))
    brute_force.assert_are_nearest(structure.points(structure.order), structure.neighbors)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_squares_neither_overflow_nor_underflow(unit):
    points = np.random.default_rng(0).random((50, 2))
    assert_same(build_structure(points * unit, scales=Scales(unit)), build_structure(points))
    np.testing.assert_array_equal(build_structure(points * unit).neighbors, build_structure(points).neighbors)
