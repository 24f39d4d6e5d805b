"""Quick guards of the main results on real data; tests/perf has all of them. They skip where the data are absent."""

import pytest

import pyro_stargp as sg
from pyro_stargp.diagnostics.statistics import draw_statistics
from tests.perf.common import load_task
from tests.perf.rain import table


@pytest.mark.parametrize(
    ("options", "target"),
    [({"method": "paper"}, -0.42), ({"method": "paper", "ordering": "maximin"}, -0.42), ({"members": 5}, -0.46)],
)
def test_held_out_temperatures_are_scored_well_and_calibrated(real_data, options, target):
    training, held_out = load_task(real_data, "racmo_tas")
    scores = sg.Emulator.fit(training, **options).score(held_out)
    assert scores.log_score_per_value <= target
    assert 0.07 <= scores.outside_90 <= 0.13


def test_drawn_rain_resembles_the_data(real_data):
    training, _ = load_task(real_data, "racmo_pr")
    draws = sg.Emulator.fit(training).sample(100, seed=0)
    drawn, seen = (draw_statistics(table(data), dry=0.0) for data in (draws, training))
    assert drawn["minimum"] == 0
    assert drawn["dry_share"] == pytest.approx(seen["dry_share"], abs=0.03)
    for name in ("percentile_99", "area_mean_sd", "dry_spell"):
        assert drawn[name] == pytest.approx(seen[name], rel=0.15)
