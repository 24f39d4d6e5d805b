"""Scores over gaps, forecasts and conditioning."""

from .conditioning import condition
from .forecasting import forecast
from .scoring import Score, score

__all__ = ["Score", "condition", "forecast", "score"]
