import cftime
import numpy as np
import pytest
import xarray as xr

from pyro_stargp.io.timing.times import Clock
from tests.fields.ensembles import assert_taken_in_alike, ensemble, quick_fit, take_in

CALENDARS = ["standard", "proleptic_gregorian", "noleap", "all_leap", "360_day", "julian"]


def dates(start, periods, freq="D", calendar=None):
    options = {} if calendar is None else {"calendar": calendar, "use_cftime": True}
    return xr.date_range(start, periods=periods, freq=freq, **options).values


EVEN_AXES = {
    **{calendar: dates("2000-02-27", 8, calendar=calendar) for calendar in CALENDARS},
    "year 1": dates("0001-01-01", 8, calendar="noleap"),
    "month starts": dates("2001-01-01", 8, "MS"),
    "month ends": dates("2000-11-30", 8, "ME"),
    "noleap month ends": dates("2000-11-30", 8, "ME", "noleap"),
    "years": dates("1999-01-01", 8, "YS"),
    "hours": dates("2001-01-01", 8, "6h"),
    "integer leads": np.arange(6, 54, 6),
    "epoch seconds": 1.7e9 + 3600 * np.arange(8),
    "durations": np.arange(8) * np.timedelta64(12, "h"),
}


@pytest.mark.parametrize("times", EVEN_AXES.values(), ids=EVEN_AXES)
def test_every_even_axis_counts_in_steps_and_goes_on(times):
    clock = Clock.of(xr.DataArray(times[:4]))
    np.testing.assert_array_equal(clock.ticks, range(4))
    np.testing.assert_array_equal(clock.after(np.arange(1.0, 5), clock), times[4:])
    np.testing.assert_array_equal(Clock.of(xr.DataArray(times[3:4])).after(np.arange(1.0, 5), clock), times[4:])


@pytest.mark.parametrize("name", ["noleap", "360_day", "year 1", "month ends", "integer leads", "durations"])
def test_times_come_back_as_they_went_in(name, emulator, held_out, tmp_path):
    times = EVEN_AXES[name]
    ensemble().assign_coords(time=times[:4]).to_netcdf(tmp_path / "data.nc")
    quick_fit(tmp_path / "data.nc").save(tmp_path / "model.nc")
    other = type(emulator).load(tmp_path / "model.nc")
    np.testing.assert_allclose(other.log_prob(held_out.assign_coords(time=times[:4])), emulator.log_prob(held_out))
    np.testing.assert_array_equal(other.sample(1, output=tmp_path / "draws.nc").time, times[:4])
    past = held_out[0, :2].assign_coords(time=times[1:3])
    # A past that starts a month into the window is put there, which leaves one month of it.
    expected = times[3:4] if name == "month ends" else times[3:5]
    np.testing.assert_array_equal(other.forecast(past, 1, output=tmp_path / "next.nc").time, expected)


@pytest.mark.parametrize(
    "times",
    [
        np.array(["2001-01-16T12", "2001-02-15", "2001-03-16T12", "2001-04-16"], "M8[s]"),
        np.array([0, 31, 59, 90]) * np.timedelta64(1, "D"),
        np.float32(2000 + np.arange(4) / 12),
    ],
)
def test_months_of_unequal_length_are_even_steps(times):
    assert_taken_in_alike(ensemble().assign_coords(time=times), ensemble())


def test_months_since_a_date(tmp_path):
    time = ("time", np.arange(4) + 0.5, {"units": "months since 1960-01-01"})
    ensemble().assign_coords(time=time).to_netcdf(tmp_path / "data.nc")
    assert_taken_in_alike(tmp_path / "data.nc", ensemble())
    assert take_in(tmp_path / "data.nc")[0].clock.period == 12


def test_uneven_times_keep_their_distances():
    np.testing.assert_allclose(Clock.of(xr.DataArray([0.0, 2, 4, 9, 11])).ticks, [0, 1, 2, 4.5, 5.5])


@pytest.mark.parametrize(
    "times, period",
    [
        (dates("2001-01-01", 3), 365.25),
        (dates("2001-01-01", 3, calendar="360_day"), 360),
        (dates("2001-01-01", 3, "MS"), 12),
        (dates("2001-01-01", 30, "3h"), 8),
        (dates("2001-01-01", 3, "YS"), None),
        (np.arange(3), None),
    ],
)
def test_period(times, period):
    assert Clock.of(xr.DataArray(times)).period == period


def test_series_go_past_the_last_nanosecond_date():
    clock = Clock.of(xr.DataArray(dates("2001-01-01", 2).astype("M8[ns]")))
    expected = cftime.num2date(200_000, "days since 2001-01-02", "proleptic_gregorian")
    assert str(clock.after(np.array([2e5]), clock)[0]).startswith(expected.strftime("%Y-%m-%d"))


def test_unsorted_times_are_sorted():
    assert_taken_in_alike(ensemble().isel(time=[2, 0, 3, 1]), ensemble())


@pytest.mark.parametrize(
    "times, message",
    [
        (dates("2001-01-01", 4)[[0, 1, 1, 2]], "repeats 2001-01-02"),
        ([0, 1, np.nan, 3], "no time at position 2"),
        (list("abcd"), "are text"),
    ],
)
def test_bad_times_are_named(times, message):
    with pytest.raises(ValueError, match=message):
        take_in(ensemble().assign_coords(time=times))


@pytest.mark.parametrize("calendar, days", [(None, 366), ("julian", 366), ("noleap", 365), ("360_day", 360)])
def test_phases_follow_the_calendar(calendar, days):
    clock = Clock.of(xr.DataArray(dates("2000-01-01", 4 * days + 1, "6h", calendar)))
    np.testing.assert_allclose(clock.year_phase, np.arange(4 * days + 1) / (4 * days) % 1)
    np.testing.assert_allclose(clock.day_phase, np.arange(4 * days + 1) / 4 % 1)


def test_phases_of_long_steps():
    starts, ends, years = (Clock.of(xr.DataArray(dates("1901-01-01", 14, freq))) for freq in ("MS", "ME", "YS"))
    np.testing.assert_allclose(starts.year_phase, (np.arange(14) % 12 + 0.5) / 12)
    np.testing.assert_array_equal(ends.year_phase, starts.year_phase)
    assert Clock.of(xr.DataArray(ends.values[:1])).paced_like(starts).year_phase == starts.year_phase[0]
    assert starts.day_phase is years.year_phase is Clock.of(xr.DataArray([1, 2])).year_phase is None
