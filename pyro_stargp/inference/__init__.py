"""Scores over gaps, forecasts and conditioning."""

from .conditioning import condition
from .scoring import Score, score

__all__ = ["Score", "condition", "score"]
