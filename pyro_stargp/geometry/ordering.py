"""Exact maximin and time orderings.

Ties go by a fixed scrambling of the points' sorted coordinates. So the order depends neither on how the points
are listed nor on their units, and the tied points of a grid are taken evenly across it, not row by row.
"""

from typing import Any

import numpy as np

from .._jit import kernel
from .._progress import progress_bar
from .coordinates import Coordinates, read_coordinates
from .tree import CHILD, START, STOP, TIED, Tree, box_distance, build_tree, point_distance, precedes, unit_of_length

# A compiled call cannot be interrupted, so each is kept to a fraction of a second.
_SLOTS_PER_CALL = 100_000
# A round takes the gaps down to this share of the widest.
_ROUND = 0.5


def maximin_order(points: Any) -> np.ndarray:
    """Order (N, d) points so that each is the farthest from all earlier ones, starting nearest their centre."""
    coordinates = read_coordinates(points)
    if len(coordinates.shape) != 1:
        raise ValueError(f"points must be (N, d), not {len(coordinates.shape) + 1}-dimensional; reshape them")
    return order_by_maximin(coordinates.from_origin(), np.arange(coordinates.shape[0]))


def order_by_maximin(coordinates: Coordinates, indices: np.ndarray) -> np.ndarray:
    """Order the values with these flat indices by maximin in space and time. Repeats of a point come last."""
    places, times = coordinates.ranks(indices)
    ranks = times * (places.max() + 1) + places
    distinct, repeats = _split_repeats(ranks)
    points = coordinates.points(indices[distinct])
    order = _farthest_first(points, ranks[distinct], np.zeros(len(distinct), np.int64))
    return indices[np.concatenate([distinct[order], repeats])]


def order_by_time(coordinates: Coordinates, indices: np.ndarray) -> np.ndarray:
    """Order the values with these flat indices by time, and within one time by maximin in space."""
    places, times = coordinates.ranks(indices)
    distinct, repeats = _split_repeats(times * (places.max() + 1) + places)
    frames = np.append(0, np.cumsum(np.diff(times[distinct]) > 0))
    num_frames, width = int(frames[-1]) + 1, int(np.count_nonzero(frames == 0))

    def order_first(count: int) -> np.ndarray:
        chosen = distinct[:count]
        return _farthest_first(coordinates.points(indices[chosen])[:, :-1], places[chosen], frames[:count])

    if num_frames * width == len(distinct) and _rows_are_equal(places[distinct].reshape(num_frames, width)):
        order = distinct.reshape(num_frames, width).take(order_first(width), axis=1).ravel()
    else:
        order = distinct[order_first(len(distinct))]
    order = np.concatenate([order, repeats])
    return indices[order[np.argsort(times[order], kind="stable")]]


def _rows_are_equal(table: np.ndarray) -> bool:
    return bool((table == table[0]).all())


