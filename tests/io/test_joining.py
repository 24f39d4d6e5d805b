import numpy as np
import pytest
import xarray as xr

from tests.fields.ensembles import assert_taken_in_alike, ensemble, quick_fit, record, select, stations, take_in


@pytest.fixture
def write(tmp_path):
    def write(data, name=None, **attrs):
        path = tmp_path / (name or f"{'abcdefghijklmnop'[len(list(tmp_path.iterdir()))]}.nc")
        (data.to_dataset() if isinstance(data, xr.DataArray) else data).assign_attrs(attrs).to_netcdf(path)
        return path

    return write


def years(first, number, seed=0, **options):
    times = xr.date_range(f"{first}-01-01", periods=number, freq="YS", **options)
    return record(number, seed=seed).assign_coords(time=times)


def test_each_scenario_continues_its_own_historical_run(write):
    past = {k: years(2010, 5, k) for k in (1, 2)}
    future = {(name, k): years(2015, 3, 10 * k + len(name)) for name in ("ssp126", "ssp534-over") for k in (2, 1)}
    files = [write(data, experiment_id=name, variant_label=f"r{k}i1p1f1") for (name, k), data in future.items()]
    files += [write(data, experiment_id="historical", variant_label=f"r{k}i1p1f1") for k, data in past.items()]
    data, intake = select(files)
    np.testing.assert_array_equal(data, [np.concatenate([past[k], later]) for (_, k), later in future.items()])
    assert intake.experiments == [name for name, _ in future] == data.experiment.values.tolist()
    with pytest.warns(UserWarning, match="different experiments"):
        assert "ssp126 as continuing historical" in quick_fit(files).summary


@pytest.mark.parametrize(
    "labels", [{"variant_label": "r2i1p1f3"}, {"variant_label": "r7i1p1f1", "parent_variant_label": "r2i1p1f1"}]
)
def test_a_label_may_change_between_experiments_and_the_scenario_wins_an_overlap(write, labels):
    files = [write(years(2010, 7, k), experiment_id="historical", variant_label=f"r{k}i1p1f1") for k in (1, 2)]
    files += [write(years(2015, 3, 3), experiment_id="ssp245", variant_label="r1i1p1f1")]
    files += [write(years(2015, 3, 4), experiment_id="ssp245", **labels)]
    np.testing.assert_array_equal(select(files)[0][1], np.concatenate([years(2010, 7, 2)[:5], years(2015, 3, 4)]))


def test_file_names_tell_runs_apart(write):
    data = ensemble(2, 6).drop_vars("member")
    files = [write(data[k, t : t + 3], f"run{k}_{2000 + t}.nc") for t in (3, 0) for k in (0, 1)]
    assert_taken_in_alike(files, data)
    assert "by their names" in " ".join(select(files)[1].notes)


@pytest.mark.parametrize(
    "second, labels, message",
    [
        (years(2003, 4, 1), ("r1", "r1"), "a.nc.*b.nc.*overlap"),
        (years(2003, 4, 1), None, "a.nc.*b.nc.*overlap"),
        (years(2001, 4, 1), ("r1", "r1"), "overlap"),
        (years(2001, 4), None, "same values"),
        (years(2005, 4, 1), ("r1", "r2"), "different runs"),
        (record(4).assign_coords(time=xr.date_range("2005", periods=4)), None, "1 year.*1 day"),
        (years(2005, 4, calendar="noleap"), None, "different calendars.*noleap"),
        ((years(2005, 4) - 273.15).drop_attrs(), None, "b.nc states no units"),
    ],
)
def test_a_clash_names_the_files(write, second, labels, message):
    attrs = [{"variant_label": label} for label in labels] if labels else [{}, {}]
    with pytest.raises(ValueError, match=message):
        take_in([write(years(2001, 4), **attrs[0]), write(second, **attrs[1])])


def test_units_are_compared_past_a_file_without_any(write):
    files = [
        write(record(4).drop_attrs()),
        write(record(4, seed=1)),
        write(record(4, seed=2).assign_attrs(units="degC")),
    ]
    with pytest.raises(ValueError, match=r"c.nc is in 'degC' and .*b.nc in 'K'"):
        take_in(files)
    assert take_in(files[:2])[0].attrs["units"] == "K"


