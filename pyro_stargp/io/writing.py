"""Files that appear whole or not at all, and CF output written piece by piece."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from .decoding.missing import VALID
from .files.locks import XARRAY_TURN, netcdf_file, netcdf_turn
from .files.opening import is_zarr_store
from .reading import REFERENCES, referenced
from .sizes import gigabytes
from .timing.calendars import holds_dates

Piece = tuple[tuple[slice, ...], Any]  # a region with its values: an array, or a list of them for several variables

# Chunks of a few megabytes, the size that NetCDF and Zarr are made for.
_CHUNK_VALUES = 2**20
_OTHER_FORMATS = (".csv", ".tsv", ".txt", ".json", ".grib", ".grib2", ".grb", ".grb2", ".npy", ".npz", ".pkl", ".pt")
_NOT_AXES = ("bounds", "climatology", "cell_measures", "mesh", "geometry")
_WRITABLE_TIME = re.compile(r"(days|hours|minutes|(milli|micro|nano)?seconds)( since \d.*)?")


def check_format(path: str | os.PathLike) -> None:
    """Refuse a name that promises a format that is never written."""
    if (suffix := Path(path).suffix).lower() in _OTHER_FORMATS:
        raise ValueError(f"{suffix} files are not written; name it {Path(path).with_suffix('.nc').name}, for NetCDF")


def check_destination(path: str | os.PathLike, size: int = 0) -> Path:
    """Return the real path of an output, refusing one that cannot be written before any work is spent on it."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {target.parent}; create it first")
    if not os.access(target.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: the folder is read-only; choose another")
    replaceable = is_zarr_store(target) if is_zarr_name(target) else target.is_file()
    if target.exists() and not replaceable:
        raise ValueError(f"cannot write {path}: something of another kind is there; choose another name")
    free = shutil.disk_usage(target.parent).free
    if size > free:
        raise ValueError(f"{path} would take {gigabytes(size)} and the disk has {gigabytes(free)} free; ask for less")
    return target


@contextmanager
def atomic(path: str | os.PathLike, size: int = 0) -> Iterator[Path]:
    """Give a scratch path beside `path`, and move it there only if the block ends well."""
    target = check_destination(path, size)
    folder = Path(tempfile.mkdtemp(prefix=".stargp-partial-", dir=target.parent))
    scratch, old = folder / "new", folder / "old"
    try:
        yield scratch
        if scratch.is_file():
            with scratch.open("r+b") as file:
                os.fsync(file.fileno())
        elif target.exists():
            target.rename(old)  # no system call replaces a folder
        scratch.replace(target)
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
        raise OSError(f"could not write {path} ({error}); is the disk full?") from error
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(folder, ignore_errors=True)


def write_pieces(path: str | os.PathLike, skeleton: xr.Dataset, pieces: Iterable[Piece]) -> None:
    """Write the variables of `skeleton` from pieces, as Zarr if the name ends in .zarr and as NetCDF otherwise."""
    with atomic(path, skeleton.nbytes) as scratch:
        writer = zarr_variable if is_zarr_name(Path(path)) else netcdf_variable
        with writer(scratch, skeleton) as variable:
            for region, values in pieces:
                variable[region] = values


@contextmanager
def netcdf_variable(path: Path, skeleton: xr.Dataset) -> Iterator[Any]:
    """Write all of `skeleton` but its values, and give the variable to be filled. Several take a list of arrays."""
    parts, coordinates = _take_apart(skeleton)
    with XARRAY_TURN:
        coordinates.to_netcdf(path, engine="netcdf4")
    with netcdf_file(path, "a") as file:
        variables = []
        for name, data, attrs in parts:
            dims = tuple(map(str, data.dims))
            fill = data.dtype.type(data.encoding["_FillValue"])
            chunks = [data.encoding["preferred_chunks"][dim] for dim in data.dims]
            with netcdf_turn():
                for dim in set(dims) - set(file.dimensions):
                    file.createDimension(dim, data.sizes[dim])
                variable = file.createVariable(name, data.dtype, dims, fill_value=fill, chunksizes=chunks)
                variable.setncatts(attrs)
                variable.set_auto_maskandscale(False)
            variables.append(_Filled(variable, fill))
        yield variables[0] if len(variables) == 1 else Several(variables)


@contextmanager
def zarr_variable(path: Path, skeleton: xr.Dataset) -> Iterator[Any]:
    """The same as `netcdf_variable`, in Zarr's format 2, which more tools open than format 3."""
    import zarr  # slow to import, and seldom needed

    parts, coordinates = _take_apart(skeleton)
    coordinates.to_zarr(path, zarr_format=2, consolidated=False)
    group, arrays = zarr.open_group(path, mode="r+", zarr_format=2), []
    for name, data, attrs in parts:
        attrs = {key: np.asarray(value).tolist() for key, value in attrs.items()}
        attrs["_ARRAY_DIMENSIONS"] = list(data.dims)
        chunks = tuple(data.encoding["preferred_chunks"][dim] for dim in data.dims)
        arrays.append(
            group.create_array(
                name, shape=data.shape, chunks=chunks, dtype=data.dtype, fill_value=np.nan, attributes=attrs
            )
        )
    yield arrays[0] if len(arrays) == 1 else Several(arrays)
    zarr.consolidate_metadata(path, zarr_format=2)


class Several:
    """Arrays of one shape that are filled together."""

    def __init__(self, arrays: list[Any]) -> None:
        self.arrays = arrays

    def __setitem__(self, region: tuple[slice, ...], values: list[np.ndarray]) -> None:
        for array, own in zip(self.arrays, values, strict=True):
            array[region] = own


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """Return coordinates as plain variables that any format takes, with nothing left of how their file stored them."""
    plain = dataset.reset_coords().copy()
    plain.attrs = storable_attributes(dataset.attrs, plain)
    plain = plain.assign({name: _as_text(plain[name].variable) for name in plain.variables if _is_mixed(plain[name])})
    for variable in plain.variables.values():
        variable.attrs = storable_attributes(variable.attrs, plain)
        variable.encoding = _plain_encoding(variable)
    for variable in plain.variables.values():
        for bounds in referenced(variable.attrs, ("bounds",)):
            if variable.dtype.kind in "MO" and "units" not in variable.encoding:
                variable.encoding |= {"units": "days since 1970-01-01", "dtype": np.float64}
            plain.variables[bounds].encoding = dict(variable.encoding)
    return plain


def _plain_encoding(variable: xr.Variable) -> dict[str, Any]:
    stored = variable.encoding
    if "connectivity" in str(variable.attrs.get("cf_role")) and stored.get("_FillValue") is not None:
        return {key: stored[key] for key in ("dtype", "_FillValue") if key in stored}  # indices stay integers
    encoding = {key: stored[key] for key in ("units", "calendar") if key in stored}
    if not _WRITABLE_TIME.fullmatch(str(encoding.get("units"))):  # xarray reads "months since", and cannot write it
        encoding.pop("units", None)
    if encoding:
        encoding["dtype"] = np.float64  # later times may be no whole number of the file's unit
        try:
            ends = xr.Variable("ends", variable.values.ravel()[[0, -1]], encoding=encoding)
            xr.conventions.encode_cf_variable(ends)
        except (ValueError, KeyError, OverflowError, TypeError):
            encoding = {}
    return encoding if "_FillValue" in variable.attrs else encoding | {"_FillValue": None}


def _is_mixed(axis: xr.DataArray) -> bool:
    """Return whether labels are Python objects other than dates or text, which no format takes."""
    values = axis.values if axis.dtype.kind == "O" else None
    return values is not None and not holds_dates(values) and not all(isinstance(item, str) for item in values.flat)


def _as_text(variable: xr.Variable) -> xr.Variable:
    words = [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in variable.values.flat]
    return xr.Variable(variable.dims, np.reshape(words, variable.shape), variable.attrs)


def storable_attributes(attrs: Mapping[Any, Any], dataset: xr.Dataset) -> dict[str, Any]:
    """Return attributes as text and numbers, without those that point to a variable that is absent."""
    kept = without_dangling(attrs, dataset).items()
    return {_legal_name(key): _storable_value(value) for key, value in kept if key != "_NCProperties"}


def without_dangling(attrs: Mapping[Any, Any], dataset: xr.Dataset) -> dict[Any, Any]:
    """Return the attributes but for those that point to a variable that `dataset` lacks."""

    def resolves(pointer: object) -> bool:
        known = {*dataset.variables, *str(dataset.attrs.get("external_variables", "")).split()}
        return all(word in known for word in str(pointer).split() if not word.endswith(":"))

    return {key: value for key, value in attrs.items() if key not in REFERENCES or resolves(value)}


def _legal_name(name: object) -> str:
    """Return the name with an underscore for each character that NetCDF or Zarr refuses there."""
    return re.sub(r"^\W|[/\\\x00-\x1f]|\s$|^$", "_", str(name))


def _storable_value(value: Any) -> Any:
    if isinstance(value, str):
        return value
    if isinstance(value, list | tuple) and value and all(isinstance(item, str) for item in value):
        return list(value)
    flat = not isinstance(value, list | tuple) or all(map(np.isscalar, value))
    if flat and np.asarray(value).dtype.kind in "iuf" and np.ndim(value) <= 1:
        return value
    return json.dumps(value, default=str) if isinstance(value, dict | list | tuple) else str(value)


def chunk_sizes(sizes: Mapping[str, int], members: Iterable[str], time: str | None) -> dict[str, int]:
    """Return chunks of one member and whole frames, a few megabytes each."""
    chunks = {dim: 1 if dim in (*members, time) else size for dim, size in sizes.items()}
    if time is not None:
        most = max(1, _CHUNK_VALUES // int(np.prod(list(chunks.values()))))
        chunks[time] = -(-sizes[time] // -(-sizes[time] // most))  # equal chunks, so that the last wastes no space
    return chunks


def is_zarr_name(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def _take_apart(skeleton: xr.Dataset) -> tuple[list[tuple[str, xr.DataArray, dict[str, Any]]], xr.Dataset]:
    """Return each variable with its name and its attributes, and the coordinates."""
    pointed_to = {word for variable in skeleton.variables.values() for word in referenced(variable.attrs, _NOT_AXES)}
    pointed_to |= {str(key) for key in skeleton.coords if "grid_mapping_name" in skeleton[key].attrs}
    parts = []
    for name, data in skeleton.data_vars.items():
        if _legal_name(name) != name:
            raise ValueError(f"a file cannot hold a variable named {name!r}; rename it before fitting")
        attrs = {key: value for key, value in storable_attributes(data.attrs, skeleton).items() if key not in VALID}
        if auxiliary := [str(key) for key in data.coords if key not in data.dims and key not in pointed_to]:
            attrs["coordinates"] = " ".join(auxiliary)
        parts.append((str(name), data, attrs))
    return parts, storable(skeleton.drop_vars(list(skeleton.data_vars)))


class _Filled:
    """A NetCDF variable that takes NaN for its fill value."""

    def __init__(self, variable: netCDF4.Variable, fill: np.floating) -> None:
        self.variable, self.fill = variable, fill

    def __setitem__(self, region: tuple[slice, ...], values: np.ndarray) -> None:
        values = values if np.isnan(self.fill) else np.where(np.isnan(values), self.fill, values)
        with netcdf_turn():
            self.variable[region] = values
