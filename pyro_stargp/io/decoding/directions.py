"""Directions, such as the wind's, unrolled so that each place's usual direction is far from the cut."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._warn import warn
from ..messages import option
from ..units import factor_between

_NAMES = {"wd", "wdir", "winddir", "wind_dir", "dd", "drct", "mwd", "wdir10", "10wdir", "wd10", "wd10m"}
_SECTORS = 36  # tens of degrees, as directions are reported
_OFTEN = 0.02  # an eighth of what directions without any preference would give


@dataclass(frozen=True)
class Circle:
    """How the directions of a table were unrolled."""

    turn: float  # 360, or 2π
    lowest: float  # where the input's range begins: 0, or minus half a turn
    cuts: list[float]  # for each place, the direction at which the circle is opened
    near_cut: float  # the share of training values within a twelfth of a turn of their cut

    @classmethod
    def of(cls, name: str, attrs: Mapping[str, Any], table: np.ndarray) -> "Circle | None":
        """Return the circle of a variable whose name, units and range say that it is a direction."""
        words = f"{name} {attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()
        named = name.lower() in _NAMES or "direction" in words.replace("_", " ").split()
        if not named or any(word in words for word in ("spread", "deviation", "anomaly")):
            return None
        units = str(attrs.get("units", "degree")).lower()
        degrees = 1.0 if units in ("deg", "°", "degrees true") else factor_between(units, "degree")
        low, high = np.fmin.reduce(table, axis=None), np.fmax.reduce(table, axis=None)
        if degrees is None or units == "1" or not (0.5 < degrees < 60):
            return None
        if (high - low) * degrees > 360.01:
            warn(
                f"{name!r} runs from {low:g} to {high:g}, more than one turn, and is not modelled on the circle; "
                f"if a code stands for calm or variable wind, declare it with {option('missing')}"
            )
            return None
        turn = round(360 / degrees, 12)
        columns = table.reshape(-1, table.shape[-1]).T
        cuts = [_quietest(column[~np.isnan(column)] / turn) * turn for column in columns]
        offsets = ((column - np.float64(cut) + turn / 12) % turn for column, cut in zip(columns, cuts, strict=True))
        near, seen = np.sum([((own < turn / 6).sum(), (~np.isnan(own)).sum()) for own in offsets], axis=0)
        return cls(turn, -turn / 2 if low < 0 else 0.0, cuts, float(near / seen))

    @property
    def is_crossed(self) -> bool:
        """Whether the direction often passes through the cut, where a small turn looks like a leap."""
        return self.near_cut > _OFTEN

    def unroll(self, table: np.ndarray) -> np.ndarray:
        """Return the directions within one turn from each place's cut. Their density is unchanged."""
        cuts = np.array(self.cuts, table.dtype)
        return table - self.turn * np.floor((table - cuts) / self.turn)

    def wrap(self, table: Any) -> Any:
        """Return any angles in the input's range."""
        return (table - self.lowest) % self.turn + self.lowest


def _quietest(turns: np.ndarray) -> float:
    """Return the direction, in turns, with the fewest values about it. With two prevailing winds it is between them."""
    # Between the reported values, so that no rounding decides on which side of the cut one falls.
    candidates = (np.arange(_SECTORS) + 0.45) / _SECTORS
    counts = np.bincount((turns % 1 * _SECTORS + 0.05).astype(int) % _SECTORS, minlength=_SECTORS)
    kernel = np.exp(4 * np.cos(2 * np.pi * (candidates[:, None] - candidates)))  # about 30° wide
    return float(candidates[np.argmin(kernel @ counts)] - 1)
