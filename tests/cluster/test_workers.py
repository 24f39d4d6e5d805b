"""Tables in files and the tasks that work on them: against plain indexing, and when things go wrong."""

import gc
import os
import signal
import threading
import time
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import pytest
import torch

import pyro_stargp as sg
from pyro_stargp.cluster import Cluster
from pyro_stargp.cluster.parcels import Parcel
from pyro_stargp.cluster.staging import lazy, stage
from pyro_stargp.cluster.tables import Folder, View, new_table, shedding_pages, table_by_place
from pyro_stargp.cluster.workers import Workers
from pyro_stargp.distributions.state import to_state


@pytest.mark.parametrize(
    ("shape", "chunks", "axis"),
    [((5, 3, 7, 6), (2, 2, 3, 6), 2), ((3, 70, 4), (3, 33, 3), 2), ((4, 50), (1, 27), 1), ((3, 9), 2, 2)],
)
def test_a_table_holds_the_cells_however_the_data_are_chunked(client, shape, chunks, axis):
    rng = np.random.default_rng(0)
    values = rng.normal(size=shape).astype(np.float32)
    flat = values.reshape(*shape[:axis], -1)
    cells = rng.permutation(flat.shape[-1])[: max(flat.shape[-1] - 2, 1)]
    table = stage(Workers(client), da.from_array(values, chunks), cells, axis)
    np.testing.assert_array_equal(table, flat[..., cells])
    np.testing.assert_array_equal(client.compute(lazy(table, axis), sync=True), table)


@pytest.mark.parametrize("shape", [(2, 37, 11), (1, 9, 70, 3)])
def test_a_table_is_laid_out_by_time_in_pieces_that_end_within_a_step(client, shape, monkeypatch):
    monkeypatch.setattr("pyro_stargp.cluster.staging._MOST_PIECE_VALUES", 64)
    table = table_by_place(shape, np.float32, 2)
    table[:] = np.random.default_rng(0).normal(size=shape)
    by_time = Cluster(client).by_time(table)
    np.testing.assert_array_equal(by_time, table)
    assert by_time[0].flags.c_contiguous


def test_views_and_tensors_travel_as_paths_and_the_file_goes_with_the_last():
    table = new_table((300, 1000), np.float64)
    table[:] = np.arange(1000)
    parcel, path = Parcel((table[::-2, 5:9].T, torch.from_numpy(table)[7]), Folder()), View.of(table).path
    view, tensor = parcel.open()
    assert parcel.spans[-1].stop < 2000
    view[1, 0], tensor[3] = -1.0, -2.0
    assert (table[299, 6], table[7, 3], table.min(axis=1).sum()) == (-1, -2, -3)
    del table, view
    assert path.exists()
    del tensor
    gc.collect()
    assert not path.parent.exists()


@pytest.mark.skipif(not Path("/proc").exists(), reason="other systems count mapped pages in other ways")
def test_passing_through_a_table_leaves_it_out_of_the_process_s_memory():
    table, process, sizes = new_table((32, 2**19), np.float64), psutil.Process(), []
    with shedding_pages(2**22):
        for number, row in enumerate(table):
            row[:] = number
            time.sleep(0.02)
            sizes.append(process.memory_info().rss)
    assert max(sizes) - sizes[0] < table.nbytes / 2
    np.testing.assert_array_equal(table[:, -1], np.arange(32))


class Twice(Cluster):
    """Runs every task twice, as when its worker is lost at the last moment."""

    def map(self, function, parts, name):
        super().map(function, parts, name)
        return super().map(function, parts, name)


def test_a_fit_is_that_of_one_process_though_every_task_runs_twice(client):
    rng = np.random.default_rng(0)
    places, y = rng.uniform(size=(8, 2)), rng.normal(size=(2, 80, 8)).cumsum(axis=2).clip(min=0)
    places[1], y[..., 1] = places[0], y[..., 0]
    y[rng.random(y.shape) < 0.1] = np.nan
    structure = sg.build_structure(places, np.arange(80.0)[:, None], ordering="time")
    np.testing.assert_equal(*(to_state(sg.fit(structure, y, workspace=own))[1] for own in (Twice(client), None)))


def test_warnings_and_refusals_reach_the_client(client):
    def doubt(number):
        warnings.warn("doubtful", sg.FitWarning, stacklevel=1)
        return int(number)

    with pytest.warns(sg.FitWarning, match="doubtful") as caught:
        assert Cluster(client).map(doubt, "12345", "") == [1, 2, 3, 4, 5]
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(ValueError, match="invalid literal"):
        Cluster(client).map(doubt, "12x45", "")


def test_nothing_is_written_after_ctrl_c(client, tmp_path):
    def write(number):
        time.sleep(0.2)
        (tmp_path / str(number)).touch()

    def interrupt():
        while not any(tmp_path.iterdir()):
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        Cluster(client).map(write, range(800), "")
    written = set(tmp_path.iterdir())
    time.sleep(0.5)
    assert set(tmp_path.iterdir()) == written
    assert Cluster(client).map(abs, [-1], "") == [1]
