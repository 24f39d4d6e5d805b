"""Fine fields given coarse ones, with and without conservation."""

import numpy as np
import pytest
import xarray as xr

import pyro_stargp as sg
from pyro_stargp.cli import main
from pyro_stargp.fields import draws as plans
from tests.downscaling.simulated import area_means, grid, stations

TRAIN, TEST = grid(), grid(60, 1, start="2002-02-01")


@pytest.fixture(scope="module")
def emulator():
    return sg.Emulator.fit(TRAIN, given=area_means(TRAIN), conserve=True)


def test_draws_have_the_area_means_and_cover_the_truth(emulator):
    draws = emulator.sample(60, given=area_means(TEST), seed=0)
    assert "cos(lat)" in emulator.summary or "area weights" in emulator.summary
    assert (draws["time"] == TEST["time"]).all() and (draws.isnull() == TEST.isnull()).all()
    assert abs(area_means(draws) - area_means(TEST)).max() < 1e-10
    rank = (draws < TEST).mean("member").where(TEST.notnull())
    assert 0.06 < (abs(rank - 0.5) > 0.45).sum() / rank.count() < 0.16

    # No block edges: neighbours differ across one as they do in the data.
    def across(field):
        return float((field.isel(lon=4) - field.isel(lon=3)).std("time").mean())

    assert across(draws) == pytest.approx(across(TEST), rel=0.12)


def test_the_coarse_field_improves_the_score(emulator):
    alone = sg.Emulator.fit(TRAIN).score(TEST).attrs["log_score_per_value"]
    scores = emulator.score(TEST, given=area_means(TEST))
    assert scores.attrs["exact"] and scores.attrs["log_score_per_value"] < alone - 0.1


def test_a_warmer_coarse_field_passes_through_with_a_warning_and_can_be_adjusted(emulator):
    biased, history = (1.5 * area_means(own) + 20 for own in (TEST, TRAIN))
    with pytest.warns(UserWarning, match="'tas' lies far outside its training range"):
        draws = emulator.sample(2, given=biased, seed=0)
    assert abs(area_means(draws) - biased).max() < 1e-10
    xr.testing.assert_allclose(emulator.adjust(biased, history), area_means(TEST).transpose("time", ...))


def test_forecasts_and_conditioned_draws_conserve_too(emulator):
    given = area_means(TEST)
    ahead = emulator.forecast(TEST[:10], 3, given=given, seed=0)
    assert ahead.sizes["time"] == 50 and abs(area_means(ahead) - given).max() < 1e-10
    seen = TEST[:8].where(TEST["lon"] == 10)
    draws = emulator.condition(seen, 3, given=given, seed=0, refine=0)
    assert abs(draws - seen).max() < 1e-6 and abs(area_means(draws) - given).max() < 1e-10


def test_the_model_file_keeps_it_all(emulator, tmp_path):
    emulator.save(tmp_path / "model.nc", data=False)
    loaded = sg.Emulator.load(tmp_path / "model.nc")
    for given in (None, area_means(TEST)):
        xr.testing.assert_identical(loaded.sample(2, given=given, seed=3), emulator.sample(2, given=given, seed=3))
    assert abs(area_means(loaded.sample(1, steps=7)) - area_means(TRAIN)).max() < 1e-10


def test_the_order_of_the_given_cells_does_not_matter(emulator):
    given = area_means(TEST)
    turned = given.isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    xr.testing.assert_identical(emulator.sample(1, given=turned, seed=0), emulator.sample(1, given=given, seed=0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda given: given.rename("psl"), "fitted given 'tas' and got 'psl'"),
        (lambda given: given.assign_attrs(units="K"), "'tas' is in 'K'"),
        (lambda given: given.assign_coords(lon=given["lon"] + 3), "'tas' is on another grid"),
        (lambda given: given[::7], "7 times those in training"),
        (lambda given: given[:30], "'tas' lacks 30 of the data's times"),
        (lambda given: given.where(given["lon"] > 10), "no value in 2 cells"),
        (lambda given: given.expand_dims(member=3), "3 members"),
    ],
)
def test_other_inputs_are_refused_by_name(emulator, change, message):
    with pytest.raises(ValueError, match=message):
        emulator.score(TEST, given=change(area_means(TEST)))


def test_data_that_do_not_conserve_are_refused_with_the_mismatch():
    with pytest.raises(ValueError, match=r"do not conserve the given 'tas'.* by 0.5 degC"):
        sg.Emulator.fit(TRAIN, given=area_means(TRAIN).copy(data=area_means(TRAIN) + 0.5), conserve=True)
    with pytest.raises(ValueError, match="cell_methods = 'area: sum time: mean'"):
        sg.Emulator.fit(TRAIN, given=TRAIN.coarsen(lat=3, lon=4).sum(), conserve=True)
    with pytest.raises(ValueError, match=r"conserve.*--given"):
        sg.Emulator.fit(TRAIN, conserve=True)


