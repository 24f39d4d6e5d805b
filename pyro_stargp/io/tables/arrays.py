"""Arrays that hold their numbers as text, as they do when pandas met a "T" in the table that they were made from."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from .names import usual_role
from .numbers import Numerals, holds_numbers
from .sheet import Column, as_texts


def with_numbers(source: object, names: Sequence[str], missing: Sequence[float | str] = ()) -> object:
    """Return an xarray object with the text of its variables `names`, or else of its widest, read as a table's is."""
    if isinstance(source, xr.DataArray):
        return _read(source, missing) if source.dtype.kind in "OUST" else source
    if not isinstance(source, xr.Dataset):
        return source
    chosen = [source[name] for name in names if name in source.data_vars]
    if not chosen:
        fields = [data for name, data in source.data_vars.items() if not usual_role(str(name))[0]]
        most = max((data.ndim for data in fields), default=0)
        chosen = [data for data in fields if data.ndim == most and "cf_role" not in data.attrs]
        if any(data.dtype.kind in "iuf" for data in chosen):
            return source
    if not (read := {data.name: _read(data, missing) for data in chosen if data.dtype.kind in "OUST"}):
        return source
    described = [name for name in source.data_vars if usual_role(str(name))[0] and name not in read]
    return source.assign(read).set_coords(described)


def _read(data: xr.DataArray, missing: Sequence[float | str]) -> xr.DataArray:
    codes, cells = pd.factorize(data.values.ravel().astype(object), use_na_sentinel=False)
    texts = [
        "" if pd.isna(cell) else cell.decode("latin-1") if isinstance(cell, bytes) else str(cell) for cell in cells
    ]
    name = "the array" if data.name is None else str(data.name)
    column = Column(name, as_texts([text.strip() for text in texts]), codes, "value number", np.arange(data.size))
    if not holds_numbers(column):
        return data
    numerals = Numerals.of([column], missing=missing)
    values = numerals.read(column, name)
    numerals.warn_of_traces()
    return data.copy(data=values.reshape(data.shape)).drop_encoding()
