"""From coordinates to scales, an ordering and conditioning sets."""

from .coordinates import sphere_coordinates
from .estimation import estimate_scales
from .neighbors import nearest_earlier
from .ordering import maximin_order
from .scales import Scales
from .structure import Structure, build_structure

__all__ = [
    "Scales",
    "Structure",
    "build_structure",
    "estimate_scales",
    "maximin_order",
    "nearest_earlier",
    "sphere_coordinates",
]
