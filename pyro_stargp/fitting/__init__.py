"""θ, the number of neighbours and the choice of model, from data."""

from .estimate import FitWarning
from .fit import fit

__all__ = ["FitWarning", "fit"]
