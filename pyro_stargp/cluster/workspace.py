"""The workers, and the scratch folders that they share with the client.

Whatever is large passes through those folders, and every task can be run twice. So a worker holds nothing between
tasks, and the scheduler can hand a lost worker's tasks to another.
"""

import mmap
import os
import pickle
import shutil
import tempfile
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Generic, TypeVar
from uuid import uuid4

import dask
import numpy as np
from distributed import Client, Future, KilledWorker

from ..io.messages import listing, one_line

T = TypeVar("T")

_TASKS_PER_THREAD = 4
_ALIGNMENT = 64


def connect(address: str) -> Client:
    """Return a client of the scheduler at `address`."""
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {address} ({one_line(error)}); check --scheduler") from error


class Folder:
    """A private scratch folder. It lasts as long as this object does in the process that made it."""

    def __init__(self) -> None:
        parent = dask.config.get("temporary-directory", None)
        if parent:
            os.makedirs(parent, exist_ok=True)
        self.path = Path(tempfile.mkdtemp(prefix="stargp-", dir=parent)).resolve()
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def save(self, name: object, values: np.ndarray) -> None:
        """Write an array, which appears whole or not at all."""
        partial = self.path / f"{uuid4().hex}.npy"
        np.save(partial, np.ascontiguousarray(values))
        partial.replace(self.path / f"{name}.npy")

    def holds(self, name: object) -> bool:
        return (self.path / f"{name}.npy").exists()

    def load(self, name: object) -> np.ndarray:
        return np.load(self.path / f"{name}.npy")

    def open(self, name: object) -> np.ndarray:
        """Return an array of which only the parts that are used are read."""
        return np.asarray(np.load(self.path / f"{name}.npy", mmap_mode="r"))


class Parcel(Generic[T]):
    """An object that the client leaves in a folder for the workers, who read only what they use of its arrays."""

    def __init__(self, content: T, folder: Folder) -> None:
        self.folder, self.name, self.spans = folder, uuid4().hex, []
        buffers: list[pickle.PickleBuffer] = []
        outline = pickle.dumps(content, protocol=5, buffer_callback=buffers.append)
        with (folder.path / self.name).open("wb") as file:
            for part in (memoryview(outline), *(buffer.raw() for buffer in buffers)):
                file.write(bytes(-file.tell() % _ALIGNMENT))
                self.spans.append(slice(file.tell(), file.tell() + len(part)))
                file.write(part)

    def open(self) -> T:
        with (self.folder.path / self.name).open("rb") as file:
            view = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        outline, *buffers = (view[span] for span in self.spans)
        return pickle.loads(outline, buffers=buffers)


class Workers:
    """Runs tasks through a client whose workers can all reach the scratch folders."""

    def __init__(self, client: Client) -> None:
        if not isinstance(client, Client):
            raise ValueError(f"client is a {type(client).__name__}; pass a distributed.Client")
        if client.status != "running":
            raise ValueError(f"the Dask client is {client.status}; pass one that is running")
        self.client = client
        probe = Folder()
        self.check_reach(probe.path, "set DASK_TEMPORARY_DIRECTORY to a folder that all the machines share")

    @property
    def num_threads(self) -> int:
        """How many tasks can run at once."""
        return max(sum(self.client.nthreads().values()), 1)

    def check_reach(self, folder: Path, remedy: str) -> None:
        """Refuse a folder that some worker cannot write to."""
        reaches = self.client.run(os.access, folder, os.W_OK, on_error="ignore")
        if blind := [address for address, found in reaches.items() if not found]:
            raise ValueError(f"the workers at {listing(blind, 2)} cannot write in {folder.parent}; {remedy}")

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """Yield `function(item)` for each item in turn, with only a few tasks waiting at a time."""
        running: deque[Future] = deque()
        most = _TASKS_PER_THREAD * self.num_threads
        with self.working():
            for item in items:
                # Bound into one object, so that Dask does not search the arguments for tasks of its own.
                running.append(self.client.submit(_Call(function, item), key=f"stargp-{uuid4().hex}"))
                if len(running) > most:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()

    def run(self, function: Callable[[Any], None], items: Iterable[Any]) -> None:
        """Call `function(item)` for each item, and wait."""
        deque(self.map(function, items), maxlen=0)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Turn a task that kills one worker after another into a message."""
        try:
            yield
        except KilledWorker as error:
            raise OSError(
                "a task ended several workers in turn, most likely for lack of memory; give each worker more memory "
                "or fewer threads, or store the data in smaller chunks"
            ) from error


class _Call:
    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self.function, self.item = function, item

    def __call__(self) -> Any:
        return self.function(self.item)
