"""Fixed places in time order, described by one time step however many there are."""

from functools import cached_property
from typing import Any

import numpy as np

from .coordinates import read_coordinates
from .scales import Scales
from .stencils import repeats_each_frame
from .structure import Structure, build_structure


class RepeatingStructure(Structure):
    """What `build_structure` gives for fixed places under time ordering, with its arrays built on first use.

    They take 140 bytes a value, which a long record cannot afford, and regressions shared across time never ask.

    Args:
        space: (..., d) places divided by their scale.
        time: (T,) increasing times divided by theirs.
        num_neighbors: The most neighbours that a value is conditioned on.
        divisors: The two scales.
    """

    def __init__(
        self, space: np.ndarray, time: np.ndarray, num_neighbors: int = 30, divisors: tuple[float, float] = (1.0, 1.0)
    ) -> None:
        time = np.reshape(time, (-1, *[1] * (np.ndim(space) - 1)))
        space, times, shape = read_coordinates(space, time)
        vars(self).update(
            space=space, time=times, shape=shape, ordering="time", divisors=divisors, _num_neighbors=num_neighbors
        )

    @classmethod
    def scaled(cls, space: np.ndarray, time: np.ndarray, scales: Scales) -> "RepeatingStructure":
        """From coordinates in their own units."""
        return cls(space / scales.space, time / (scales.time or 1.0), divisors=(scales.space, scales.time or 1.0))

    @classmethod
    def like(cls, structure: Structure) -> "RepeatingStructure":
        """The structure on the same fixed places and times."""
        return cls(_places(structure), np.ravel(structure.time), structure.num_neighbors, structure.divisors)  # type: ignore[arg-type]

    @property
    def arguments(self) -> dict[str, Any]:
        """Those that make it again."""
        return {
            "space": _places(self),
            "time": np.asarray(self.time).ravel(),
            "num_neighbors": self.num_neighbors,
            "divisors": self.divisors,
        }  # type: ignore[arg-type]

    @property
    def num_neighbors(self) -> int:
        return vars(self)["_num_neighbors"]

    @cached_property
    def _whole(self) -> Structure:
        return build_structure(_places(self), self.time, ordering="time", num_neighbors=self.num_neighbors)

    def __getattr__(self, name: str) -> Any:
        if name in ("order", "neighbors", "spacing"):
            return getattr(self._whole, name)
        raise AttributeError(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return RepeatingStructure, tuple(self.arguments.values())

    def __repr__(self) -> str:
        return (
            f"Structure(shape={self.shape}, modelled={self.size}, num_neighbors={self.num_neighbors}, ordering='time')"
        )


def first_frame(structure: Structure) -> Structure | None:
    """The flat places of one time step, in their order; None unless every step has the same places in that order."""
    if not structure.has_fixed_places or structure.shape[0] < 2 or not structure.num_neighbors:
        return None
    places = _places(structure)
    places = places.reshape(-1, places.shape[-1])
    if isinstance(structure, RepeatingStructure):
        return build_structure(places, num_neighbors=structure.num_neighbors)
    if not repeats_each_frame(structure):
        return None
    first = slice(len(structure.order) // structure.shape[0])
    arrays = structure.order[first], structure.neighbors[first], structure.spacing[first]
    return Structure(*arrays, shape=(len(places),), space=places, ordering=structure.ordering and "maximin")


def _places(structure: Structure) -> np.ndarray:
    assert structure.space is not None
    return np.array(np.broadcast_to(structure.space[0], (*structure.shape[1:], structure.space.shape[-1])))
