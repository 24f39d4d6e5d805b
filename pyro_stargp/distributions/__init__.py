"""The Pyro distributions, their transform, conditioning and marginals."""

from . import forecast_noise  # noqa: F401  (registers with pyro.contrib.forecast)
from .censored import CensoredMap, forecast
from .conditioning import condition
from .hyperparameters import Hyperparameters, sample_hyperparameters
from .integrated import IntegratedTransportMap
from .scoring import Score, score
from .summary import FitSummary
from .transport_map import TransportMap

__all__ = [
    "CensoredMap",
    "FitSummary",
    "Hyperparameters",
    "IntegratedTransportMap",
    "Score",
    "TransportMap",
    "condition",
    "forecast",
    "sample_hyperparameters",
    "score",
]
