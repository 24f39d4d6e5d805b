import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pyro_stargp as sg
from tests.fields.ensembles import ensemble, quick_fit, record, select, take_in

DAYS = pd.date_range("2003-12-29", periods=6)
MONTHS = pd.date_range("2003-09-01", periods=6, freq="MS")
HOURS = pd.date_range("2003-03-29 22:00", periods=6, freq="h")  # into central Europe's summer time


def counted(values, units, **attrs):
    return ("time", np.asarray(values), {"units": units, **attrs})


FORMS = {
    "YYYYMMDD": (DAYS.strftime("%Y%m%d").astype(int), DAYS),
    "YYYYMM": (MONTHS.strftime("%Y%m").astype(int), MONTHS),
    "YYYYMMDDhh": (HOURS.strftime("%Y%m%d%H").astype(int), HOURS),
    "absolute": (counted(DAYS.strftime("%Y%m%d").astype(int) + 0.5, "day as %Y%m%d.%f"), DAYS + pd.Timedelta("12h")),
    "months": (counted(524 + np.arange(6), "months since 1960-01-01"), MONTHS),
    "twelfths": (counted(np.float32(np.arange(8, 14) / 12), "years since 2003-1-1 0:0:0"), MONTHS),
    "hrs": (counted(np.arange(22, 28), "hrs since 2003-03-29"), HOURS),
    "d": (counted(np.arange(6), "d since 2003-12-29"), DAYS),
    "min": (counted(60 * np.arange(6), "min since 2003-03-29 22:00"), HOURS),
    "zoned hours": (HOURS.tz_localize("UTC").tz_convert("Europe/Berlin"), HOURS),
    "zoned days": (DAYS.tz_localize("Asia/Tokyo"), DAYS),
    "date objects": (DAYS.date, DAYS),
    "periods": (MONTHS.to_period("M"), MONTHS),
    "ISO days": (list(DAYS.strftime("%Y-%m-%d")), DAYS),
    "ISO with offsets": ([t.isoformat() for t in HOURS.tz_localize("UTC").tz_convert("Europe/Berlin")], HOURS),
    "ISO west": ([t.isoformat() for t in HOURS.tz_localize("UTC").tz_convert("America/St_Johns")], HOURS),
}


@pytest.mark.parametrize("form, dates", FORMS.values(), ids=FORMS)
def test_every_form_is_decoded_and_goes_on(form, dates):
    clock = take_in(record(6).assign_coords(time=form)[:4])[0].clock
    np.testing.assert_array_equal(clock.values, dates[:4])
    np.testing.assert_array_equal(clock.after(np.array([1.0, 2.0]), clock), dates[4:])


@pytest.mark.parametrize(
    "time, following",
    [
        (counted(np.arange(4), "hrs since 2003-03-29"), "2003-03-29 04"),
        (counted(np.arange(4), "d since 2003-02-27", calendar="noleap"), "2003-03-03 00"),
        (counted(np.arange(4), "months since 1960-01-01", calendar="360_day"), "1960-05-01 00"),
        (counted(np.arange(4) + 0.5, "months since 1960-01-01", calendar="360"), "1960-05-16 00"),
    ],
)
def test_units_that_xarray_cannot_write_are_saved(time, following, tmp_path):
    ensemble().assign_coords(time=time).to_netcdf(tmp_path / "data.nc")
    quick_fit(tmp_path / "data.nc").save(tmp_path / "model.nc")
    emulator = sg.Emulator.load(tmp_path / "model.nc")
    draws = emulator.sample(1, output=tmp_path / "draws.nc")
    clock = take_in(draws)[0].clock
    assert xr.DataArray(clock.after(np.ones(1), clock)).dt.strftime("%Y-%m-%d %H") == following


def test_each_file_has_its_own_epoch(tmp_path):
    for year in (2002, 2001):
        time = counted(np.arange(12), f"months since {year}-01-01")
        record(12, seed=year).assign_coords(time=time).to_netcdf(tmp_path / f"{year}.nc")
    np.testing.assert_array_equal(select(str(tmp_path / "*.nc"))[0].time, pd.date_range("2001", periods=24, freq="MS"))


def test_the_character_times_of_wrf(tmp_path):
    data = record(6).drop_vars("time").rename(time="Time").to_dataset()
    data.assign(Times=("Time", np.array(HOURS.strftime("%Y-%m-%d_%H:%M:%S"), "S19"))).to_netcdf(tmp_path / "wrf.nc")
    np.testing.assert_array_equal(take_in(tmp_path / "wrf.nc")[0].clock.values, HOURS)


@pytest.mark.parametrize("numbers", [1_700_000_000 + 3600 * np.arange(6), 2000 + np.arange(6), 200010 + np.arange(6)])
def test_other_numbers_stay_numbers(numbers):
    np.testing.assert_array_equal(take_in(record(6).assign_coords(time=numbers))[0].clock.values, numbers)


def dated(times):
    return record(len(times), lon=np.array([0.0, 1.0]), lat=np.array([0.0])).assign_coords(time=times)


