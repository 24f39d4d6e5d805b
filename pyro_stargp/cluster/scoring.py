"""Scores as a sum over patches of places, each scored as a small map of its own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from torch.distributions import Transform

from .._progress import progress_bar
from ..autoregression.autoregression import Autoregression
from ..autoregression.recipe import Block, Recipe
from ..distributions import Hyperparameters, TransportMap
from ..fields.scores import count_outside_90, label_scores
from ..geometry import Structure
from ..inference import score
from ..io.layout import Layout
from ..margins.standardization import Standardization
from .members import StoredMembers
from .partitions import localize, marginal_at, nearby_first
from .store import lazy_on_grid
from .workspace import Folder, Parcel, Workers

# A patch leaves room for its neighbours, and for the working copies of the scored values.
_TRAINING_ROOM, _SCORED_ROOM = 2, 8


@dataclass(frozen=True, eq=False)
class _Excerpt(Recipe):
    """Given regressions on a field of which `structure` tells only the shape."""

    given: tuple[Block, ...] = ()

    @property
    def blocks(self) -> tuple[Block, ...]:  # type: ignore[override]
        return self.given


@dataclass(frozen=True, eq=False)
class _Patch:
    """The part of a map that explains some places. Its field also holds their neighbours, which are not modelled."""

    recipe: _Excerpt
    units: Standardization
    theta: Hyperparameters | None
    marginal: Transform | None
    places: np.ndarray  # those of the excerpt's field, increasing
    own: np.ndarray  # where the explained ones lie among them


def score_in_patches(
    workers: Workers,
    field: TransportMap,
    training: StoredMembers,
    held_out: StoredMembers,
    layout: Layout,
    labels: tuple[xr.Variable, xr.Dataset],
) -> xr.Dataset:
    """Return what `score_members` does, for complete data. The normal scores stay in files, as a Dask array."""
    store, output = held_out.store, Folder()
    per_place = max(_TRAINING_ROOM * len(training) * training.num_frames, _SCORED_ROOM * len(store) * store.num_frames)
    most = max(training.store.piece_values, store.piece_values)
    modelled = np.flatnonzero(field.modelled.reshape(-1, store.num_places).any(axis=0))
    order = modelled[nearby_first(layout.places[modelled])]
    groups = np.array_split(order, min(-(-len(order) * per_place // most), len(order)))

    folder = Folder()
    parcels = (Parcel(patch, folder) for patch in _patches(field, groups))
    log_prob, num_values, outside = np.zeros(len(store)), np.zeros(len(store), np.int64), 0
    with progress_bar("scoring", len(groups)) as bar:
        for part in workers.map(partial(_score_patch, training, held_out, output), enumerate(parcels)):
            log_prob, num_values, outside = log_prob + part[0], num_values + part[1], outside + part[2]
            bar.update()

    read = partial(_read_member, output, groups, store.field_shape)
    normal_scores = layout.label(lazy_on_grid(read, store, layout), *labels)
    return label_scores(normal_scores, log_prob, num_values, outside=outside, exact=True)


def _patches(field: TransportMap, groups: list[np.ndarray]) -> Iterator[_Patch]:
    source, (*times, num_places) = field.triangular.autoregression, field.event_shape
    recipe, units = source.recipe, source.standardization
    group_of = np.full(num_places, len(groups), np.int32)
    for number, group in enumerate(groups):
        group_of[group] = number
    positions = []
    for block in recipe.blocks:
        owner = group_of[block.design.targets % num_places]
        ends = np.cumsum(np.bincount(owner, minlength=len(groups)))
        positions.append(np.split(np.argsort(owner, kind="stable"), ends)[: len(groups)])

    for group, *own in zip(groups, *positions, strict=True):
        blocks, places = localize([block.take(at) for block, at in zip(recipe.blocks, own, strict=True)], num_places)
        outline = Structure([0], [[-1]], [1.0], shape=(*times, len(places)))
        rows = tuple(block.rows for block in blocks if block.rows is not None)
        yield _Patch(
            _Excerpt(outline, recipe.variant, shared_rows=rows or None, centred=recipe.centred, given=blocks),
            replace(units, loc=units.loc[..., places], scale=units.scale[..., places], source=None),
            source.theta,
            marginal_at(field.marginal, places),
            places,
            np.searchsorted(places, group),
        )


def _score_patch(
    training: StoredMembers, held_out: StoredMembers, output: Folder, task: tuple[int, Parcel[_Patch]]
) -> tuple[np.ndarray, np.ndarray, int]:
    number, patch = task[0], task[1].open()
    shape = patch.recipe.structure.shape
    # The Gaussian baseline has nothing to learn from the members.
    y = training.y[..., : shape[-1]] if patch.theta is None else training.series(patch.places).reshape(-1, *shape)
    autoregression = Autoregression(patch.recipe, patch.units, patch.theta, y, memory_budget=0)
    field = TransportMap.from_autoregression(autoregression, None).with_marginal(patch.marginal)
    values = held_out.series(patch.places).reshape(*held_out.store.shape[:-1], -1)
    result = score(field if values.shape[1:] == shape else field.extend(values.shape[1]), values)
    normals = result.normal_scores.numpy()[..., patch.own]
    output.save(number, normals.astype(held_out.store.dtype))
    return result.log_prob.numpy(), result.num_values.numpy(), count_outside_90(normals)


def _read_member(output: Folder, groups: list[np.ndarray], shape: tuple[int, ...], member: int) -> np.ndarray:
    table = np.full(shape, np.nan, output.open(0).dtype)
    for number, group in enumerate(groups):
        table[..., group] = output.open(number)[member]
    return table
