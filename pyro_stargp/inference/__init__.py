"""Scores over gaps, forecasts and conditioning."""

from .calibration import calibrate
from .conditioning import condition
from .forecasting import forecast
from .reparam import ConditionReparam
from .scoring import Score, score

__all__ = ["ConditionReparam", "Score", "calibrate", "condition", "forecast", "score"]
