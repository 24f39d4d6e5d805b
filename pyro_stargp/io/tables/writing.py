"""A Dataset of stations as a text table, written a block of rows at a time."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..axes import find_axes
from ..timing.times import holds_dates, time_coordinate
from ..writing import atomic
from .form import MEMBER, PAST, STATION, TIME, Form
from .sheet import FORMULA_STARTS
from .spellings import ISO_CLOCK, ISO_DAY, date_parts, spell
from .stations import station_names

_SUFFIXES = (".csv", ".tsv", ".txt")
_BLOCK_CELLS = 2**18  # formatted at one time: some tens of megabytes
_BYTES_PER_VALUE = 8  # at the least, to refuse what cannot fit on the disk


def is_table_name(path: str | os.PathLike) -> bool:
    return Path(path).suffix.lower() in _SUFFIXES


def write_table(data: xr.Dataset | xr.DataArray, path: str | os.PathLike) -> None:
    """Write series at stations as a text table, in the form of the table that they stem from, or else the long form.

    Members get a column of their own. Data that are on disk are read a block at a time, and an older file is replaced
    only at the end.
    """
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "value", promote_attrs=True)
    table = _Table(data, path)
    form = table.form
    with (
        atomic(path, _BYTES_PER_VALUE * sum(data[name].size for name in table.variables)) as scratch,
        scratch.open("w", encoding=table.encoding(), newline="") as file,
    ):
        for index, block in enumerate(table.blocks()):
            block.to_csv(
                file,
                header=False if index else table.header(),
                index=False,
                sep=form.separator,
                decimal=form.decimal,
                na_rep="NA" * (form.separator == " "),
                lineterminator="\n",
            )


def check_fits_table(dataset: xr.Dataset, path: str | os.PathLike) -> None:
    """Refuse data that are no series at stations, before any work is spent on their values."""
    _Table(dataset, path)


class _Table:
    """The columns that a Dataset is written as."""

    def __init__(self, dataset: xr.Dataset, path: str | os.PathLike) -> None:
        most = max(data.ndim for data in dataset.data_vars.values())
        self.variables = [str(name) for name, data in dataset.data_vars.items() if data.ndim == most]
        first = dataset[self.variables[0]].isel({PAST: 0}, missing_dims="ignore", drop=True)
        is_own = {TIME, STATION} <= set(first.dims) <= {TIME, STATION, MEMBER}
        axes = None if is_own else find_axes(first)
        if axes and (axes.time is None or len(axes.space_dims) > 1 or set(axes.space) & set(axes.space_dims)):
            raise ValueError(f"only series at stations are written as tables; name it {Path(path).stem}.nc, for NetCDF")
        self.time = str(axes.time) if axes else TIME
        self.station = (*axes.space_dims, STATION)[0] if axes else STATION
        member = axes.replicate if axes else MEMBER
        self.members = {role: dim for role, dim in ((PAST, PAST), (MEMBER, member)) if dim in dataset.dims}
        kept = (*self.members.values(), self.time, self.station)
        dataset = dataset.squeeze([dim for dim in first.dims if dim not in kept])
        self.dataset = dataset if self.station in dataset.dims else dataset.expand_dims(self.station)
        along = {str(name): axis for name, axis in self.dataset.coords.items() if axis.dims == (self.station,)}
        ids = [name for name, axis in along.items() if "cf_role" in axis.attrs] or [self.station]
        self.facts = {STATION: _guarded(station_names(self.dataset[ids[0]]))} | {
            name: axis.values if axis.dtype.kind in "iuf" else _guarded(station_names(axis))
            for name, axis in along.items()
            if name not in (ids[0], self.station)
        }
        self.form = self._form(Form.of(dataset.attrs), Path(path).suffix.lower())

    def _form(self, form: Form, suffix: str) -> Form:
        wide = form.wide and len(self.variables) == 1
        known = (TIME, *self.members, *self.facts, *self.variables)
        columns = [(header, role) for header, role in form.columns if role in known or role.startswith("%")]
        needed = [TIME, *self.facts] if not columns else [] if wide or not form.wide else list(self.facts)
        present = {role for _, role in columns}
        columns = [(role, role) for role in self.members if role not in present] + columns
        columns += [(role, role) for role in (*needed, *(() if wide else self.variables)) if role not in present]
        separator = "\t" if suffix == ".tsv" else form.separator
        return replace(form, columns=columns, wide=wide, separator=separator)

    def header(self) -> list[str]:
        names = _guarded([header or role for header, role in self.form.columns]).tolist()
        return names + (self.facts[STATION].tolist() if self.form.wide else [])

    def encoding(self) -> str:
        """Return the input's encoding, unless a name has no letters in it."""
        texts = [*self.header(), *(text for fact in self.facts.values() if fact.dtype == object for text in fact)]
        try:
            "".join(texts).encode(self.form.encoding)
        except UnicodeError:
            return "utf-8-sig"
        return self.form.encoding

    def blocks(self) -> Iterator[pd.DataFrame]:
        dataset, stations = self.dataset, self.dataset.sizes[self.station]
        labels = {role: _guarded(station_names(dataset[dim])) for role, dim in self.members.items()}
        stamps, times = self._stamps(), dataset.sizes[self.time]
        length = max(1, _BLOCK_CELLS // (stations * (1 if self.form.wide else len(self.form.columns))))
        for member in np.ndindex(*map(len, labels.values())):
            at = dict(zip(self.members.values(), member, strict=True))
            for span in (slice(start, start + length) for start in range(0, times, length)):
                part = dataset[self.variables].isel(at | {self.time: span})
                values = {
                    name: part[name].compute().transpose(self.time, self.station).values for name in self.variables
                }
                steps, repeats = part.sizes[self.time], 1 if self.form.wide else stations
                cells: dict[str, Any] = {
                    role: own[index] for (role, own), index in zip(labels.items(), member, strict=True)
                }
                cells |= {role: np.repeat(stamp[span], repeats) for role, stamp in stamps.items()}
                if not self.form.wide:
                    cells |= {name: np.tile(fact, steps) for name, fact in self.facts.items()}
                    cells |= {name: block.ravel() for name, block in values.items()}
                frame = pd.DataFrame({index: cells[role] for index, (_, role) in enumerate(self.form.columns)})
                yield pd.concat([frame, pd.DataFrame(*values.values())], axis=1) if self.form.wide else frame

    def _stamps(self) -> dict[str, np.ndarray]:
        """Return the text of each column that tells the time."""
        times = time_coordinate(self.dataset, self.time).values
        if not holds_dates(times):
            return {TIME: times / np.timedelta64(1, "h") if times.dtype.kind == "m" else times}
        parts = date_parts(times)
        templates = {role: role for _, role in self.form.columns if role.startswith("%")}
        said = self.form.dates + "".join(templates)
        unsaid = [part for part in ("hour", "minute", "second") if parts[part].any() and part not in said]
        templates[TIME] = f"{ISO_DAY} {ISO_CLOCK}" if unsaid else self.form.dates or ISO_DAY
        return {role: spell(parts, template) for role, template in templates.items()}


def _guarded(names: list[str]) -> np.ndarray:
    """Return names that a spreadsheet shows as they are, and never runs."""
    runs = [name.lstrip().startswith(FORMULA_STARTS) and not re.fullmatch(r"-[\d.]+", name) for name in names]
    return np.array(["'" * run + name for run, name in zip(runs, names, strict=True)], object)
