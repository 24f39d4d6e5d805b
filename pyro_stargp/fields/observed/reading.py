"""Observations of a model's variables, each with the places and the time steps that it sees."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from ..._warn import warn
from ...io.axes import find_axes
from ...io.decoding.values import as_floats, check_units, check_values, label
from ...io.layout import Layout, arrange
from ...io.members import Members
from ...io.messages import count, listing, option
from ...io.places import Cells
from ...io.reading import read, variable_of
from ...io.timing.gaps import with_absent_times
from ...io.timing.periods import is_calendar_step, is_longer, pace_of, positions_in, times_within, with_dated_years
from ...io.timing.times import Clock, format_time, sort_times
from ...io.units import factor_between
from ...io.variables import sources_by_variable
from ..model_file import Model
from .weights import place_weights

Noise = float | xr.DataArray | Mapping[str, float | xr.DataArray]


@dataclass(frozen=True, eq=False)
class Observed:
    """Values of one variable.

    Attributes:
        number: Which of the model's variables.
        values: (times, cells), with NaN where nothing was observed.
        noise: The standard deviation of each one's error.
        weights: (cells, places of that variable).
        members: Their times.
        adds_up: Whether a value for a longer period is its total, and not its mean.
    """

    number: int
    values: np.ndarray
    noise: np.ndarray
    weights: sparse.csr_array
    members: Members
    adds_up: bool

    def rows(self, layout: Layout, clock: Clock | None, start: int, length: int) -> tuple[Any, np.ndarray, np.ndarray]:
        """Return the operator, values and noise on a field of `length` steps, in which `clock` begins at `start`."""
        slots, width = layout.slots[self.number], len(layout.parts)
        columns = slots[self.weights.indices] * width + self.number
        shape = self.weights.shape[0], len(layout.cells) * width
        space = sparse.csr_array((self.weights.data, columns, self.weights.indptr), shape)
        seen = np.flatnonzero(~np.isnan(self.values))
        operator = sparse.kron(self._periods(layout, clock, start, length), space, format="csr")[seen]
        return operator, self.values.ravel()[seen], self.noise.ravel()[seen]

    def _periods(self, layout: Layout, clock: Clock | None, start: int, length: int) -> sparse.csr_array:
        if clock is None or (own := self.members.clock) is None:
            return sparse.csr_array(np.ones((1, 1)))
        periods = positions_in(own, clock)
        steps = np.flatnonzero(periods >= 0)
        sizes = np.bincount(periods[steps], minlength=len(own.ticks))
        whole = is_longer(own, clock) and np.bincount(positions_in(own, times_within(own, clock)), minlength=len(sizes))
        if (short := (sizes < np.maximum(whole, 1)) & ~np.isnan(self.values).all(axis=1)).any():
            raise ValueError(
                f"the observations of {layout.parts[self.number].name!r} at {format_time(own.values[short][0])} do "
                "not fit the times of the others; give all of them the same period"
            )
        weights = np.ones(len(steps)) if self.adds_up else 1 / sizes[periods[steps]]
        return sparse.csr_array((weights, (periods[steps], start + steps)), (len(sizes), length))


def read_observations(source: Any, model: Model, noise: Noise, totals: bool | None) -> list[Observed]:
    """Return those of each variable in a source, or in a list of arrays and Datasets."""
    layout, found = model.layout, []
    names = [part.name for part in layout.parts]
    if isinstance(noise, Mapping) and (unknown := set(noise) - set(names)):
        raise ValueError(f"{option('noise')} names {listing(sorted(unknown))}; the variables are {listing(names)}")
    is_mixed = isinstance(source, list | tuple) and all(isinstance(own, xr.DataArray | xr.Dataset) for own in source)
    for item in source if is_mixed else [source]:
        sources = sources_by_variable(item, names, may_lack=True) if layout.variables else {layout.name: item}
        for name, own in sources.items():
            dataset = read(own, prefer=name, coordinates=layout.axes.space)
            if isinstance(noise, Mapping) and name not in noise:
                raise ValueError(f"{option('noise')} lacks {name!r}; give its error's standard deviation, 0 if exact")
            error = noise[name] if isinstance(noise, Mapping) else noise
            found.append(_observed(dataset, model, names.index(name), error, totals))
    if not any((~np.isnan(own.values)).any() for own in found):
        raise ValueError("no observation lies within the model's region; check their positions")
    return found


def _observed(dataset: xr.Dataset, model: Model, number: int, noise: Any, totals: bool | None) -> Observed:
    data, layout, pace = variable_of(dataset), model.layout.parts[number], model.layout.clock
    check_units(data, layout.attrs.get("units"))
    error = _errors(data, noise)
    both = xr.Dataset({"values": as_floats(data, model.intake.missing), "noise": error})
    if (time := layout.axes.time) is not None and time in both.coords and not both[time].ndim:
        both = both.expand_dims(time)
    axes = find_axes(both["values"], **layout.hints(both["values"]))
    if both.sizes.get(axes.replicate, 1) > 1:
        raise ValueError(f"the observations have several members along {axes.replicate!r}; pass one of them")
    if layout.clock is None:
        if both.sizes.get(axes.time, 1) > 1:
            raise ValueError(f"the model has no time but the observations have {axes.time!r}; select one time")
        axes = replace(axes, time=None)
    elif axes.time is None:
        raise ValueError(f"found no time among {listing(data.dims)}; keep that dimension, and call it {time!r}")
    else:
        pace = pace_of(dataset, axes.time, layout.clock) if axes.time in dataset.dims else pace
        both = both.isel({axes.time: sort_times(both["values"], axes.time)})
        both = with_absent_times(with_dated_years(both, axes.time, layout.clock), axes.time)[0]
    members = Members.of(both["values"], axes.replicate, axes.time, pace)
    _check_step(members.clock, layout.clock)

    (arranged, axes), (spread, _) = arrange(both["values"], axes), arrange(both["noise"], axes)
    weights = place_weights(layout, arranged, axes)
    values, errors = (np.array(own.values, float).reshape(-1, weights.shape[0]) for own in (arranged, spread))
    check_values(values[None], label(data), remedy="declare it in the file as _FillValue")
    if (outside := (np.diff(weights.indptr) == 0) & ~np.isnan(values).all(axis=0)).any():
        cells = Cells.of(arranged, axes)
        where = (
            cells.labels[outside] if cells.ids else (tuple(own.round(3).tolist()) for own in cells.positions[outside])
        )
        warn(f"left out {count(int(outside.sum()), 'observed place')} outside the model's region ({listing(where, 4)})")
        values[:, outside] = np.nan
    is_longer_period = layout.clock is not None and is_longer(members.clock, layout.clock)  # type: ignore[arg-type]
    if layout.circle is not None:
        if is_longer_period or np.diff(weights.indptr).max() > 1:
            raise ValueError(f"{label(data)} is a direction, which cannot be averaged; pass it at the model's places")
        values = replace(layout.circle, cuts=(weights @ np.array(layout.circle.cuts)).tolist()).unroll(values)
    if totals is not None and not is_longer_period and len(values) == 1:
        raise ValueError(f"{label(data)} has one time, which does not tell its period; give that time CF bounds")
    adds_up = is_longer_period and (_is_total(data, layout) if totals is None else totals)
    return Observed(number, values, errors, weights, members, adds_up)


def _errors(data: xr.DataArray, noise: Any) -> xr.Variable:
    try:
        if isinstance(noise, xr.DataArray):
            noise = noise.reindex_like(data).variable
        return xr.Variable((), float(noise)).set_dims(data.sizes) if np.ndim(noise) == 0 else noise.set_dims(data.sizes)
    except (TypeError, ValueError, AttributeError):
        raise ValueError(
            f"{option('noise')} must be a number, or a DataArray along some of {listing(data.dims)}"
        ) from None


def _check_step(clock: Clock | None, model: Clock | None) -> None:
    if clock is None or model is None:
        return
    if is_longer(model, clock) or (clock.ticks % 1).any() or (is_longer(clock, model) and not is_calendar_step(clock)):
        raise ValueError(
            f"the observations come in {clock.describe_step()} and the model in {model.describe_step()}; give them "
            "at the model's step, with NaN at the other times, or for whole days, months or years"
        )


def _is_total(data: xr.DataArray, layout: Layout) -> bool:
    """By the observations' own cell method, or else by whether the variable is an amount, as rain in mm is."""
    said = re.findall(r"time: *(sum|mean)", str(data.attrs.get("cell_methods", "")))
    if said and data.attrs.get("cell_methods") != layout.attrs.get("cell_methods"):
        return said[-1] == "sum"
    words = f"{layout.name} {layout.attrs.get('standard_name', '')}".lower()
    is_water = re.search(r"^(pr|tp|prcp|rr)\b|precip|rain|snowfall|evap|runoff", words) is not None
    is_amount = any(factor_between(layout.attrs.get("units"), unit) for unit in ("mm", "kg m-2"))
    return (is_water and is_amount) or "time: sum" in str(layout.attrs.get("cell_methods"))
