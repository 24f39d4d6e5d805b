"""A batch of conjugate Gaussian-process regressions: one interface, two engines."""

from .cache import FactorCache
from .design import Design, Rows
from .prior import Prior
from .regressions import Regressions

__all__ = ["Design", "FactorCache", "Prior", "Regressions", "Rows"]
