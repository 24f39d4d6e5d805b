import pickle
import re

import numpy as np
import pytest
import torch
import xarray as xr

import pyro_stargp as sg
from pyro_stargp.fields import draws as drawing
from pyro_stargp.io import sizes as limits
from tests.fields.ensembles import SCALES, ensemble, quick_fit, record


def test_scores_are_those_of_the_tensor_interface(emulator, held_out):
    data = ensemble()
    places = sg.sphere_coordinates(data.lon.values, data.lat.values[:, None]).reshape(-1, 3)
    structure = sg.build_structure(places, np.arange(4)[:, None], scales=SCALES, ordering="time")
    field = sg.fit(structure, data.values.reshape(10, 4, 20), "paper")
    values = torch.tensor(held_out.values.reshape(3, 4, 20))
    scores, normals = emulator.score(held_out), field.transform.inv(values)
    np.testing.assert_allclose(scores.log_prob, field.log_prob(values))
    np.testing.assert_allclose(scores.normal_scores, normals.reshape(held_out.shape), atol=1e-8)
    assert scores.attrs == pytest.approx(
        {
            "exact": 1,
            "log_score": -field.log_prob(values).mean().item(),
            "log_score_per_value": -field.log_prob(values).sum().item() / 240,
            "outside_90": (normals.abs() > 1.6448536).double().mean().item(),
        }
    )


def test_estimated_scales_and_the_default_method(held_out):
    emulator = sg.Emulator.fit(ensemble())
    independent = 0.5 * np.log(2 * np.pi * np.e * 4)
    assert emulator.score(held_out).log_score_per_value < independent - 0.8
    for words in ("tas (K)", "10 along 'member'", "2001-01-01 to 2001-01-04", "lat 4 × lon 5", "±", "auto"):
        assert words in repr(emulator)


def test_float32_loses_nothing_in_scores(held_out):
    single, held_out = ensemble().astype(np.float32), held_out.astype(np.float32)
    emulator = quick_fit(single)
    log_prob = emulator.log_prob(held_out)
    np.testing.assert_allclose(log_prob, quick_fit(single.astype(float)).log_prob(held_out.astype(float)), rtol=1e-9)
    assert log_prob.dtype == np.float64 and emulator.sample(1).dtype == np.float32


def test_masks_and_constants():
    def coastal(data):
        data[..., 0, :] = np.nan
        data[..., 1, 1] = 271.35
        return data

    emulator = quick_fit(coastal(ensemble()))
    draws = emulator.sample(3)
    np.testing.assert_array_equal(draws.isnull(), coastal(ensemble(3)).isnull())
    np.testing.assert_allclose(draws[..., 1, 1], 271.35, rtol=1e-14)
    assert (emulator.score(coastal(ensemble(2, seed=1))).num_values == 4 * 14).all()
    assert "5 of 20 cells" in emulator.summary and "constant" in emulator.summary
    with pytest.warns(UserWarning, match="left out 5 cells"):
        emulator.score(coastal(ensemble(2, seed=1)).fillna(288.0))


def test_gaps_are_used_as_far_as_they_go(emulator, held_out):
    data = ensemble()
    data.values[np.random.default_rng(0).random(data.shape) < 0.03] = np.nan
    data[2, :, 0, 0] = np.nan
    gappy = quick_fit(data)
    xr.testing.assert_identical(gappy.training_data, data)
    assert re.search(rf"gaps: +{data.isnull().sum().item()} ", gappy.summary)
    assert gappy.score(held_out).log_score_per_value < emulator.score(held_out).log_score_per_value + 0.3
    assert abs(gappy.sample(20, seed=0) - 288).max() < 30

    held_out[0, 0, 1, 1] = np.nan
    assert emulator.log_prob(held_out).attrs["exact"] == 0
    assert emulator.score(held_out).num_values.values.tolist() == [79, 80, 80]
    assert abs(emulator.forecast(held_out[0, :2], 5, seed=0) - 288).max() < 30


