"""θ, the number of neighbours and the choice of model, from data."""

from .estimate import FitWarning
from .fit import fit
from .margins.bounds import bounds_from_attributes

__all__ = ["FitWarning", "bounds_from_attributes", "fit"]
