import gzip
import re
import tracemalloc
import unicodedata

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pyro_stargp import read_table
from pyro_stargp.io.tables import text as reading_text
from tests.io.tables.examples import POSITIONS, assert_same, long_form, network, saved, wide_form

DATA = network()
DATA.tas[3, 1] = np.nan
HEAD = "date,station,lon,lat,pr\n"

SAVINGS = {
    "clean": lambda frame: frame.to_csv(index=False),
    "with an index": lambda frame: frame.to_csv(),
    "semicolons": lambda frame: frame.to_csv(index=False, sep=";"),
    "decimal comma": lambda frame: frame.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal comma": lambda frame: frame.to_csv(index=False, decimal=","),
    "tabs": lambda frame: frame.to_csv(index=False, sep="\t", decimal=",", lineterminator="\r\n"),
    "bars": lambda frame: frame.to_csv(index=False, sep="|", lineterminator="\r"),
    "spaces": lambda frame: re.sub(r" (?!Chaux)", "   ", frame.to_csv(index=False, sep=" ", na_rep="NA")),
    "quotes": lambda frame: frame.to_csv(index=False, quoting=1, na_rep="n/a"),
    "padding": lambda frame: frame.to_csv(index=False).replace(",", " ,  "),
    "empty rows": lambda frame: frame.to_csv(index=False).replace("\n", "\n\n,,,\n  \n"),
    "empty column": lambda frame: frame.to_csv(index=False).replace("\n", ",\n"),
    "title": lambda frame: "Daily data, by station and date\nDate,2024-05-01,,,\n\n" + frame.to_csv(index=False),
    "remarks": lambda frame: "# made today\n#" + frame.to_csv(index=False) + "# the end\n",
    "joined": lambda frame: frame[:2].to_csv(index=False) + frame[2:].to_csv(index=False),
    "decomposed": lambda frame: unicodedata.normalize("NFD", frame.to_csv(index=False)),
    "capitals": lambda frame: frame.rename(columns=lambda name: name.upper() if name.islower() else name).to_csv(
        index=False
    ),
    "typographic minus": lambda frame: frame.to_csv(index=False).replace(",-", ",−"),
}


@pytest.mark.parametrize("saving", SAVINGS.values(), ids=SAVINGS)
def test_any_saving_gives_the_clean_result(saving, tmp_path):
    assert_same(read_table(saved(tmp_path, saving(long_form(DATA))), var=["tas", "pr"]), DATA)
    wide, positions = saved(tmp_path, saving(wide_form(DATA.tas))), saved(tmp_path, saving(POSITIONS), "positions.csv")
    assert_same(read_table(wide, var="tas", stations=positions), DATA[["tas"]])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_needs_no_option(encoding, tmp_path):
    assert_same(read_table(saved(tmp_path, long_form(DATA).to_csv(index=False), encoding=encoding)), DATA)


def test_a_code_page_is_announced_or_named(tmp_path):
    text = long_form(DATA).to_csv(index=False)
    with pytest.warns(match="line 2 .* cp1252.*--encoding"):
        assert_same(read_table(saved(tmp_path, text, encoding="cp1252")), DATA)
    assert_same(read_table(saved(tmp_path, text, encoding="cp850"), encoding="cp850"), DATA)
    (tmp_path / "table.csv.gz").write_bytes(gzip.compress(text.encode()))
    assert_same(read_table(tmp_path / "table.csv.gz"), DATA)


def test_data_frames():
    long = long_form(DATA)
    for frame in (
        long,
        long.set_index(["date", "station"]),
        long.astype({"station": "category"}),
        long.convert_dtypes(),
    ):
        assert_same(read_table(frame), DATA)
    assert_same(read_table(long.assign(date=long.date.dt.date).astype({"tas": str})), DATA)
    assert_same(read_table(DATA.tas.to_pandas().rename_axis(None), var="tas", stations=POSITIONS), DATA[["tas"]])
    shuffled = read_table(long.sample(frac=1, random_state=0))
    assert_same(shuffled.sel(station=DATA.station), DATA)