def test_rain_keeps_its_dry_days_and_its_training_data(tmp_path):
    rain = ((ensemble(12) - 288).clip(min=0) ** 1.5).rename("pr").assign_attrs(units="mm", standard_name="rainfall")
    quick_fit(rain, method="auto").save(tmp_path / "model.nc")
    emulator = sg.Emulator.load(tmp_path / "model.nc")
    draws = emulator.sample(50, seed=0)
    assert draws.min() == 0 and abs((draws == 0).mean() - (rain == 0).mean()) < 0.15
    assert emulator.forecast(rain[0, :2], 3, seed=0).min() >= 0 and emulator.score(rain[:1]).exact
    xr.testing.assert_identical(emulator.training_data, rain)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_common_cycle_does_not_widen_the_spread(method):
    data = ensemble(30, 12)
    data = data + 15 * np.sin(np.arange(12) * np.pi / 6)[:, None, None] + np.arange(12)[:, None, None]
    draws = quick_fit(data, method=method).sample(100, seed=0)
    assert draws.std("member").mean() / data.std("member").mean() == pytest.approx(1, abs=0.25)
    assert abs(draws.mean(["member", "lat", "lon"]) - data.mean(["member", "lat", "lon"])).max() < 1.5


def test_a_field_without_time(tmp_path):
    quick_fit(ensemble().isel(time=0, drop=True), scales=sg.Scales(0.3)).save(tmp_path / "model.nc")
    emulator = sg.Emulator.load(tmp_path / "model.nc")
    assert emulator.sample(3).dims == ("member", "lat", "lon") and emulator.time_dim is None
    assert np.isfinite(emulator.log_prob(ensemble(2, seed=1).isel(time=0))).all()
    with pytest.raises(ValueError, match="no time"):
        emulator.forecast(ensemble()[0, 0], 1)
    with pytest.raises(ValueError, match="no time"):
        emulator.sample(1, steps=3)


def test_one_place():
    emulator = quick_fit(ensemble(20).isel(lat=0, lon=0, drop=True))
    assert emulator.sample(3).shape == (3, 4) and "one place" in emulator.summary


def test_one_long_record():
    with pytest.raises(ValueError, match="--block"):
        quick_fit(record(60))
    emulator = quick_fit(record(60), method="auto")
    assert emulator.sample(2, steps=70).shape == (2, 70, 4, 5)
    assert emulator.score(record(25, seed=1)).log_score_per_value < 1.3


@pytest.mark.parametrize("name, steps", [("emulator", None), ("shared", 20)])
def test_a_member_depends_on_the_seed_and_its_number_alone(name, steps, request, monkeypatch):
    emulator = request.getfixturevalue(name)
    draws = emulator.sample(40, seed=3, steps=steps)
    assert len(np.unique(draws[:, 0, 0, 0])) == 40
    assert not np.allclose(emulator.sample(1, seed=4, steps=steps), draws[:1])
    np.testing.assert_allclose(emulator.sample(2, seed=3, steps=3), draws[:2, :3], rtol=1e-12)
    monkeypatch.setattr(drawing, "_PIECE_VALUES", 100)
    monkeypatch.setattr(drawing, "_STREAM_VALUES", 300)
    np.testing.assert_allclose(emulator.sample(7, seed=3, steps=steps), draws[:7], rtol=1e-12)


def test_a_fresh_seed_is_recorded(emulator):
    state = torch.get_rng_state()
    draws = emulator.sample(1)
    xr.testing.assert_identical(emulator.sample(1, seed=draws.attrs["stargp_seed"]), draws)
    assert torch.equal(state, torch.get_rng_state())


def test_forecasts_follow_the_conditional_distribution(emulator, held_out):
    past = held_out[0, :2]
    forecast = emulator.forecast(past, 300, seed=0)
    np.testing.assert_array_equal(forecast.time, held_out.time[2:])
    conditional = emulator.distribution.prefix_condition(torch.tensor(past.values.reshape(2, 20)))
    normals = conditional.transform.inv(torch.tensor(forecast.values.reshape(300, 2, 20)))
    assert abs(normals.mean()) < 0.03 and abs(normals.std() - 1) < 0.03


def test_each_of_several_pasts_is_forecast(emulator, held_out):
    pasts = held_out[:, :1].assign_coords(member=list("abc"))
    forecast = emulator.forecast(pasts, 4, seed=0, steps=2)
    assert dict(forecast.sizes) == {"past": 3, "member": 4, "time": 2, "lat": 4, "lon": 5}
    np.testing.assert_array_equal(forecast.sel(past="a"), emulator.forecast(pasts[0, 0], 4, seed=0)[:, :2])


def test_a_past_that_fills_the_window(emulator, shared, held_out):
    with pytest.warns(UserWarning, match="last 2 are forecast from the first 2"):
        hindcast = emulator.forecast(held_out[0], 2, seed=0)
    xr.testing.assert_identical(hindcast, emulator.forecast(held_out[0, :2], 2, seed=0))
    with pytest.raises(ValueError, match="--share"):
        emulator.forecast(held_out[0], 2, steps=1)
    np.testing.assert_array_equal(shared.forecast(record(8), 2).time, xr.date_range("2001-01-09", periods=8))
    np.testing.assert_array_equal(
        shared.forecast(record(11), 2, steps=30).time, xr.date_range("2001-01-12", periods=30)
    )


