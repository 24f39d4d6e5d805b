"""Positions and names of places that a file holds only by reference: meshes, HEALPix grids and station ids."""

import numpy as np
import pandas as pd
import xarray as xr

from ..axes import is_horizontal_coordinate
from ..messages import with_note

_HEALPIX_REMEDY = 'install healpix with pip install ".[healpix]", or add the lon and lat of each cell'


def with_plain_labels(dataset: xr.Dataset) -> xr.Dataset:
    """Return the dataset with NumPy's types in place of pandas' (categories, nullable numbers), which no file takes."""
    plain = {}
    for name, variable in dataset.variables.items():
        if isinstance(variable.dtype, np.dtype):
            continue
        values = pd.Series(variable.to_index() if name in dataset.indexes else variable.data)
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.astype(object).infer_objects()
        if isinstance(values.dtype, pd.IntervalDtype):
            values = pd.Series(values.array.mid)
        numeric = pd.api.types.is_numeric_dtype(values) and values.isna().any()
        array = values.to_numpy(float, na_value=np.nan) if numeric else np.asarray(values)
        plain[name] = xr.Variable(variable.dims, array, variable.attrs)
    coords = {name: plain.pop(name) for name in list(plain) if name in dataset.coords}
    return dataset.assign_coords(coords).assign(plain) if coords or plain else dataset


def with_healpix_positions(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Add the longitudes and latitudes of a HEALPix grid that has none."""
    data = dataset[name]
    grids = [axis.attrs for axis in data.coords.values() if str(axis.attrs.get("grid_mapping_name")) == "healpix"]
    grids += [axis.attrs for axis in data.coords.values() if str(axis.attrs.get("grid_name")) == "healpix"]
    if not grids or any(is_horizontal_coordinate(dataset, str(key)) for key in data.coords):
        return dataset
    attrs = grids[0]
    level = attrs.get("refinement_level", attrs.get("level"))
    nside = int(attrs.get("healpix_nside", 0 if level is None else 2 ** int(level)))
    order = str(attrs.get("healpix_order", attrs.get("indexing_scheme"))).lower()
    indices = [axis for key, axis in data.coords.items() if axis.ndim == 1 and _is_cell_index(str(key), axis.attrs)]
    whole = [data[dim] for dim, size in data.sizes.items() if size == 12 * nside**2]
    if not nside or order not in ("nest", "nested", "ring") or not (indices or whole):
        raise ValueError(
            "the HEALPix grid does not say its resolution, order or cells; give its grid mapping healpix_nside and "
            "healpix_order, and its cells their indices, or add the lon and lat of each cell"
        )
    try:
        import healpix
    except ImportError:
        raise ValueError(f"the HEALPix grid has no positions; {_HEALPIX_REMEDY}") from None
    cells = (indices or whole)[0]
    index = cells.values.astype(np.int64)
    if index.min() < 0 or index.max() >= 12 * nside**2:
        raise ValueError(f"{cells.name!r} is no HEALPix index of nside {nside}; number the cells from 0")
    lon, lat = healpix.pix2ang(nside, index, nest=order != "ring", lonlat=True)
    coords = {"lon": (cells.dims, lon, {"units": "degrees_east"}), "lat": (cells.dims, lat, {"units": "degrees_north"})}
    return with_note(dataset.assign_coords(coords), f"positions from the HEALPix grid (nside {nside}, {order})")


def _is_cell_index(name: str, attrs: dict) -> bool:
    return name in ("cell", "cells", "cell_ids", "healpix_index") or attrs.get("standard_name") == "healpix_index"
