"""The model file: one NetCDF file of arrays and JSON, with nothing in it that is ever run."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Protocol

import netCDF4
import numpy as np
import torch
import xarray as xr

from .._version import __version__
from ..distributions.state import from_state, to_state
from ..geometry import Scales
from ..io.axes import Axes
from ..io.decoding.directions import Circle
from ..io.files.locks import XARRAY_TURN, netcdf_file, netcdf_turn
from ..io.files.opening import open_dataset
from ..io.layout import Layout
from ..io.messages import one_line
from ..io.sizes import check_memory, factor_budget
from ..io.training import Intake
from ..io.writing import Piece, atomic, check_format, storable, storable_attributes

FORMAT_VERSION = 1
# The arrays as large as the ensemble: the members as the map sees them and, only if that differs, as they were given.
LATENT_DATA, TRAINING_DATA = "map_y", "training_data"

_VARIABLE = "stargp_variable"  # an empty stand-in that carries the variable's attributes
_CHUNK_VALUES = 2**20


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that an emulator consists of."""

    field: Any
    layout: Layout
    table: np.ndarray  # the training data as given, gaps included
    intake: Intake
    scales: Scales
    options: dict[str, Any]  # the options of the fit that differ from "choose for me"


class Tiled(Protocol):
    """Members that are kept out of memory."""

    @property
    def tile_shape(self) -> tuple[int, int]:
        """The (times, places) of the largest piece."""

    def pieces(self) -> Iterator[Piece]:
        """Yield regions of the table with their values."""


