"""Plain threads over kernels that release the GIL.

Numba's own `parallel=True` breaks after a fork and clashes with torch's OpenMP on macOS.
"""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="stargp")


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_in_pieces(function: Callable[[int, int], Result], total: int, piece: int) -> list[Result]:
    """Call `function(start, stop)` on consecutive pieces of `range(total)`, on `torch.get_num_threads()` threads.

    The cuts depend on `piece` alone and the results come back in order, so nothing depends on the number of
    threads. After an error or Ctrl-C only the pieces under way are finished: keep each well below a second.
    """
    starts = range(0, total, piece)
    workers = torch.get_num_threads() - 1
    if workers < 1 or len(starts) < 2:
        return [function(start, min(start + piece, total)) for start in starts]

    results: list[Any] = [None] * len(starts)
    waiting = deque(starts)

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
