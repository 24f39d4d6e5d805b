"""All that one model is given: the way from labelled series to the tensors of a `Context`, and into the model file."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
import xarray as xr

from ...downscaling import state
from ...downscaling.plan import Downscaling, Matched
from ...io.layout import Layout
from ...io.machine import HERE, Machine
from ...io.members import Members
from ...io.messages import listing, option
from ...io.timing.times import Clock
from ...margins.context import Context
from .coarse import as_tables, coarse_among, pick_coarse, with_predictors
from .covariates import UNNAMED, Covariate
from .series import Kind, Series
from .warming import NAME, AreaMeans, Warming


@dataclass(frozen=True, eq=False)
class Inputs:
    """What a model was given in training.

    Attributes:
        covariates: The series on which its margins depend.
        runs: What the training members are called.
        warming: How one of the covariates is derived from a field, if it is.
        coarse: The fields, and the values for longer periods, that enter its regressions.
    """

    covariates: tuple[Covariate, ...]
    runs: tuple[str, ...]
    warming: Warming | None = None
    coarse: Matched | None = None

    @classmethod
    def of(
        cls,
        given: list[Series],
        layout: Layout,
        table: np.ndarray,
        members: Members,
        *,
        global_mean: bool,
        conserve: bool,
        machine: Machine = HERE,
    ) -> "Inputs | None":
        """Sort the training inputs by kind, and take them at the training members and times."""
        warming = None
        if global_mean:
            given, warming = _with_warming(given, layout, table, members, machine)
        fields = coarse_among(given, layout, conserve=conserve)
        if not given:
            return None
        coarse = Downscaling.fit(as_tables(fields), layout, table, members, conserve=conserve) if fields else None
        named = _by_name([series for series in given if series not in fields])
        covariates = tuple(Covariate.of(name, series, members) for name, series in named.items())
        return cls(covariates, tuple(members.names()), warming, coarse)

    @property
    def names(self) -> list[str]:
        """The variables to look for in a Dataset or a file."""
        sources = () if self.coarse is None else self.coarse.plan.sources
        return (
            [own.name for own in self.covariates]
            + [own.name for own in sources]
            + ([] if self.warming is None else [self.warming.variable])
        )

    def training(self, *, to_fit: bool = False) -> Context:
        """Return the training inputs, with a leading axis of length 1 or for the members."""
        return _context([own.values for own in self.covariates], self.coarse, dither=to_fit)

    def select(
        self, given: list[Series], layout: Layout, data: tuple[np.ndarray, Members] | None, machine: Machine
    ) -> list[Series]:
        """Return the series for each input, in order. `data` are the table and the members that they are to go with."""
        assert layout.clock is not None
        coarse: list[Series] = []
        if self.coarse is not None:
            coarse, given = pick_coarse(self.coarse.plan, given, [own.name for own in self.covariates])
        if self.warming is not None and NAME not in [series.name for series in given]:
            named_alike = [series for series in given if series.name == self.warming.variable]
            if field := next((series for series in named_alike if series.kind(layout) is not Kind.COVARIATE), None):
                derived = self.warming.series(AreaMeans.of_series(field), layout.clock)
                given = [derived if series is field else series for series in given]
            elif data is not None and self.warming.is_modelled and len(given) < len(self.covariates):
                given = [*given, self.warming.of_data(layout, *data, machine)]
        named, wanted = _by_name(given), [own.name for own in self.covariates]
        lacking = [name for name in wanted if name not in named]
        spare = [series for name, series in named.items() if name not in wanted]
        if len(lacking) == len(spare) == 1 and self._may_stand_for(spare[0], lacking[0]):
            named[lacking.pop()] = spare.pop()
        if lacking:
            found = f"found only {listing(map(repr, named))}; rename, or " if named else ""
            raise ValueError(
                f"the model depends on {listing(map(repr, lacking))}; {found}pass that for these times with "
                f"{option('given')}"
            )
        for name in wanted:
            if (kind := named[name].kind(layout)) is not Kind.COVARIATE:
                raise ValueError(f"{named[name].label} is {kind.value}, where the model has a series without places")
        return [named[name] for name in wanted] + coarse

    def at(self, selected: list[Series], members: Members) -> Context:
        """Return what `select` gave at these members and times, with a leading axis of length 1 or for the members."""
        count = len(self.covariates)
        covariates = [own.read(series, members) for own, series in zip(self.covariates, selected[:count], strict=True)]
        return _context(covariates, self.coarse and self.coarse.plan.match(as_tables(selected[count:]), members))

    def times(self, selected: list[Series], model: Clock) -> Clock:
        """Return the times, in the model's steps, that the given fields cover; or else the finest covariate."""
        if self.coarse is None:
            return min(selected, key=lambda series: series.clock.step).times(model)
        times = self.coarse.plan.fine_times(as_tables(selected[len(self.covariates) :]))
        return Clock.of(xr.DataArray(times)).paced_like(model)

    def of_members(self, number: int) -> "Inputs":
        """Return those of the first members."""
        covariates = tuple(replace(own, values=own.values[:number]) for own in self.covariates)
        return replace(
            self, covariates=covariates, runs=self.runs[:number], coarse=self.coarse and self.coarse.of_members(number)
        )

    def labelled(self, layout: Layout) -> xr.Dataset:
        """Return the training covariates along the training times, and the members where they differ."""
        time, member = str(layout.axes.time), layout.replicate
        coords = {name: axis.variable for name, axis in layout.grid.coords.items() if axis.dims == (time,)}
        arrays = {own.name: xr.Variable((member, time), own.values.copy(), own.attrs) for own in self.covariates}
        dataset = xr.Dataset({name: own[0] if len(own) == 1 else own for name, own in arrays.items()}, coords)
        return dataset.assign_coords({member: np.arange(len(self.runs))} if member in dataset.dims else {})

    def lines(self) -> dict[str, str]:
        """Return the lines of the model's summary."""
        derived = {} if self.warming is None else {NAME: self.warming.describe()}
        lines = {"given": "; ".join(own.describe() for own in self.covariates)} if self.covariates else {}
        return lines | derived | ({} if self.coarse is None else self.coarse.plan.describe())

    def to_state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return settings that JSON can hold, and named arrays."""
        covariates = [{"name": own.name, "attrs": own.attrs} for own in self.covariates]
        settings = {"covariates": covariates, "runs": self.runs, "warming": self.warming and asdict(self.warming)}
        coarse, arrays = (None, {}) if self.coarse is None else state.to_state(self.coarse)
        arrays |= {f"covariate_{k}": own.values for k, own in enumerate(self.covariates)}
        return settings | {"coarse": coarse}, arrays

    @classmethod
    def from_state(cls, settings: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Inputs":
        """Undo `to_state`."""
        covariates = (Covariate(**own, values=arrays[f"covariate_{k}"]) for k, own in enumerate(settings["covariates"]))
        warming, coarse = settings["warming"] and Warming(**settings["warming"]), settings.get("coarse")
        return cls(tuple(covariates), tuple(settings["runs"]), warming, state.from_state(coarse, arrays))

    def _may_stand_for(self, series: Series, name: str) -> bool:
        """A name that the user never chose, on either side, need not be matched."""
        return series.is_picked or series.name is None or name == UNNAMED or (name == NAME and self.warming is not None)


def _with_warming(
    given: list[Series], layout: Layout, table: np.ndarray, members: Members, machine: Machine
) -> tuple[list[Series], Warming]:
    """Put the smoothed mean in the place of a given field or, without one, add that of the data."""
    if layout.clock is None:
        raise ValueError(f"the data have no time, so there is no warming to derive; leave out {option('global_mean')}")
    fields = [series for series in given if series.kind(layout) is not Kind.COVARIATE]
    if fields:
        field = fields[_temperature([series.name for series in fields])]
        given, means = [series for series in given if series is not field], AreaMeans.of_series(field)
    else:
        number = _temperature([part.name for part in layout.parts])
        means = AreaMeans.of_table(layout.parts[number], machine.split(layout, table)[number], members, machine)
    warming = Warming.of(means, is_modelled=not fields)
    return [warming.series(means, layout.clock), *given], warming


def _temperature(names: Sequence[str | None]) -> int:
    return names.index("tas") if "tas" in names else 0


def _by_name(given: list[Series]) -> dict[str, Series]:
    names = [UNNAMED if series.name is None else series.name for series in given]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"two of the given series are called {repeated[0]!r}; give each a name of its own")
    return dict(zip(names, given, strict=True))


def _context(covariates: list[np.ndarray], coarse: Matched | None, *, dither: bool = False) -> Context:
    stacked = torch.from_numpy(np.stack(np.broadcast_arrays(*covariates), axis=-1)) if covariates else None
    return Context(stacked) if coarse is None else with_predictors(Context(stacked), coarse, dither=dither)
