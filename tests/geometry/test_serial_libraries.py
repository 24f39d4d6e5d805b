import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from pyro_stargp._threads import num_threads, run_in_pieces, serial_libraries, threaded_torch


@pytest.fixture(autouse=True)
def three_threads():
    import scipy.linalg  # noqa: F401

    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    with threadpool_limits(3, user_api="blas"):
        yield
    torch.set_num_threads(threads)


def torch_counts():
    """Torch's own count, OpenMP's and MKL's, as torch reports them."""
    return {
        int(count) for count in re.findall(r"get_(?:num|max)_threads\(\) : (\d+)", torch.__config__.parallel_info())
    }


def blas_counts():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_libraries_are_serial_inside_and_restored_after_an_error():
    with pytest.raises(KeyError), serial_libraries():
        with serial_libraries():
            assert num_threads() == 3
        assert torch_counts() == blas_counts() == {1}
        with threaded_torch():
            assert torch_counts() == {3}
        assert torch_counts() == {1}
        raise KeyError
    assert torch_counts() == blas_counts() == {3}


def test_pieces_still_run_on_the_callers_threads():
    barrier = threading.Barrier(3, timeout=30)
    with serial_libraries():
        assert run_in_pieces(lambda *_: (barrier.wait(), torch_counts())[1], 3, 1) == [{1}] * 3


def test_a_thread_that_starts_meanwhile_keeps_its_torch_threads():
    with serial_libraries(), ThreadPoolExecutor(1) as other:
        assert other.submit(torch.get_num_threads).result() == 3


def test_overlapping_callers_restore_the_settings_whoever_leaves_last():
    entered, first_left = threading.Event(), threading.Event()

    def second_caller():
        with serial_libraries():
            entered.set()
            first_left.wait(30)
            inside = blas_counts(), num_threads()
        return inside, torch_counts()

    with ThreadPoolExecutor(1) as other:
        with serial_libraries():
            second = other.submit(second_caller)
            entered.wait(30)
        first_left.set()
        assert second.result() == (({1}, 3), {3})
    assert torch_counts() == blas_counts() == {3}
