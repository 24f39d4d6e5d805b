"""Tables in, and tables out."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pyro_stargp as sg
from pyro_stargp.cli import main
from pyro_stargp.io.tables import writing
from tests.fields.ensembles import ensemble, quick_fit, stations
from tests.io.tables.examples import POSITIONS, assert_same, long_form, network, saved, wide_form

DATA, LATER = network(60), network(16, seed=1, start="2002-01-10")
GERMAN = {"index": False, "sep": ";", "decimal": ",", "date_format": "%d.%m.%Y"}


@pytest.fixture(scope="module")
def from_array():
    return quick_fit(DATA.tas, block=4)


def test_tables_are_fitted_and_scored_as_arrays_are(from_array, tmp_path):
    expected = from_array.log_prob(LATER.tas)
    long, wide = long_form(DATA), saved(tmp_path, wide_form(DATA.tas).to_csv(**GERMAN))
    for emulator in (from_array, quick_fit(long, var="TAS", block=4), quick_fit(wide, stations=POSITIONS, block=4)):
        np.testing.assert_array_equal(emulator.training_data.alt, POSITIONS.alt)
        turned = wide_form(LATER.tas).iloc[:, ::-1].rename(columns=str.upper)
        for held_out in (long_form(LATER[["tas"]]), long_form(LATER[["tas"]]).drop(columns=["lon", "lat"]), turned):
            np.testing.assert_allclose(emulator.log_prob(held_out), expected)
        np.testing.assert_allclose(emulator.log_prob(turned, stations=POSITIONS), expected)


def test_absent_stations_are_gaps_and_others_are_announced(from_array):
    with pytest.warns(match="Bern"), pytest.warns(match="Basel"):
        found = from_array.align(wide_form(LATER.tas).rename(columns={"Bern": "Basel"}))
    np.testing.assert_array_equal(found, from_array.align(LATER.tas.where(LATER.station != "Bern")))
    with pytest.raises(ValueError, match="another grid"):
        from_array.score(long_form(LATER).assign(lon=lambda frame: frame.lon + 1))


@pytest.mark.parametrize("wide", [False, True])
def test_the_commands_write_the_form_that_they_read(wide, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(writing, "_BLOCK_CELLS", 10)
    form = (lambda data: wide_form(data.tas)) if wide else long_form
    text = form(DATA).to_csv(**GERMAN)
    saved(tmp_path, text, encoding="utf-8-sig")
    saved(tmp_path, form(LATER.isel(time=slice(2))).to_csv(**GERMAN), "past.csv")  # its dates alone are ambiguous
    POSITIONS.to_csv("positions.csv", index=False)
    line = "fit table.csv --var tas --block 4 --method paper --scales 0.3 2 -o model.nc"
    assert main(line.split() + ["--stations", "positions.csv"] * wide) == 0
    assert main(["score", "model.nc", "table.csv"]) == 0
    emulator = sg.Emulator.load("model.nc")

    assert main(["sample", "model.nc", "-n", "3", "--seed", "1", "-o", "draws.csv"]) == 0
    header, row, *_ = (tmp_path / "draws.csv").read_text(encoding="utf-8").splitlines()
    assert header == "\ufeffmember;" + text.splitlines()[0].removesuffix(";pr")
    assert row.startswith("0;01.01.2001;") and "," in row
    found = sg.read_table("draws.csv", var="tas", stations="positions.csv", date_order="dmy")
    np.testing.assert_array_equal(found.tas, emulator.sample(3, seed=1))
    np.testing.assert_allclose(emulator.log_prob("draws.csv"), emulator.log_prob(emulator.sample(3, seed=1)))

    assert main(["forecast", "model.nc", "past.csv", "-n", "2", "--seed", "1", "-o", "next.csv"]) == 0
    found = sg.read_table("next.csv", var="tas", stations="positions.csv")
    expected = emulator.forecast(LATER.tas[:2], 2, seed=1)
    np.testing.assert_array_equal(found.tas, expected)
    np.testing.assert_array_equal(found.time, expected.time)
    assert not list(tmp_path.glob(".stargp*"))


def test_stations_from_netcdf_and_several_pasts_are_written_long(tmp_path):
    data = stations(ensemble())
    draws = quick_fit(data).forecast(data[:2, :2], 3, seed=0, output=tmp_path / "next.tsv")
    assert list(pd.read_csv(tmp_path / "next.tsv", sep="\t"))[:4] == ["past", "member", "time", "station"]
    np.testing.assert_array_equal(sg.read_table(tmp_path / "next.tsv").tas, draws)


def test_several_variables_and_date_columns_are_written(tmp_path):
    frame = long_form(DATA).assign(Year=2001, Month=lambda rows: rows.date.dt.month, Day=lambda rows: rows.date.dt.day)
    frame = frame.drop(columns="date")
    sg.write_table(sg.read_table(frame), tmp_path / "again.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "again.csv"), frame, check_dtype=False)
    both = sg.read_table([wide_form(DATA.tas), wide_form(DATA.pr)], var=["tas", "pr"], stations=POSITIONS)
    sg.write_table(both, tmp_path / "both.csv")
    assert_same(sg.read_table(tmp_path / "both.csv"), DATA)


@pytest.mark.parametrize("wide", [False, True])
def test_formulas_stay_text(wide, tmp_path):
    names = ["=1+1", "+A1", '@SUM(1,"2")', "-2+3"]
    data, positions = DATA[["tas"]].assign_coords(station=names), POSITIONS.assign(station=names)
    table = sg.read_table(wide_form(data.tas) if wide else long_form(data), var="tas", stations=positions)
    sg.write_table(table, tmp_path / "out.csv")
    written = pd.read_csv(tmp_path / "out.csv")
    assert list(written.columns[1:] if wide else written.station[:4]) == ["'" + name for name in names]
    assert_same(sg.read_table(tmp_path / "out.csv", var="tas", stations=positions), data)


def test_text_in_an_array_is_read_as_in_a_table():
    frame = long_form(DATA[["pr"]]).rename(columns={"date": "time"}).astype({"pr": str}).set_index(["time", "station"])
    frame.iloc[3, -1] = "T"
    expected = DATA.pr.copy()
    expected[0, 3] = 0
    with pytest.warns(match="'pr' holds 1 trace"):
        emulator = quick_fit(frame.to_xarray(), block=4, method="gaussian")
    found = emulator.training_data.sel(station=DATA.station)
    np.testing.assert_array_equal(found.values.reshape(60, 4), expected)
    frame.iloc[3, -1] = "wet"
    with pytest.raises(ValueError, match="'pr': 'wet'"):
        quick_fit(frame.to_xarray(), block=4)


def test_renamed_stations_are_matched_by_position(from_array):
    renamed = long_form(LATER).replace({"Bern": "Berne"})
    np.testing.assert_allclose(from_array.log_prob(renamed), from_array.log_prob(LATER.tas))


@pytest.mark.parametrize("columns", [["date", "tas"], ["date", "station", "lon", "lat", "tas"]])
def test_one_station(columns, tmp_path):
    frame = long_form(DATA.isel(station=[0]))[columns]
    emulator = quick_fit(frame, block=4)
    draws = emulator.forecast(frame[:2], 2, seed=0, output=tmp_path / "next.csv")
    written = pd.read_csv(tmp_path / "next.csv")
    assert list(written) == ["member", *columns] and written.date.tolist() == ["2001-01-03", "2001-01-04"] * 2
    np.testing.assert_allclose(written.tas, draws.values.ravel(), rtol=1e-12)


def test_options_for_tables_are_not_ignored_elsewhere(from_array):
    with pytest.raises(ValueError, match="--stations"):
        from_array.score(LATER.tas, stations=POSITIONS)
    with pytest.raises(TypeError, match="sead"):
        from_array.score(LATER.tas, sead=1)
    with pytest.raises(ValueError, match="--missing"):
        quick_fit(xr.Dataset({"tas": DATA.tas}), missing="M")
