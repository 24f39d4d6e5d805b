import numpy as np
import pytest
import xarray as xr

import pyro_stargp as sg
from tests.fields.ensembles import ensemble, quick_fit, record


def winters(data, lengths):
    spans = [xr.date_range(f"{2000 + k}-12-01", periods=length).values for k, length in enumerate(lengths)]
    return data.assign_coords(time=np.concatenate(spans), winter=("time", np.repeat(range(len(lengths)), lengths)))


def test_blocks_never_span_a_jump_and_the_rest_is_reported():
    data = winters(record(23), [9, 3, 11])
    with pytest.warns(UserWarning, match=r"dropped 7 of 23 times.*2000-12-09"):
        blocks = sg.split_record(data, 4)
    starts = [0, 4, 12, 16]
    np.testing.assert_array_equal(blocks, [data.values[start : start + 4] for start in starts])
    np.testing.assert_array_equal(blocks.block_start, data.time[starts])
    np.testing.assert_array_equal(blocks.winter, [0, 0, 2, 2])
    assert blocks.attrs == data.attrs and blocks.dims == ("member", "time", "lat", "lon")


@pytest.mark.parametrize("lazy", [False, True])
def test_members_and_blocks_are_both_replicates(lazy):
    data = ensemble(3, 8).assign_coords(member=list("abc")).transpose("lon", "time", "member", "lat")
    blocks = sg.split_record(data.chunk(time=3) if lazy else data, 4)
    assert blocks.sizes["member"] == 6 and (blocks.chunks is not None) == lazy
    for block in blocks:
        source = data.sel(member=block.source_member.item(), time=slice(block.block_start.values, None))
        np.testing.assert_array_equal(block, source.isel(time=slice(4)))


def test_months_are_no_jumps():
    data = record(24).assign_coords(time=xr.date_range("2001-01-01", periods=24, freq="MS"))
    assert sg.split_record(data, 12).sizes["member"] == 2


@pytest.mark.parametrize("length, message", [(12, "longest stretch.* 11 times"), (0, "1 or more"), (2.5, "whole")])
def test_impossible_lengths(length, message):
    with pytest.raises(ValueError, match=message):
        sg.split_record(winters(record(23), [9, 3, 11]), length)


def test_a_model_remembers_its_blocks(tmp_path):
    quick_fit(winters(record(42), [21, 21]), block=4).save(tmp_path / "model.nc")
    emulator = sg.Emulator.load(tmp_path / "model.nc")
    assert "10 blocks of 4" in emulator.summary and "2 of 42 times" in emulator.summary
    other = winters(record(14, seed=1), [8, 6])
    with pytest.warns(UserWarning, match="dropped 2"):
        np.testing.assert_array_equal(emulator.log_prob(other), emulator.log_prob(sg.split_record(other, 4)))
    forecast = emulator.forecast(other, 2, seed=0)
    xr.testing.assert_identical(forecast, emulator.forecast(other[-2:], 2, seed=0))
    np.testing.assert_array_equal(forecast.time, xr.date_range("2001-12-07", periods=2))


def test_blocks_without_a_value_are_dropped_and_named():
    data = record(40)
    data[8:12] = np.nan
    emulator = quick_fit(data, block=4)
    assert len(emulator.training_data) == 9 and "1 member without any value (2001-01-09)" in emulator.summary


def test_an_uncut_record_of_seasons_gets_a_hint():
    with pytest.warns(UserWarning, match=r"1 jump, the first after 2000-12-04.*--block"):
        quick_fit(winters(ensemble(10, 8), [4, 4]))
