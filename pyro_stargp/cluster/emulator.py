"""The emulator whose training data stay in a store."""

import os
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from ..autoregression.checks import check_choice
from ..distributions import CensoredMap, TransportMap
from ..distributions.censored import open_limits
from ..fields.draws import Draws, choose_seed
from ..fields.emulator import Emulator
from ..fields.estimation import prepare_fit
from ..fields.held_out import select_held_out
from ..fields.model_file import LATENT_DATA, TRAINING_DATA, Model, load_model, save_model, stand_in
from ..fitting.completion import to_latent
from ..fitting.fit import in_data_units
from ..fitting.latent import METHODS, fit_members
from ..fitting.margins.marginal_choice import choose_marginal
from ..fitting.options import Options
from ..geometry import Scales
from ..io.axes import Axes
from ..io.layout import Layout
from ..io.messages import one_line
from ..io.reading import Source, in_chunks, read
from ..io.sizes import check_count
from ..io.training import Intake
from ..margins.marginals import Marginal
from .drawing import SpreadDraws, passing_map
from .intake import WITHOUT_CLUSTER, refuse_censored, refuse_gaps, stage_held_out, stage_training_data
from .members import StoredMembers
from .partitions import marginal_at
from .scoring import score_in_patches
from .store import Store, lazy_on_grid, stage
from .workspace import Folder, Parcel, Workers


