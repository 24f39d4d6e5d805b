"""A series on which the margins depend, and the checks that a new one is the same quantity."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._warn import warn
from ...io.members import Members
from ...io.units import same_units
from .series import Series

UNNAMED = "covariate"

# In training ranges. Warming by 2100 lies about five beyond a historical run's; kelvin for anomalies lie forty beyond.
_OTHER_SCALE = 8.0
# In training ranges: rounding, and the wobble of a smoothed series at its ends.
_SLACK = 0.02


@dataclass(frozen=True, eq=False)
class Covariate:
    """A covariate's name, its CF attributes, and its training values (members or 1, times)."""

    name: str
    attrs: dict[str, Any]
    values: np.ndarray

    @classmethod
    def of(cls, name: str, series: Series, members: Members) -> "Covariate":
        """Take a series at the training members and times."""
        values = _flat(series.at(members))
        if values.min() == values.max():
            raise ValueError(f"{series.label} is {values.min():g} at all the training times, so it tells nothing")
        attrs = {key: str(series.data.attrs[key]) for key in ("long_name", "units") if key in series.data.attrs}
        return cls(name, attrs, values[:1] if (values == values[0]).all() else values)

    def read(self, series: Series, members: Members) -> np.ndarray:
        """Return other values (members or 1, times). Warn of those beyond the training range."""
        units, expected = series.data.attrs.get("units"), self.attrs.get("units")
        if units and expected and not same_units(units, expected):
            raise ValueError(
                f"{series.label} is in {units!r} and the model's {self.name!r} in {expected!r}; "
                "convert the values and the units attribute"
            )
        values = _flat(series.at(members))
        low, high = self.values.min(), self.values.max()
        excess = max(low - values.min(), values.max() - high) / (high - low)
        ranges = (
            f"{series.label} runs from {values.min():.4g} to {values.max():.4g} and the model's {self.name!r} "
            f"from {low:.4g} to {high:.4g}"
        )
        if excess > _OTHER_SCALE:
            raise ValueError(f"{ranges}, so it is on another scale; give it the same units and reference period")
        if excess > _SLACK:
            warn(f"{ranges}; beyond that range the response is extrapolated, and the spread is widened")
        return values

    def describe(self) -> str:
        """Return its name and training range."""
        text = f"{self.name} from {self.values.min():.3g} to {self.values.max():.3g} {self.attrs.get('units', '')}"
        return text.strip() + ", for each member" * (len(self.values) > 1)


def _flat(values: np.ndarray) -> np.ndarray:
    """Drop the axis of a lone station."""
    return values.reshape(values.shape[:2])
