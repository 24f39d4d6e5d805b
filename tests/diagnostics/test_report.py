import re
from html import unescape
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import pyro_stargp as sg
from pyro_stargp.diagnostics import write_report
from pyro_stargp.diagnostics.demo import run_demo
from pyro_stargp.diagnostics.report import page as report
from pyro_stargp.diagnostics.report.evaluation import Evaluation
from pyro_stargp.diagnostics.report.patterns import coverage_finding
from tests.diagnostics.weather import DAYS, simulate_plumes, together

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SCALES = sg.Scales(space=3.0, time=2.0)


def text_of(path):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", path.read_text(encoding="utf-8"))).split())


@pytest.fixture(scope="module")
def plumes():
    return simulate_plumes(16, num_times=6, height=4, width=5)


@pytest.fixture(scope="module")
def timeless(plumes):
    data = np.log(plumes.isel(time=0, drop=True))
    return sg.Emulator.fit(data[:12], method="gaussian", scales=sg.Scales(space=3.0)), data[12:]


def test_the_demo_leaves_a_picture_and_a_page_that_needs_nothing_else(tmp_path):
    settings = dict(dict.items(matplotlib.rcParams))
    message = run_demo(tmp_path / "new folder")
    page = tmp_path / "new folder" / "report.html"
    assert message.endswith(str(page))
    simulated, drawn = (
        np.array(found, float) for found in re.findall(r"mean (\S+) °C, (\S+) mm a day, (\d+)%", message)
    )
    assert (abs(drawn - simulated) < [0.5, 0.3, 4]).all()
    assert float(re.search(r"means to (\S+) mm", message)[1]) < 1e-5
    gridded, climatology = map(float, re.findall(r"off by (\d+\.\d)", message))
    assert gridded < climatology / 2
    assert (page.parent / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert set(re.findall(r'(?:src|href)="(\w+)', page.read_text(encoding="utf-8"))) == {"data"}
    assert dict(dict.items(matplotlib.rcParams)) == settings
    assert not pyplot.get_fignums()


def test_rain_at_stations_with_gaps_and_markup_in_its_name(plumes, tmp_path):
    rng = np.random.default_rng(0)
    values = (plumes.values.reshape(16, 6, 20) - 0.6).clip(min=0)
    values[rng.random(values.shape) < 0.05] = np.nan
    coords = {name: ("station", along.ravel()) for name, along in zip(("lat", "lon"), np.indices((4, 5)), strict=True)}
    attrs = {"long_name": "<script>alert(1)</script>", "units": "<b>$mm^$", "standard_name": "rainfall"}
    data = xr.DataArray(values, coords, ("member", "time", "station"), name="<script>", attrs=attrs)
    page = write_report(sg.Emulator.fit(data[:12], method="gaussian"), data[12:], tmp_path / "rain é.html")
    assert not re.search("<script|<b>", page.read_text(encoding="utf-8"))
    text = text_of(page)
    assert "<script>alert(1)</script>" in text
    dry = re.search(r"no precipitation at all is \S+ in the draws and (\S+)% in the data", text)
    assert float(dry[1]) == pytest.approx(100 * np.mean(values[:12][~np.isnan(values[:12])] == 0), abs=0.2)
    assert all(words in text for words in ("mean dry spell", "Brier score", "Monte Carlo estimates", "each station"))


def test_a_masked_maximin_model_shows_its_scores_and_says_why_it_has_no_forecasts(plumes, tmp_path):
    data = np.log(plumes).where((plumes.x > 0) | (plumes.y > 0)).expand_dims(height=[2.0]).transpose("x", ...)
    emulator = sg.Emulator.fit(data.isel(member=slice(15)), ordering="maximin", method="paper", scales=SCALES)
    held_out = data.isel(member=[15]) + 5
    text = text_of(write_report(emulator, held_out, tmp_path / "report.html"))
    assert "cannot forecast" in text
    assert f"{emulator.score(held_out).attrs['outside_90']:.1%} of held-out values" in text
    assert "Gaussian baseline" in text


def test_one_long_record_is_forecast_from_several_times(tmp_path):
    record = np.log(simulate_plumes(1, num_times=100, height=2, width=3)[0].drop_vars("member"))
    emulator = sg.Emulator.fit(record[:60], method="gaussian", scales=SCALES)
    assert "means over 3 forecasts" in text_of(write_report(emulator, record[60:], tmp_path / "report.html"))


def test_a_field_without_time_has_no_temporal_checks(timeless, tmp_path):
    text = text_of(write_report(*timeless, tmp_path / "report.html"))
    assert "no time to forecast" in text
    assert "to the next" not in text


def test_a_failure_leaves_the_old_page(timeless, tmp_path, monkeypatch):
    def fill_the_disk(path, text, **_):
        path.write_bytes(b"half")
        raise OSError("no space left")

    page = tmp_path / "report.html"
    page.write_text("old")
    monkeypatch.setattr(report, "_figures", lambda _: [])
    monkeypatch.setattr(type(page), "write_text", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        write_report(*timeless, page)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    with pytest.raises(ValueError, match="no folder"):
        write_report(*timeless, tmp_path / "absent" / "report.html")


def test_no_held_out_data_are_needed_and_positions_may_have_any_name(plumes, tmp_path):
    data = np.log(plumes).rename(x="along", y="across")
    emulator = sg.Emulator.fit(data, method="gaussian", scales=SCALES, space=("along", "across"))
    text = text_of(write_report(emulator, path=tmp_path / "report.html"))
    assert all(words in text for words in ("No held-out data were given", "contrast along across", "The worst place"))
    with pytest.raises(ValueError, match="path="):
        write_report(emulator)
    with pytest.raises(ValueError, match="apply to held-out data"):
        write_report(emulator, None, tmp_path / "report.html", given=data)


def test_error_bars_fail_for_a_large_scale_that_the_model_never_saw():
    rng = np.random.default_rng(0)
    coords = {"member": range(80), "time": range(4), "y": range(3), "x": range(3)}
    data = xr.DataArray(rng.normal(size=(80, 4, 3, 3)), coords, name="noise")
    emulator = sg.Emulator.fit(data[:50], method="gaussian", scales=SCALES)
    held_out = data[50:] + 0.6 * rng.normal(size=(30, 1, 1, 1))
    uniform, contrast, trend = Evaluation.of(emulator, held_out).patterns
    assert "uniform shift are too narrow" in uniform.text
    assert "differs" not in (contrast.verdict, trend.verdict)
    assert "about 59% of the time" in coverage_finding("trend", np.array([2.0, -2.0] * 10)).text


class TwoScenarios(sg.Emulator):
    """The public face of a model of three variables and a covariate, which draws from a known law."""

    times = DAYS[:400]
    replicate_dim, time_dim, space_dims = "member", "time", ("station",)
    places, summary = np.zeros((3, 3)), "method: known"
    distribution = SimpleNamespace(
        summary=SimpleNamespace(converged=True, lines={}, method="gaussian"),
        structure=SimpleNamespace(ordering="time"),
        can_extend=True,
    )
    training_given = xr.Dataset({"warming": (("member", "time"), np.outer([1, 5], np.linspace(0, 1, 400)))})
    training_given = training_given.assign_coords(time=times)

    def __init__(self, response):
        self.response = response

    @property
    def training_data(self):
        weather = together(np.random.default_rng(100), 2, self.times)
        return weather.assign({name: weather[name] + 2 * self.training_given.warming for name in ("tasmax", "tasmin")})

    def sample(self, count, *, seed, given):
        weather = together(np.random.default_rng(seed), count, self.times)
        return weather.assign({name: weather[name] + self.response * given.warming for name in ("tasmax", "tasmin")})

    def align(self, data):
        return data

    def score(self, data, *, given):
        z = xr.DataArray(np.random.default_rng(0).normal(size=(2, 1200)), dims=("member", "value"))
        attrs = {"exact": 1, "log_score": 600.0, "log_score_per_value": 0.5, "outside_90": 0.1}
        parts = {"normal_scores": z, "log_prob": -(z**2).sum("value") / 2, "num_values": z.count("value")}
        return xr.Dataset(parts, attrs=attrs)

    def forecast(self, past, count, *, seed, steps, given):
        ahead = slice(self.times.get_loc(past.indexes["time"][-1]) + 1, None)
        runs = [self.sample(count, seed=seed, given=given.isel(member=run)) for run in range(2)]
        return xr.concat(runs, "past").isel(time=ahead).isel(time=slice(steps))


def test_several_variables_are_drawn_under_the_covariate_of_each_run(tmp_path):
    model = TwoScenarios(2.0)
    held_out = model.sample(2, seed=200, given=model.training_given)
    text = text_of(write_report(model, held_out, tmp_path / "report.html", given=model.training_given))
    assert "pr: At lead 1 the forecasts' Brier score" in text
    assert all(words in text for words in ("The variables together", "keep the order tasmin ≤ tasmax", "Draws range"))
    assert "for a unit of warming" in text
    assert not re.search("tasmax: Draws (are too|have a mean that)", text)
    failures = Evaluation.of(TwoScenarios(0.0), None).comparison.failures
    assert any(text.startswith("tasmax: Draws have a mean that rises too little with warming") for text in failures)
