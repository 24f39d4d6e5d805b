"""Cutting a map's regressions into partitions, each of which needs only its own values and their neighbours."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch.distributions import Transform

from .._jit import kernel
from ..autoregression.recipe import Block, Recipe
from ..margins.marginals import SplineMarginal
from ..regression import Design, Rows

# Below this, a partition's overhead would outweigh its work.
_FEWEST_REGRESSIONS = 16
_MOST_IN_HEAD = 32


def nearby_first(places: np.ndarray) -> np.ndarray:
    """Return an order of the points (places, d) in which every run is a compact patch."""
    return KDTree(places).indices if places.size else np.arange(len(places))


def localize(blocks: Sequence[Block], frame_size: int) -> tuple[tuple[Block, ...], np.ndarray]:
    """Renumber blocks for the field that keeps, of every frame, only the places that they use; return those too."""
    places = _places_used([block.design for block in blocks], frame_size)

    def renumber(points: np.ndarray) -> np.ndarray:
        frames, own = np.divmod(points, frame_size)
        return frames * len(places) + np.searchsorted(places, own)

    def of_block(block: Block) -> Block:
        design, rows = block.design.renumber(renumber), block.rows
        return replace(block, design=design, rows=rows and Rows(rows.shifts // frame_size * len(places), rows.columns))

    return tuple(map(of_block, blocks)), places


def marginal_at(marginal: Transform | None, places: np.ndarray | slice) -> Transform | None:
    """Return the marginal transform of some places."""
    if not isinstance(marginal, SplineMarginal) or marginal.latent.dim() == 1:
        return marginal
    index = places if isinstance(places, slice) else torch.tensor(places)
    return replace(marginal, latent=marginal.latent[index].clone(), values=marginal.values[index].clone())


def reach_of(recipe: Recipe) -> int:
    """Return the frame size for drawing: a regression that is not shared needs no other frame of its places."""
    return recipe.frame_size if recipe.is_shared else recipe.structure.size


def runs_for_drawing(
    recipe: Recipe, block: Block, patches: np.ndarray, most_places: int
) -> tuple[list[np.ndarray], bool]:
    """Cut a block's regressions into runs that can be drawn one after the other.

    Consecutive regressions of a maximin order lie far apart and share no neighbours. So the runs go through the field
    patch by patch, each regression coming just before the first that needs it.

    Args:
        recipe: The map's.
        block: One of its blocks.
        patches: The places as `nearby_first` orders them.
        most_places: How many places, or values if regressions are not shared, a run should read.

    Returns:
        The positions of each run, and whether a run can draw all frames before the next one starts. It cannot where
        coarse places look back on fine ones.
    """
    design, reach = block.design, reach_of(recipe)
    frames, places = np.divmod(design.targets, len(patches))
    turn = np.argsort(patches)[places]
    if recipe.structure.ordering == "time":
        turn += frames * len(patches)
    writer = np.full(reach, -1)
    writer[design.targets % reach] = np.arange(len(design))
    head = _hasten_parents(design.inputs, writer, turn)
    runs_ahead = head <= _MOST_IN_HEAD
    head *= runs_ahead
    turn[:head] = -1
    order = np.argsort(turn, kind="stable")

    def halve(run: np.ndarray) -> Iterator[np.ndarray]:
        if len(run) <= _FEWEST_REGRESSIONS or len(_places_used([design.take(run)], reach)) <= most_places:
            yield np.sort(run)
        else:
            for half in np.array_split(run, 2):
                yield from halve(half)

    step = max(most_places // 2, _FEWEST_REGRESSIONS)
    runs = [run for start in range(head, len(order), step) for run in halve(order[start : start + step])]
    return [order[:head]] * (head > 0) + runs, runs_ahead


def _places_used(designs: Sequence[Design], frame_size: int) -> np.ndarray:
    points = [part for design in designs for part in (design.targets, design.inputs[design.inputs >= 0])]
    return np.unique(np.concatenate(points) % frame_size)


@kernel
def _hasten_parents(inputs: np.ndarray, writer: np.ndarray, turn: np.ndarray) -> int:
    """Lower each regression's turn to that of the first one that reads it.

    Returns how many regressions at the start must be drawn together, since they read later ones in earlier frames.
    """
    head = 0
    for position in range(len(inputs) - 1, -1, -1):
        for point in inputs[position]:
            parent = writer[point % len(writer)] if point >= 0 else -1
            if parent > position:
                head = max(head, parent + 1)
            elif parent >= 0:
                turn[parent] = min(turn[parent], turn[position])
    return head
