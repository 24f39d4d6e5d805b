import pickle
import weakref

import numpy as np
import pytest

from pyro_stargp.geometry import Scales, Structure, build_structure

OWN = {"order": [2, 0, 1], "neighbors": [[-1, -1], [0, -1], [1, 0]], "spacing": [2.0, 1.0, 0.5]}
SITES = np.random.default_rng(0).random((20, 2))
DAYS = np.arange(4.0)[:, None]


def test_the_reference_structure_is_kept_as_given(reference):
    structure = Structure(reference["order"], reference["neighbors"], reference["spacing"])
    assert (structure.shape, structure.size, structure.num_neighbors) == ((40,), 40, 5)
    assert structure.neighbors.tolist() == reference["neighbors"]
    assert not structure.has_fixed_places
    np.testing.assert_array_equal(structure.duplicates(), np.arange(40))
    with pytest.raises(ValueError, match="no coordinates"):
        structure.points([0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"order": [2, 0, 2]}, r"order\[2\] is 2; that index is repeated"),
        ({"order": [2, 3, 1]}, r"order\[1\] is 3"),
        ({"order": [2, -1, 1]}, r"order\[1\] is -1"),
        ({"order": [2.0, 0.5, 1.0]}, "pass integers"),
        ({"neighbors": [[-1], [2], [0]]}, r"neighbors\[1, 0\] is 2"),
        ({"neighbors": [[0], [0], [0]]}, r"neighbors\[0, 0\] is 0"),
        ({"neighbors": [[-1], [0], [-2]]}, r"neighbors\[2, 0\] is -2"),
        ({"neighbors": [[-1], [0], [2**32]]}, r"neighbors\[2, 0\] is 4294967296"),
        ({"neighbors": [-1, 0, 0]}, r"\(K, m\)"),
        ({"spacing": [1.0, 0.0, 1.0]}, r"spacing\[1\] is 0.0"),
        ({"spacing": [np.inf, 1.0, 1.0]}, r"spacing\[0\] is inf"),
        ({"shape": (-1, -3)}, "shape"),
        ({"space": SITES}, r"shape \(20,\), not \(3,\)"),
        ({"time": [0, 1, 2]}, "without space"),
        ({"ordering": "random"}, "ordering"),
    ],
)
def test_a_bad_entry_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        Structure(**OWN | change)


def test_it_is_immutable_and_hashed_by_identity():
    order = np.array(OWN["order"])
    structure = Structure(**OWN | {"order": order})
    order[0] = 7
    assert structure.order[0] == 2
    with pytest.raises(ValueError, match="read-only"):
        structure.neighbors[0, 0] = 1
    with pytest.raises(AttributeError):
        structure.order = order
    assert len({structure, Structure(**OWN), weakref.ref(structure)()}) == 2


def test_pickling_keeps_everything():
    structure = build_structure(SITES, DAYS, scales=Scales(0.3, 2), ordering="time")
    copy = pickle.loads(pickle.dumps(structure))
    np.testing.assert_equal(vars(copy), vars(structure))
    assert not copy.neighbors.flags.writeable


def test_coordinates_are_scaled_and_compact():
    space, time = np.broadcast_to(SITES, (4, 20, 2)), np.broadcast_to(DAYS, (4, 20))
    structure = build_structure(space, time, scales=Scales(0.5, 4))
    np.testing.assert_array_equal(structure.space, 2 * SITES[None], strict=True)
    np.testing.assert_array_equal(structure.time, DAYS / 4, strict=True)
    np.testing.assert_array_equal(structure.points(43), [*2 * SITES[3], 0.5])
    assert structure.points(np.zeros((5, 6), int)).shape == (5, 6, 3)


@pytest.mark.parametrize(
    ("space", "time", "expected"),
    [
        (SITES, DAYS, True),
        (SITES, DAYS[:1], True),
        (SITES[:1], DAYS[:, 0], True),
        (SITES, DAYS[::-1], False),
        (SITES, DAYS // 2, False),
        (SITES, 0.0, False),
        (SITES[:, None], DAYS[:, 0], False),
        (SITES + DAYS[..., None], DAYS, False),
        (SITES, None, False),
    ],
)
def test_has_fixed_places(space, time, expected):
    assert build_structure(space, time).has_fixed_places is expected


def test_trimming_equals_building_with_fewer_neighbours():
    structure = build_structure(SITES, DAYS)
    np.testing.assert_equal(vars(structure.trim(4)), vars(build_structure(SITES, DAYS, num_neighbors=4)))
    assert structure.trim(0).neighbors.shape == (80, 0)
    assert structure.trim(99) is structure


@pytest.mark.parametrize("ordering", ["maximin", "time"])
def test_without_equals_building_on_the_other_values(ordering):
    rng = np.random.default_rng(1)
    space, time, drop = rng.random((80, 2)), rng.integers(0, 4, 80), rng.random(80) < 0.3
    first_half = drop & (np.arange(80) < 40)
    structure = build_structure(space, time, ordering=ordering).without(first_half).without(drop & ~first_half)
    expected = build_structure(space[~drop], time[~drop], ordering=ordering)
    assert structure.shape == (80,)
    np.testing.assert_array_equal(structure.order, np.flatnonzero(~drop)[expected.order])
    np.testing.assert_array_equal(structure.neighbors, expected.neighbors)
    np.testing.assert_allclose(structure.spacing, expected.spacing)


def test_without_coordinates_entries_are_removed():
    structure = Structure(**OWN).without([True, False, False])
    assert structure.order.tolist() == [2, 1]
    assert structure.neighbors.tolist() == [[-1, -1], [0, -1]]
    assert structure.spacing.tolist() == [2.0, 0.5]
    with pytest.raises(ValueError, match="no value"):
        structure.without([False, True, True])
    with pytest.raises(ValueError, match="booleans of shape"):
        structure.without([0, 1])


def test_two_stations_at_one_place():
    structure = build_structure([[0.1 + 0.2, 1.0], [2.0, 0.0], [0.3, 1.0], [0.3, 1.0 + 1e-6]], [[0], [1]])
    assert structure.duplicates().tolist() == [0, 1, 0, 3, 4, 5, 4, 7]
    assert structure.spacing.min() == pytest.approx(1e-6)
