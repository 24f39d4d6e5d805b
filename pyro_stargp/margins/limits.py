"""What a value in the data's units says about the latent value behind it."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.distributions import biject_to, constraints, transform_to

# What is known of a value. BELOW and ABOVE are the sign of (value − limit).
OBSERVED, BELOW, ABOVE, MISSING = 0, -1, 1, 2

# As shares of the data's scale: a value this near an atom belongs to it, and one this far past it still does.
NOISE = 1e-5
SLACK = 2e-3


@dataclass(frozen=True)
class Limits:
    """The ends of a variable's range (None: no end), and whether each holds an atom of probability.

    Attributes:
        scale: The width of the bulk of the training data.
    """

    lower: float | None
    upper: float | None
    scale: float
    lower_atom: bool = False
    upper_atom: bool = False

    @property
    def atoms(self) -> tuple[float | None, float | None]:
        return self.lower if self.lower_atom else None, self.upper if self.upper_atom else None

    @property
    def has_atoms(self) -> bool:
        return self.lower_atom or self.upper_atom

    @property
    def open_ends(self) -> tuple[float | None, float | None]:
        return None if self.lower_atom else self.lower, None if self.upper_atom else self.upper

    def check(self, least: float, greatest: float) -> None:
        """Refuse data that pass a bound by more than a model's numerics explain."""
        for value, bound, sign in ((least, self.lower, -1), (greatest, self.upper, 1)):
            if bound is not None and sign * (value - bound) > SLACK * self.scale:
                raise ValueError(
                    f"the value {value:.6g} lies beyond the bound {bound:.6g}: "
                    "correct it, mark it as missing with NaN, or fit with wider `bounds`"
                )

    def censors(self, least: float, greatest: float) -> bool:
        """Return whether there is an atom, or data with these extremes touch a bound."""
        return self.atoms != (None, None) or bool(self.classify(np.array([least, greatest])).any())

    def classify(self, values: np.ndarray) -> np.ndarray:
        """Return OBSERVED, BELOW, ABOVE or MISSING for each value."""
        kinds = np.full(values.shape, OBSERVED, dtype=np.int8)
        if self.lower is not None:
            kinds[values <= self.lower + self.lower_atom * NOISE * self.scale] = BELOW
        if self.upper is not None:
            kinds[values >= self.upper - self.upper_atom * NOISE * self.scale] = ABOVE
        kinds[np.isnan(values)] = MISSING
        return kinds

    def censor(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values in float64, each censored one replaced by its limit, and what is known of each.

        A value on a bound without an atom has no density: it is read as lying within `SLACK` of that bound.
        """
        values = values.astype(np.float64)
        kinds = self.classify(values)
        if self.lower is not None:
            values[kinds == BELOW] = self.lower + (not self.lower_atom) * SLACK * self.scale
        if self.upper is not None:
            values[kinds == ABOVE] = self.upper - (not self.upper_atom) * SLACK * self.scale
        return values, kinds

    def at_atom(self, values: Tensor) -> Tensor:
        """Which values belong to an atom."""
        (lower, upper), near = self.atoms, NOISE * self.scale
        return (values <= (-math.inf if lower is None else lower + near)) | (
            values >= (math.inf if upper is None else upper - near)
        )

    def clamp(self, values: Tensor) -> Tensor:
        """Move whatever lies past an atom onto it."""
        lower, upper = self.atoms
        return torch.clamp(values, -math.inf if lower is None else lower, math.inf if upper is None else upper)


UNLIMITED = Limits(None, None, 1.0)


def interval(lower: float | None, upper: float | None) -> constraints.Constraint:
    """Return the constraint to the closed interval between two bounds, either of which may be None."""
    if upper is None:
        return constraints.real if lower is None else constraints.greater_than_eq(lower)
    return _AtMost(upper) if lower is None else constraints.interval(lower, upper)


class _AtMost(constraints.less_than):
    """torch has no closed form of `less_than`."""

    def check(self, value: Tensor) -> Tensor:
        return value <= self.upper_bound


for _registry in (biject_to, transform_to):
    _registry.register(
        _AtMost, lambda at_most, registry=_registry: registry(constraints.less_than(at_most.upper_bound))
    )


@dataclass(frozen=True, eq=False)
class Atoms:
    """The atoms of the variables along a field's last axis, or of its only variable, read as `Limits` reads them.

    Attributes:
        lower: Each variable's lower atom, or −∞.
        upper: Its upper one, or ∞.
        scale: The width of the bulk of its training data.
        open_ends: (2, variables): the bounds that hold no atom, or NaN.
    """

    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray
    open_ends: np.ndarray

    @classmethod
    def of(cls, variables: tuple[Limits, ...]) -> "Atoms":
        lower = [own.lower if own.lower_atom else -math.inf for own in variables]
        upper = [own.upper if own.upper_atom else math.inf for own in variables]
        scale, open_ends = [own.scale for own in variables], [own.open_ends for own in variables]
        return cls(np.array(lower, float), np.array(upper, float), np.array(scale), np.array(open_ends, float).T)

    @property
    def has_atoms(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).any())

    def censor(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values in float64, and what is known of each. Those at an atom must be the atom itself."""
        kinds = BELOW * (values <= self.lower).astype(np.int8) + ABOVE * (values >= self.upper).astype(np.int8)
        kinds[np.isnan(values)] = MISSING
        return values.astype(np.float64), kinds

    def on_open_end(self, values: np.ndarray) -> np.ndarray:
        """Which values lie on a bound without an atom, where they have no density."""
        return (values == self.open_ends[0]) | (values == self.open_ends[1])

    def clamp(self, values: Tensor) -> Tensor:
        """Move whatever lies past an atom onto it."""
        return values.clamp(values.new_tensor(self.lower), values.new_tensor(self.upper)) if self.has_atoms else values
