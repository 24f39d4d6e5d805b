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


def write_draws(draws: Draws, path: str | os.PathLike) -> xr.DataArray:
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
            write_table(draws.skeleton().assign({draws.layout.name: written[draws.layout.name].variable}), path)
        return _unread(draws, scratch)


def _unread(draws: Draws, path: Path) -> xr.DataArray:
    with open_dataset(path) as written:
        data = written[draws.layout.name]
        coords = data.coords.to_dataset().load().coords
        lazy: Any = indexing.LazilyIndexedArray(_Values(draws, path, data.shape, data.dtype))
        values = indexing.CopyOnWriteArray(lazy)
        variable = xr.Variable(data.dims, values, data.attrs | {"stargp_seed": draws.seed}, data.encoding)
    return xr.Dataset({data.name: variable}, coords)[data.name]


class _Values(BackendArray):
    """Reads the file while that is as it was written. After that the seed gives the same draws again."""

    def __init__(self, draws: Draws, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape, self.dtype, self.name = shape, dtype, draws.layout.name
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
