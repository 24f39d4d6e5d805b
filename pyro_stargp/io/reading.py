"""From whatever the user has (arrays, files, stores, one file per member) to one variable with its coordinates."""

import glob
import math
import os
import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from uuid import uuid4

import numpy as np
import xarray as xr

from .axes import is_horizontal_coordinate
from .decoding.dates import decode_dates
from .decoding.positions import with_healpix_positions, with_plain_labels
from .files.joining import join_files
from .files.opening import open_dataset
from .messages import listing, option, with_note
from .places import is_station_id

Source = xr.DataArray | xr.Dataset | str | os.PathLike | Sequence[str | os.PathLike]

UNNAMED = "field"
_MESH_PARTS = ("node", "edge", "face", "volume")
# CF attributes whose words name the other variables that describe this one.
REFERENCES = (
    *("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms", "mesh", "location_index_set"),
    *("geometry", "node_count", "part_node_count", "interior_ring"),
    *(f"{part}_coordinates" for part in _MESH_PARTS),
    *(f"{one}_{other}_connectivity" for one in (*_MESH_PARTS, "boundary") for other in _MESH_PARTS),
    "ancillary_variables",
)
# Found among the attributes only if the values have not been masked and unpacked yet.
_ENCODINGS = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
# A piece read is large beside the overhead of a call, and small beside memory and beside the whole variable.
_CHUNK_VALUES = 2**22
_FEWEST_CHUNKS = 8


def read(
    source: Source,
    *,
    var: str | None = None,
    prefer: str | None = None,
    select: Mapping[str, str] | None = None,
    coordinates: Sequence[str] = (),
    lazy: bool = False,
) -> xr.Dataset:
    """Return a Dataset of one data variable; all that describes it, bounds included, is among the coordinates.

    Args:
        source: An array, a Dataset, a path, a glob pattern or several paths. One file stays on disk until used.
        var: The variable to take.
        prefer: The variable to take if there are several and `var` is not given.
        select: For extra dimensions, the one label to keep, as text.
        coordinates: Data variables to treat as coordinates.
        lazy: Whether the values must be a Dask array.
    """

    def finish(dataset: xr.Dataset) -> xr.Dataset:
        data = variable_of(dataset := _select(dataset, select or {}))
        return _merge_versions(dataset.assign({data.name: in_chunks(data.variable)}) if lazy else dataset)

    def narrow(dataset: xr.Dataset) -> xr.Dataset:
        return finish(_one_variable(dataset, var, prefer, coordinates))

    if isinstance(source, xr.DataArray):
        name = UNNAMED if source.name is None or source.name in source.coords else str(source.name)
        return finish(_one_variable(source.to_dataset(name=name), name, None, ()))
    if isinstance(source, xr.Dataset):
        return narrow(source)
    paths = expand_paths(source)
    datasets = [narrow(open_dataset(path, var=var or prefer, shared=lazy)) for path in paths]
    return datasets[0] if len(paths) == 1 else join_files(datasets, paths)


def variable_names(dataset: xr.Dataset) -> list[str]:
    """Return the data variables that are neither positions nor describe another."""
    described = {word for variable in dataset.variables.values() for word in referenced(variable.attrs)}
    names = [str(name) for name in dataset.data_vars if name not in described and _is_field(dataset[name])]
    return [name for name in names if not (is_horizontal_coordinate(dataset, name) or _names_stations(dataset[name]))]


def variable_of(dataset: xr.Dataset) -> xr.DataArray:
    """Return the data variable of what `read` gave."""
    return next(iter(dataset.data_vars.values()))