def test_refit_equals_a_fit_of_those_members(held_out):
    data = ensemble()
    data[:7, :, 0, 0] = held_out[..., 0, 0] = np.nan
    refitted = quick_fit(data).refit(method="paper", members=7)
    np.testing.assert_array_equal(refitted.log_prob(held_out), quick_fit(data, members=7).log_prob(held_out))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda emulator: emulator.sample(0), "number of draws"),
        (lambda emulator: emulator.sample(10**9), "at most 10,000,000"),
        (lambda emulator: emulator.sample(1, seed=-1), "seed"),
        (lambda emulator: emulator.sample(1, steps=5), "--share"),
        (lambda _: quick_fit(ensemble(), members=11), "11 members of 10"),
        (lambda _: quick_fit(ensemble(5000)), "2,048"),
        (lambda _: quick_fit(ensemble(), ordering="best"), "time or maximin"),
        (lambda _: quick_fit(ensemble(), device="nowhere"), "--device"),
        (lambda _: quick_fit(ensemble(), ordering="maximin").forecast(record(2), 1), "--ordering"),
    ],
)
def test_impossible_requests(emulator, call, message):
    with pytest.raises(ValueError, match=message):
        call(emulator)


def test_what_cannot_fit_is_refused_before_it_is_allocated(emulator, monkeypatch):
    def huge(*shape):
        coords = {"member": range(shape[0]), "time": range(shape[1]), "x": range(shape[2])}
        return xr.DataArray(np.broadcast_to(np.float32(0), shape), coords)

    monkeypatch.setattr(limits, "memory_limit", lambda: 10**9)
    with pytest.raises(ValueError, match=r"needs about 8\d\d.\d GB.*--members"):
        quick_fit(huge(1000, 1000, 10**5))
    with pytest.raises(ValueError, match="limit is 2,147,483,647"):
        quick_fit(huge(2, 10**5, 10**5))
    with pytest.raises(ValueError, match=r"6\.5 GB.*output="):
        emulator.sample(10**7)


@pytest.mark.parametrize("length", [1, 6])
def test_a_model_of_one_record_forecasts_from_the_right_season(length):
    def months(start, count, seed):
        data = record(count, seed=seed).assign_coords(time=xr.date_range(start, periods=count, freq="MS"))
        return data + 20 * np.cos(data.time.dt.month * np.pi / 6)

    later = months("2031-07-01", length + 6, seed=1)
    forecast = quick_fit(months("2001-01-01", 120, seed=0), method="auto").forecast(later[:length], 20, steps=6, seed=0)
    np.testing.assert_array_equal(forecast.time, later.time[length:])
    assert abs(forecast.mean("member") - later[length:]).mean() < 4


def test_leads_and_their_dates_both_go_on(shared):
    data = ensemble(6, 8).rename(time="step")
    dates = ("step", data.step.values, {"standard_name": "time"})
    data = data.assign_coords(valid_time=dates, step=np.arange(8) * np.timedelta64(1, "D"))
    forecast = quick_fit(data, method="auto", share=True).forecast(data[0, :6], 1, steps=4, seed=0)
    np.testing.assert_array_equal(forecast.step, np.arange(6, 10) * np.timedelta64(1, "D"))
    np.testing.assert_array_equal(forecast.valid_time, xr.date_range("2001-01-07", periods=4))
    np.testing.assert_allclose(forecast, shared.forecast(ensemble(6, 8)[0, :6], 1, steps=4, seed=0))


@pytest.mark.parametrize("name", ["draws.nc", "draws.zarr"])
def test_returned_draws_outlive_their_file(name, tmp_path):
    emulator = quick_fit(ensemble())
    expected = emulator.sample(3, seed=0)
    first = emulator.sample(3, seed=0, output=tmp_path / name)
    np.testing.assert_array_equal(first[[2, 0], 1], expected[[2, 0], 1])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(first)), expected)
    emulator.sample(2, seed=1, steps=2, output=tmp_path / name)
    xr.testing.assert_equal(first.copy(), expected)
    if name.endswith(".nc"):
        expected.to_netcdf(tmp_path / name)  # which a handle left open would forbid
