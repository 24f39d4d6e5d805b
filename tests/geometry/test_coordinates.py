import datetime

import numpy as np
import pytest

from pyro_stargp.geometry import Scales, build_structure, sphere_coordinates

LINE = [0.0, 1.0, 3.0]


def test_chords_follow_the_haversine_formula():
    lon, lat = np.random.default_rng(0).uniform([[-180], [-90]], [[360], [90]], (2, 20))
    points = sphere_coordinates(lon, lat)
    lon, lat = np.radians(lon), np.radians(lat)
    haversine = np.sin(np.diff(lat) / 2) ** 2 + np.cos(lat[1:]) * np.cos(lat[:-1]) * np.sin(np.diff(lon) / 2) ** 2
    np.testing.assert_allclose(np.linalg.norm(np.diff(points, axis=0), axis=1), 2 * np.sqrt(haversine))


def test_conventions_of_longitude_agree_in_single_precision():
    points = sphere_coordinates(np.float32([[0, -90], [360, 270]]), np.float32(40))
    assert points.dtype == np.float64
    np.testing.assert_array_equal(points[0], points[1])


@pytest.mark.parametrize(
    ("lon", "lat", "message"),
    [
        ([0, 10], [0, 120], r"lat\[1\] is 120.0; give degrees"),
        ([0, np.nan], 0, r"lon\[1\] is nan"),
        ([0, 1, 2], [0, 1], "do not broadcast"),
    ],
)
def test_bad_degrees_are_named(lon, lat, message):
    with pytest.raises(ValueError, match=message):
        sphere_coordinates(lon, lat)


@pytest.mark.parametrize(
    ("space", "time", "options", "message"),
    [
        ([[0, 1], [2, np.nan]], None, {}, r"space\[1, 1\] is nan"),
        (np.ma.masked_equal(LINE, 1), None, {}, r"space\[1\] is nan"),
        (LINE, [0, 1, np.inf], {}, r"time\[2\] is inf"),
        (LINE, np.arange(3).astype("datetime64[D]"), {}, "dates or durations; pass numbers"),
        (LINE, np.arange(3).astype("timedelta64[h]"), {}, "dates or durations; pass numbers"),
        (LINE, [datetime.date(2000, 1, 1)] * 3, {}, "dates or durations; pass numbers"),
        (["a", "b"], None, {}, "pass real numbers"),
        ([[0, 1], [2]], None, {}, "rows of different lengths"),
        ([], None, {}, "at least one place"),
        (LINE, [], {}, "at least one time"),
        (LINE, [0, 1], {}, r"time\[:, None\]"),
        (LINE, None, {"ordering": "time"}, "needs times"),
        (LINE, None, {"ordering": "random"}, 'choose "maximin" or "time"'),
        (LINE, None, {"num_neighbors": 0}, "num_neighbors is 0"),
        (LINE, None, {"num_neighbors": 2.5}, "num_neighbors is 2.5"),
        (LINE, None, {"num_neighbors": 10**15}, "lower num_neighbors"),
        (LINE, None, {"scales": (1, 2)}, "pass Scales"),
        (LINE, LINE, {"scales": Scales(1)}, "scales.time is None"),
    ],
)
def test_bad_coordinates_and_options_are_named(space, time, options, message):
    with pytest.raises(ValueError, match=message):
        build_structure(space, time, **options)


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, None, [1, 2]])
def test_scales_are_positive_numbers(value):
    with pytest.raises(ValueError, match=r"Scales\.space is"):
        Scales(value)
