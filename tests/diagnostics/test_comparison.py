"""Faithful draws pass, on any kind of record, and the statistics are what their labels say."""

import numpy as np
import pytest
import xarray as xr

from pyro_stargp.diagnostics import compare_draws
from pyro_stargp.diagnostics.checks.findings import number
from pyro_stargp.diagnostics.checks.places import Places
from pyro_stargp.io.axes import find_axes
from tests.diagnostics.weather import DAYS, labelled, noise, rain, temperature

pytestmark = pytest.mark.filterwarnings("error")

# Times, members of the data, and places.
RECORDS = {
    "daily": (DAYS[:2922], 1, 8),
    "one year": (DAYS[:365], 1, 8),
    "one station": (DAYS, 1, 1),
    "winters": (DAYS[DAYS.month.isin([12, 1, 2])], 1, 8),
    "hourly": (xr.date_range("2001-01-01", periods=24 * 400, freq="h"), 1, 2),
    "monthly": (xr.date_range("2001-01-16", periods=400, freq="MS"), 1, 8),
    "yearly": (xr.date_range("1850-07-01", periods=200, freq="YS", calendar="noleap", use_cftime=True), 1, 8),
    "360 days": (xr.date_range("0001-01-01", periods=1800, calendar="360_day", use_cftime=True), 2, 4),
    "five windows": (DAYS[:30], 5, 12),
    "many windows": (DAYS[:30], 43, 12),
    "two steps": (DAYS[:2], 20, 12),
}


def check(found, label):
    (match,) = (c for s in found.sections for checks in s.checks.values() for c in checks if c.label == label)
    return match


@pytest.mark.parametrize("record", RECORDS)
def test_faithful_draws_pass_and_doubled_anomalies_fail(record):
    times, members, places = RECORDS[record]
    rng, count = np.random.default_rng(0), 16 * min(members, 8)
    failures = []
    for generate in temperature, rain:
        data = generate(rng, members, times, places).round(1)
        data = data.where(rng.random(data.shape) > 0.02)
        data[:, : len(times) // 2, places - 1 : places * (places > 1)] = np.nan  # a station that starts late
        draws = generate(rng, count, times, places).round(1)
        failures += compare_draws(data, draws).failures
    assert len(failures) <= 1, failures  # of some eighty checks
    assert len(compare_draws(data, 3 * draws).failures) > 2


def test_a_record_converted_from_fahrenheit_does_not_give_faithful_draws_away():
    rng, days = np.random.default_rng(0), DAYS[:1461]
    data, draws = temperature(rng, 1, days, places=1), temperature(rng, 16, days, places=1)
    data.values = (np.round(data.values * 1.8) / 1.8).round(1)
    assert any("pass for real ones" in finding.text for finding in compare_draws(data, draws).findings())


def test_the_worst_of_many_places_is_not_blamed_for_chance():
    rng, times = np.random.default_rng(1), DAYS[:100]
    for _ in range(4):
        series = labelled(noise(rng, 17, times, 300, reach=0.01), times, "x", "")
        series["lat"] = "station", np.linspace(40, 50, 300)
        found = compare_draws(series[0], series[1:]).sections[0].checks["The worst place"]
        assert [c.verdict for c in found] == ["unclear", "unclear"]


def test_statistics_equal_those_of_xarray():
    rng = np.random.default_rng(2)
    data = rain(rng, 1)[0]
    found = compare_draws(data, rain(rng, 8))
    summer = data[data.time.dt.season == "JJA"]
    maxima = data.groupby("time.year").max()
    expected = {
        "mean in Jun–Aug": summer.mean(),
        "wet-day frequency in Jun–Aug": 100 * (summer >= 1).mean(),
        "share of days that are dry everywhere": 100 * (data < 1).all("station").mean(),
        "mean annual total": 365 * data.mean(),
        "mean annual maximum": maxima.mean(),
        "10-year return level of the annual maximum": np.quantile(maxima, 0.9, axis=0, method="weibull").mean(),
    }
    for label, value in expected.items():
        assert check(found, label).data == pytest.approx(float(value), rel=1e-4)


def test_statistics_of_anomalies_are_the_known_ones_across_jumps():
    rng, times = np.random.default_rng(3), DAYS[np.arange(len(DAYS)) % 7 < 3]
    found = compare_draws(*(temperature(rng, count).sel(time=times) for count in (1, 8)))
    assert check(found, "correlation from one day to the next in Mar–May").draws == pytest.approx(0.7, abs=0.02)
    assert check(found, "standard deviation in Dec–Feb").draws == pytest.approx(3.45, rel=0.03)
    nearest = "correlation with the nearest place (111 km away) in Jun–Aug"
    assert check(found, nearest).draws == pytest.approx(np.exp(-1 / 4), abs=0.02)


@pytest.mark.parametrize(("units", "factor"), [("kg m-2 s-1", 1 / 86400), ("mm/day", 1), ("mm h-1", 1 / 24)])
def test_a_wet_day_has_one_millimetre_in_any_units_despite_a_stray_value(units, factor):
    series = rain(np.random.default_rng(4), 9, DAYS[:1000])
    series[0, 0, 0] = -0.1
    scaled = (series * factor).astype(np.float32).rename("x").assign_attrs(units=units)
    found = check(compare_draws(scaled[0], scaled[1:]), "share of days that are dry everywhere")
    assert found.data == pytest.approx(100 * float((series[0] < 1).all("station").mean()))


def test_a_large_field_is_sampled_with_true_nearest_neighbours():
    points = np.random.default_rng(2).random((5000, 2))
    data = xr.DataArray(np.zeros(5000), {"x": ("cell", points[:, 0]), "y": ("cell", points[:, 1])}, "cell")
    varies = points[:, 0] > 0.2
    places = Places.choose(data, find_axes(data), varies, 200)
    assert 150 < len(places) <= 200
    assert varies[places.cells].all()
    distances = np.linalg.norm(points[places.cells, None] - points[varies], axis=-1)
    assert places.distances[0] == pytest.approx(np.median(np.sort(distances)[:, 1]), rel=0.3)


def test_bad_input_is_named():
    series = temperature(np.random.default_rng(0), 9, DAYS[:20])
    cases = {
        "at least 8": (series[0], series[:3]),
        "different grids": (series[0], series[..., ::-1]),
        "draw the data's times": (series[0], series[:, :5]),
        "constant": (0 * series[0], series),
        "lack b": (xr.Dataset({"a": series[0], "b": series[0]}), xr.Dataset({"a": series})),
        "pass a DataArray": (series.values, series),
    }
    for words, arguments in cases.items():
        with pytest.raises(ValueError, match=words):
            compare_draws(*arguments)


@pytest.mark.parametrize(
    ("value", "resolution", "text"),
    [(288.184, 0.15, "288.18"), (101325.3, 50, "101,325"), (-2.5e-8, 1e-9, "−2.5e−08"), (np.nan, 1, "–"), (0, 0, "0")],
)
def test_numbers_show_the_digits_that_matter(value, resolution, text):
    assert number(value, resolution) == text