def test_several_files_are_periods_stations_or_variables(tmp_path):
    def files(frames):
        return [saved(tmp_path, frame.to_csv(index=False), f"{name}.csv") for name, frame in frames.items()]

    early, late = DATA.isel(time=slice(25)), DATA.isel(time=slice(20, None))
    assert_same(read_table(files({"late": long_form(late), "early": long_form(early)})), DATA)
    assert_same(read_table(files({name: long_form(DATA[[name]]) for name in DATA})), DATA)
    by_variable = files({name: wide_form(DATA[name]) for name in DATA})
    assert_same(read_table(by_variable, var=["tas", "pr"], stations=POSITIONS), DATA)
    by_period = files({"pr": wide_form(early.pr), "later": wide_form(late.pr)})
    assert_same(read_table(by_period, stations=POSITIONS), DATA[["pr"]])
    each = {name: rows[["date", "tas", "pr"]] for name, rows in long_form(DATA).groupby("station", sort=False)}
    assert_same(read_table(files(each), stations=POSITIONS), DATA)
    with pytest.raises(ValueError, match=r"pr\.csv, line 2.*an earlier table"):
        read_table(files({name: wide_form(DATA[name]) for name in DATA}), stations=POSITIONS)


def test_gaps_fills_and_traces(tmp_path):
    cells = ["1.5", "", "NA", "-999", "M", "T", "-9999", "0"]
    rows = "".join(f"2001-01-0{day},A,7,46,{cell}\n" for day, cell in enumerate(cells, 1))
    with pytest.warns(match="'pr' holds 1 trace"):
        found = read_table(saved(tmp_path, "missing value: -9999\n" + HEAD + rows), missing=[-999, "M"])
    np.testing.assert_array_equal(found.pr[:, 0], [1.5, np.nan, np.nan, np.nan, np.nan, 0, np.nan, 0])


@pytest.mark.parametrize(
    "separator, cells, options, expected",
    [
        (",", ['"1,234.5"', '"1,500"'], {}, [1234.5, 1500]),
        (";", ["1.234,5", "1.500"], {}, [1234.5, 1500]),
        (";", ["1\xa0234,5", "2"], {}, [1234.5, 2]),
        (";", ["280,125", "281,250"], {}, [280.125, 281.25]),
        (";", ["280.125", "281.250"], {}, [280.125, 281.25]),
        ("\t", ["1,500", "2"], {"decimal": ","}, [1.5, 2]),
        ("\t", ["1,500", "2"], {"decimal": "."}, [1500, 2]),
    ],
)
def test_thousands_and_decimals(separator, cells, options, expected, tmp_path):
    text = f"date{separator}flow\n" + "".join(f"2001-01-0{day}{separator}{cell}\n" for day, cell in enumerate(cells, 1))
    assert read_table(saved(tmp_path, text), **options).flow.values.ravel().tolist() == expected


def test_units_names_and_other_positions(tmp_path):
    text = "STATION,NAME,DATE,Easting,Northing,Elevation (m),PRCP [mm],FLAG\n"
    text += "007,Alpha,2001-01-01,0,0,5,1,a\n7,Alpha,2001-01-02,,,,2,b\n12,Beta,2001-01-01,900,30,6,3,a\n"
    found = read_table(saved(tmp_path, text))
    assert list(found.data_vars) == ["PRCP"] and found.PRCP.units == "mm" and found.alt.units == "m"
    assert found.station.values.tolist() == ["007", "12"] and found.NAME.values.tolist() == ["Alpha", "Beta"]
    assert found.x.values.tolist() == [0, 900]
    np.testing.assert_array_equal(found.PRCP, [[1, 3], [2, np.nan]])
    assert read_table(saved(tmp_path, "date,tas\n,K\n2001-01-01,280\n")).tas.units == "K"
    nameless = read_table(long_form(DATA).drop(columns="station"))
    assert_same(nameless.drop_vars("station"), DATA.drop_vars("station"))


def test_stations_may_be_named_like_columns():
    positions = POSITIONS.assign(station=["X", "Y", "Alt", "NA"])
    data = DATA[["tas"]].assign_coords(station=positions.station.tolist())
    assert_same(read_table(wide_form(data.tas), var="tas", stations=positions), data)


