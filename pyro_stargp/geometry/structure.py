"""The order of a field's values, and what each is conditioned on."""

import math
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from .coordinates import Coordinates, as_array, finite_array, read_coordinates, refuse_entries
from .neighbors import check_count, nearest_earlier
from .ordering import order_by_maximin, order_by_time
from .scales import Scales

_ORDERINGS = {"maximin": order_by_maximin, "time": order_by_time}


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Structure:
    """An order of a field's values, with the earlier values that each is conditioned on.

    The density factors as p(y) = ∏ₖ p(y[order[k]] | y[order[neighbors[k]]]). `build_structure` makes one from
    coordinates. The attributes are the arguments, as read-only NumPy arrays.

    Args:
        order: (K,) flat C-order indices into the field. Values that it leaves out are not modelled.
        neighbors: (K, m) earlier positions in the order, nearest first, padded with −1.
        spacing: (K,) positive distances to the nearest earlier point, by position.
        shape: The field's shape; by default (K,).
        space: Places divided by their scale, which broadcast to (*shape, d).
        time: Times divided by their scale, which broadcast to `shape`.
        ordering: "maximin" or "time", if that is how the order was made.
        divisors: The scales by which places and times were divided.

    Example:
        >>> Structure(order=[1, 0, 2], neighbors=[[-1], [0], [0]], spacing=[2.0, 1.0, 1.0])
        Structure(shape=(3,), modelled=3, num_neighbors=1, ordering=None)
    """

    order: np.ndarray
    neighbors: np.ndarray
    spacing: np.ndarray
    shape: tuple[int, ...]
    space: np.ndarray | None
    time: np.ndarray | None
    ordering: str | None
    divisors: tuple[float, float] = (1.0, 1.0)

    def __init__(
        self,
        order: Any,
        neighbors: Any,
        spacing: Any,
        *,
        shape: tuple[int, ...] | None = None,
        space: Any = None,
        time: Any = None,
        ordering: str | None = None,
        divisors: tuple[float, float] = (1.0, 1.0),
    ) -> None:
        order, neighbors = _integers(order, "order"), _integers(neighbors, "neighbors")
        spacing = finite_array(spacing, "spacing")
        if order.ndim != 1 or not order.size or neighbors.shape[:-1] != order.shape or spacing.shape != order.shape:
            raise ValueError(
                f"order, neighbors and spacing have shapes {order.shape}, {neighbors.shape} and {spacing.shape}; "
                "pass (K,), (K, m) and (K,) with K at least 1"
            )
        lengths = order.shape if shape is None else np.atleast_1d(shape).tolist()
        for length in lengths:
            check_count(length, "a length in shape", least=1)
        shape = tuple(lengths)
        _check_order(order, math.prod(shape))
        _check_neighbors(neighbors)
        refuse_entries(spacing <= 0, spacing, "spacing", "spacings must be positive, also for coincident points")
        if ordering is not None:
            _check_ordering(ordering)
        if space is not None:
            space, time, _ = read_coordinates(space, time, shape)
            space, time = _frozen(space, np.float64), None if time is None else _frozen(time, np.float64)
        elif time is not None:
            raise ValueError("time is given without space; pass both, or neither")
        order, neighbors = _frozen(order, np.int64), _frozen(neighbors, np.int32)
        spacing = _frozen(spacing, np.float64)
        vars(self).update(
            order=order, neighbors=neighbors, spacing=spacing, shape=shape, space=space, time=time, ordering=ordering
        )
        vars(self).update(divisors=divisors)

    @property
    def size(self) -> int:
        """The number of values in the field, modelled or not."""
        return math.prod(self.shape)

    @property
    def num_neighbors(self) -> int:
        """m, the greatest number of neighbours that a value can have."""
        return self.neighbors.shape[1]

    @property
    def has_fixed_places(self) -> bool:
        """Whether axis 0 is time alone, strictly increasing, with the same places at every time."""
        if self.space is None or self.time is None:
            return False
        is_time_axis = self.time.size == len(self.time) == self.shape[0]
        return is_time_axis and len(self.space) == 1 and bool((np.diff(self.time.ravel()) > 0).all())

    def points(self, flat_indices: Any) -> np.ndarray:
        """Return the scaled coordinates of the values with these flat indices, along a last axis with time last."""
        if self.space is None:
            raise ValueError("this structure has no coordinates; make it with build_structure, or pass space=")
        return Coordinates(self.space, self.time, self.shape).points(_integers(flat_indices, "flat_indices"))

    def duplicates(self) -> np.ndarray:
        """Return, for each value, the lowest flat index at the same place and time up to rounding."""
        indices = np.arange(self.size)
        if self.space is None:
            return indices
        places, times = Coordinates(self.space, self.time, self.shape).ranks(indices)
        _, firsts, inverse = np.unique(times * (places.max() + 1) + places, return_index=True, return_inverse=True)
        return firsts[inverse]

    def trim(self, num_neighbors: int) -> "Structure":
        """Keep at most this many neighbours of each value, the nearest."""
        check_count(num_neighbors, "num_neighbors", least=0)
        if num_neighbors >= self.num_neighbors:
            return self
        return self._with(self.order, self.neighbors[:, :num_neighbors], self.spacing)

    def without(self, drop: Any) -> "Structure":
        """Leave out the values where the boolean field `drop` is true.

        The others are ordered anew and find new neighbours. Where the coordinates or the ordering are not known,
        they keep their order, their spacing and their remaining neighbours.
        """
        drop = as_array(drop, "drop")
        if drop.dtype != bool or drop.shape != self.shape:
            raise ValueError(f"drop is {drop.dtype} of shape {drop.shape}; pass booleans of shape {self.shape}")
        keep = ~drop.ravel()[self.order]
        if keep.all():
            return self
        if not keep.any():
            raise ValueError("no value of the field is left to model; keep at least one")
        if self.space is not None and self.ordering is not None and self.num_neighbors > 0:
            coordinates = Coordinates(self.space, self.time, self.shape).from_origin()
            return self._with(*_arrange(coordinates, np.sort(self.order[keep]), self.ordering, self.num_neighbors))
        # The extra last entry maps the padding to itself.
        new_positions = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1).astype(np.int32)
        neighbors = new_positions[self.neighbors[keep]]
        neighbors = np.take_along_axis(neighbors, np.argsort(neighbors < 0, axis=1, kind="stable"), axis=1)
        return self._with(self.order[keep], neighbors, self.spacing[keep])

    def _with(self, order: np.ndarray, neighbors: np.ndarray, spacing: np.ndarray) -> "Structure":
        return Structure(order, neighbors, spacing, **self._options())

    def _options(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)[3:]}

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Structure, **self._options()), (self.order, self.neighbors, self.spacing)

    def __repr__(self) -> str:
        return (
            f"Structure(shape={self.shape}, modelled={len(self.order)}, "
            f"num_neighbors={self.num_neighbors}, ordering={self.ordering!r})"
        )