def stand_in(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an array of NaN that takes no memory, in the place of members that are kept elsewhere."""
    return np.lib.stride_tricks.as_strided(np.full(1, np.nan, dtype), shape, (0,) * len(shape))


def check_model_name(path: str | os.PathLike) -> None:
    """Refuse a name that promises another format."""
    check_format(path)
    if Path(path).suffix.lower() == ".zarr":
        raise ValueError(f"a model is one NetCDF file; name it {Path(path).with_suffix('.nc').name}, not .zarr")


def save_model(model: Model, path: str | os.PathLike, stored: Mapping[str, Tiled] | None = None) -> None:
    """Write a model file; an older one at `path` stays intact until the new one is whole.

    Where the model has stand-ins, `stored` gives their values by the name of the array.
    """
    check_model_name(path)
    layout = model.layout
    state, arrays = to_state(model.field)
    # The distribution usually holds the training data already.
    is_held = TRAINING_DATA not in stored if stored else _same_array(arrays[LATENT_DATA], model.table)
    table = LATENT_DATA if is_held else TRAINING_DATA
    arrays = {"cells": layout.cells, "places": layout.places, table: model.table} | arrays
    settings = {
        "variable": {"name": layout.name, "dims": layout.dims, "dtype": layout.dtype, "fill": str(layout.fill_value)},
        "axes": asdict(layout.axes),
        "circle": layout.circle and asdict(layout.circle),
        "intake": asdict(model.intake),
        "scales": asdict(model.scales),
        "options": model.options,
        "training_data": table,
        "distribution": state,
    }
    grid = storable(layout.grid)
    grid[_VARIABLE] = xr.Variable((), np.int8(0), storable_attributes(layout.attrs, grid))
    with atomic(path, sum(array.nbytes for array in arrays.values())) as scratch:
        with netcdf_file(scratch, "w") as file:
            with netcdf_turn():
                file.setncatts({"title": "pyro-stargp model", "stargp_version": __version__})
                file.setncatts(
                    {"stargp_format_version": np.int32(FORMAT_VERSION), "settings": json.dumps(settings, default=float)}
                )
                group = file.createGroup("arrays")
            for name, array in arrays.items():
                _write_array(group, name, array, (stored or {}).get(name))
        with XARRAY_TURN:
            grid.to_netcdf(scratch, mode="a", group="grid", engine="netcdf4")


def load_model(path: str | os.PathLike, device: torch.device, *, with_members: bool = True) -> Model:
    """Read a model file of this or any earlier format version; without its members, the model has stand-ins."""
    file_path = Path(path).expanduser()
    if not file_path.exists():
        raise ValueError(f"no such model file: {path}; check the path, or make one with stargp fit")
    not_a_model = f"{path} is not a model file; the model comes first, and stargp fit makes one from data"
    if not file_path.is_file():
        raise ValueError(not_a_model)
    try:
        with file_path.open("rb") as raw:
            if not b"\x89HDF".startswith(raw.read(4)):
                raise _Refusal(not_a_model)
        with netcdf_turn(), netCDF4.Dataset(file_path) as file:
            if "stargp_format_version" not in file.ncattrs():
                raise _Refusal(not_a_model)
            _check_version(file, path)
            settings = json.loads(file.getncattr("settings"))
            arrays = _read_arrays(file["arrays"], skip=() if with_members else (LATENT_DATA, TRAINING_DATA))
        with open_dataset(file_path, group="grid") as grid:
            grid.load()
        return _assemble(settings, arrays, grid, device)
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except PermissionError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; check its permissions") from error
    except (OSError, RuntimeError, LookupError, TypeError, AttributeError, ValueError) as error:
        cause = one_line(getattr(error, "strerror", None) or error)
        raise ValueError(f"the model file {path} is truncated or damaged ({cause}); copy it again, or refit") from error


class _Refusal(Exception):
    """A fault that is not damage, and has its own message."""


def _check_version(file: netCDF4.Dataset, path: str | os.PathLike) -> None:
    version = int(file.getncattr("stargp_format_version"))
    if version > FORMAT_VERSION:
        raise _Refusal(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that pyro-stargp {__version__} "
            "reads; upgrade pyro-stargp"
        )


def _assemble(settings: dict[str, Any], arrays: dict[str, np.ndarray], grid: xr.Dataset, device: torch.device) -> Model:
    variable = settings["variable"]
    axes = Axes(**settings["axes"] | {key: tuple(settings["axes"][key]) for key in ("space_dims", "space")})
    layout = Layout(
        name=variable["name"],
        dims=tuple(variable["dims"]),
        dtype=variable["dtype"],
        attrs=dict(grid[_VARIABLE].attrs),
        fill_value=float(variable["fill"]),
        grid=grid.drop_vars(_VARIABLE).set_coords(set(grid.data_vars) - {_VARIABLE}),
        axes=axes,
        cells=arrays["cells"],
        places=arrays["places"],
        circle=Circle(**settings["circle"]) if settings.get("circle") else None,
    )
    table = arrays[settings["training_data"]]
    field = from_state(settings["distribution"], arrays, device=device, memory_budget=factor_budget(table.nbytes))
    shape = (len(layout.cells),) if layout.clock is None else (len(layout.clock.ticks), len(layout.cells))
    on_grid = layout.cells.min() >= 0 and layout.cells.max() < np.prod(layout.space_shape)
    if not on_grid or shape != tuple(field.event_shape) or shape != table.shape[1:]:
        raise ValueError("its grid and its arrays disagree")
    return Model(field, layout, table, Intake(**settings["intake"]), Scales(**settings["scales"]), settings["options"])


def _same_array(one: np.ndarray, other: np.ndarray) -> bool:
    if one.shape != other.shape or one.dtype != other.dtype:
        return False
    return all(np.array_equal(row, other_row, equal_nan=True) for row, other_row in zip(one, other, strict=True))


def _write_array(group: netCDF4.Group, name: str, array: np.ndarray, source: Tiled | None) -> None:
    stored = array.view(np.uint8) if array.dtype == bool else array
    # Checksums need chunks; these are runs in the array's own order.
    chunks = [
        max(1, min(size, _CHUNK_VALUES // max(1, int(np.prod(array.shape[axis + 1 :])))))
        for axis, size in enumerate(array.shape)
    ]
    chunks = chunks if source is None else [1, *source.tile_shape[3 - array.ndim :]]
    checked = {"fletcher32": True, "chunksizes": chunks} if array.ndim and array.size else {}
    with netcdf_turn():
        dims = [group.createDimension(f"{name}_{axis}_", size).name for axis, size in enumerate(array.shape)]
        variable = group.createVariable(name, stored.dtype, dims, fill_value=False, **checked)  # type: ignore[call-overload]
        if array.dtype == bool:
            variable.setncattr("dtype", "bool")
        if source is None and array.size:
            variable[...] = stored
    for region, values in () if source is None else source.pieces():  # these may be read from a file themselves
        with netcdf_turn():
            variable[region] = values


def _read_arrays(group: netCDF4.Group, skip: tuple[str, ...]) -> dict[str, np.ndarray]:
    group.set_auto_maskandscale(False)
    wanted = {name: variable for name, variable in group.variables.items() if name not in skip}
    try:
        size = sum(int(variable.size) * variable.dtype.itemsize for variable in wanted.values())
        check_memory(size, "this model", "use a larger machine")
    except ValueError as error:
        raise _Refusal(error) from None
    arrays = {name: stand_in(group[name].shape, group[name].dtype) for name in skip if name in group.variables}
    for name, variable in wanted.items():
        array = np.asarray(variable[...]).reshape(variable.shape)
        arrays[name] = array.astype(bool) if "dtype" in variable.ncattrs() else array
    return arrays