@pytest.mark.parametrize(
    "text, words",
    [
        ("", "is empty"),
        (HEAD, "no rows"),
        ("2001-01-01,A,7,46,1\n2001-01-02,A,7,46,1\n", "no header"),
        ("Title\n\n" + HEAD + "2001-01-01,A,7,46,1\n\n2001-01-02,A,7,46,wet\n", "line 6, column 'pr': 'wet'"),
        (HEAD + "2001-01-01,A,7,46,1\n2001-01-02,A,7,46,-\n", "line 3, column 'pr'.*--missing"),
        (HEAD + "2001-01-01,A,7,46,1\n2001-01-02,A,7,46,1_0\n", "line 3, column 'pr'"),
        (HEAD + "2001-01-01,A,7,46,1e999\n", "line 2.*infinite"),
        (HEAD + "2001-01-01,A,7,46,3 mm\n", "line 2, column 'pr'"),
        (HEAD + '2001-01-01,A,7,46,"1,500"\n', "--decimal"),
        (HEAD + "2001-01-01,A,7,46,1,5\n", "line 2 .* 6 cells and the header 5"),
        (HEAD + "2001-01-01,A,7,46,1\n2001-01-02,A,7\n", "line 3 .* 3 cells"),
        (HEAD + '2001-01-01,A,7,46,"1\n2001-01-02,A,7,46,1\n', "line 2: a quotation mark"),
        (HEAD + "2001-01-01,A,7,46,1\nTotal,,,,1\n", "line 3, column 'date': 'Total'"),
        (HEAD + "2001-01-01,A,7,46,1\n2001-01-01,a,7,46,2\n", "line 3.*what line 2 gives"),
        (HEAD + "2001-01-01,A,7,46,1\n2001-01-02,A,7.5,46,2\n", "line 3, column 'lon'.*one position"),
        (HEAD + "2001-01-01,A,7,46,1\n2001-01-02,,7,46,2\n", "line 3.*names no station"),
        (HEAD + "2001-01-01,A,7,460,1\n", "column 'lat'.*degrees"),
        (HEAD + "2001-01-01,A,7,46,-3\n2001-01-02,A,7,46,-2\n2001-01-03,A,7,46,T\n", "line 4.*trace"),
        ("date,station,pr\n2001-01-01,A,1\n2001-01-01,B,1\n", "no lon.*--stations"),
        ("date,A,B\n2001-01-01,1,2\n", "--stations"),
        ("date,pr,PR\n2001-01-01,1,2\n", "two columns"),
        ("lon,lat,pr\n7,46,1\n", "no column of dates"),
    ],
)
def test_a_fault_is_named(text, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        read_table(saved(tmp_path, text))


def test_a_misspelled_station_is_pointed_out():
    frame = long_form(DATA)
    frame.loc[5, "station"] = "Berne"
    with pytest.warns(match="'Bern' and 'Berne'"):
        read_table(frame)


def test_a_second_id_is_no_variable():
    found = read_table(long_form(DATA).assign(station_id=lambda rows: rows.alt.astype(int)))
    assert list(found.data_vars) == ["tas", "pr"] and found.station_id.values.tolist() == ["556", "540", "1018", "2502"]


def test_a_station_without_position_is_not_dropped():
    with pytest.raises(ValueError, match="Säntis"):
        read_table(wide_form(DATA.tas), stations=POSITIONS[:3])
    with pytest.raises(ValueError, match="no variable 'wind'"):
        read_table(long_form(DATA), var="wind")


def test_memory_is_a_small_multiple_of_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(reading_text, "_BLOCK_CELLS", 2**12)
    monkeypatch.setattr(reading_text, "_HEAD_LINES", 20)
    data = network(4000)
    path = saved(tmp_path, long_form(data).to_csv(index=False))
    tracemalloc.start()
    found = read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_same(found, data)
    assert peak < 8 * path.stat().st_size


def test_a_calendar_in_a_data_frame_is_kept():
    data = DATA.assign_coords(time=xr.date_range("2001-02-01", periods=40, calendar="360_day", use_cftime=True))
    assert_same(read_table(long_form(data)), data)
    periods = pd.DataFrame({"pr": [1.0, 2.0]}, pd.period_range("2001-01", periods=2, freq="M"))
    np.testing.assert_array_equal(read_table(periods).time, np.array(["2001-01", "2001-02"], "M8[D]"))