def _split_repeats(ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first entry of each rank, and the other entries, both sorted by rank."""
    by_rank = np.argsort(ranks, kind="stable")
    is_first = np.append(True, np.diff(ranks[by_rank]) > 0)
    return by_rank[is_first], by_rank[~is_first]


def _farthest_first(points: np.ndarray, ranks: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Order distinct points so that each of the groups 0, 1, ..., listed one after another, is in maximin order."""
    points /= unit_of_length(points)
    is_central = _nearest_to_centre(points, groups)
    # `far` exceeds every squared distance within a group. Groups are set farther apart still, so none affects another.
    far = 8.0 * points.shape[1]
    if groups[-1] > 0:
        points = np.column_stack([points, far * groups])
    # Multiplying by 2^64 / golden ratio spreads consecutive ranks evenly.
    by_priority = np.argsort(ranks.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
    points = points.take(by_priority, axis=0)
    tree = build_tree(points)
    del points

    gaps = np.where(is_central[by_priority[tree.rows]], 2 * far, far)
    _settle_gaps(tree, gaps)
    # Sorting the settled gaps, widest first, recovers the order in which one point at a time would have been taken.
    by_gap = np.argsort(gaps)
    gaps = gaps[by_gap]
    tie_classes = np.append(0, np.cumsum(gaps[:-1] < TIED * gaps[1:]))
    return by_priority[np.sort(tie_classes << 32 | tree.rows[by_gap]) & 0xFFFFFFFF]


def _settle_gaps(tree: Tree, gaps: np.ndarray) -> None:
    """Take every point, in rounds from wide gaps to narrow, and leave minus its gap at that moment in `gaps`.

    A point's gap is its squared distance to the nearest point taken so far.
    """
    count = len(gaps)
    lists = (
        np.empty((2, count), np.int32),
        np.empty((2, count)),
        np.zeros(count, bool),
        np.empty(len(tree.nodes) + 1, np.int64),
    )
    with progress_bar("ordering", count) as bar:
        while (widest := gaps.max()) > 0:
            for start in range(0, count, _SLOTS_PER_CALL):
                bar.update(_take_wide(*tree, gaps, widest, start, min(start + _SLOTS_PER_CALL, count), *lists))


def _nearest_to_centre(points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Mark the points that are nearest, or tied for nearest, to the mean of their group."""
    sizes = np.bincount(groups)
    starts = np.cumsum(sizes) - sizes
    distances = np.zeros(len(points))
    for column in points.T:
        distances += (column - np.repeat(np.add.reduceat(column, starts) / sizes, sizes)) ** 2
    return distances <= TIED * np.repeat(np.minimum.reduceat(distances, starts), sizes)


@kernel
def _take_wide(
    points: np.ndarray,
    rows: np.ndarray,
    nodes: np.ndarray,
    boxes: np.ndarray,
    axes: tuple[int, ...],
    gaps: np.ndarray,
    widest: float,
    start: int,
    stop: int,
    slot_lists: np.ndarray,
    gap_lists: np.ndarray,
    is_waiting: np.ndarray,
    queue: np.ndarray,
) -> int:
    """Leave no gap near `widest` in the slots start:stop, and return the number of points taken.

    Always taking the widest gap of all would jump across memory. But a point may be taken early, with the same
    outcome, if it is ahead of every point whose gap it would narrow. If it is not, it waits for the best of those.
    """
    waiting, narrowed, waiting_gaps, narrowed_gaps = slot_lists[0], slot_lists[1], gap_lists[0], gap_lists[1]
    taken = 0
    for seed in range(start, stop):
        depth = 0
        while depth or gaps[np.uint64(seed)] > _ROUND * widest:
            if not depth:
                waiting[0], waiting_gaps[0], depth = seed, gaps[seed], 1
            point = np.int64(waiting[depth - 1])
            gap = gaps[point]
            is_waiting[point] = gap == waiting_gaps[depth - 1]
            if not is_waiting[point]:  # Taken, or narrowed while it waited.
                depth -= 1
                continue

            queue[0], visited, queued, count = 0, 0, 1, 0
            while visited < queued:
                node = np.uint64(queue[np.uint64(visited)])
                visited += 1
                child = np.int64(nodes[node, CHILD])
                if child:
                    for side in range(2):
                        queue[np.uint64(queued)] = child + side
                        queued += box_distance(points, point, boxes, child + side, axes) < widest
                    continue
                for slot in range(nodes[node, START], nodes[node, STOP]):
                    distance = point_distance(points, point, slot, axes)
                    narrowed[np.uint64(count)], narrowed_gaps[np.uint64(count)] = slot, distance
                    count += distance < gaps[np.uint64(slot)]

            best, best_gap = point, gap
            for k in range(count):
                other = np.uint64(narrowed[k])
                # Ties within a tolerance can run in a circle; passing over waiting points breaks it.
                if precedes(best_gap, rows[other], gaps[other], rows[np.uint64(best)]) and not is_waiting[other]:
                    best, best_gap = np.int64(other), gaps[other]
            if best == point:
                for k in range(count):
                    gaps[np.uint64(narrowed[k])] = narrowed_gaps[k]
                gaps[point] = -gap
                taken += 1
            else:
                waiting[depth], waiting_gaps[depth] = best, best_gap
                depth += 1
    return taken
