"""Damaged tables give the right result or one line of complaint, and never another result or a crash."""

import re
import warnings
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_stargp import read_table
from tests.io.tables.examples import POSITIONS, assert_same, long_form, network, saved, wide_form

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
DATA = network(4, start="2001-01-11")[["tas"]]
FRAMES = {"long": long_form(DATA), "wide": wide_form(DATA.tas)}
JUNK = st.text("0123456789.,;-+eE/: \t\"'#TNA%()\n\0é−²", max_size=6)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damage")


def outcome(table, **options):
    """Return the Dataset, or the complaint."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return read_table(table, **options)
    except ValueError as error:
        # Ours name their remedy after a semicolon; a library's own error would not.
        assert type(error) is ValueError and "\n" not in str(error) and "; " in str(error)
        return str(error)


@seeded
@given(st.sampled_from(list(FRAMES)), st.sampled_from(",;\t"), st.data())
def test_damaged_bytes_touch_only_their_own_rows(folder, form, separator, data):
    clean = FRAMES[form].to_csv(index=False, sep=separator, lineterminator="\n").encode()
    start = data.draw(st.integers(0, len(clean)))
    stop = min(len(clean), start + data.draw(st.integers(0, 4)))
    (folder / "table.csv").write_bytes(
        clean[:start] + data.draw(JUNK.map(str.encode) | st.binary(max_size=3)) + clean[stop:]
    )
    found = outcome(folder / "table.csv", var="tas", stations=POSITIONS if form == "wide" else None)
    if isinstance(found, str) or clean.count(b"\n", 0, start) == 0:
        return
    rows = np.arange(clean.count(b"\n", 0, start), clean.count(b"\n", 0, stop) + 1) - 1
    spared = ~np.isin(np.arange(DATA.tas.size) // (4 if form == "wide" else 1), rows)
    values = found.tas.reindex(time=DATA.time, station=DATA.station).values.ravel()
    np.testing.assert_array_equal(values[spared], DATA.tas.values.ravel()[spared])


@seeded
@given(st.integers(0, DATA.tas.size - 1), JUNK)
def test_a_damaged_value_is_read_as_python_reads_it_or_named(folder, row, junk):
    frame = FRAMES["long"].astype({"tas": object})
    frame.loc[row, "tas"] = junk
    found = outcome(saved(folder, frame.to_csv(index=False, quoting=1)))
    word = junk.strip().replace("−", "-")
    if isinstance(found, str):
        assert re.search(r"line \d+", found) and not re.fullmatch(r"-?[0-9]+", junk)
        return
    expected = DATA.copy(deep=True)
    is_gap = word.upper() in ("", "NA", "N/A", "NAN", "#N/A", "N.A.")
    expected.tas.values.flat[row] = np.nan if is_gap else float(re.sub(r"(?<=\d)[, '](?=\d{3})", "", word))
    assert_same(found, expected)


@seeded
@given(
    st.dates(date(1000, 1, 1), date(2900, 1, 1)),
    st.sampled_from([1, 7, 31]),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d %b %Y", "%Y-%m-%d %H:%M"]),
    st.integers(0, 5),
    st.none() | st.tuples(st.integers(0, 16), st.integers(0, 2), JUNK),
)
def test_a_damaged_date_never_moves_the_others(first, step, spelling, row, damage):
    days = [datetime.combine(first, datetime.min.time()) + timedelta(step * index) for index in range(6)]
    texts = [day.strftime(spelling) for day in days]
    if damage:
        start, length, junk = damage
        texts[row] = texts[row][:start] + junk + texts[row][start + length :]
    # One wrong digit can settle the order of dates that are all ambiguous, so only the user's word protects those.
    is_open = (
        spelling[1] in "dm" and "%b" not in spelling and all(day.day <= 12 for day in days[:row] + days[row + 1 :])
    )
    order = {"d": "dmy", "m": "mdy"}[spelling[1]] if damage and is_open else None
    found = outcome(pd.DataFrame({"date": texts, "pr": np.arange(6.0)}), date_order=order)
    if isinstance(found, str):
        assert re.search(r"row \d", found) and (damage or (is_open and "--date-order" in found))
        return
    read = dict(zip(found.pr.values.ravel(), found.time.values, strict=True))
    assert all(read[index] == np.datetime64(day) for index, day in enumerate(days) if index != row or not damage)
