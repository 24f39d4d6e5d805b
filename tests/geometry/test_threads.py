import multiprocessing
import threading
import time

import pytest
import torch

from pyro_stargp._jit import kernel
from pyro_stargp._threads import run_in_pieces


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


def meet_on_three_threads():
    barrier = threading.Barrier(3, timeout=30)
    assert sorted(run_in_pieces(lambda start, stop: barrier.wait(), 3, 1)) == [0, 1, 2]


def test_pieces_cover_the_range_in_order():
    assert run_in_pieces(lambda *piece: piece, 10, 4) == [(0, 4), (4, 8), (8, 10)]
    assert run_in_pieces(lambda *piece: piece, 0, 4) == []


def test_nested_calls_finish():
    assert run_in_pieces(lambda start, stop: sum(run_in_pieces(min, start, 1)), 6, 1) == [0, 0, 1, 3, 6, 10]


@pytest.mark.parametrize("on_main_thread", [True, False])
def test_an_interruption_drops_the_remaining_pieces(on_main_thread):
    begun = []

    def work(start, stop):
        begun.append(start)
        if (threading.current_thread() is threading.main_thread()) == on_main_thread:
            raise KeyboardInterrupt
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        run_in_pieces(work, 1000, 1)
    assert len(begun) < 1000


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_has_threads_of_its_own():
    meet_on_three_threads()
    child = multiprocessing.get_context("fork").Process(target=meet_on_three_threads)
    child.start()
    child.join()
    assert child.exitcode == 0


def test_a_kernel_that_cannot_be_cached_still_compiles():
    # A function without a source file has no cache folder, just like one in a read-only installation.
    assert kernel(eval("lambda a, b: a / b"))(1.0, 0.0) == float("inf")
