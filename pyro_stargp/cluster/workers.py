"""The workers, as the client sees them.

Whatever is large passes through scratch files, and every task can be run twice. So a worker holds nothing between
tasks, and the scheduler can hand a lost worker's tasks to another.
"""

import os
import pickle
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar
from uuid import uuid4

from distributed import Client, Future, KilledWorker

from .._progress import progress_bar
from .._warn import warn
from ..io.messages import listing, one_line
from .parcels import Parcel
from .tables import SCRATCH_REMEDY, Folder, removing_new_folders, shedding_pages, synchronize
from .tasks import Task, stop

T = TypeVar("T")

# Enough to keep unequal workers busy to the end, and few enough that their overhead does not show.
_TASKS_PER_THREAD = 4
# Seconds to wait for tasks to stop. One that takes longer is in the midst of computing, and will write no output.
_PATIENCE = 10.0


@contextmanager
def connect(address: str) -> Iterator[Client]:
    """Give one command a client of the scheduler at `address`, and leave no scratch file behind."""
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {address} ({one_line(error)}); check --scheduler") from error
    with removing_new_folders(), client:
        yield client


class Workers:
    """Runs tasks through a client whose workers can all reach the scratch folders."""

    def __init__(self, client: Client) -> None:
        if not isinstance(client, Client):
            raise ValueError(f"client is a {type(client).__name__}; pass a distributed.Client")
        self.client = client
        self._check_running()
        probe = Folder()
        self.check_reach(probe.path, SCRATCH_REMEDY)

    @property
    def num_threads(self) -> int:
        """How many tasks can run at once."""
        return max(sum(self.client.nthreads().values()), 1)

    def check_reach(self, folder: Path, remedy: str) -> None:
        """Refuse a folder that some worker cannot write to."""
        reaches = self.client.run(os.access, folder, os.W_OK, on_error="ignore")
        if blind := [address for address, found in reaches.items() if not found]:
            raise ValueError(f"the workers at {listing(blind, 2)} cannot write in {folder.parent}; {remedy}")

    def map(self, function: Callable[[Any], T], parts: Sequence[Any], name: str) -> list[T]:
        """Return `function(part)` for each part, and repeat the workers' warnings. No task outlives an error."""
        results: list[T] = []
        warnings: dict[Any, Any] = {}
        folder, futures = Folder(), []
        shared, count = Parcel(function, folder), min(len(parts), _TASKS_PER_THREAD * self.num_threads)
        synchronize()
        try:
            with progress_bar(name, len(parts)) as bar:
                for start, end in pairwise(number * len(parts) // max(count, 1) for number in range(count + 1)):
                    task = Task(shared, Parcel(parts[start:end], folder))
                    futures.append(self.client.submit(task, key=f"stargp-{uuid4().hex}"))
                for future in futures:
                    outcome = future.result()
                    if outcome.refusal is not None:
                        raise outcome.refusal
                    results += map(pickle.loads, outcome.results)
                    warnings |= outcome.warnings
                    bar.update(len(outcome.results))
        except BaseException:
            self._give_up(folder, futures)
            raise
        synchronize()
        for message, category in warnings:
            warn(message, category)
        return results

    def compute(self, graphs: list[Any]) -> None:
        """Compute Dask collections for their effects."""
        futures = self.client.compute(graphs)
        try:
            self.client.gather(futures)
        finally:
            self.client.cancel(futures)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Send Dask arrays to these workers, and turn a task that kills one after another into a message."""
        self._check_running()
        try:
            with self.client.as_current(), shedding_pages():
                yield
        except KilledWorker as error:
            raise OSError(
                "a task ended several workers in turn, most likely for lack of memory; give each worker more memory "
                "or fewer threads, or store the data in smaller chunks"
            ) from error

    def _check_running(self) -> None:
        if self.client.status != "running":
            raise ValueError(f"the Dask client is {self.client.status}; pass one that is running")

    def _give_up(self, folder: Folder, futures: list[Future]) -> None:
        """Dask cannot end a task that has begun. Without their folder no more begin, and the others are asked to."""
        shutil.rmtree(folder.path, ignore_errors=True)
        if self.client.status != "running":
            return
        self.client.cancel(futures)
        deadline = time.monotonic() + _PATIENCE
        while any(self.client.run(stop, folder.path, on_error="ignore").values()) and time.monotonic() < deadline:
            time.sleep(0.05)
