"""A k-d tree, shared by the ordering and the search for neighbours.

A node is cut at the middle of its widest side. A cut at the median would pass through the frames of a gridded
field and leave overlapping halves, which ruins the search when time steps are long compared with space.
The kernels index with `np.uint64`, which spares Numba's check for a negative index.
"""

from typing import NamedTuple

import numpy as np

from .._jit import kernel

# Squared distances within this factor are tied, so that rounding never decides between them.
TIED = 1 + 1e-8

# Columns of `Tree.nodes`: a node's slots are START:STOP, its children are CHILD and CHILD + 1 (0 in a leaf),
# and LOWEST is the lowest original row among its points.
START, STOP, CHILD, LOWEST = range(4)

# Scanning so many points costs about as much as descending further.
LEAF_SIZE = 32
# A compiled call cannot be interrupted, so each is kept to a fraction of a second.
_POINTS_PER_CALL = 10_000_000


class Tree(NamedTuple):
    """Points rearranged into slots, so that each node holds a run of them. Parents come before their children."""

    points: np.ndarray  # (N, D) by slot
    rows: np.ndarray  # (N,) the original row in each slot
    nodes: np.ndarray  # (nodes, 4)
    boxes: np.ndarray  # (nodes, 2, D) lower and upper corners
    # A tuple's length is known to the compiler, which unrolls the loops over it. Points are padded with zeros to
    # D >= 4 so that one compilation serves lines, planes and spheres, with and without time.
    axes: tuple[int, ...]


def build_tree(points: np.ndarray) -> Tree:
    """Return the tree of (N, d) points."""
    count, d = points.shape
    axes = tuple(range(max(d, 4)))
    slots = np.zeros((count, len(axes)))
    slots[:, :d] = points
    rows = np.arange(count, dtype=np.int32)
    nodes = np.zeros((count // 8 + 4, 4), np.int32)
    boxes = np.empty((len(nodes), 2, len(axes)))
    nodes[0, STOP] = count
    done, made = 0, 1
    while done < made:
        if made + 2 > len(nodes):
            nodes, boxes = np.concatenate([nodes, np.zeros_like(nodes)]), np.concatenate([boxes, boxes])
        done, made = _split_nodes(slots, rows, nodes, boxes, axes, done, made)
    return Tree(slots, rows, nodes[:made], boxes[:made], axes)


def unit_of_length(points: np.ndarray) -> float:
    """Return a power of two above every coordinate: dividing by it is exact, and keeps squares within range."""
    return float(np.ldexp(1.0, np.frexp(max(points.max(), -points.min()))[1]))


@kernel(no_cpython_wrapper=True, forceinline=True, fastmath={"contract"})
def point_distance(points: np.ndarray, a: int, b: int, axes: tuple[int, ...]) -> float:
    """The squared distance between the points in two slots."""
    total = 0.0
    for axis in range(len(axes)):
        step = points[np.uint64(a), axis] - points[np.uint64(b), axis]
        total += step * step
    return total


@kernel(no_cpython_wrapper=True, forceinline=True, fastmath={"contract"})
def box_distance(points: np.ndarray, slot: int, boxes: np.ndarray, node: int, axes: tuple[int, ...]) -> float:
    """The squared distance from a point to a node's box."""
    total = 0.0
    for axis in range(len(axes)):
        x = points[np.uint64(slot), axis]
        lower, upper = boxes[np.uint64(node), 0, axis], boxes[np.uint64(node), 1, axis]
        inside = lower if x < lower else x
        step = x - (upper if inside > upper else inside)
        total += step * step
    return total


@kernel(inline="always")
def precedes(distance: float, row: int, other_distance: float, other_row: int) -> bool:
    """Nearer, or tied and earlier."""
    return (distance * TIED < other_distance) | ((distance <= other_distance * TIED) & (row < other_row))


@kernel
def _split_nodes(
    points: np.ndarray,
    rows: np.ndarray,
    nodes: np.ndarray,
    boxes: np.ndarray,
    axes: tuple[int, ...],
    node: int,
    made: int,
) -> tuple[int, int]:
    """Measure and split nodes in turn, until they, their room or this call's share of the work run out."""
    work = 0
    while node < made and made + 2 <= len(nodes) and work < _POINTS_PER_CALL:
        start, stop = nodes[node, START], nodes[node, STOP]
        widest, width = 0, 0.0
        for axis in range(len(axes)):
            lower = upper = points[start, axis]
            for slot in range(start, stop):
                x = points[np.uint64(slot), axis]
                lower = x if x < lower else lower
                upper = x if x > upper else upper
            boxes[node, 0, axis], boxes[node, 1, axis] = lower, upper
            if upper - lower > width:
                widest, width = axis, upper - lower
        lowest = rows[start]
        for slot in range(start, stop):
            lowest = min(lowest, rows[np.uint64(slot)])
        nodes[node, LOWEST] = lowest

        if stop - start > LEAF_SIZE:
            middle = _partition(points, rows, start, stop, widest, boxes[node, 0, widest] + width / 2, axes)
            if middle == start:  # The points coincide.
                middle = (start + stop) // 2
            nodes[node, CHILD] = made
            nodes[made, START], nodes[made, STOP] = start, middle
            nodes[made + 1, START], nodes[made + 1, STOP] = middle, stop
            made += 2
        work += stop - start
        node += 1
    return node, made


@kernel(no_cpython_wrapper=True)
def _partition(
    points: np.ndarray, rows: np.ndarray, start: int, stop: int, along: int, cut: float, axes: tuple[int, ...]
) -> int:
    """Move the points below the cut to the front, and return where they end. Always swapping avoids a branch."""
    middle = np.int64(start)
    for slot in range(start, stop):
        a, b = np.uint64(slot), np.uint64(middle)
        middle += points[a, along] < cut
        rows[a], rows[b] = rows[b], rows[a]
        for axis in range(len(axes)):
            points[a, axis], points[b, axis] = points[b, axis], points[a, axis]
    return int(middle)