def build_structure(
    space: Any, time: Any = None, *, scales: Scales | None = None, ordering: str = "maximin", num_neighbors: int = 30
) -> Structure:
    """Order the values of a field, and find the nearest earlier neighbours of each, exactly.

    Distances are Euclidean in (space / scales.space, time / scales.time). Those that agree to eight digits are tied,
    and ties go by the coordinates: shuffling the points, moving them all or changing their units changes nothing.

    A point's spacing is its distance to the nearest earlier point. The first point gets 1.01 times the largest.
    A point that repeats an earlier one (within 1e-10 of the coordinates' range) gets the smallest positive spacing.

    Args:
        space: Places, (..., d). A one-dimensional array is N places on a line.
        time: Times as numbers, (...), or None for a field in space only. The shape to which places and times
            broadcast is the field's shape.
        scales: From `estimate_scales`, or known. None uses the coordinates as given.
        ordering: "maximin" starts nearest the centre, then always takes the point farthest from all earlier ones.
            "time" goes by time, and within one time by maximin in space; forecasts need it.
        num_neighbors: The most neighbours that a value is conditioned on.

    Example:
        >>> structure = build_structure([0.0, 1.0, 3.0, 7.0], num_neighbors=2)
        >>> structure.order.tolist(), structure.neighbors.tolist()
        ([2, 3, 0, 1], [[-1, -1], [0, -1], [0, 1], [2, 0]])
    """
    _check_ordering(ordering)
    check_count(num_neighbors, "num_neighbors", least=1)
    scales = Scales(1.0, 1.0) if scales is None else scales
    if not isinstance(scales, Scales):
        raise ValueError(f"scales is a {type(scales).__name__}; pass Scales(space=..., time=...) or None")
    if time is None and ordering == "time":
        raise ValueError('ordering="time" needs times; pass them, or use ordering="maximin"')
    given = read_coordinates(space, time)
    if scales.time is None and given.time is not None and given.time.size > 1:
        raise ValueError("the field has several times but scales.time is None; pass Scales(space=..., time=...)")
    divisors = scales.space, scales.time or 1.0
    indices = np.arange(math.prod(given.shape))
    arrays = _arrange(given.from_origin().scaled(*divisors), indices, ordering, num_neighbors)
    scaled = given.scaled(*divisors)
    return Structure(
        *arrays, shape=scaled.shape, space=scaled.space, time=scaled.time, ordering=ordering, divisors=divisors
    )


