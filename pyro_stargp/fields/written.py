"""Draws that went to a file, as an array that holds no file open and never changes."""

import os
import tempfile
import threading
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from ..io.files.opening import open_dataset
from ..io.tables import check_fits_table, is_table_name, write_table
from ..io.writing import check_destination, check_format
from .draws import Draws


def write_draws(draws: Draws, path: str | os.PathLike) -> Any:
    """Stream the draws to NetCDF, Zarr or a table, and return them unread."""
    if not is_table_name(path):
        check_format(path)
        draws.write(path)
        return _unread(draws, check_destination(path))
    check_fits_table(draws.skeleton(), path)
    # Members are drawn side by side, and a table lists them one after another.
    with tempfile.TemporaryDirectory(prefix=".stargp-partial-", dir=check_destination(path).parent) as folder:
        scratch = Path(folder) / "draws.nc"
        draws.write(scratch)
        with open_dataset(scratch) as written:
            write_table(draws.skeleton().assign({name: written[name].variable for name in _names(draws)}), path)
        return _unread(draws, scratch)


def _names(draws: Draws) -> list[str]:
    return [part.name for part in draws.layout.parts]


def _unread(draws: Draws, path: Path) -> Any:
    with open_dataset(path) as written:
        coords, variables = written[draws.layout.name].coords.to_dataset().load().coords, {}
        for name in _names(draws):
            data = written[name]
            lazy: Any = indexing.LazilyIndexedArray(_Values(draws, path, data))
            attrs = data.attrs | {"stargp_seed": draws.seed}
            variables[name] = xr.Variable(data.dims, indexing.CopyOnWriteArray(lazy), attrs, data.encoding)
    dataset = xr.Dataset(variables, coords, written.attrs)
    return dataset if draws.layout.variables else dataset[draws.layout.name]


class _Values(BackendArray):
    """Reads the file while that is as it was written. After that the seed gives the same draws again."""

    def __init__(self, draws: Draws, path: Path, data: xr.DataArray) -> None:
        self.shape, self.dtype, self.name = data.shape, data.dtype, data.name
        self.draws: Draws | None = draws
        self.path, self.stamp = path, _stamp(path)
        self.lock = threading.Lock()

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def __deepcopy__(self, memo: dict) -> "_Values":
        return self

    def __getstate__(self) -> dict[str, Any]:
        # Another process is given the file, and not the whole model.
        with self.lock:
            self._make_current()
        return {key: vars(self)[key] for key in ("shape", "dtype", "name", "path", "stamp")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, draws=None, lock=threading.Lock())

    def _read(self, key: tuple) -> np.ndarray:
        with self.lock:
            self._make_current()
            with open_dataset(self.path) as written:
                return written[self.name].variable[key].values

    def _make_current(self) -> None:
        if _stamp(self.path) == self.stamp:
            return
        if self.draws is None:
            raise ValueError(f"{self.path} has changed since these draws were pickled; call .load() on them first")
        self.folder = tempfile.TemporaryDirectory(prefix="stargp-")
        path = Path(self.folder.name) / "draws.nc"
        self.draws.write(path)
        self.path, self.stamp = path, _stamp(path)


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns
