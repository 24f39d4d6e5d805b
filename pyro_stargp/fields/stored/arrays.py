"""The arrays of a model file, each under a checksum."""

import json
import math
from collections import defaultdict
from collections.abc import Collection
from itertools import product, repeat
from typing import Any

import netCDF4
import numpy as np

from ...io.files.locks import netcdf_turn

# A checksum covers one chunk, which is held in memory whole: a few megabytes.
_CHUNK_VALUES = 2**20
# A variable costs 4 kB of bookkeeping, so small arrays share one. Deflating the large ones would take too long.
_MOST_PACKED_BYTES = 2**20
_CONTENTS = "contents"


def stand_in(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an array of NaN that takes no memory, in the place of training data that were left out."""
    return np.lib.stride_tricks.as_strided(np.full(1, np.nan, dtype), shape, (0,) * len(shape))


def write_arrays(group: netCDF4.Group, arrays: dict[str, np.ndarray], apart: Collection[str]) -> None:
    """Write the large arrays and those named `apart` as variables, and the others end to end, by their type."""
    packs: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for name, array in arrays.items():
        if name in apart or array.nbytes > _MOST_PACKED_BYTES:
            _write(group, name, array)
        else:
            packs[array.dtype.name][name] = array
    for kind, pack in packs.items():
        joined = np.concatenate([array.ravel() for array in pack.values()])
        variable = _write(group, f"packed_{kind}", joined, compression="zlib", shuffle=True)
        with netcdf_turn():
            variable.setncattr(_CONTENTS, json.dumps({name: array.shape for name, array in pack.items()}))


def stored_bytes(group: netCDF4.Group, skip: Collection[str]) -> int:
    """The memory that `read_arrays` takes."""
    return sum(int(own.size) * own.dtype.itemsize for name, own in group.variables.items() if name not in skip)


def read_arrays(group: netCDF4.Group, skip: Collection[str]) -> dict[str, np.ndarray]:
    """Return the arrays by name, with stand-ins for those to `skip`."""
    group.set_auto_maskandscale(False)
    arrays = {}
    for name, variable in group.variables.items():
        if name in skip:
            arrays[name] = stand_in(variable.shape, variable.dtype)
            continue
        array, attributes = np.asarray(variable[...]).reshape(variable.shape), variable.ncattrs()
        array = array.astype(bool) if "dtype" in attributes else array
        arrays |= (
            _unpack(array, json.loads(variable.getncattr(_CONTENTS))) if _CONTENTS in attributes else {name: array}
        )
    return arrays


def _unpack(joined: np.ndarray, shapes: dict[str, list[int]]) -> dict[str, np.ndarray]:
    parts = np.split(joined, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1])
    return {name: part.reshape(shape).copy() for (name, shape), part in zip(shapes.items(), parts, strict=True)}


def _write(group: netCDF4.Group, name: str, array: np.ndarray, **filters: Any) -> netCDF4.Variable:
    stored = array.view(np.uint8) if array.dtype == bool else array
    # Checksums need chunks; these are runs in the array's own order.
    spans = [
        math.prod(other for other, step in zip(array.shape, array.strides, strict=True) if step < own)
        for own in array.strides
    ]
    chunks = [max(1, min(size, _CHUNK_VALUES // max(span, 1))) for size, span in zip(array.shape, spans, strict=True)]
    checked = {"fletcher32": True, "chunksizes": chunks, **filters} if array.ndim and array.size else {}
    with netcdf_turn():
        dims = [group.createDimension(f"{name}_{axis}_", size).name for axis, size in enumerate(array.shape)]
        variable = group.createVariable(name, stored.dtype, dims, fill_value=False, **checked)
        if array.dtype == bool:
            variable.setncattr("dtype", "bool")
        # A table in a file may be larger than memory, so it is never put in order whole.
        for corner in product(*map(range, repeat(0), array.shape, chunks)):
            region = tuple(slice(start, start + size) for start, size in zip(corner, chunks, strict=True))
            variable[region or ...] = stored[region]
    return variable
