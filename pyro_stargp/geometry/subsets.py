"""Random subsets of a field, standardised, for estimating its scales."""

import math
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch

from .coordinates import Coordinates, as_array

# As published.
REPLICATES = 5
# With fewer replicates than this, a value's own standard deviation is mostly noise and the pooled one is used.
_REPLICATES_FOR_OWN_SPREAD = 10


@runtime_checkable
class Stored(Protocol):
    """Replicates that are too many to hold, and have the `shape` and length of an array."""

    def read_points(self, flat_indices: np.ndarray) -> np.ndarray:
        """Return the values (points, replicates) at these flat indices of the field."""


class Subset(NamedTuple):
    """Distinct points in random order, and standardised replicates without gaps."""

    points: np.ndarray  # (P, d), or (P, d + 1) with time last
    values: np.ndarray  # (P, replicates)


def draw_subset(coordinates: Coordinates, y: Any, num_points: int, rng: np.random.Generator) -> Subset:
    """Draw up to `num_points` points that vary, in up to five replicates. Only the points drawn are read from y."""
    size = math.prod(coordinates.shape)
    # A small field keeps a quarter of its points out, so that its subsets differ too.
    wanted = min(num_points, size, max(3 * size // 4, 100))
    tried = wanted
    while True:
        indices = rng.choice(size, tried, replace=False)
        points = coordinates.points(indices)
        # Exact copies, such as a pole row, would pass for proof that there is no noise.
        distinct = np.sort(np.unique(points, axis=0, return_index=True)[1])
        values = _without_gaps(_standardise(read_values(y, indices[distinct], coordinates.shape)), rng)
        usable = np.flatnonzero(np.isfinite(values).all(axis=0))[:wanted]
        if len(usable) >= 0.9 * wanted or tried == size:
            break
        tried = min(3 * tried, size)
    if not len(usable):
        raise ValueError("y has no value that varies, so it tells nothing of the scales; pass Scales(...) yourself")
    return Subset(points[distinct[usable]], values[:, usable].T)


def compact_blocks(points: np.ndarray, block_size: int) -> np.ndarray:
    """Halve the points along their widest axis until at most `block_size` are together; return (blocks, size) rows.

    The blocks are equal, which leaves out fewer points than there are blocks.
    """
    halvings = max(math.ceil(math.log2(len(points) / block_size)), 0)
    blocks = np.arange(len(points) >> halvings << halvings)[None]
    for _ in range(halvings):
        members = points[blocks]
        # Single precision lets the equal sides of a grid tie, whatever the rounding.
        widest = members.std(axis=1).astype(np.float32).argmax(axis=1)
        ascending = np.argsort(members[np.arange(len(blocks)), :, widest], axis=1, kind="stable")
        blocks = np.take_along_axis(blocks, ascending, axis=1).reshape(2 * len(blocks), -1)
    return blocks


def read_values(y: Any, indices: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the float64 values (replicates, points) at flat indices of the field."""
    where = np.unravel_index(indices, shape)
    index = [torch.tensor(axis, device=y.device) for axis in where] if isinstance(y, torch.Tensor) else where
    values = y.read_points(indices).T if isinstance(y, Stored) else as_array(y[:, *index], "y")
    if values.dtype.kind not in "fiub":
        raise ValueError(f"y has dtype {values.dtype}; pass real numbers")
    if np.isinf(values).any():
        replicate, point = np.argwhere(np.isinf(values))[0]
        entry = ", ".join(str(axis[point]) for axis in where)
        raise ValueError(f"y[{replicate}, {entry}] is infinite; pass finite values, with NaN for gaps")
    return values.astype(np.float64)


def _standardise(values: np.ndarray) -> np.ndarray:
    """Standardise (replicates, points) values across replicates. Values that never vary become NaN."""
    seen = ~np.isnan(values)
    if seen.sum(axis=0).max() > 1:
        return _standardise_columns(values)
    # A single replicate has only its other points to be compared with.
    return _standardise_columns(values.reshape(-1, 1)).reshape(values.shape)


def _standardise_columns(values: np.ndarray) -> np.ndarray:
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    result = np.full_like(values, np.nan)
    if varies.any():
        anomalies = values[:, varies] - np.nanmean(values[:, varies], axis=0)
        axis = 0 if len(values) >= _REPLICATES_FOR_OWN_SPREAD else None
        result[:, varies] = anomalies / np.sqrt(np.nanmean(anomalies**2, axis=axis))
    return result


def _without_gaps(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose random replicates, as many as give the most pairs of values at the points that all of them cover."""
    shuffled = rng.permutation(len(values))
    is_empty = np.isnan(values).all(axis=1)[shuffled]
    chosen = values[shuffled[np.argsort(is_empty, kind="stable")[:REPLICATES]]]
    covered = np.logical_and.accumulate(~np.isnan(chosen)).sum(axis=1)
    return chosen[: 1 + np.argmax(np.arange(1, len(chosen) + 1) * covered**2)]
