import numpy as np
import pandas as pd
import pytest

from pyro_stargp import read_table, write_table

DAYS = pd.date_range("1999-12-20", periods=80)
HOURS = pd.date_range("2000-02-27", periods=80, freq="90min")
MONTHS = pd.date_range("1999-05-01", periods=30, freq="MS")
SPELLINGS = [
    *((DAYS, form) for form in ("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y")),
    *((DAYS, form) for form in ("%d %b %Y", "%d-%b-%Y", "%B %d, %Y", "%d%b%Y", "%Y-%b-%d", "%Y-%m-%d %H:%M:%S")),
    *((HOURS, form) for form in ("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d_%H:%M", "%Y%m%d%H%M", "%d.%m.%Y %H:%M")),
    *((MONTHS, form) for form in ("%Y-%m", "%Y%m", "%m/%Y", "%b %Y")),
]


def times_of(dates=None, options=None, **columns):
    columns = columns if dates is None else {"date": dates} | columns
    frame = pd.DataFrame({name: list(cells) for name, cells in columns.items()})
    return read_table(frame.assign(pr=np.arange(len(frame)) + 0.5), **(options or {})).time.values


@pytest.mark.parametrize("times, spelling", SPELLINGS, ids=[spelling for _, spelling in SPELLINGS])
def test_a_spelling_is_read_and_written_again(times, spelling, tmp_path):
    frame = pd.DataFrame({"date": times.strftime(spelling), "pr": 1.5})
    data = read_table(frame)
    np.testing.assert_array_equal(data.time, times)
    write_table(data, tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_text() == frame.to_csv(index=False, lineterminator="\n")


def test_other_spellings():
    np.testing.assert_array_equal(times_of(HOURS.strftime("%m/%d/%Y %I:%M %p")), HOURS)
    np.testing.assert_array_equal(times_of([f"{day.month}/{day.day}/{day.year}" for day in DAYS]), DAYS)
    np.testing.assert_array_equal(times_of(DAYS.strftime("%A, %d %B %Y")), DAYS)
    np.testing.assert_array_equal(times_of(DAYS.strftime("%Y%m%d").astype(float)), DAYS)
    np.testing.assert_array_equal(times_of(["1500-03-01", "2400-03-01"]), np.array(["1500-03", "2400-03"], "M8[D]"))
    assert times_of(time=range(3)).tolist() == [0, 1, 2]
    for spelling in ("%d/%m/%y", "%m/%d/%y", "%d-%b-%y"):
        with pytest.warns(match="1999 to 2000"):
            np.testing.assert_array_equal(times_of(DAYS.strftime(spelling)), DAYS)


def test_hours_go_to_utc_and_days_keep_their_date():
    hours = pd.date_range("2020-10-24", periods=60, freq="h", tz="Europe/Berlin")
    np.testing.assert_array_equal(times_of(hours), hours.tz_convert(None))
    days = pd.date_range("2020-10-20", periods=9, tz="Europe/Berlin")
    np.testing.assert_array_equal(times_of(days), days.tz_localize(None))


def test_dates_in_several_columns():
    parts = {"Year": HOURS.year, "Month": HOURS.month, "Day": HOURS.day}
    np.testing.assert_array_equal(times_of(**parts, hour=HOURS.hour, minute=HOURS.minute), HOURS)
    np.testing.assert_array_equal(times_of(**parts, time=HOURS.strftime("%H:%M")), HOURS)
    np.testing.assert_array_equal(times_of(HOURS.strftime("%d.%m.%Y"), time=HOURS.strftime("%H:%M")), HOURS)
    np.testing.assert_array_equal(times_of(YYYY=DAYS.year, MM=DAYS.month, DD=DAYS.day), DAYS)
    np.testing.assert_array_equal(times_of(year=DAYS.year, doy=DAYS.day_of_year), DAYS)
    np.testing.assert_array_equal(times_of(year=MONTHS.year, month=MONTHS.strftime("%b")), MONTHS)
    np.testing.assert_array_equal(times_of(["2001-01-31"], hour=[24]), [np.datetime64("2001-02-01")])


def test_day_and_month_are_never_guessed():
    with pytest.raises(ValueError, match=r"row 0, column 'date': '01/05/1999'.*either.*--date-order"):
        times_of(MONTHS.strftime("%d/%m/%Y"))
    np.testing.assert_array_equal(times_of(MONTHS.strftime("%d/%m/%Y"), {"date_order": "dmy"}), MONTHS)
    np.testing.assert_array_equal(times_of(MONTHS.strftime("%m/%d/%Y"), {"date_order": "mdy"}), MONTHS)
    january = pd.date_range("2001-01-01", periods=20)
    with pytest.raises(ValueError, match="--date-order"):
        times_of(january.strftime("%y/%m/%d"))
    with pytest.warns(match="2001 to 2001"):
        np.testing.assert_array_equal(times_of(january.strftime("%y/%m/%d"), {"date_order": "ymd"}), january)


@pytest.mark.parametrize(
    "columns, words",
    [
        ({"date": ["2001-02-28", "2001-02-29"]}, "row 1.*no day of the calendar"),
        ({"date": ["13/01/2001", "14/01/2001", "01/15/2001"]}, "row 2.*no day of the calendar"),
        ({"date": ["2001-01-13", "14.01.2001"]}, "row 1.*spelled unlike"),
        ({"date": ["2001-01-13", ""]}, "row 1.*not a date"),
        ({"date": ["2001-01-13 25:00"]}, "no time of day"),
        ({"date": ["2001-01-13 06:00Z", "2001-01-13 07:00"]}, "row 1.*time zone"),
        ({"date": [36892, 36893]}, "day number"),
        ({"year": [2001], "month": [13]}, "column 'month'.*1 to 12"),
        ({"year": [2001], "month": [2], "day": [30]}, "no day of the calendar"),
        ({"year": [2001], "doy": [366]}, "no day of the calendar"),
        ({"year": [2001], "day": [3]}, "without a column 'month'"),
    ],
)
def test_a_bad_date_is_named(columns, words):
    with pytest.raises(ValueError, match=words):
        times_of(**columns)
