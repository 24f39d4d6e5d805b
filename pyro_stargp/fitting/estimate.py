"""What a fitting method returns."""

from dataclasses import dataclass
from typing import Any

from ..autoregression.recipe import Recipe
from ..distributions import Hyperparameters
from ..margins.standardization import Standardization
from .optimize import Optimum


class FitWarning(UserWarning):
    """The fit ended, but its result should not be trusted as it stands."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """All that a distribution needs beside the data, with the summary's `lines` and the `options` that repeat it."""

    recipe: Recipe
    standardization: Standardization
    theta: Hyperparameters | None
    optimum: Optimum
    lines: dict[str, str]
    options: dict[str, Any]
