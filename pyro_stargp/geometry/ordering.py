"""Exact maximin and time orderings.

Ties go by a fixed scrambling of the points' sorted coordinates. So the order depends neither on how the points
are listed nor on their units, and the tied points of a grid are taken evenly across it, not row by row.
"""

from typing import Any

import numpy as np

from .._jit import kernel
from .._progress import progress_bar
from .coordinates import Coordinates, read_coordinates
from .tree import CHILD, START, STOP, TIED, box_distance, build_tree, point_distance, unit_of_length

_STEPS_PER_CALL = 20_000
_TAKEN = -1.0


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
    num_frames, width = frames[-1] + 1, np.count_nonzero(frames == 0)

    def order_first(count: int) -> np.ndarray:
        chosen = distinct[:count]
        return _farthest_first(coordinates.points(indices[chosen])[:, :-1], places[chosen], frames[:count])

    if num_frames * width == len(distinct) and _rows_are_equal(places[distinct].reshape(num_frames, width)):
        order = distinct.reshape(num_frames, width)[:, order_first(width)].ravel()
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
    queue = np.arange(len(tree.nodes))
    best_gaps, best = np.empty(len(queue)), np.empty((len(queue), 2), np.int32)
    _elect(tree.rows, tree.nodes, gaps, best_gaps, best, queue, len(queue))
    order = np.empty(len(gaps), np.int32)
    with progress_bar("ordering", len(order)) as bar:
        for start in range(0, len(order), _STEPS_PER_CALL):
            steps = order[start : start + _STEPS_PER_CALL]
            _take_farthest(*tree, gaps, best_gaps, best, queue, steps)
            bar.update(len(steps))
    return by_priority[order]


def _nearest_to_centre(points: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Mark the points that are nearest, or tied for nearest, to the mean of their group."""
    sizes = np.bincount(groups)
    starts = np.cumsum(sizes) - sizes
    distances = np.zeros(len(points))
    for column in points.T:
        distances += (column - np.repeat(np.add.reduceat(column, starts) / sizes, sizes)) ** 2
    return distances <= TIED * np.repeat(np.minimum.reduceat(distances, starts), sizes)


@kernel
def _take_farthest(
    points: np.ndarray,
    rows: np.ndarray,
    nodes: np.ndarray,
    boxes: np.ndarray,
    axes: tuple[int, ...],
    gaps: np.ndarray,
    best_gaps: np.ndarray,
    best: np.ndarray,
    queue: np.ndarray,
    order: np.ndarray,
) -> None:
    """Fill `order` with the next rows. A point's gap is its squared distance to the nearest point taken so far.

    The point taken can narrow gaps only in nodes nearer than their widest gap: about N / k points at step k.
    """
    for step in range(len(order)):
        taken, order[step] = np.int64(best[0, 0]), best[0, 1]
        gaps[taken] = _TAKEN
        queue[0], visited, queued = 0, 0, 1
        while visited < queued:
            node = np.uint64(queue[np.uint64(visited)])
            visited += 1
            child = np.int64(nodes[node, CHILD])
            if child:
                for side in range(2):
                    queue[np.uint64(queued)] = child + side
                    reach = box_distance(points, taken, boxes, child + side, axes)
                    queued += reach <= best_gaps[np.uint64(child + side)]
            else:
                for slot in range(nodes[node, START], nodes[node, STOP]):
                    gap, distance = gaps[np.uint64(slot)], point_distance(points, taken, slot, axes)
                    gaps[np.uint64(slot)] = distance if distance < gap else gap
        _elect(rows, nodes, gaps, best_gaps, best, queue, queued)


@kernel
def _elect(
    rows: np.ndarray,
    nodes: np.ndarray,
    gaps: np.ndarray,
    best_gaps: np.ndarray,
    best: np.ndarray,
    queue: np.ndarray,
    queued: int,
) -> None:
    """Give each queued node, children first, its widest gap and that point's (slot, row); the lowest row wins ties."""
    for entry in range(queued - 1, -1, -1):
        node = np.uint64(queue[np.uint64(entry)])
        child = np.int64(nodes[node, CHILD])
        if child:
            left, right = np.uint64(child), np.uint64(child + 1)
            a, b = best_gaps[left], best_gaps[right]
            right_wins = (b > a * TIED) | ((b * TIED >= a) & (best[right, 1] < best[left, 1]))
            winner = np.uint64(child + right_wins)
            best_gaps[node], best[node, 0], best[node, 1] = (a if a > b else b), best[winner, 0], best[winner, 1]
        else:
            widest = _TAKEN
            for slot in range(nodes[node, START], nodes[node, STOP]):
                gap = gaps[np.uint64(slot)]
                widest = gap if gap > widest else widest
            first = 1 << 62
            for slot in range(nodes[node, START], nodes[node, STOP]):
                key = np.int64(rows[np.uint64(slot)]) << 31 | slot
                first = min(first, key if gaps[np.uint64(slot)] * TIED >= widest else 1 << 62)
            best_gaps[node], best[node, 0], best[node, 1] = widest, first & (2**31 - 1), first >> 31