def _arrange(
    coordinates: Coordinates, indices: np.ndarray, ordering: str, num_neighbors: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the order, neighbours and spacing of the values with these flat indices."""
    order = _ORDERINGS[ordering](coordinates, indices)
    neighbors, spacing = nearest_earlier(coordinates.points(order), num_neighbors)
    positive = spacing[1:][spacing[1:] > 0]
    smallest, largest = (positive.min(), positive.max()) if positive.size else (1.0, 1.0)
    spacing[0] = 1.01 * largest
    neighbors.flags.writeable = False  # Spares a copy of the largest array.
    return order, neighbors, np.maximum(spacing, smallest)


def _check_ordering(ordering: Any) -> None:
    if not isinstance(ordering, str) or ordering not in _ORDERINGS:
        raise ValueError(f'ordering is {ordering!r}; choose "maximin" or "time"')


def _check_order(order: np.ndarray, size: int) -> None:
    refuse_entries((order < 0) | (order >= size), order, "order", f"the field's flat indices run from 0 to {size - 1}")
    if (np.diff(np.sort(order)) == 0).any():
        repeated = np.ones(len(order), bool)
        repeated[np.unique(order, return_index=True)[1]] = False
        refuse_entries(repeated, order, "order", "that index is repeated, and each value may appear only once")


def _check_neighbors(neighbors: np.ndarray) -> None:
    positions = np.arange(len(neighbors))[:, None]
    if neighbors.size and (neighbors.min() < -1 or (neighbors >= positions).any()):
        remedy = "a neighbour must be an earlier position in the order, or -1 for none"
        refuse_entries((neighbors < -1) | (neighbors >= positions), neighbors, "neighbors", remedy)


def _integers(values: Any, name: str) -> np.ndarray:
    array = as_array(values, name)
    if array.dtype.kind in "iu":
        return array
    if array.size:
        raise ValueError(f"{name} has dtype {array.dtype}; pass integers")
    return array.astype(np.int64)


def _frozen(array: np.ndarray, dtype: type) -> np.ndarray:
    """Return a read-only C-ordered array that shares no writable memory with the caller."""
    is_frozen = array.flags.owndata and not array.flags.writeable
    array = np.array(array, dtype, order="C", copy=None if is_frozen else True)
    array.flags.writeable = False
    return array
