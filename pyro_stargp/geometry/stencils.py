"""Conditioning sets that match each point's resolution, for time ordering on a fixed set of places.

The nearest earlier points of a frame's first, coarse points all lie just beneath them in the frame before. Conditioned
on those, they are drawn independently of each other, and large-scale variability is lost. Here a place sees, in earlier
frames, only places of its own resolution or coarser, so that its stencil has the same look at every resolution.
"""

import numpy as np
from scipy.spatial import KDTree

from .structure import Structure

# Every place may see at least this many of the coarsest places in earlier frames.
_COARSEST = 16
# One time step counts as this many local spacings.
_STEP_IN_SPACINGS = 1.5
# In a field that moves, one of this many closest places held a moment ago what a place holds now.
_UPSTREAM = 4


def repeats_each_frame(structure: Structure) -> bool:
    """Whether the structure runs through the same places in the same order, frame after frame."""
    num_frames = structure.shape[0]
    if not structure.has_fixed_places or num_frames < 2 or len(structure.order) % num_frames:
        return False
    places = structure.order.reshape(num_frames, -1) - np.arange(num_frames)[:, None] * (structure.size // num_frames)
    return bool((places == places[0]).all() and places.max() < structure.size // num_frames)


def has_even_steps(structure: Structure) -> bool:
    """Whether fixed places are seen at evenly spaced times. Calendar months count as even."""
    if structure.time is None or not structure.has_fixed_places or structure.shape[0] < 2:
        return False
    steps = np.diff(structure.time.ravel())
    return bool(steps.max() < 1.25 * steps.min())


def match_resolution(structure: Structure, num_lags: int, *, upstream: bool = False) -> Structure:
    """Give a structure that repeats each frame new conditioning sets, which reach `num_lags` frames back.

    From frame `num_lags` on, each place has the same stencil in every frame. Spacings are those in space. With
    `upstream`, a place also sees its closest places in earlier frames, however fine they are.
    """
    num_frames, width = structure.shape[0], structure.num_neighbors
    count = len(structure.order) // num_frames
    places = structure.points(structure.order[:count])[:, :-1]
    spacing = structure.spacing[:count]

    ranks, distances = [structure.neighbors[:count]], [_distances(places, structure.neighbors[:count])]
    visible = _visible_places(structure.neighbors[:count])
    if upstream:
        closest = _closest_places(places)
        is_new = (closest[:, :, None] != visible[:, None]).all(axis=-1)
        visible = np.hstack([visible, np.where(is_new, closest, -1)])
    across = _distances(places, visible)
    step = _STEP_IN_SPACINGS * spacing[:, None]
    neighbors = np.empty((num_frames, count, width), dtype=np.int32)
    for frame in range(num_frames):
        if frame <= num_lags:
            if frame:
                ranks.append(np.where(visible >= 0, visible - frame * count, 0))
                distances.append(np.hypot(across, frame * step))
            offsets, present = _nearest(np.hstack(ranks), np.hstack(distances) / spacing[:, None], width)
        neighbors[frame] = np.where(present, offsets + frame * count, -1)
    return Structure(
        structure.order,
        neighbors.reshape(-1, width),
        np.tile(spacing, num_frames),
        shape=structure.shape,
        space=structure.space,
        time=structure.time,
        ordering=structure.ordering,
    )


def _visible_places(earlier: np.ndarray) -> np.ndarray:
    """The ranks that each place may see in an earlier frame: its own and its `earlier` neighbours', or the coarsest."""
    visible = np.column_stack([np.arange(len(earlier)), earlier])
    coarsest = min(_COARSEST, *visible.shape)
    visible[:coarsest] = -1
    visible[:coarsest, :coarsest] = np.arange(coarsest)
    return visible


def _closest_places(places: np.ndarray) -> np.ndarray:
    """The ranks of each place's closest others. Ties, which a grid is full of, go to the coarser place."""
    distances, ranks = KDTree(places).query(places, k=np.arange(1, min(3 * _UPSTREAM, len(places)) + 1))
    relative = (distances / distances[:, -1:].clip(min=np.finfo(float).tiny)).round(6)
    return np.take_along_axis(ranks, np.lexsort((ranks, relative))[:, 1 : _UPSTREAM + 1], axis=1)


def _distances(places: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    return np.where(ranks >= 0, np.linalg.norm(places[ranks] - places[:, None], axis=-1), np.inf)


def _nearest(candidates: np.ndarray, distances: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The `width` nearest candidates of each place, and which of them exist. Rounding keeps ties as they are listed."""
    chosen = np.argsort(distances.round(6), axis=1, kind="stable")[:, :width]
    return np.take_along_axis(candidates, chosen, axis=1), np.isfinite(np.take_along_axis(distances, chosen, axis=1))
