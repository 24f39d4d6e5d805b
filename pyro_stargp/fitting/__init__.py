"""θ, the number of neighbours and the choice of model, from data."""

from .bounds import bounds_from_attributes
from .estimate import FitWarning
from .fit import fit

__all__ = ["FitWarning", "bounds_from_attributes", "fit"]