class ClusterEmulator(Emulator):
    """What `Emulator.fit` and `Emulator.load` return when given a client.

    Its model holds stand-ins for the training data: `data` has them as given, and `latent` as the map sees them.
    """

    def __init__(self, model: Model, workers: Workers, data: StoredMembers, latent: StoredMembers) -> None:
        super().__init__(model)
        self._workers, self._data, self._latent = workers, data, latent

    @classmethod
    def from_data(
        cls, client: Any, dataset: xr.Dataset, axes: Axes, intake: Intake, *, device: torch.device, **settings: Any
    ) -> "ClusterEmulator":
        """Fit the data that `select_training_data` gave; the settings are those of `estimate_model`."""
        workers = _workers_on(client, device)
        return cls._estimate(workers, *stage_training_data(workers, dataset, axes), intake, **settings)

    @classmethod
    def from_file(cls, client: Any, path: str | os.PathLike, device: torch.device) -> "ClusterEmulator":
        """Read a model file, leaving its training data to the workers."""
        workers = _workers_on(client, device)
        model = load_model(path, device, with_members=False)
        if isinstance(model.field, CensoredMap):
            raise ValueError(f"{path} models values on a bound, which partitions cannot; {WITHOUT_CLUSTER}")
        stored = {}
        with xr.open_dataset(Path(path).expanduser(), engine="netcdf4", group="arrays", decode_cf=False) as arrays:
            for name in {LATENT_DATA, TRAINING_DATA} & set(arrays):
                values, cells = in_chunks(arrays[name].variable).data, np.arange(len(model.layout.cells))
                try:
                    stored[name] = StoredMembers.of(stage(workers, values, cells, has_time=values.ndim > 2), workers)
                except (FileNotFoundError, RuntimeError) as error:
                    raise ValueError(
                        f"the workers cannot read {path} ({one_line(error)}); "
                        "put an undamaged copy in a folder that all the machines share"
                    ) from error
        return cls(model, workers, stored.get(TRAINING_DATA, stored[LATENT_DATA]), stored[LATENT_DATA])

    @classmethod
    def _estimate(
        cls,
        workers: Workers,
        layout: Layout,
        data: StoredMembers,
        intake: Intake,
        *,
        method: str,
        ordering: str,
        scales: Scales | None,
        options: dict[str, Any],
    ) -> "ClusterEmulator":
        check_choice("method", method, METHODS)
        name = f"variable {layout.name!r}"
        refuse_gaps(data.ends, name)
        structure, scales, given = prepare_fit(layout, data.store, method, ordering, scales, options)
        kind, bounds = given.pop("marginal", "auto"), given.pop("bounds", None)
        choices = Options(**given)
        choices.check(method, structure, len(data))
        choice, latent = choose_marginal(data, kind, bounds, as_published=method == "paper"), data
        refuse_censored(data.ends, choice.limits, name)
        if choice.marginal is not None:
            undo = partial(_tile_to_latent, Parcel(choice.marginal, Folder()))
            latent = StoredMembers.of(data.store.transformed(workers, undo), workers)
        field = fit_members(structure, latent, method, choices, backend="auto", memory_budget=0)
        table = stand_in(data.store.shape, data.store.dtype)
        model = Model(in_data_units(field, choice, {}), layout, table, intake, scales, options)
        return cls(model, workers, data, latent)

    def save(self, path: str | os.PathLike) -> None:
        stores = {LATENT_DATA: self._latent.store}
        save_model(
            self._model, path, stores | ({} if self._data is self._latent else {TRAINING_DATA: self._data.store})
        )

    def score(self, data: Source, *, seed: int = 0) -> xr.Dataset:
        choose_seed(seed)
        model = self._model
        held_out, labels = self._stage(data)
        refuse_gaps(held_out.ends, "the held-out data set")
        refuse_censored(held_out.ends, open_limits(model.field), "the held-out data set")
        return score_in_patches(self._workers, model.field, self._latent, held_out, model.layout, labels)

    def align(self, data: Source) -> xr.DataArray:
        held_out, labels = self._stage(data)
        return self._on_grid(held_out.store, *labels)

    @property
    def training_data(self) -> xr.DataArray:
        return self._on_grid(self._data.store)

    @property
    def distribution(self) -> Any:
        raise ValueError("a Pyro distribution holds all the training data; save the model, and load it with no client")

    def _first_member(self) -> np.ndarray:
        # It only pads a past, at times that no regression reaches, so its first frame serves for all.
        store = self._data.store
        return np.broadcast_to(store.read_points(np.arange(store.num_places))[:, 0], store.field_shape)

    def _refit(self, members: int, **settings: Any) -> "ClusterEmulator":
        del settings["device"]
        data, intake = self._data, self._model.intake
        if check_count("members", members, most=len(data)) < len(data):
            data, intake = data.split(members)[0], replace(intake, members=f"the first {members:,} of {intake.members}")
        return self._estimate(self._workers, self._model.layout, data, intake, **settings)

    def _draws(self, grid: xr.Dataset, num_draws: int, seed: int, pasts: np.ndarray | None) -> Draws:
        if pasts is not None:
            refuse_gaps(pasts, "the past")
            refuse_censored(pasts, open_limits(self._model.field), "the past")
        return SpreadDraws(self._passing_map, self._model.layout, grid, num_draws, seed, pasts, self._workers)

    @cached_property
    def _passing_map(self) -> TransportMap:
        return passing_map(self._model.field, self._latent, self._model.layout.places)

    def _stage(self, source: Source) -> tuple[StoredMembers, tuple[xr.Variable, xr.Dataset]]:
        layout, intake = self._model.layout, self._model.intake
        lazy = read(source, prefer=layout.name, coordinates=layout.axes.space, lazy=True)
        data, axes, grid = select_held_out(lazy, layout, intake, any_length=self._takes_any_length)
        return stage_held_out(self._workers, data, axes, layout, intake.missing), (data[axes.replicate].variable, grid)

    def _on_grid(self, store: Store, *labels: Any) -> xr.DataArray:
        layout = self._model.layout
        return layout.label(lazy_on_grid(store.read_member, store, layout), *labels)


def _workers_on(client: Any, device: torch.device) -> Workers:
    if device.type != "cpu":
        raise ValueError(f"a cluster computes on its CPUs, not on {device}; leave out the device, or the cluster")
    return Workers(client)


def _tile_to_latent(marginal: Parcel[Marginal], values: np.ndarray, places: slice) -> np.ndarray:
    own = marginal_at(marginal.open(), places)
    assert own is not None
    return to_latent(own, torch.from_numpy(values)).numpy()