def test_scalar_levels_must_agree(write):
    def at(k, level, units):
        return write(ensemble()[k].assign_coords(plev=((), level, {"units": units})))

    assert len(take_in([at(0, 850.0, "hPa"), at(1, 85000.0, "Pa")])[1]) == 2
    with pytest.raises(ValueError, match=r"'plev' is 500.0, not 850"):
        take_in([at(0, 850.0, "hPa"), at(1, 500.0, "hPa")])


def test_one_time_in_each_file(write):
    data = ensemble(2, 3)
    assert_taken_in_alike([write(data[k, t]) for t in (2, 0, 1) for k in (0, 1)], data)


def test_one_lead_of_one_forecast_in_each_file(write):
    data, starts = ensemble(2, 3).drop_vars(["member", "time"]), xr.date_range("2001-01-01", periods=2).values
    leads = np.arange(3) * np.timedelta64(1, "D")
    files = [
        write(data[k, t].assign_coords(reftime=starts[k], step=leads[t], valid_time=starts[k] + leads[t]))
        for k in (0, 1)
        for t in range(3)
    ]
    assert_taken_in_alike(files, ensemble(2, 3))


def test_a_time_repeated_after_a_restart_counts_once(write):
    assert_taken_in_alike([write(record(9)[:5]), write(record(9)[4:])], record(9))


def test_other_names_and_roundings(write):
    data = record(8, lat=np.array([1, 2, 3, 4]) / 3)
    later = data[4:].assign_coords(lat=data.lat.round(4)).isel(lon=slice(None, None, -1))
    assert_taken_in_alike([write(data[:4]), write(later.rename(time="valid_time", lat="latitude"))], data)


@pytest.mark.parametrize("blank", [np.nan, 0.0, 1e20])
@pytest.mark.parametrize("which", [0, 1])
def test_positions_that_are_blank_on_land(write, blank, which):
    data = record(8).where(lambda data: data.lat > -10)
    lat, lon = xr.broadcast(data.lat, data.lon)
    sea = data.rename(lat="j", lon="i").drop_vars(["j", "i"])
    sea = sea.assign_coords(lat=(("j", "i"), lat.values), lon=(("j", "i"), lon.values))
    halves = [sea[:4], sea[4:]]
    halves[which] = halves[which].assign_coords({key: sea[key].where(sea.lat > -10, blank) for key in ("lon", "lat")})
    assert_taken_in_alike(list(map(write, halves)), data)


def test_stations_in_another_order(write):
    data = stations(record(8)).drop_vars("station")
    assert_taken_in_alike([write(data[:4]), write(data[4:, np.random.default_rng(0).permutation(20)])], data)


def test_dates_on_both_sides_of_2262(write):
    whole = years(2256, 10, use_cftime=True)
    data = select([write(whole[5:]), write(whole[:5])])[0]
    np.testing.assert_array_equal(data, whole)
    assert [date.year for date in data.time.values] == list(range(2256, 2266))


def test_final_values_come_before_preliminary_ones():
    data = record(8)
    both = xr.concat(
        [(data + 1).where(data.time < data.time[6], data), data[:6]], xr.Variable("expver", [5, 1]), join="outer"
    )
    assert_taken_in_alike(both, data)


@pytest.mark.parametrize("start", ["init", "time"])
def test_starts_and_members_are_all_members(start):
    values = ensemble(6, 4)
    starts = xr.date_range("2001-05-01", periods=3, freq="12MS")
    coords = {start: starts, "number": [0, 1], "step": np.arange(1, 5) * np.timedelta64(1, "D")}
    coords |= {"lat": values.lat, "lon": values.lon}
    hindcast = xr.DataArray(values.values.reshape(3, 2, 4, 4, 5), coords, tuple(coords), name="tas")
    assert_taken_in_alike(hindcast, values)
    emulator = quick_fit(hindcast)
    assert len(emulator.log_prob(hindcast[:2])) == 4
    forecast = emulator.forecast(hindcast[2, 0, :2], 1)
    np.testing.assert_array_equal(forecast.valid_time, xr.date_range("2003-05-04", periods=2))
    with pytest.warns(UserWarning, match="6 months away"):
        emulator.log_prob(hindcast[:1].assign_coords({start: xr.date_range("2009-11-01", periods=1)}))
