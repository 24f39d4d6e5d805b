"""The lengths that make distances in space and in time comparable."""

import math
from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Scales:
    """Length scales, in the coordinates' own units: distances are Euclidean in (s / space, t / time).

    Args:
        space: λs, common to all spatial coordinates.
        time: λt, or None for a field in space only.
        space_se: The standard error of an estimated λs.
        time_se: The standard error of an estimated λt.

    Example:
        >>> Scales(space=0.4, time=3)
        Scales(space=0.4, time=3.0, space_se=None, time_se=None)
    """

    space: float
    time: float | None = None
    space_se: float | None = None
    time_se: float | None = None

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value = getattr(self, name)
            if value is None and name != "space":
                continue
            try:
                number = float(value)
            except (TypeError, ValueError, RuntimeError):
                number = math.nan
            if not (0 < number < math.inf or (number == 0 and name.endswith("_se"))):
                raise ValueError(f"Scales.{name} is {value!r}; pass one positive, finite number")
            object.__setattr__(self, name, number)
