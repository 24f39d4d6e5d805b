"""Opening one file, whatever its format, so that no handle to it stays open."""

import mmap
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from uuid import uuid4

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore
from xarray.core import indexing

from ..messages import listing, one_line, option
from .locks import XARRAY_TURN, netcdf_turn
from .truncation import is_cut_short

# A variable in "days" is a number to model, unless xarray itself wrote it as a duration.
_DURATIONS = xr.coders.CFTimedeltaCoder(decode_via_units=False)
_GRIB_SUFFIXES = (".grib", ".grib1", ".grib2", ".grb", ".grb2")


def open_dataset(path: Path, group: str | None = None, *, var: str | None = None, shared: bool = False) -> xr.Dataset:
    """Open a NetCDF file, a Zarr store or a GRIB file without reading its values.

    The file is opened again for each read and closed after it, unless it is `shared` among the tasks of Dask.
    """
    engine = _engine(path)
    with XARRAY_TURN, warnings.catch_warnings():
        # Advice on xarray's own options: dates outside NumPy's range, stores without consolidated metadata.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        warnings.filterwarnings("ignore", message=".*consolidated metadata")
        if engine == "cfgrib":
            return _open_grib(path, var)
        options: dict = {"cache": False, "decode_timedelta": _DURATIONS}
        try:
            source: Any = path
            if engine == "netcdf4" and not shared and _holds_strings(path):
                source = NetCDF4DataStore(CachingFileManager(_open_mapped, path.resolve()), group=group, mode="r")
            else:
                options |= {"engine": engine, "group": group}
            try:
                dataset = xr.open_dataset(source, **options)
            except (ValueError, OverflowError):
                dataset = xr.open_dataset(source, decode_times=False, **options)  # left to decode_dates
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise _damaged(path, error) from error
        close = dataset._close  # the method `close` forgets this after one call
        if not shared:
            dataset.close()
    if engine == "netcdf4" and close is not None and not shared:
        for name, variable in dataset.variables.items():
            if name not in dataset.indexes:
                closing = _ClosingArray(variable.copy(deep=False), close, path)
                variable._data = indexing.LazilyIndexedArray(closing)  # type: ignore[assignment]
    return dataset


def is_zarr_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zmetadata"))


def _open_mapped(path: Path, mode: str = "r") -> netCDF4.Dataset:
    """Open a file through a memory map, so that HDF5 does not know it for one that the user has open too.

    HDF5 shares a file's string variables among its handles, and crashes on them once one of those is closed.
    """
    with path.open("rb") as file:
        mapped: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return netCDF4.Dataset(f"mapped-{uuid4().hex}", memory=mapped)


def _holds_strings(path: Path) -> bool:
    with path.open("rb") as raw:
        if raw.read(3) == b"CDF":
            return False
    # Where the file cannot be mapped, the usual way of opening it will work or say why.
    with suppress(OSError), netcdf_turn(), _open_mapped(path) as file:
        groups = (file, *file.groups.values())
        return any(variable.dtype is str for group in groups for variable in group.variables.values())
    return False


class _ClosingArray(xr.backends.BackendArray):
    """A variable on disk, whose file is closed after each read."""

    def __init__(self, variable: xr.Variable, close: Callable[[], None], path: Path) -> None:
        self.variable, self.close, self.path = variable, close, path
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        with XARRAY_TURN, warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            try:
                return self.variable[key].values
            except (OSError, RuntimeError) as error:
                raise _damaged(self.path, error) from error
            finally:
                self.close()


def _damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(f"cannot read {path} ({one_line(error)}); it may be damaged, so copy it again")


def _open_grib(path: Path, var: str | None) -> xr.Dataset:
    if find_spec("cfgrib") is None:
        raise ValueError(f'{path} is GRIB, which needs cfgrib; install it with pip install ".[grib]"')
    import cfgrib

    # No index file is left beside the data, and a damaged message is an error where cfgrib would skip it.
    options: dict[str, Any] = {"indexpath": "", "errors": "raise"}
    try:
        try:
            return xr.open_dataset(path, engine="cfgrib", cache=False, decode_timedelta=True, **options)
        except cfgrib.DatasetBuildError:  # variables on several kinds of level, or a control beside its members
            parts = cfgrib.open_datasets(str(path), backend_kwargs=options, decode_timedelta=True)
    except Exception as error:  # ecCodes has errors of its own
        raise _damaged(path, error) from error
    names = sorted({str(name) for part in parts for name in part.data_vars})
    wanted = names[0] if len(names) == 1 else var
    holding = [part[[wanted]] for part in parts if wanted in part.data_vars]
    if not holding:
        raise ValueError(f"there are several variables; set {option('var')} to one of {listing(names, 20)}")
    if len(holding) == 1:
        return holding[0]
    numbers = [number for part in holding for number in np.ravel(part.coords.get("number", -1))]
    if min(numbers) >= 0 and len(set(numbers)) == len(numbers):
        with suppress(ValueError):
            return xr.concat(holding, "number", coords="minimal", compat="equals", join="exact").sortby("number")
    raise ValueError(
        f"{path} holds {wanted!r} on several kinds of level or step; "
        "open one with xarray.open_dataset(path, engine='cfgrib', filter_by_keys=...) and pass that"
    )


def _engine(path: Path) -> str:
    if path.is_dir():
        if not is_zarr_store(path):
            raise ValueError(f"{path} is a folder but no Zarr store; name its files, as in '{path / '*.nc'}'")
        return "zarr"
    try:
        with path.open("rb") as file:
            head = file.read(520)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; check its permissions") from error
    if head.startswith(b"CDF") and is_cut_short(path):
        raise ValueError(f"{path} is truncated; copy or download it again")
    if head.startswith((b"CDF", b"\x89HDF")) or head[512:].startswith(b"\x89HDF"):
        return "netcdf4"
    if b"GRIB" in head[:128] or path.suffix.lower() in _GRIB_SUFFIXES:
        return "cfgrib"
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        raise ValueError(f"{path} is a text table, not a gridded file; open it with pyro_stargp.read_table")
    raise ValueError(f"{path} is {'neither NetCDF nor Zarr' if head else 'empty'}; convert the data to one with xarray")
