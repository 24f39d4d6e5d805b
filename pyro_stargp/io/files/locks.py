"""The NetCDF library is not safe to call from two threads at once."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import netCDF4
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

# Held around calls of xarray, which takes its own lock for values but not for all of a file's description.
XARRAY_TURN = threading.RLock()


@contextmanager
def netcdf_turn() -> Iterator[None]:
    """Hold this around direct calls of netCDF4. It takes xarray's lock, so xarray must not read or write inside."""
    with XARRAY_TURN, NETCDF4_PYTHON_LOCK:
        yield


@contextmanager
def netcdf_file(path: str | os.PathLike, mode: str = "r") -> Iterator[netCDF4.Dataset]:
    """Open and close a file in turn. What is done with it in between needs `netcdf_turn` too."""
    with netcdf_turn():
        file = netCDF4.Dataset(path, mode)  # type: ignore[arg-type]
    try:
        yield file
    finally:
        with netcdf_turn():
            file.close()
