"""The emulator: a fitted transport map that speaks xarray."""

import json
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd
import torch
import xarray as xr

from .._threads import serial_libraries
from .._version import __version__
from ..geometry import Scales
from ..io.messages import option
from ..io.reading import read
from ..io.sizes import MAX_DRAWS, check_count
from ..io.tables import TableOptions
from ..io.training import load_table, select_training_data
from .draws import Draws, choose_seed
from .estimation import check_device, estimate_model, first_members
from .held_out import read_held_out, read_past, series_grid
from .model_file import Model, load_model, save_model
from .scores import score_members
from .sources import Data, held_out_source, training_source
from .summary import summarize
from .written import write_draws

if TYPE_CHECKING:
    from distributed import Client

Output = str | os.PathLike | None


class Emulator:
    """A generative model of one variable on one grid, learned from an ensemble or from a long record.

    Make one with [`fit`][pyro_stargp.Emulator.fit] or [`load`][pyro_stargp.Emulator.load]. Wherever a method takes
    data, that may be a DataArray, a Dataset, a NetCDF file, a Zarr store, a station table (a text file or a
    DataFrame), or several files by list or glob. The keywords `stations`, `date_order`, `decimal` and `encoding` are
    for tables, as in [`read_table`][pyro_stargp.read_table].

    Example:
        >>> values = np.random.default_rng(0).normal(size=(12, 4, 9)).cumsum(axis=1).cumsum(axis=2)
        >>> data = xr.DataArray(values, coords={"member": range(12), "time": range(4), "x": range(9)})
        >>> emulator = Emulator.fit(data[:10], method="paper")
        >>> emulator.log_prob(data[10:]).shape, emulator.sample(5, seed=0).shape
        ((2,), (5, 4, 9))
        >>> emulator.forecast(data[11, :1], 5, seed=0).time.values
        array([1, 2, 3])
    """

    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise ValueError("an Emulator is made by Emulator.fit(data) or Emulator.load(path)")
        self._model = model

    @classmethod
    def fit(
        cls,
        data: Data,
        *,
        var: str | None = None,
        replicate: str | None = None,
        time: str | None = None,
        lon: str | None = None,
        lat: str | None = None,
        space: Sequence[str] | None = None,
        block: int | None = None,
        members: int | None = None,
        missing: float | str | Sequence[float | str] = (),
        stations: str | os.PathLike | pd.DataFrame | None = None,
        date_order: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        ordering: str = "time",
        method: str = "auto",
        scales: Scales | None = None,
        marginal: str | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        share: bool | None = None,
        shrink: bool | None = None,
        pool: bool | None = None,
        neighbors: str | None = None,
        device: torch.device | str = "cpu",
        client: "Client | None" = None,
    ) -> "Emulator":
        """Fit a model. Whatever is left at `None` is found in the data; print the result to see how.

        Args:
            data: The training data. Missing values are NaN.
            var: The variable, where there are several.
            replicate: The dimension of the members. Without one, the data are a single long record.
            time: The time dimension.
            lon: The coordinate of longitudes, in degrees.
            lat: The coordinate of latitudes.
            space: Cartesian coordinates in a common unit, in place of `lon` and `lat`.
            block: Cut the record into members of this many times, as `split_record` does. Records that are scored
                or forecast from are then cut alike.
            members: Train on the first so many.
            missing: Fill values that the data do not declare; in a table, words too.
            stations: For a table, another that gives each station's lon, lat and perhaps alt.
            date_order: For a table, "dmy", "mdy" or "ymd", where its dates do not tell.
            decimal: For a table, "." or ",", where its numbers do not tell.
            encoding: That of a table which is neither Unicode nor cp1252.
            ordering: "time", which forecasts need, or "maximin". Fields without time are always ordered by maximin.
            method: "auto", "paper" or "gaussian", as in [`fit`][pyro_stargp.fit].
            scales: Known length scales: space in sphere radii or the Cartesian unit, and time in steps.
            marginal: As in `fit`.
            bounds: As in `fit`; otherwise suggested by the variable's name and CF attributes.
            share: As in `fit`.
            shrink: As in `fit`.
            pool: As in `fit`.
            neighbors: As in `fit`.
            device: Where to compute.
            client: A Dask client. Its workers then read the data in partitions, now and whenever the emulator scores
                or draws, and no process holds all of them. Gaps and values on a bound are refused.
        """
        device = check_device(device)
        roles: dict[str, Any] = {"replicate": replicate, "time": time, "lon": lon, "lat": lat, "space": space}
        reading: TableOptions = {
            "stations": stations,
            "date_order": date_order,
            "decimal": decimal,
            "encoding": encoding,
        }
        source, var, fills, roles = training_source(data, var, missing, roles, **reading)
        named = [name for name in (roles["time"], roles["lon"], roles["lat"], *(space or ())) if name is not None]
        dataset = read(source, var=var, coordinates=named, lazy=client is not None)
        dataset, axes, intake = select_training_data(dataset, block=block, members=members, missing=fills, **roles)
        choices = {"marginal": marginal, "share": share, "shrink": shrink, "pool": pool, "neighbors": neighbors}
        options = {key: value for key, value in (choices | {"bounds": bounds}).items() if value is not None}
        settings: dict[str, Any] = {"method": method, "ordering": ordering, "scales": scales, "options": options}
        if client is not None:
            from ..cluster import ClusterEmulator

            return ClusterEmulator.from_data(client, dataset, axes, intake, device=device, **settings)
        layout, table, intake = load_table(dataset, axes, intake)
        del source, dataset  # they may hold a second copy of the values
        return cls(estimate_model(layout, table, intake, device=device, **settings))

    @classmethod
    def load(
        cls, path: str | os.PathLike, *, device: torch.device | str = "cpu", client: "Client | None" = None
    ) -> "Emulator":
        """Read a model file. Nothing in it is unpickled or run. `device` and `client` are as in `fit`."""
        if client is not None:
            from ..cluster import ClusterEmulator

            return ClusterEmulator.from_file(client, path, check_device(device))
        return cls(load_model(path, check_device(device)))

    def save(self, path: str | os.PathLike) -> None:
        """Write the model, training data included, to one NetCDF file. An older file is replaced only at the end."""
        save_model(self._model, path)

    def refit(self, *, method: str = "auto", members: int | None = None) -> "Emulator":
        """Fit the same data, or their first `members`, by another method, with the same scales and ordering."""
        model = self._model
        same = method == model.field.summary.method
        options = {key: value for key, value in model.options.items() if same or key in ("marginal", "bounds")}
        settings = {"ordering": model.field.structure.ordering, "scales": model.scales, "device": model.field.y.device}
        return self._refit(len(model.table) if members is None else members, method=method, options=options, **settings)

    def score(self, data: Data, *, seed: int = 0, **table: Unpack[TableOptions]) -> xr.Dataset:
        """Score held-out members, which are matched to the model's grid by their coordinates.

        Args:
            data: Members as long as the training window, or a record if the model was fitted to one.
            seed: For the estimate that gaps and values at a bound call for.
            **table: For a table. The positions of stations are the model's unless given.

        Returns:
            `log_prob` and `num_values` for each member, and `normal_scores` on the grid. The attributes are
            `log_score` (the mean of −`log_prob`), `log_score_per_value`, `outside_90` (the share of values outside
            their conditional 90% interval) and `exact` (0 if the densities are estimates).
        """
        model = self._model
        held_out = read_held_out(
            self._source(data, **table), model.layout, model.intake, any_length=self._takes_any_length
        )
        with serial_libraries():
            return score_members(model.field, model.layout, held_out, seed=choose_seed(seed))

    def log_prob(self, data: Data, **table: Unpack[TableOptions]) -> xr.DataArray:
        """Return the log density of each member, in the data's own units; `attrs["exact"]` is 0 for an estimate."""
        scores = self.score(self._source(data, **table))
        return scores["log_prob"].assign_attrs(exact=scores.attrs["exact"])

    def sample(
        self, num_draws: int, *, seed: int | None = None, steps: int | None = None, output: Output = None
    ) -> xr.DataArray:
        """Draw new members on the training grid.

        Args:
            num_draws: How many.
            seed: Member k depends on this and on k alone. Without it a fresh one is used, and recorded.
            steps: The number of times, if not the training window's. More need regressions shared across time.
            output: A NetCDF file, a store ending in .zarr, or for stations a table ending in .csv, to stream the
                draws to in constant memory. The result then reads its values when they are used.
        """
        layout, field = self._model.layout, self._model.field
        grid = layout.grid if steps is None else series_grid(layout, steps, can_extend=field.can_extend)
        return self._draw("sample", grid, num_draws, seed, output)

    def forecast(
        self,
        past: Data,
        num_draws: int,
        *,
        seed: int | None = None,
        steps: int | None = None,
        output: Output = None,
        **table: Unpack[TableOptions],
    ) -> xr.DataArray:
        """Draw the times that follow `past`, which is taken as the start of a window.

        Args:
            past: The first times, gaps allowed. Several members are each forecast, along a new dimension `past`.
                Of a record longer than the blocks that the model was fitted to, the last block is used.
                A model of one uncut record takes the past at its own time of year.
            num_draws: How many forecasts of each past.
            seed: As in `sample`.
            steps: How many times to forecast; by default the rest of the window, or one more window after a full one.
            output: As in `sample`.
            **table: As in `score`.
        """
        model = self._model
        if model.layout.clock is not None and model.field.structure.ordering != "time":
            raise ValueError(f"a forecast needs the past to come first; fit with {option('ordering')} set to time")
        record = self._first_member() if self._takes_any_length else None
        given = read_past(
            self._source(past, **table),
            model.layout,
            model.intake,
            steps=steps,
            can_extend=model.field.can_extend,
            record=record,
        )
        return self._draw("forecast", given.grid, num_draws, seed, output, given.table)

    def align(self, data: Data, **table: Unpack[TableOptions]) -> xr.DataArray:
        """Return held-out data as `score` sees them: laid out like `training_data`, at the training times."""
        layout = self._model.layout
        held_out = read_held_out(
            self._source(data, **table), layout, self._model.intake, any_length=self._takes_any_length
        )
        return layout.label(layout.scatter(held_out.table), held_out.members, held_out.grid)

    @property
    def distribution(self) -> Any:
        """The Pyro distribution, over (times, `places`)."""
        return self._model.field

    @property
    def training_data(self) -> xr.DataArray:
        """A copy of the training data, as (members, time, ...)."""
        return self._model.layout.label(self._model.layout.scatter(self._model.table))

    @property
    def places(self) -> np.ndarray:
        """The points (places, d) along the distribution's last axis: on the unit sphere, or Cartesian."""
        return self._model.layout.places.copy()

    @property
    def replicate_dim(self) -> str:
        """The dimension of the members."""
        return self._model.layout.replicate

    @property
    def time_dim(self) -> str | None:
        """The dimension of time, if there is one."""
        return self._model.layout.axes.time

    @property
    def space_dims(self) -> tuple[str, ...]:
        """The spatial dimensions."""
        return self._model.layout.axes.space_dims

    @property
    def summary(self) -> str:
        """What was taken as members, time and space, what was left out, and what the fit found."""
        model = self._model
        return summarize(model.layout, model.intake, model.scales, model.field)

    def __repr__(self) -> str:
        return f"Emulator\n{self.summary}"

    @property
    def _takes_any_length(self) -> bool:
        return len(self._model.table) == 1 and self._model.field.can_extend

    def _source(self, data: Data, var: str | None = None, **table: Unpack[TableOptions]) -> Any:
        return held_out_source(data, self._model.layout, self._model.intake, var, **table)

    def _first_member(self) -> np.ndarray:
        return self._model.table[0]

    def _refit(self, members: int, **settings: Any) -> "Emulator":
        return type(self)(estimate_model(*first_members(self._model, members), **settings))

    def _draws(self, grid: xr.Dataset, num_draws: int, seed: int, pasts: np.ndarray | None) -> Draws:
        return Draws(self._model.field, self._model.layout, grid, num_draws, seed, pasts)

    @serial_libraries()
    def _draw(
        self, kind: str, grid: xr.Dataset, num_draws: int, seed: int | None, output: Output, pasts: Any = None
    ) -> xr.DataArray:
        model, seed = self._model, choose_seed(seed)
        num_draws = check_count("the number of draws", num_draws, most=MAX_DRAWS)
        summary = model.field.summary
        options = {"method": summary.method, "ordering": model.field.structure.ordering, "block": model.intake.block}
        options |= {"members": len(model.table)} | summary.options
        history = f"{kind} by pyro-stargp {__version__}, seed {seed}: emulated values, not the source's own"
        attrs = {key: value for key, value in grid.attrs.items() if key not in ("tracking_id", "coordinates")}
        attrs |= {
            "Conventions": attrs.get("Conventions", "CF-1.8"),
            "history": f"{attrs.get('history', '')}\n{history}".strip(),
            "stargp_version": __version__,
            "stargp_options": json.dumps(options),
            "stargp_seed": seed,
        }
        grid = grid.copy()
        grid.attrs = attrs
        draws = self._draws(grid, num_draws, seed, pasts)
        return draws.load() if output is None else write_draws(draws, output)
