"""The exact nearest earlier neighbours of ordered points."""

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from .._jit import kernel
from .._progress import progress_bar
from .._threads import run_in_pieces
from .coordinates import finite_array
from .tree import (
    CHILD,
    LEAF_SIZE,
    LOWEST,
    START,
    STOP,
    TIED,
    Tree,
    box_distance,
    build_tree,
    point_distance,
    precedes,
    unit_of_length,
)

# A compiled call cannot be interrupted, so each is kept to a fraction of a second.
_NEIGHBORS_PER_CALL = 120_000
# Multiples of the typical squared radius to try in turn.
_WIDENINGS = (1.3, 3.0, np.inf)
# Candidates are thinned when there are this many times more than wanted.
_SURPLUS = 3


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
    try:
        neighbors = np.full((len(points), num_neighbors), -1, np.int32)
    except MemoryError:
        needed = 4e-9 * len(points) * num_neighbors
        raise ValueError(f"the neighbours need {needed:,.0f} GB of memory; lower num_neighbors") from None
    nearest = np.full(len(points), np.inf)
    room = _SURPLUS * min(num_neighbors, len(points)) + LEAF_SIZE
    piece = max(_NEIGHBORS_PER_CALL // num_neighbors, 1)

    with progress_bar("neighbours", len(points)) as bar:

        def search(tree: Tree, first: int, start: int, stop: int) -> None:
            queries = start + np.flatnonzero(tree.rows[start:stop] >= first)
            stack, reaches = np.empty(len(tree.nodes) + 1, np.int64), np.empty(len(tree.nodes) + 1)
            candidates = np.empty((2, room)), np.empty((2, room), np.int32), np.empty(room + 32, np.int64)
            _search(*tree, queries, stack, reaches, *candidates, neighbors, nearest)
            bar.update(len(queries))

        # The later part of each prefix searches a tree of that prefix alone, in which many points precede it.
        count = len(points)
        while count > 1:
            first = count // 2 if count > 1000 else 1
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
    queries: np.ndarray,
    stack: np.ndarray,
    reaches: np.ndarray,
    distances: np.ndarray,
    found: np.ndarray,
    keys: np.ndarray,
    neighbors: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """Find the neighbours of the points in the slots `queries`. All distances are squared.

    Consecutive queries lie close together and need much the same radius. So each gathers what lies within a little
    more than the last radius and sorts once; only if that yields too few does it search again, more widely.
    """
    typical = np.inf
    for query in queries:
        position = np.int64(rows[query])
        wanted = min(neighbors.shape[1], position)
        for widening in _WIDENINGS:
            radius = typical * widening if widening < np.inf else np.inf
            # No point or node beyond (limit, limit_row) can be among the nearest.
            limit, limit_row, count = radius, position, np.int64(0)
            stack[0], reaches[0], depth = 0, 0.0, 1
            while depth:
                depth -= 1
                node, reach = np.uint64(stack[np.uint64(depth)]), reaches[np.uint64(depth)]
                lowest = nodes[node, LOWEST]
                if lowest >= position or not precedes(reach, lowest, limit, limit_row):
                    continue
                child = np.int64(nodes[node, CHILD])
                if child:
                    left = box_distance(points, query, boxes, child, axes)
                    right = box_distance(points, query, boxes, child + 1, axes)
                    near, far = (right, left) if left > right else (left, right)
                    stack[np.uint64(depth)], reaches[np.uint64(depth)] = child + (right >= left), far
                    depth += far <= limit * TIED
                    stack[np.uint64(depth)], reaches[np.uint64(depth)] = child + (right < left), near
                    depth += near <= limit * TIED
                    continue
                for slot in range(nodes[node, START], nodes[node, STOP]):
                    distance, row = point_distance(points, query, slot, axes), rows[np.uint64(slot)]
                    distances[0, np.uint64(count)], found[0, np.uint64(count)] = distance, row
                    count += (row < position) & (distance <= limit * TIED)
                if count >= (wanted if limit == np.inf else _SURPLUS * wanted):
                    _sort(distances, found, keys, count)
                    limit, limit_row, count = distances[0, wanted - 1], found[0, wanted - 1], wanted
            if count >= wanted:
                _sort(distances, found, keys, count)
                if distances[0, wanted - 1] <= radius:
                    break
        needed = distances[0, wanted - 1]
        typical = (needed + 3 * typical) / 4 if needed / 2 < typical < 2 * needed else needed
        nearest[position] = distances[0, 0]
        for k in range(wanted):
            neighbors[np.uint64(position), k] = found[0, k]


@kernel(no_cpython_wrapper=True)
def _sort(distances: np.ndarray, found: np.ndarray, keys: np.ndarray, count: int) -> None:
    """Sort the first `count` candidates in row 0 of `distances` and `found`; row 1 is scratch.

    Counting the smaller of coarse integer keys takes no branches and is nearly right. Insertion then mends it.
    """
    largest = 1e-290
    for k in range(count):
        largest = distances[0, k] if distances[0, k] > largest else largest
    scale = 1e6 * np.pi / largest  # Irrational, so that the simple fractions of a grid fall on no key's edge.
    padded = (count + 31) // 32 * 32  # Whole vectors, so that the count needs no scalar remainder.
    for k in range(count):
        keys[k] = np.int64(distances[0, k] * scale) << 32 | found[0, k]
    for k in range(count, padded):
        keys[np.uint64(k)] = 1 << 62
    for k in range(count):
        rank = 0
        for other in range(padded):
            rank += keys[other] < keys[k]
        distances[1, np.uint64(rank)], found[1, np.uint64(rank)] = distances[0, k], found[0, k]
    for k in range(count):
        distance, row, to = distances[1, k], found[1, k], k
        while to and precedes(distance, row, distances[0, np.uint64(to - 1)], found[0, np.uint64(to - 1)]):
            distances[0, to], found[0, to] = distances[0, to - 1], found[0, to - 1]
            to -= 1
        distances[0, np.uint64(to)], found[0, np.uint64(to)] = distance, row
