"""Arrays in scratch files that the client and the workers all map into memory.

They are plain NumPy arrays, so the code that runs on one machine runs on them unchanged. Any view of one, and any
tensor on one, is known by its address, and travels to a worker as a path.
"""

import math
import mmap
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import psutil

from ..io.sizes import gigabytes

# A process may grow by this many bytes before it hands its pages back: little beside the libraries' own.
LEAST_SLACK = 2**25
# Seconds between two looks at a process's size, in which it can touch about as much as the slack.
_GLANCE = 0.005
SCRATCH_REMEDY = "set DASK_TEMPORARY_DIRECTORY to a folder that all the machines share"


class Folder:
    """A private scratch folder. It lasts as long as this object does in the process that made it."""

    def __init__(self) -> None:
        parent = dask.config.get("temporary-directory", None)
        if parent:
            os.makedirs(parent, exist_ok=True)
        self.path = Path(tempfile.mkdtemp(prefix="stargp-", dir=parent)).resolve()
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
        _folders.add(self)

    def save(self, name: object, values: np.ndarray) -> None:
        """Write an array, which appears whole or not at all."""
        with tempfile.NamedTemporaryFile(dir=self.path, delete=False) as file:
            np.save(file, np.ascontiguousarray(values))
        os.replace(file.name, self.path / f"{name}.npy")

    def holds(self, name: object) -> bool:
        return (self.path / f"{name}.npy").exists()

    def load(self, name: object) -> np.ndarray:
        """Return an array of which only the parts that are used are read."""
        return np.asarray(np.load(self.path / f"{name}.npy", mmap_mode="c"))


_folders: weakref.WeakSet[Folder] = weakref.WeakSet()


@contextmanager
def removing_new_folders() -> Iterator[None]:
    """Remove at the end the folders that were made meanwhile, for a process that may then end with no clean-up."""
    older = {folder.path for folder in _folders}
    try:
        yield
    finally:
        for path in {folder.path for folder in _folders} - older:
            shutil.rmtree(path, ignore_errors=True)


class _Mapping(mmap.mmap):
    """A whole file in this process. In the one that made the file, it lasts as long as some array on it."""

    address: int
    folder: Folder


_mappings: weakref.WeakValueDictionary[Path, _Mapping] = weakref.WeakValueDictionary()
_lock = threading.Lock()


class View(NamedTuple):
    """Where an array lies in a scratch file."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    strides: tuple[int, ...]

    @classmethod
    def of(cls, array: np.ndarray) -> "View | None":
        """Return None for an array that lies in no such file."""
        for path, mapping in _open_mappings():
            if array.size and 0 <= (offset := array.ctypes.data - mapping.address) < len(mapping):
                return cls(path, array.shape, array.dtype, offset, array.strides)
        return None

    def open(self) -> np.ndarray:
        return np.ndarray(self.shape, self.dtype, _map(self.path), self.offset, self.strides)


def new_table(shape: tuple[int, int], dtype: Any) -> np.ndarray:
    """Return zeros whose rows share no page, since a network file system writes whole pages back."""
    dtype, folder = np.dtype(dtype), Folder()
    row = -(-max(shape[1], 1) * dtype.itemsize // mmap.PAGESIZE) * mmap.PAGESIZE
    path, size = folder.path / "table", max(shape[0], 1) * row
    if size > (free := shutil.disk_usage(folder.path).free):
        raise ValueError(
            f"a table needs {gigabytes(size)} in {folder.path.parent}, where {gigabytes(free)} are free; "
            f"{SCRATCH_REMEDY}, on a larger disk"
        )
    with path.open("wb") as file:
        file.truncate(size)
        with suppress(AttributeError):  # Without reserved blocks, a disk that fills up would kill the writer.
            os.posix_fallocate(file.fileno(), 0, size)
    mapping = _map(path)
    mapping.folder = folder
    return np.ndarray(shape, dtype, mapping, 0, (row, dtype.itemsize))


def table_by_place(shape: tuple[int, ...], dtype: Any, axis: int) -> np.ndarray:
    """Return zeros in which each place's values lie together; the axes from `axis` on count the places.

    Files hold one field after another, while a fit needs all times of a few places.
    """
    rows = new_table((math.prod(shape[axis:]), math.prod(shape[:axis])), dtype)
    return np.moveaxis(rows.reshape(len(rows), *shape[:axis]), 0, -1).reshape(shape)


def synchronize() -> None:
    """Open and close each file, which is when a network file system exchanges changes with other machines."""
    for path, _ in _open_mappings():
        with suppress(FileNotFoundError):
            path.open("r+b").close()


@contextmanager
def shedding_pages(slack: int = LEAST_SLACK) -> Iterator[None]:
    """Hand the pages of the files back to the system whenever the process has grown by `slack` bytes.

    They stay in its cache, and it would reclaim them itself. But Dask and batch schedulers count them as memory in use.
    """
    done, process = threading.Event(), psutil.Process()

    def watch() -> None:
        least = process.memory_info().rss
        while not done.wait(_GLANCE):
            if (size := process.memory_info().rss) > least + slack:
                shed_pages()
                size = least = process.memory_info().rss
            least = min(least, size)

    watcher = threading.Thread(target=watch, name="stargp-pages", daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
        shed_pages()


def shed_pages() -> None:
    """Hand the pages of the files back now."""
    for _, mapping in _open_mappings() if hasattr(mmap, "MADV_DONTNEED") else ():
        mapping.madvise(mmap.MADV_DONTNEED)


def _open_mappings() -> list[tuple[Path, _Mapping]]:
    with _lock:
        return list(_mappings.items())


def _map(path: Path) -> _Mapping:
    with _lock:
        if (mapping := _mappings.get(path)) is None:
            with path.open("r+b") as file:
                mapping = _Mapping(file.fileno(), 0)
            mapping.address = np.frombuffer(mapping, np.uint8).ctypes.data
            _mappings[path] = mapping
        return mapping
