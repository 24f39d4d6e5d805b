"""Daily values to hourly ones, and monthly to daily."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pyro_stargp as sg
from pyro_stargp.downscaling.periods import Pace, Periods
from pyro_stargp.fields import draws as plans
from tests.downscaling.simulated import stations, weather


def hourly(days, seed, start):
    """Temperature, the dew point beneath it, and sunshine at one station."""
    time = pd.date_range(start, periods=24 * days, freq="h")
    noise = weather(np.arange(3.0)[:, None], len(time), seed, reach=0.1, persistence=0.97).T
    sun = np.maximum(-np.cos(2 * np.pi * (time.hour.values + 0.5) / 24), 0)
    dew = 5 + 3 * noise[0]
    values = {"dew": dew, "tas": dew + np.exp(noise[1] + sun), "rsds": 500 * sun * np.exp(0.4 * noise[2])}
    return xr.Dataset({name: ("time", own) for name, own in values.items()}, {"time": time})


def daily(data):
    return data.resample(time="D").mean()


def totals(data):
    return data.resample(time="MS").sum().assign_attrs(cell_methods="time: sum")


@pytest.fixture(scope="module")
def by_hour():
    train = hourly(100, 0, "2001-03-01")
    return sg.Emulator.fit(train, var=["tas", "dew", "rsds"], given=daily(train), conserve=True)


def test_hours_have_the_daily_means_keep_their_order_and_do_not_jump_at_midnight(by_hour):
    test = hourly(60, 1, "2002-03-10")
    draws = by_hour.sample(10, given=daily(test), seed=0)
    assert (draws["time"] == test["time"]).all()
    assert abs(daily(draws) - daily(test)).to_dataarray().max() < 1e-8
    assert (draws["tas"] >= draws["dew"]).all() and not draws["rsds"].where(test["rsds"] == 0, 0).any()
    steps = draws["dew"].diff("time").groupby("time.hour").std(...).values
    assert steps[0] == pytest.approx((steps[-1] + steps[1]) / 2, rel=0.15)


def test_the_cutting_of_a_stream_does_not_change_it(by_hour, monkeypatch):
    given = daily(hourly(25, 1, "2002-03-10"))
    whole = by_hour.sample(2, given=given, seed=0)
    monkeypatch.setattr(plans, "_STREAM_VALUES", 6 * 37)
    xr.testing.assert_allclose(by_hour.sample(2, given=given, seed=0), whole, rtol=1e-9, atol=1e-9)


def test_a_forecast_from_noon_completes_the_day(by_hour):
    test = hourly(4, 2, "2002-03-10")
    ahead = by_hour.forecast(test.isel(time=slice(36)), 2, given=daily(test), seed=0)["dew"].isel(member=0, drop=True)
    assert abs(daily(xr.concat([test["dew"][:36], ahead], "time")) - daily(test["dew"])).max() < 1e-9


def test_monthly_totals_of_rain_at_stations_with_a_gap():
    rain = stations(6, 2191, rain=True)
    train, test = rain.sel(time=slice("2004")), rain.sel(time=slice("2005", None))
    emulator, given = sg.Emulator.fit(train, given=totals(train), conserve=True), totals(test)
    given[3, 0], given[5, 1], given[7, 2] = 0.0, 1e-3, np.nan
    with pytest.warns(UserWarning, match="1 missing value, the first at 2005-08-01"):
        draws = emulator.sample(10, given=given, seed=0)
    assert (draws["time"] == test["time"]).all() and draws.min() == 0
    assert abs(totals(draws) - given).max() < 1e-9 and np.isfinite(draws).all()
    assert float((draws > 0).mean()) == pytest.approx(float((test > 0).mean()), abs=0.05)


def test_a_rate_adds_up_to_an_amount_and_two_bounds_hold():
    time = pd.date_range("2001-01-01", periods=8 * 150, freq="3h")
    z = weather(np.zeros((1, 1)), len(time), 0, reach=1, persistence=0.9)[:, 0]
    rate = xr.DataArray(np.maximum(z, 0) ** 2, {"time": time}, name="pr", attrs={"units": "mm h-1"})
    amount = (3 * rate.resample(time="D").sum()).assign_attrs(units="mm", cell_methods="time: sum")
    draws = sg.Emulator.fit(rate, given=amount, conserve=True).sample(2, seed=0)
    assert abs(3 * draws.resample(time="D").sum() - amount).max() < 1e-9

    cloud = xr.DataArray((50 + 45 * z).clip(0, 100), {"time": time}, name="clt", attrs={"units": "%"})
    draws = sg.Emulator.fit(cloud, given=daily(cloud), conserve=True).sample(5, seed=0)
    assert abs(daily(draws) - daily(cloud)).max() < 1e-8 and (draws.min(), draws.max()) == (0, 100)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize(("fine", "coarse"), [("D", "MS"), ("D", "ME"), ("MS", "YS"), ("MS", "YE"), ("6h", "D")])
def test_periods_agree_with_resampling(calendar, fine, coarse):
    time = xr.date_range("2003-01-01", "2005-12-30 23:00", freq=fine, calendar=calendar)
    counts = xr.DataArray(np.ones(len(time)), {"time": time}).resample(time=coarse).sum()
    stamps, time = counts["time"].values, time.values
    periods = Periods.of(stamps, Pace.of(stamps), Pace.of(time), None, centred=False)
    assert (np.bincount(periods.locate(time, "it").period) == counts.values).all()
    assert (periods.fine_times(periods.offset(time[:1]))[: len(time)] == time).all()
