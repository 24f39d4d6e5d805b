"""The Pyro distributions."""

from importlib import import_module
from typing import Any

from ..autoregression.hyperparameters import Hyperparameters, sample_hyperparameters
from . import forecast_noise  # noqa: F401  (registers with pyro.contrib.forecast)
from .censored import CensoredMap
from .hurdle import HurdleMap
from .integrated import IntegratedTransportMap
from .matern import MaternMap
from .summary import FitSummary
from .transport_map import TransportMap

__all__ = [
    "CensoredMap",
    "FitSummary",
    "HurdleMap",
    "Hyperparameters",
    "IntegratedTransportMap",
    "MaternMap",
    "TransportMap",
    "sample_hyperparameters",
]


def __getattr__(name: str) -> Any:
    if name in ("Score", "condition", "forecast", "score"):  # released under this path
        return getattr(import_module("..inference", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
