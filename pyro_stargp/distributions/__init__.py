"""The Pyro distributions, their transform, conditioning and marginals."""

from .hyperparameters import Hyperparameters
from .integrated import IntegratedTransportMap
from .summary import FitSummary
from .transport_map import TransportMap

__all__ = ["FitSummary", "Hyperparameters", "IntegratedTransportMap", "TransportMap"]