@pytest.mark.parametrize("keep_leap_days", [True, False])
def test_years_as_blocks_start_on_one_date(keep_leap_days):
    data = dated(pd.date_range("2000-01-01", "2005-12-31"))
    common = data.sel(time=data.time.dt.strftime("%m-%d") != "02-29")
    blocks = sg.split_record(data if keep_leap_days else common, 365)
    np.testing.assert_array_equal(blocks.block_start, pd.date_range("2000", periods=6, freq="YS"))
    np.testing.assert_array_equal(blocks.values.reshape(common.shape), common)


def test_a_record_without_leap_days_is_even_and_goes_on_without_them():
    times = pd.date_range("2000-01-01", "2004-02-28")
    clock = take_in(dated(times[times.strftime("%m-%d") != "02-29"]))[0].clock
    assert clock.is_even and clock.period == 365 and clock.after(np.ones(1), clock) == np.datetime64("2004-03-01")
    np.testing.assert_allclose(clock.year_phase, np.arange(len(clock.ticks)) % 365 / 365)


@pytest.mark.parametrize(
    "times, absent",
    [
        (pd.date_range("2001", periods=200), [3, *range(50, 80)]),
        (xr.date_range("2001", periods=200, freq="h", calendar="360_day"), [7, 8, 100]),
        (pd.date_range("2001", periods=48, freq="ME"), [1, 13, 14]),
        (pd.date_range("2001", periods=2000), range(400, 600)),
        (np.arange(1950, 2000), [20]),
    ],
)
def test_absent_times_are_gaps(times, absent):
    whole = dated(times)
    data, intake = select(whole.drop_isel(time=list(absent)))
    whole[list(absent)] = np.nan
    np.testing.assert_array_equal(data, whole)
    np.testing.assert_array_equal(data.time, times)
    assert f"{len(absent)} absent time" in intake.notes[0]


@pytest.mark.filterwarnings("ignore:time has")
@pytest.mark.parametrize(
    "times, keep, runs",
    [
        (pd.date_range("2000-12", "2004-03"), lambda times: times.month.isin([12, 1, 2]), 4),
        (pd.date_range("2001-01", "2003-12-31"), lambda times: times.month != 12, 3),
        (pd.date_range("2001", periods=120, freq="h"), lambda times: (times.hour > 3) & (times.hour < 22), 5),
    ],
)
def test_holes_by_design_stay_jumps(times, keep, runs):
    clock = take_in(dated(times[keep(times)]).drop_isel(time=5))[0].clock
    assert len(clock.runs()) == runs
    np.testing.assert_array_equal(clock.values, times[keep(times)])


def test_an_absent_time_in_held_out_data_is_a_gap(emulator, held_out):
    gap = held_out.where(held_out.time != held_out.time[2])
    xr.testing.assert_equal(emulator.align(held_out.drop_isel(time=2)), gap)


def test_draws_bridge_a_time_that_no_member_has():
    data = ensemble(10, 8).drop_isel(time=3)
    draws = quick_fit(data).sample(50, seed=0)
    assert float(draws[:, 3].mean()) == pytest.approx(288, abs=1)
    assert float(draws[:, 3].std()) == pytest.approx(2, rel=0.25)


@pytest.mark.parametrize("freq, cycle, block", [("3h", 8, 8), ("3h", 8, None), ("MS", 12, 12)])
def test_a_past_is_placed_by_its_dates(freq, cycle, block):
    data = record(13 * cycle).assign_coords(time=pd.date_range("2001", periods=13 * cycle, freq=freq))
    data.values += 30 * np.cos(2 * np.pi * np.arange(13 * cycle) / cycle)[:, None, None]
    emulator = quick_fit(data[: 11 * cycle], block=block, method="paper" if block else "auto")
    for start in (11 * cycle + 3, 11 * cycle + cycle - 1):  # the second runs on into the next cycle
        end = 11 * cycle + 5 if start % cycle == 3 else 12 * cycle + 3
        draws = emulator.forecast(data[start:end], 20, steps=2, seed=0)
        np.testing.assert_array_equal(draws.time, data.time[end : end + 2])
        assert float(abs(draws.mean("member") - data[end : end + 2]).mean()) < 3
    if block is None:  # the default model reads the hour from the dates
        assert emulator.score(data[3 : 3 + cycle]).outside_90 < 0.3
        return
    with pytest.warns(UserWarning, match="hours away in the day|months away"):
        emulator.log_prob(data[3 : 3 + cycle])


def test_a_forecast_does_not_bear_the_reference_time_of_training():
    data = ensemble().assign_coords(forecast_reference_time=np.datetime64("2000-12-31", "s"))
    emulator, past = quick_fit(data), data[0, :2].assign_coords(time=pd.date_range("2009", periods=2))
    later = past.assign_coords(forecast_reference_time=np.datetime64("2008-12-31", "s"))
    assert emulator.forecast(later, 1).forecast_reference_time == np.datetime64("2008-12-31")
    assert "forecast_reference_time" not in emulator.forecast(past.drop_vars("forecast_reference_time"), 1).coords