def in_chunks(variable: xr.Variable) -> xr.Variable:
    """Return a variable as a Dask array, whose chunks are whole numbers of those in its file and of modest size."""
    if variable.chunks is not None or not variable.size:
        return variable
    stored = variable.encoding.get("preferred_chunks", {})
    chunks = {dim: min(int(np.max(stored.get(dim, 1))), size) for dim, size in variable.sizes.items()}
    for dim in reversed(variable.dims):
        room = max(min(_CHUNK_VALUES, variable.size // _FEWEST_CHUNKS) // math.prod(chunks.values()), 1)
        chunks[dim] = min(chunks[dim] * room, variable.sizes[dim])
    return variable.chunk(chunks, name=f"values-{uuid4().hex}")


def expand_paths(source: object) -> list[Path]:
    """Return the files that paths and patterns stand for; a pattern's matches in natural order, r2 before r10."""
    items = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(items, Sequence) or not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise ValueError(
            f"expected a DataArray, a Dataset or paths, got {type(source).__name__}; "
            "wrap the values in an xarray.DataArray with coordinates, or use pyro_stargp.fit for tensors"
        )
    paths = []
    for item in items:
        if "://" in str(item):
            raise ValueError(f"{item} is not a local path; open it with xarray and pass the array to Emulator")
        path = os.path.expanduser(item)
        matches = [path] if os.path.exists(path) else sorted(glob.glob(path), key=_natural_key)
        if not matches:
            raise ValueError(f"no such file: {item}; check the path")
        paths += [Path(match) for match in matches]
    return paths


def _merge_versions(dataset: xr.Dataset) -> xr.Dataset:
    """Merge ERA5's final and preliminary values, which come side by side along `expver`."""
    data = variable_of(dataset)
    if data.sizes.get("expver", 1) == 1:
        return dataset
    merged, *others = (data.variable.isel(expver=index) for index in np.argsort(data["expver"].values))
    for other in others:
        merged = merged.fillna(other)
    merged.attrs, merged.encoding = data.attrs, data.encoding
    dataset = dataset.drop_dims("expver").assign({data.name: merged})
    return with_note(dataset, "the versions along 'expver' as one, the final before the preliminary")


def _one_variable(dataset: xr.Dataset, var: str | None, prefer: str | None, coordinates: Sequence[str]) -> xr.Dataset:
    if "stargp_format_version" in dataset.attrs:
        raise ValueError("a model file was given where data are expected; the model comes first, then the data")
    dataset = dataset.copy()
    stacked = [dim for dim in dataset.dims if dim in dataset.indexes and dataset.indexes[dim].nlevels > 1]
    dataset = dataset.reset_index(stacked) if stacked else dataset
    for variable in dataset.variables.values():
        # decode_coords="all" hides these in the encoding.
        variable.attrs.update({key: variable.encoding.pop(key) for key in REFERENCES if key in variable.encoding})
    dataset = with_plain_labels(decode_dates(dataset))
    described = {word for variable in dataset.variables.values() for word in referenced(variable.attrs)}
    positions = [
        name
        for name in map(str, dataset.data_vars)
        if name != var
        and (name in coordinates or is_horizontal_coordinate(dataset, name) or _names_stations(dataset[name]))
    ]
    dataset = dataset.set_coords(positions)
    fields = [str(name) for name in dataset.data_vars if name not in described and _is_field(dataset[name])]
    name = _choose(dataset, fields, var, prefer)

    keep: set[Hashable] = {name, *dataset[name].coords}
    for _ in range(3):  # a mesh has coordinates, which have bounds of their own
        keep |= {word for kept in keep for word in referenced(dataset[kept].attrs) if word in dataset.variables}
    dataset = dataset.drop_vars(set(dataset.variables) - keep)
    if undecoded := set(_ENCODINGS) & set(dataset[name].attrs):
        raw = dataset[name].variable.copy(deep=False)
        raw.encoding = {key: value for key, value in raw.encoding.items() if key not in undecoded}
        dataset[name] = xr.decode_cf(
            xr.Dataset({name: raw}), decode_times=False, decode_coords=False, decode_timedelta=False
        )[name].variable
    measures = referenced(dataset[name].attrs, ("cell_measures",))[1::2]
    if elsewhere := [word for word in measures if word not in dataset.variables]:  # as CMIP keeps its cell areas
        known = str(dataset.attrs.get("external_variables", "")).split()
        dataset = dataset.assign_attrs(external_variables=" ".join(dict.fromkeys(known + elsewhere)))
    return with_healpix_positions(dataset.set_coords(keep - {name}), name)


def _names_stations(variable: xr.DataArray) -> bool:
    is_id = str(variable.attrs.get("cf_role")).endswith("_id") or is_station_id(variable.name)
    return is_id and variable.ndim == 1


def referenced(attrs: Mapping, keys: Sequence[str] = REFERENCES[:-1]) -> list[str]:
    """Return the words of the attributes that point to other variables."""
    return [word.rstrip(":") for key in keys for word in str(attrs.get(key, "")).split()]


def _is_field(variable: xr.DataArray) -> bool:
    helper = "cf_role" in variable.attrs or re.search(r"(?i)_(bnds|bounds)$", str(variable.name))
    return variable.ndim > 0 and variable.dtype.kind in "iuf" and not helper


def _choose(dataset: xr.Dataset, fields: list[str], var: str | None, prefer: str | None) -> str:
    if var is not None:
        if var not in dataset.data_vars:
            raise ValueError(f"there is no variable {var!r}; set {option('var')} to one of {listing(fields, 20)}")
        return var
    if prefer in dataset.data_vars:
        return str(prefer)
    # Orography or a station's height beside one variable that spans more dimensions is no rival.
    spans = {name: set(dataset[name].dims) for name in fields}
    widest = [name for name in fields if not any(spans[name] < other for other in spans.values())]
    if len(widest) > 1:
        raise ValueError(f"there are several variables; set {option('var')} to one or more of {listing(fields, 20)}")
    if not widest:
        raise ValueError("found no numeric variable with dimensions; if it is in a group, open that with xarray")
    return widest[0]


def _select(dataset: xr.Dataset, select: Mapping[str, str]) -> xr.Dataset:
    for dim, text in select.items():
        if dim not in dataset.dims:
            raise ValueError(f"there is no dimension {dim!r} to select from; the choices are {listing(dataset.dims)}")
        labels = dataset[dim].values
        matches = np.array([str(label) == text for label in labels])
        if labels.dtype.kind in "iuf" and re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text):
            matches = np.isclose(labels, float(text), rtol=1e-6, atol=0)
        if not matches.any():
            raise ValueError(f"{dim!r} has no label {text}; the choices are {listing(labels, 20)}")
        dataset = dataset.isel({dim: [int(np.argmax(matches))]})
    return dataset


def _natural_key(text: str) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", text))]
