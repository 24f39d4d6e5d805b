"""From coordinates to scales, an ordering and conditioning sets."""

from .coordinates import sphere_coordinates
from .neighbors import nearest_earlier
from .ordering import maximin_order
from .scales import Scales
from .structure import Structure, build_structure

__all__ = ["Scales", "Structure", "build_structure", "maximin_order", "nearest_earlier", "sphere_coordinates"]
