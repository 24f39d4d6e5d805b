"""The model file: one NetCDF file of arrays and JSON, with nothing in it that is ever run."""

import json
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import torch
import xarray as xr

from .._version import __version__
from ..autoregression.stages.transform import StagedTransform
from ..distributions import CensoredMap, FitSummary, TransportMap
from ..distributions.censored import split_limits
from ..distributions.state import from_state, to_state
from ..geometry import Scales
from ..io.files.locks import XARRAY_TURN, netcdf_file, netcdf_turn
from ..io.files.opening import open_dataset
from ..io.layout import Layout
from ..io.machine import HERE, Machine
from ..io.messages import one_line
from ..io.sizes import check_memory, factor_budget
from ..io.training import Intake
from ..io.writing import atomic, check_format
from .given.inputs import Inputs
from .stored.arrays import read_arrays, stand_in, stored_bytes, write_arrays
from .stored.layout import layout_from_state, layout_to_state

FORMAT_VERSION = 2
# The arrays as large as the ensemble: the members as the map sees them and, only if that differs, as they were given.
_TABLES = LATENT_DATA, TRAINING_DATA = "map_y", "training_data"


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that an emulator consists of."""

    field: TransportMap | CensoredMap
    layout: Layout
    table: np.ndarray  # the training data as given, gaps included; a stand-in unless `has_data`
    intake: Intake
    scales: Scales
    options: dict[str, Any]  # the options of the fit that differ from "choose for me"
    inputs: Inputs | None = None
    has_data: bool = True
    machine: Machine = HERE  # where its tables lie, and its tasks run

    @property
    def staged(self) -> StagedTransform | None:
        """The map, if it takes season and hour from the dates; None for one that knows only positions in its window."""
        triangular = split_limits(self.field)[0].triangular
        return triangular if isinstance(triangular, StagedTransform) else None

    @property
    def summary(self) -> FitSummary:
        assert self.field.summary is not None  # An emulator's distribution comes from `fit`.
        return self.field.summary

    @property
    def device(self) -> torch.device:
        return split_limits(self.field)[0].triangular.prototype.device

    @property
    def data(self) -> np.ndarray:
        """The table, for whatever needs its values."""
        if not self.has_data:
            raise ValueError(
                "this model was saved without its training data, which this needs; "
                "fit it again, and save it without --no-data (data=False in Python)"
            )
        return self.table


def check_model_name(path: str | os.PathLike) -> None:
    """Refuse a name that promises another format."""
    check_format(path)
    if Path(path).suffix.lower() == ".zarr":
        raise ValueError(f"a model is one NetCDF file; name it {Path(path).with_suffix('.nc').name}, not .zarr")


def check_can_omit_data(can: bool) -> None:
    """Refuse to leave out the training data, and say why."""
    if not can:
        raise ValueError(
            "a model with a regression for each value predicts from the training data, so it cannot be saved without "
            "them; leave out --no-data (data=False in Python), or fit the default method with --share (share=True)"
        )


def save_model(model: Model, path: str | os.PathLike, *, data: bool = True) -> None:
    """Write a model file; an older one at `path` stays intact until the new one is whole."""
    check_model_name(path)
    data = data and model.has_data
    if not data:
        check_can_omit_data(model.staged is not None or model.field.theta is None)
    state, arrays = to_state(model.field, data=data or model.staged is None)
    table, omitted = LATENT_DATA, {}
    if data:
        # The distribution usually holds the training data already.
        table = LATENT_DATA if _same_array(arrays[LATENT_DATA], model.table) else TRAINING_DATA
        arrays = {table: model.table} | arrays
    else:
        unused = arrays.pop(LATENT_DATA, model.table)
        omitted = {"omitted": {"shape": unused.shape, "dtype": unused.dtype.name}}
    described, grid, layout_arrays = layout_to_state(model.layout)
    inputs, input_arrays = (None, {}) if model.inputs is None else model.inputs.to_state()
    arrays = layout_arrays | input_arrays | arrays
    settings = {
        **described,
        **omitted,
        "inputs": inputs,
        "intake": asdict(model.intake),
        "scales": asdict(model.scales),
        "options": model.options,
        "training_data": table,
        "distribution": state,
    }
    with atomic(path, sum(array.nbytes for array in arrays.values())) as scratch:
        with netcdf_file(scratch, "w") as file:
            with netcdf_turn():
                file.setncatts({"title": "pyro-stargp model", "stargp_version": __version__})
                file.setncatts(
                    {"stargp_format_version": np.int32(FORMAT_VERSION), "settings": json.dumps(settings, default=float)}
                )
                group = file.createGroup("arrays")
            write_arrays(group, arrays, apart=_TABLES)
        with XARRAY_TURN:
            grid.to_netcdf(scratch, mode="a", group="grid", engine="netcdf4")


def load_model(path: str | os.PathLike, device: torch.device, *, data: bool = True, machine: Machine = HERE) -> Model:
    """Read a model file of this or any earlier format version.

    Without `data`, the training data are read only if the regressions need them.
    """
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
            is_staged = settings["distribution"]["class"] == "SavedStages"
            has_data = "omitted" not in settings and (data or not is_staged)
            arrays = _read_arrays(file["arrays"], () if has_data and not machine.is_shared else _TABLES)
        with open_dataset(file_path, group="grid") as grid:
            grid.load()
        for name in set(_TABLES) & set(arrays) if has_data and machine.is_shared else ():
            arrays[name] = _share(machine, file_path, name, min(arrays[name].ndim - 1, 2))
        return replace(_assemble(settings, arrays, grid, device), has_data=has_data, machine=machine)
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except PermissionError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; check its permissions") from error
    except (OSError, RuntimeError, LookupError, TypeError, AttributeError, ValueError) as error:
        cause = one_line(getattr(error, "strerror", None) or error)
        raise ValueError(f"the model file {path} is truncated or damaged ({cause}); copy it again, or refit") from error


class _Refusal(Exception):
    """A fault that is not damage, and has its own message."""


def _share(machine: Any, path: Path, name: str, axis: int) -> np.ndarray:
    try:
        return machine.load(path, name, axis)
    except ValueError as error:
        raise _Refusal(error) from None


def _check_version(file: netCDF4.Dataset, path: str | os.PathLike) -> None:
    version = int(file.getncattr("stargp_format_version"))
    if version > FORMAT_VERSION:
        raise _Refusal(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that pyro-stargp {__version__} "
            "reads; upgrade pyro-stargp"
        )


def _assemble(settings: dict[str, Any], arrays: dict[str, np.ndarray], grid: xr.Dataset, device: torch.device) -> Model:
    if omitted := settings.get("omitted"):
        arrays[LATENT_DATA] = stand_in(tuple(omitted["shape"]), np.dtype(omitted["dtype"]))
    layout, table = layout_from_state(settings, grid, arrays), arrays[settings["training_data"]]
    field = from_state(settings["distribution"], arrays, device=device, memory_budget=factor_budget(table.nbytes))
    shape = layout.frame_shape if layout.clock is None else (len(layout.clock.ticks), *layout.frame_shape)
    on_grid = layout.cells.min() >= 0 and layout.cells.max() < np.prod(layout.space_shape)
    if not on_grid or shape != tuple(field.event_shape) or shape != table.shape[1:]:
        raise ValueError("its grid and its arrays disagree")
    inputs = Inputs.from_state(settings["inputs"], arrays) if settings.get("inputs") else None
    intake, scales = Intake(**settings["intake"]), Scales(**settings["scales"])
    return Model(field, layout, table, intake, scales, settings["options"], inputs)


def _same_array(one: np.ndarray, other: np.ndarray) -> bool:
    if one.shape != other.shape or one.dtype != other.dtype:
        return False
    return one.__array_interface__ == other.__array_interface__ or all(
        np.array_equal(row, other_row, equal_nan=True) for row, other_row in zip(one, other, strict=True)
    )


def _read_arrays(group: netCDF4.Group, skip: tuple[str, ...]) -> dict[str, np.ndarray]:
    try:
        check_memory(stored_bytes(group, skip), "this model", "use a larger machine")
    except ValueError as error:
        raise _Refusal(error) from None
    return read_arrays(group, skip)
