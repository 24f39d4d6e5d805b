"""The exact nearest earlier neighbours of ordered points."""

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from .._jit import kernel
from .._progress import progress_bar
from .._threads import run_in_pieces
from .coordinates import finite_array
from .tree import CHILD, LOWEST, START, STOP, TIED, Tree, box_distance, build_tree, point_distance, unit_of_length

_NEIGHBORS_PER_CALL = 120_000


def nearest_earlier(ordered_points: Any, num_neighbors: int) -> tuple[np.ndarray, np.ndarray]:
    """Find each point's nearest earlier points, nearest first; of tied points the earlier comes first.

    Returns:
        Their positions, (N, num_neighbors) int32 padded with −1, and each point's distance to the nearest
        (infinite for the first point).
    """
    check_count(num_neighbors, "num_neighbors", least=1)
    points = finite_array(ordered_points, "points")
    if points.ndim not in (1, 2) or points.size == 0:
        raise ValueError(f"points has shape {points.shape}; pass at least one point, as (N, d) or (N,)")
    unit = unit_of_length(points)
    points = points.reshape(len(points), -1)
    neighbors = np.full((len(points), num_neighbors), -1, np.int32)
    nearest = np.full(len(points), np.inf)
    piece = max(_NEIGHBORS_PER_CALL // num_neighbors, 1)

    with progress_bar("neighbours", len(points)) as bar:

        def search(tree: Tree, first: int, start: int, stop: int) -> None:
            stack = np.empty(len(tree.nodes) + 1, np.int64)
            scratch = stack, np.empty(len(stack)), np.empty(num_neighbors)
            bar.update(_search(*tree, start, stop, first, *scratch, neighbors, nearest))

        # The later part of each prefix searches a tree of that prefix alone, in which many points precede it.
        count = len(points)
        while count > 1:
            first = count // 3 if count > 1000 else 1
            run_in_pieces(partial(search, build_tree(points[:count] / unit), first), count, piece)
            count = first
    return neighbors, np.sqrt(nearest) * unit


def check_count(value: Any, name: str, *, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} is {value!r}; pass an integer of at least {least}")


@kernel
def _search(
    points: np.ndarray,
    rows: np.ndarray,
    nodes: np.ndarray,
    boxes: np.ndarray,
    axes: tuple[int, ...],
    start: int,
    stop: int,
    first: int,
    stack: np.ndarray,
    reaches: np.ndarray,
    distances: np.ndarray,
    neighbors: np.ndarray,
    nearest: np.ndarray,
) -> int:
    """Find the neighbours of the points in slots start:stop whose position is at least `first`; count those points."""
    done = 0
    for query in range(start, stop):
        position = np.int64(rows[query])
        if position < first:
            continue
        found = neighbors[position]
        last = min(len(found), position) - 1
        filled, worst, worst_row = 0, np.inf, position
        stack[0], reaches[0], depth = 0, 0.0, 1
        while depth:
            depth -= 1
            node, reach = np.uint64(stack[np.uint64(depth)]), reaches[np.uint64(depth)]
            lowest = nodes[node, LOWEST]
            if lowest >= position or not _precedes(reach, lowest, worst, worst_row):
                continue
            child = np.int64(nodes[node, CHILD])
            if child:
                left = box_distance(points, query, boxes, child, axes)
                right = box_distance(points, query, boxes, child + 1, axes)
                below, top = np.uint64(depth), np.uint64(depth + 1)
                stack[below], reaches[below] = child + (right >= left), (left if left > right else right)
                stack[top], reaches[top] = child + (right < left), (right if left > right else left)
                depth += 2
                continue
            for slot in range(nodes[node, START], nodes[node, STOP]):
                distance, row = point_distance(points, query, slot, axes), rows[np.uint64(slot)]
                if (row < position) & _precedes(distance, row, worst, worst_row):
                    k = min(filled, last)
                    while k and _precedes(distance, row, distances[np.uint64(k - 1)], found[np.uint64(k - 1)]):
                        distances[np.uint64(k)], found[np.uint64(k)] = (
                            distances[np.uint64(k - 1)],
                            found[np.uint64(k - 1)],
                        )
                        k -= 1
                    distances[np.uint64(k)], found[np.uint64(k)] = distance, row
                    filled += 1
                    if filled > last:
                        worst, worst_row = distances[last], found[last]
        nearest[position] = distances[0]
        done += 1
    return done


@kernel(inline="always")
def _precedes(distance: float, row: int, other_distance: float, other_row: int) -> bool:
    """Nearer, or tied and earlier."""
    return (distance * TIED < other_distance) | ((distance <= other_distance * TIED) & (row < other_row))
