"""Plain threads over kernels that release the GIL, and one thread for the libraries between them.

Numba's own `parallel=True` breaks after a fork and clashes with torch's OpenMP on macOS. The pools of torch and BLAS
spin while they wait, so beside one busy process each small call waits for a thread that has lost its core.
"""

import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")


class _Caller(threading.local):
    # This thread's torch.get_num_threads() from before `serial_libraries`, or None outside it.
    threads: int | None = None


class _BlasLimit:
    """Holds BLAS to one thread. That count is the whole process's, so the last caller to leave restores it."""

    def __init__(self) -> None:
        self.lock, self.users, self.undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.undo = _set_counts(_libraries()[0], 1)
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.undo.close()

    def forget_other_threads(self) -> None:
        """In a forked child, only the thread that forked is left."""
        self.lock, self.users = threading.Lock(), min(self.users, int(_caller.threads is not None))
        if not self.users:
            self.undo.close()


_caller, _blas_limit = _Caller(), _BlasLimit()


@cache
def _libraries() -> tuple[list[Any], list[Any], Any]:
    """The controls of the libraries with one count a process, of those with one a thread, and of torch's own MKL."""
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().lib_controllers
    by_thread = [
        library
        for library in found
        if library.internal_api in ("openmp", "mkl") or getattr(library, "threading_layer", None) == "openmp"
    ]
    # It is linked into torch, where threadpoolctl does not see it. Builds without it follow OpenMP's count.
    mkl = getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", None)
    return [library for library in found if library not in by_thread], by_thread, mkl


def _set_counts(libraries: list[Any], count: int) -> ExitStack:
    """Set the libraries' numbers of threads until the result is closed, which any thread may do."""
    undo = ExitStack()
    for library in libraries:
        # The public setter of OpenBLAS ignores all threads but the first to call it, so no other could restore it.
        set_count = getattr(library, "_real_set_num_threads", library.set_num_threads)
        undo.callback(set_count, library.get_num_threads())
        set_count(count)
    return undo


def _torch_threads(count: int) -> ExitStack:
    """Set torch's count in this thread alone. `torch.set_num_threads` would also set it for threads yet to start."""
    _, by_thread, mkl = _libraries()
    undo = _set_counts(by_thread, count)
    if mkl is not None:
        undo.callback(mkl, mkl(count))
    return undo


@contextmanager
def serial_libraries() -> Iterator[None]:
    """Run torch and BLAS on one thread, while `run_in_pieces` keeps the caller's number of threads.

    Write `with serial_libraries():` or `@serial_libraries()`. It may be nested, and entered by several threads at
    once. In a generator, wrap the work between two yields, so that the consumer's own code is left alone.
    """
    if _caller.threads is not None:
        yield
        return
    threads = torch.get_num_threads()
    with _blas_limit, _torch_threads(1):
        _caller.threads = threads
        try:
            yield
        finally:
            _caller.threads = None


@contextmanager
def threaded_torch() -> Iterator[None]:
    """Give torch the caller's threads back within `serial_libraries`, for calls that are large enough to gain."""
    with ExitStack() if _caller.threads is None else _torch_threads(_caller.threads):
        yield


def num_threads() -> int:
    """The number of threads that the caller allows: `torch.get_num_threads()` as it is outside our calls."""
    return _caller.threads or torch.get_num_threads()


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="stargp")


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)
    os.register_at_fork(after_in_child=_blas_limit.forget_other_threads)


def run_in_pieces(function: Callable[[int, int], Result], total: int, piece: int) -> list[Result]:
    """Call `function(start, stop)` on consecutive pieces of `range(total)`, on `num_threads()` threads.

    The cuts depend on `piece` alone and the results come back in order, so nothing depends on the number of
    threads. After an error or Ctrl-C only the pieces under way are finished: keep each well below a second.
    """
    starts = range(0, total, piece)
    workers = num_threads() - 1
    if workers < 1 or len(starts) < 2:
        return [function(start, min(start + piece, total)) for start in starts]

    results: list[Any] = [None] * len(starts)
    waiting = deque(starts)

    @serial_libraries()
    def work() -> None:
        try:
            while (start := _take(waiting)) is not None:
                results[start // piece] = function(start, min(start + piece, total))
        finally:
            waiting.clear()

    futures = []
    try:
        for _ in range(min(workers, len(starts) - 1)):
            futures.append(_pool(workers).submit(work))
        work()
    finally:
        waiting.clear()
        # Cancelling the workers that never began keeps nested and concurrent calls from waiting on each other.
        errors = [future.exception() for future in futures if not future.cancel()]
    for error in errors:
        if error is not None:
            raise error
    return results


def _take(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
