"""Verdicts that allow for sampling error, in words."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import stats

from ..statistics import mean_present

Verdict = Literal["agrees", "unclear", "differs"]

# A page makes some fifty checks of a variable, so each must raise few false alarms.
CONFIDENCE = 0.995


@dataclass(frozen=True)
class Finding:
    """What one check found."""

    verdict: Verdict
    text: str


def judge(difference: float, tolerance: float, margin: float) -> Verdict:
    """A difference counts only if it is both large enough to matter and too large for chance."""
    if np.isnan(difference):
        return "unclear"
    if abs(difference) <= tolerance:
        return "agrees"
    return "differs" if abs(difference) > margin else "unclear"


def standard_error(estimates: np.ndarray) -> np.ndarray:
    """That of the mean of independent estimates along the first axis; NaN unless there are two."""
    count = (~np.isnan(estimates)).sum(axis=0)
    squares = mean_present((estimates - mean_present(estimates, axis=0)) ** 2, axis=0)
    return np.sqrt(squares / np.where(count > 1, count - 1, np.nan))


def margin_of(estimates: np.ndarray) -> np.ndarray:
    """How far chance may move the mean of independent estimates: half the width of its Student-t interval."""
    count = (~np.isnan(estimates)).sum(axis=0)
    return stats.t.ppf((1 + CONFIDENCE) / 2, np.maximum(count - 1, 1)) * standard_error(estimates)


def number(value: float, resolution: float | None = None) -> str:
    """Return a value with three significant digits, or with enough to show a difference of `resolution`."""
    if not np.isfinite(value):
        return "–"
    size = abs(value) / 10 if resolution is None or not 0 < resolution < np.inf else resolution
    decimals = 0 if size == 0 else 1 - int(np.floor(np.log10(size)))
    text = f"{value:,.{max(decimals, 0)}f}" if -6 < decimals < 7 else f"{value:.3g}"
    return text.replace("-", "−") if any(digit in text for digit in "123456789") else text.lstrip("-")


def quantity(value: str, units: str) -> str:
    """Return a number with its units."""
    return f"{value}{units}" if units in ("", "%") else f"{value} {units}"
