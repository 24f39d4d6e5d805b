"""Scores of a map that predicts from its training data, as a sum over patches that are small maps of their own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
from torch.distributions import Transform

from ..autoregression.autoregression import Autoregression
from ..autoregression.recipe import Block, Recipe
from ..autoregression.transform import AutoregressiveTransform
from ..distributions import Hyperparameters, TransportMap
from ..geometry import Structure
from ..inference import Score, score
from ..io.machine import Result
from ..margins.standardization import Standardization
from .members import StoredMembers
from .parcels import Parcel
from .partitions import localize, marginal_at, nearby_first
from .staging import piece_values
from .tables import Folder, table_by_place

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
    field: TransportMap,
    training: StoredMembers,
    held_out: StoredMembers,
    places: np.ndarray,
    total: Callable[[Score], Result],
) -> tuple[list[Result], np.ndarray]:
    """Return the `total` of each patch's score of complete data, and the table of normal scores."""
    sizes = training.y.numel(), held_out.y.numel()
    needed = max(_TRAINING_ROOM * sizes[0], _SCORED_ROOM * sizes[1])
    is_modelled = field.modelled.reshape(-1, len(places)).any(axis=0)
    order = np.flatnonzero(is_modelled)[nearby_first(places[is_modelled])]
    groups = np.array_split(order, min(-(-needed // piece_values(max(sizes))), len(order)))

    folder, normals = Folder(), table_by_place(held_out.y.shape, held_out.table.dtype, held_out.y.dim() - 1)
    normals[..., ~is_modelled] = np.nan
    parcels = [Parcel(patch, folder) for patch in _patches(field, groups)]
    return held_out.machine.each(partial(_score_patch, training, held_out, normals, total), parcels, "scoring"), normals


def _patches(field: TransportMap, groups: list[np.ndarray]) -> Iterator[_Patch]:
    source, (*times, num_places) = cast(AutoregressiveTransform, field.triangular).autoregression, field.event_shape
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
    training: StoredMembers,
    held_out: StoredMembers,
    normals: np.ndarray,
    total: Callable[[Score], Result],
    parcel: Parcel[_Patch],
) -> Result:
    patch = parcel.open()
    shape = patch.recipe.structure.shape
    # The Gaussian baseline has nothing to learn from the members.
    y = training.y[..., : shape[-1]] if patch.theta is None else training.series(patch.places).reshape(-1, *shape)
    autoregression = Autoregression(patch.recipe, patch.units, patch.theta, y, memory_budget=0)
    field = TransportMap.from_autoregression(autoregression, None).with_marginal(patch.marginal)
    values = held_out.series(patch.places).reshape(*held_out.y.shape[:-1], -1)
    result = score(field if values.shape[1:] == shape else field.extend(values.shape[1]), values)
    normals[..., patch.places[patch.own]] = result.normal_scores.numpy()[..., patch.own]
    return total(result)
