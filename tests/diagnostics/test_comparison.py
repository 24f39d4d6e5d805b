import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from pyro_stargp.diagnostics.comparison import Comparison
from pyro_stargp.diagnostics.findings import number
from pyro_stargp.diagnostics.samples import Places, Sample

PLACES = Places.choose(np.arange(12.0)[:, None], np.ones(12, bool), 1)


def simulate(rng, members, *, memory=0.6, width=1.5):
    noise = gaussian_filter1d(rng.standard_normal((members, 40, 12)), width, mode="wrap") * np.sqrt(2 * width * 1.772)
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=1)[:, 20:]


def compare(data, draws, dry=None):
    samples = [Sample.of(values, PLACES, np.zeros(12), np.ones(12), len(data)) for values in (data, draws, data)]
    ranges = np.array([(values.min(), values.max()) for values in (data, draws[: len(data)], draws)])
    return Comparison(*samples, "K", "km", (dry, None), ranges)


def failures(comparison):
    return " ".join(finding.text for finding in comparison.findings() if finding.verdict == "differs")


@pytest.mark.parametrize("members", [1, 2, 5, 30])
def test_a_right_model_is_seldom_blamed_however_few_the_members(members):
    rng = np.random.default_rng(members)
    trials = (compare(simulate(rng, members), simulate(rng, min(16 * members, 100))) for _ in range(15))
    verdicts = [finding.verdict for trial in trials for finding in trial.findings()]
    assert verdicts.count("differs") <= 0.03 * len(verdicts)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda rng: 1.4 * simulate(rng, 100), "vary too much"),
        (lambda rng: simulate(rng, 100) - 1, "are too low"),
        (lambda rng: simulate(rng, 100, memory=0.2), "change too fast"),
        (lambda rng: simulate(rng, 100, width=0.7), "too little large-scale variability"),
        (lambda rng: simulate(rng, 100, width=3), "too smooth"),
        (lambda rng: simulate(rng, 100) * np.repeat([0.5, 1.32], 6), "of places the spread is off"),
        (lambda rng: simulate(rng, 100) * np.where(np.arange(100) % 25, 1, 30)[:, None, None], "vary too much"),
        (lambda rng: simulate(rng, 100) ** 3, "far beyond the data"),
    ],
)
def test_a_wrong_model_is_told_what_is_wrong(spoil, words):
    rng = np.random.default_rng(0)
    assert words in failures(compare(simulate(rng, 20), spoil(rng)))


def test_rain_is_checked_on_its_dry_days():
    rng = np.random.default_rng(1)
    found = failures(compare(simulate(rng, 20).clip(min=0), (simulate(rng, 100) + 0.7).clip(min=0), dry=0.0))
    assert "dry too seldom" in found
    assert "dry spells that are too short" in found


def test_a_large_field_is_sampled_with_true_nearest_neighbours():
    points = np.random.default_rng(2).random((5000, 2))
    varies = points[:, 0] > 0.2
    places = Places.choose(points, varies, 1000)
    assert len(places.index) == 1000
    assert varies[places.index].all()
    for anchor, partner in zip(places.index[places.anchors], places.index[places.partners[0]], strict=True):
        distances = np.linalg.norm(points - points[anchor], axis=1)
        assert distances[partner] == np.sort(distances[varies])[1]


@pytest.mark.parametrize(
    ("value", "resolution", "text"),
    [(288.184, 0.15, "288.18"), (101325.3, 50, "101,325"), (-2.5e-8, 1e-9, "−2.5e−08"), (np.nan, 1, "–"), (0, 0, "0")],
)
def test_numbers_show_the_digits_that_matter(value, resolution, text):
    assert number(value, resolution) == text
