"""The emulator: a fitted transport map that speaks xarray."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar, Unpack, cast

import numpy as np
import pandas as pd
import torch
import xarray as xr

from ..distributions import CensoredMap, TransportMap
from ..geometry import Scales
from ..io.tables import TableOptions
from . import tensors
from .devices import check_device, choose_machine
from .draws import Draws, choose_seed
from .given.coarse import without_bias
from .given.inputs import Inputs
from .given.reading import Given, read_given
from .held_out import aligned, derived_given
from .model_file import Model, load_model, save_model
from .plans import plan_forecast, plan_sample
from .sources import Data, held_out_source, observed_source, training_source
from .summary import summarize
from .written import write_draws

# Fitting, scoring and conditioning are imported where they are called, so that drawing does not wait for them.
if TYPE_CHECKING:
    from distributed import Client

    from .new_places import Places

Bounds = tuple[float | None, float | None]
Labelled = Any  # a DataArray, or a Dataset for a model of a list of variables
Output = str | os.PathLike | None
Method = TypeVar("Method", bound=Callable[..., Any])


def _working(method: Method) -> Method:
    @wraps(method)
    def on_its_machine(self: "Emulator", *arguments: Any, **options: Any) -> Any:
        with self._model.machine.working():
            return method(self, *arguments, **options)

    return cast(Method, on_its_machine)


class Emulator:
    """A generative model of variables on one grid, learned from an ensemble or from a long record.

    Make one with [`fit`][pyro_stargp.Emulator.fit] or [`load`][pyro_stargp.Emulator.load]. Wherever a method takes
    data, that may be a DataArray, a Dataset, a NetCDF file, a Zarr store, a station table (a text file or a
    DataFrame), or several files by list or glob. The keywords `stations`, `date_order`, `decimal` and `encoding` are
    for tables, as in [`read_table`][pyro_stargp.read_table]. A model of a list of variables returns a Dataset wherever
    that of one variable returns a DataArray.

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
        var: str | Sequence[str] | None = None,
        given: Given | None = None,
        conserve: bool = False,
        global_mean: bool = False,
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
        marginal: str | Mapping[str, str] | None = None,
        bounds: Bounds | Mapping[str, Bounds] | None = None,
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
            var: The variable, where there are several; or a list of those to model together.
            given: What the field depends on: series such as global warming, coarse fields on any grids, or values for
                longer periods. A DataArray, a Dataset, a file (FILE or FILE:VAR), or a list of these. They are matched
                to the data by time and by member, and not modelled.
            conserve: Whether every draw is to average to the given variable of its own name, or to add up to it where
                that one's `cell_methods` says so. The training data must do so too.
            global_mean: Whether to derive the covariate "warming": the smoothed area-weighted mean of the data or,
                if one is `given`, of that field.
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
            marginal: As in `fit`, for all variables or by name.
            bounds: Likewise; otherwise suggested by the variable's name and CF attributes.
            share: As in `fit`.
            shrink: As in `fit`.
            pool: As in `fit`.
            neighbors: As in `fit`.
            device: Where to compute. It must have float64, which Apple's MPS lacks.
            client: A Dask client. Its workers then read the data in partitions, now and whenever the emulator scores
                or draws, and no process holds all of them.
        """
        from .estimation import estimate_model, take_in

        device = check_device(device)
        roles: dict[str, Any] = {"replicate": replicate, "time": time, "lon": lon, "lat": lat, "space": space}
        reading: TableOptions = {
            "stations": stations,
            "date_order": date_order,
            "decimal": decimal,
            "encoding": encoding,
        }
        machine = choose_machine(client, device)
        with machine.working():
            source, var, fills, roles = training_source(data, var, missing, roles, **reading)
            selection = {"block": block, "members": members, "missing": fills, "allow_one_field": method == "gaussian"}
            layout, table, intake, who = take_in(source, var, roles, machine, **selection)
            del source  # it may hold a second copy of the values
            inputs = Inputs.of(
                read_given(given, layout),
                layout,
                table,
                who,
                global_mean=global_mean,
                conserve=conserve,
                machine=machine,
            )
            choices = {"marginal": marginal, "share": share, "shrink": shrink, "pool": pool, "neighbors": neighbors}
            options = {key: value for key, value in (choices | {"bounds": bounds}).items() if value is not None}
            settings: dict[str, Any] = {"method": method, "ordering": ordering, "scales": scales, "options": options}
            return cls(estimate_model(layout, table, intake, inputs, device=device, machine=machine, **settings))

    @classmethod
    def load(
        cls, path: str | os.PathLike, *, device: torch.device | str = "cpu", client: "Client | None" = None
    ) -> "Emulator":
        """Read a model file. Nothing in it is unpickled or run. `device` and `client` are as in `fit`."""
        machine = choose_machine(client, device := check_device(device))
        with machine.working():
            return cls(load_model(path, device, machine=machine))

    @_working
    def save(self, path: str | os.PathLike, *, data: bool = True) -> None:
        """Write the model to one NetCDF file. An older file is replaced only at the end.

        Args:
            path: The file.
            data: Whether to include the training data, which `training_data`, `refit` and the report need. A model
                with a regression for each value cannot do without them.
        """
        save_model(self._model, path, data=data)

    @_working
    def refit(self, *, method: str = "auto", members: int | None = None) -> "Emulator":
        """Fit the same data, or their first `members`, by another method, with the same scales and ordering."""
        from .estimation import refit_model

        return type(self)(refit_model(self._model, method, members))

    @_working
    def score(
        self, data: Data, *, given: Given | None = None, seed: int = 0, **table: Unpack[TableOptions]
    ) -> xr.Dataset:
        """Score held-out members, which are matched to the model's grid by their coordinates.

        Args:
            data: A record or members, of any length and start if the regressions are shared across time, and
                otherwise as long as the training window.
            given: What the model was fitted with, at the times of the data.
            seed: For the estimate that gaps call for.
            **table: For a table. The positions of stations are the model's unless given.

        Returns:
            `log_prob` and `num_values` for each member, and `normal_scores` on the grid (`normal_scores_NAME` for each
            of a list of variables). The attributes are `log_score` (the mean of −`log_prob`), `log_score_per_value`,
            `outside_90` (the share of values outside their conditional 90% interval), `exact` (0 if the densities are
            estimates) and, if any values lay past a bound or out of order and were taken as gaps, `strays`.
        """
        from .scores import score_data

        return score_data(self._model, self._source(data, **table), given, choose_seed(seed))

    def log_prob(self, data: Data, *, given: Given | None = None, **table: Unpack[TableOptions]) -> xr.DataArray:
        """Return the log density of each member, in the data's own units; `attrs["exact"]` is 0 for an estimate."""
        scores = self.score(data, given=given, **table)
        return scores["log_prob"].assign_attrs(exact=scores.attrs["exact"])

    @_working
    def sample(
        self,
        num_draws: int,
        *,
        given: Given | None = None,
        at: "Places | None" = None,
        seed: int | None = None,
        steps: int | None = None,
        output: Output = None,
    ) -> Labelled:
        """Draw new members on the training grid.

        Args:
            num_draws: How many.
            given: New inputs, whose times the draws cover; by default those of training. Where they have members,
                the draws follow these in turn, and the coordinate `given_member` says which.
            at: Other places to draw at: a grid or stations with positions and perhaps `alt`, as a Dataset, a
                DataArray, a table or a file. Each member has its own guess of their climate.
            seed: Member k depends on this and on k alone. Without it a fresh one is used, and recorded.
            steps: The number of times, if not the training window's. More need regressions shared across time.
            output: A NetCDF file, a store ending in .zarr, or for stations a table ending in .csv, to stream the
                draws to in constant memory. The result then reads its values when they are used.
        """
        return _carry_out(self._at(plan_sample(self._model, num_draws, seed, steps, given), at), output)

    @_working
    def forecast(
        self,
        past: Data,
        num_draws: int,
        *,
        given: Given | None = None,
        seed: int | None = None,
        steps: int | None = None,
        output: Output = None,
        **table: Unpack[TableOptions],
    ) -> Labelled:
        """Draw the times that follow `past`.

        Args:
            past: The first times, from any date or hour, gaps allowed. Several members are each forecast, along a new
                dimension `past`. Of a record longer than the blocks that the model was fitted to, the last is used.
            num_draws: How many forecasts of each past.
            given: What the model was fitted with, at the times of the past and of the forecast.
            seed: As in `sample`.
            steps: How many times to forecast; by default as far as `given` reaches, or else the rest of the window,
                or one more window after a full one.
            output: As in `sample`.
            **table: As in `score`.
        """
        plan = plan_forecast(self._model, self._source(past, **table), num_draws, seed, steps, given)
        return _carry_out(plan, output)

    @_working
    def condition(
        self,
        observations: Data | Sequence[xr.DataArray | xr.Dataset],
        num_draws: int,
        *,
        noise: float | xr.DataArray | Mapping[str, float | xr.DataArray] = 0.0,
        totals: bool | None = None,
        given: Given | None = None,
        at: "Places | None" = None,
        refine: int | None = None,
        seed: int | None = None,
        output: Output = None,
        **table: Unpack[TableOptions],
    ) -> Labelled:
        """Draw fields that agree with observations, over the times of those.

        See [`condition`][pyro_stargp.condition] for what is exact in them and what is approximate.

        Args:
            observations: Values of any of the variables, with NaN where there is none: on the model's grid, at
                stations anywhere (which see the cells around them), on a coarser grid (means over its cells), or
                without places (the mean over all). They may be for whole days, months or years. A list of arrays
                may mix these kinds.
            num_draws: How many.
            noise: The standard deviation of their errors: a number, a DataArray, or either by variable. With 0 the
                draws reproduce them.
            totals: Whether values for longer periods are sums, and not means. By default their CF `cell_methods`
                tell, or else they are sums only for an amount, such as rain in mm.
            given: As in `score`.
            at: As in `sample`. That turns the records of stations into an ensemble of gridded fields.
            refine: As in `condition`.
            seed: Without it a fresh one is used, and recorded.
            output: As in `sample`, but the draws are made in memory.
            **table: For a table. Stations without positions are the model's own.
        """
        from .observed.conditioning import plan_condition

        model = self._model
        source = observed_source(observations, model.layout, model.intake, **table)
        plan = plan_condition(model, source, num_draws, seed, given, noise=noise, totals=totals, refine=refine)
        return _carry_out(self._at(plan, at), output)

    def adjust(self, given: Given, reference: Given) -> xr.DataArray | list[xr.DataArray]:
        """Remove another model's bias from predictors, and return them to be passed as `given`.

        Each cell and month is shifted and scaled so that `reference` would have the mean and the spread of the training
        predictors. An amount such as rain is only scaled. A change since the reference period is kept.

        Args:
            given: The other model's values, on the grids of the training predictors.
            reference: Its values over a period whose climate is that of training, such as its historical run.
        """
        inputs, layout = self._model.inputs, self._model.layout
        if inputs is None or inputs.coarse is None:
            raise ValueError("the model was fitted without given fields, so there are no predictors to adjust")
        arrays = without_bias(
            inputs.coarse.plan, *(read_given(own, layout, inputs.names) for own in (given, reference))
        )
        return arrays[0] if len(arrays) == 1 else arrays

    @_working
    def align(self, data: Data, **table: Unpack[TableOptions]) -> Labelled:
        """Return held-out data as `score` sees them: laid out like `training_data`, and cut as those were."""
        return aligned(self._source(data, **table), self._model)

    @_working
    def to_tensor(self, data: Data, **table: Unpack[TableOptions]) -> torch.Tensor:
        """Return labelled data in the order of `distribution`: (members, times, `places`), and then any variables.

        Data without a dimension of members give no such axis. Gaps stay NaN.
        """
        return tensors.to_tensor(self._model, self._source(data, **table))

    def from_tensor(self, values: torch.Tensor | np.ndarray) -> Labelled:
        """Return fields of `distribution` on the grid, from the first training time on. Leading axes become members."""
        return tensors.from_tensor(self._model, values)

    @_working
    def distribution_at(
        self, data: Data, *, given: Given | None = None, **table: Unpack[TableOptions]
    ) -> TransportMap | CensoredMap:
        """Return the Pyro distribution over the times of other data, under which `to_tensor(data)` has its score."""
        return tensors.distribution_at(self._model, self._source(data, **table), given)

    @property
    def distribution(self) -> TransportMap | CensoredMap:
        """The Pyro distribution over the training window: (times, `places`), and then any variables."""
        return self._model.field

    @property
    def training_data(self) -> Labelled:
        """A copy of the training data, as (members, time, ...)."""
        model = self._model
        return model.layout.labelled(model.machine.exposed(model.layout, model.data))

    @property
    def training_given(self) -> xr.Dataset | None:
        """The covariates at the training times, if there are any."""
        inputs = self._model.inputs
        return inputs.labelled(self._model.layout) if inputs is not None and inputs.covariates else None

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
        return summarize(self._model)

    def __repr__(self) -> str:
        return f"Emulator\n{self.summary}"

    def _derived_given(self, data: Data) -> xr.DataArray | None:
        """The global mean that `score` would derive from these data, for forecasts within them."""
        return derived_given(self._source(data), self._model)

    def _at(self, draws: Draws, at: "Places | None") -> Draws:
        if at is None:
            return draws
        from .new_places import at_places

        return at_places(draws, self._model, at)

    def _source(self, data: Data, var: str | Sequence[str] | None = None, **table: Unpack[TableOptions]) -> Any:
        return held_out_source(data, self._model.layout, self._model.intake, var, **table)


def _carry_out(draws: Draws, output: Output) -> Labelled:
    return draws.load() if output is None else write_draws(draws, output)
