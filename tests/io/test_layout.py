import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_stargp.io.layout import Layout, arrange, gather
from tests.fields.ensembles import assert_taken_in_alike, ensemble, quick_fit, stations, take_in

DIMS = ("member", "time", "lat", "lon")
disguises = st.fixed_dictionaries(
    {
        "order": st.permutations(DIMS),
        "flips": st.sets(st.sampled_from(DIMS[1:])),
        "west": st.sampled_from([0.0, -180.0, 180.0]),
        "calendar": st.sampled_from(["standard", "noleap", "360_day"]),
        "names": st.sampled_from([DIMS, ("number", "valid_time", "latitude", "longitude"), ("ens", "t", "Y", "X")]),
    }
)


def disguise(data, order, flips, west, calendar, names):
    data = data.assign_coords(time=xr.date_range("1850-01-01", periods=data.sizes["time"], calendar=calendar))
    data = data.assign_coords(lon=data.lon.copy(data=(data.lon.values - west) % 360 + west)).sortby("lon")
    data = data.isel({dim: slice(None, None, -1) for dim in flips}).transpose(*order)
    return data.rename({old: new for old, new in zip(DIMS, names, strict=True) if old != new})


@settings(max_examples=12)
@given(disguises, disguises, st.sampled_from([(1.0, 0.0), (1.0, -273.15), (1.8, -459.67), (1e-8, 0.0), (1e5, 0.0)]))
def test_the_score_depends_on_no_convention(emulator, training_disguise, held_out_disguise, conversion):
    scale, offset = conversion
    training = disguise(ensemble() * scale + offset, **training_disguise)
    held_out = ensemble(3, seed=1)
    other = quick_fit(training)
    log_prob = other.log_prob(disguise(held_out * scale + offset, **held_out_disguise))
    np.testing.assert_allclose(log_prob + 80 * np.log(scale), emulator.log_prob(held_out), atol=1e-3)
    draws = other.sample(2, seed=0)
    assert draws.dims == training.dims
    for dim in training_disguise["names"][2:]:
        xr.testing.assert_identical(draws[dim], training[dim])
    np.testing.assert_allclose((take_in(draws)[1] - offset) / scale, take_in(emulator.sample(2, seed=0))[1], atol=1e-3)


def test_rewrapping_in_float32_changes_nothing():
    lon = np.float32([359.3, 359.6, 359.9, 0.2, 0.5])
    assert_taken_in_alike(ensemble(lon=(lon + 180) % 360 - 180), ensemble(lon=lon))


def test_held_out_coordinates_may_have_lost_digits():
    lon = 100 + np.arange(5) / 3
    emulator, held_out = quick_fit(ensemble(lon=lon)), ensemble(2, seed=1, lon=lon)
    np.testing.assert_array_equal(
        emulator.log_prob(held_out.assign_coords(lon=lon.round(3))), emulator.log_prob(held_out)
    )


def test_stations_at_one_position_are_told_apart_by_name():
    data = stations(ensemble())
    data["lon"] = data.lon.where(data.station != "S01", data.lon.values[0])
    shuffled = data.isel(station=slice(None, None, -1))
    assert_taken_in_alike(shuffled, data)
    xr.testing.assert_equal(quick_fit(data).align(shuffled), data)


def test_poles_and_a_repeated_meridian():
    def globe(members, seed):
        data = ensemble(members, seed=seed, lon=np.arange(0.0, 361, 90), lat=np.arange(-90.0, 91, 45))
        data.values[..., -1] = data.values[..., 0]
        data.values[..., [0, -1], :] = data.values[..., [0, -1], :1]
        return data

    emulator = quick_fit(globe(10, 0))
    scores = emulator.score(globe(2, 1).isel(lon=slice(None, None, -1)))
    assert np.isfinite(scores.log_prob).all() and (scores.num_values == 4 * (3 * 4 + 2)).all()
    draws = emulator.sample(2, seed=0).values
    np.testing.assert_array_equal(draws[..., 0], draws[..., -1])
    assert (np.ptp(draws[..., 0, :], axis=-1) == 0).all()


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda data: data.assign_coords(lon=data.lon + 1), "another grid.*no cell at lon=170, lat=-10"),
        (lambda data: data.isel(lat=slice(3)), "another grid: lat 3 × lon 5"),
        (lambda data: data.assign_attrs(units="degC"), "'degC' and the model in 'K'"),
        (lambda data: data.isel(time=slice(3)), "3 times and the model 4"),
        (lambda data: data.assign_coords(time=xr.date_range("2001", periods=4, freq="6h")), "6 hours.*1 day"),
        (lambda data: data.isel(time=0, drop=True), "no time"),
        (lambda data: data.where(data > 285, -999), "-999"),
    ],
)
def test_held_out_data_of_another_kind_are_refused_by_name(emulator, held_out, change, message):
    with pytest.raises(ValueError, match=message):
        emulator.score(change(held_out))


def test_another_season_is_scored_with_a_warning(emulator, held_out):
    with pytest.warns(UserWarning, match="6 months away"):
        july = emulator.log_prob(held_out.assign_coords(time=xr.date_range("2030-07-01", periods=4)))
    np.testing.assert_array_equal(july, emulator.log_prob(held_out))


def test_a_level_of_length_one_is_kept_and_matched(emulator, held_out):
    model = quick_fit(ensemble().expand_dims(level=[500], axis=2))
    assert model.sample(2).dims == ("member", "time", "level", "lat", "lon")
    levels = xr.concat([held_out + 9, held_out], xr.Variable("level", [850, 500]))
    np.testing.assert_allclose(model.log_prob(levels), emulator.log_prob(held_out))
    with pytest.raises(ValueError, match="level 850 and the model at 500"):
        model.log_prob(levels.isel(level=0))


def test_the_mapping_stays_lazy():
    data = ensemble().where(lambda data: data.lat != 0).transpose("lon", "member", "lat", "time")
    layout, table = take_in(data)
    lazy = data.chunk(member=3, lat=2)
    np.testing.assert_array_equal(Layout.of(lazy.to_dataset(), layout.axes).cells, layout.cells)
    lazy_table = gather(*arrange(lazy, layout.axes), layout.cells)
    back = layout.label(layout.scatter(lazy_table))
    assert lazy_table.chunks is not None and back.chunks is not None
    np.testing.assert_array_equal(lazy_table, table)
    xr.testing.assert_identical(back, data.transpose(*back.dims))