@pytest.mark.parametrize(
    "reduce",
    [
        lambda data: data.weighted(np.cos(np.radians(data["lat"]))).mean(("lat", "lon")).rename("budget"),
        lambda data: data.coarsen(lat=2, lon=2).sum().assign_attrs(cell_methods="lat: lon: sum"),
        lambda data: data.coarsen(lat=5, lon=3, boundary="pad").mean(),
        lambda data: data.coarsen(lat=2, lon=3, boundary="trim").mean(),
        lambda data: data.coarsen(lat=3, lon=4, time=4).mean(),
    ],
    ids=["budget", "sums", "padded", "trimmed", "space and time"],
)
def test_the_weights_and_blocks_are_found_in_the_data(reduce):
    train = TRAIN[:120]
    draws = sg.Emulator.fit(train, given=reduce(train), conserve=True).sample(2, given=reduce(TEST), seed=0)
    assert (draws["time"] == TEST["time"]).all() and abs(reduce(draws) - reduce(TEST)).max() < 1e-9
    assert abs(draws - TEST).mean() > 0.1


def test_rain_is_dry_where_its_total_is_and_wet_where_not(monkeypatch):
    train, test = grid(400, rain=True), grid(150, 1, start="2003-01-01", rain=True)
    emulator, given = sg.Emulator.fit(train, given=area_means(train), conserve=True), area_means(test)
    draws = emulator.sample(8, given=given, seed=0)
    assert draws.min() == 0 and abs(area_means(draws) - given).max() < 1e-10
    assert ((area_means(draws) == 0) == (given == 0)).all() and (given == 0).any()
    assert float((draws == 0).mean()) == pytest.approx(float((test == 0).mean()), abs=0.04)
    monkeypatch.setattr(plans, "_STREAM_VALUES", 1000)
    xr.testing.assert_allclose(emulator.sample(3, given=given, seed=0), draws[:3])
    with pytest.raises(ValueError, match="beyond the bound 0"):
        emulator.sample(1, given=given.copy(data=given - 0.5))


def test_members_and_blocks_find_their_own_coarse_values():
    members = xr.concat([grid(40, seed) for seed in range(4)], "member").assign_coords(member=list("abcd"))
    given = area_means(members)
    emulator = sg.Emulator.fit(members, given=given.sel(member=list("dbac")), conserve=True)
    draws = emulator.sample(6, given=given[:3], seed=0)
    assert list(draws["given_member"].values) == list("abcabc")
    assert np.abs(area_means(draws).values - given.values[[0, 1, 2, 0, 1, 2]]).max() < 1e-10
    assert "conserved" in emulator.refit(members=3).summary

    blocks = sg.Emulator.fit(TRAIN, given=area_means(TRAIN), conserve=True, block=60)
    assert np.abs(area_means(blocks.sample(4)).values.reshape(-1, 2, 2) - area_means(TRAIN).values).max() < 1e-10


def test_stations_follow_predictors_on_two_grids_over_a_record_with_jumps():
    truth = stations(12, 1460)
    truth = truth.sel(time=truth["time"].dt.month < 4)
    rng, level = np.random.default_rng(0), truth.mean("station")
    given = [
        (level + xr.DataArray(rng.normal(size=(len(level), n, n)), dims=("time", "lat", "lon")))
        .assign_coords(lat=np.linspace(45, 50, n), lon=np.linspace(5, 10, n))
        .rename(name)
        for n, name in ((2, "ta850"), (3, "zg"))
    ]
    emulator = sg.Emulator.fit(truth.sel(time=slice("2003")), given=given)
    draws = emulator.sample(20, given=[own.sel(time="2004") for own in reversed(given)], seed=0)
    assert draws.sizes["time"] == 91 and float(np.sqrt(((draws.mean(("member", "station")) - level) ** 2).mean())) < 0.5


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"fine": TRAIN, "coarse": area_means(TRAIN), "new": area_means(TEST) + 5, "past": area_means(TRAIN) + 5}
    for name, data in files.items():
        data.to_netcdf(f"{name}.nc")
    assert not main(["fit", "fine.nc", "--given", "coarse.nc", "--conserve", "-o", "model.nc"])
    assert not main(["sample", "model.nc", "--given", "new.nc", "--reference", "past.nc", "-n", "2", "-o", "out.nc"])
    with xr.open_dataset("out.nc") as written:
        assert abs(area_means(written["tas"]) - area_means(TEST)).max() < 1e-9
