"""Whether the model's error bars for a large-scale pattern hold on held-out members.

In `observed = β · pattern + field`, a held-out member has β = 0. Its log density at three values of β gives the
estimate and the standard error that a user of the model as a likelihood would get.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from ...fields import Emulator
from ...io.axes import find_axes
from ..checks import Comparison
from ..checks.findings import CONFIDENCE, Finding
from ..checks.tables import Labelled

# With fewer, the spread of the fitted amplitudes says nothing.
_LEAST_MEMBERS = 5
_MOST_VALUES = 2**20  # held out; they are scored six times more
_SHIFT = 0.2  # standard deviations, which is about as large as the error bars are
_COVERAGE = 0.82, 0.96  # of a 90% interval whose width is right to about a fifth


def pattern_findings(
    emulator: Emulator,
    held_out: Labelled,
    inputs: dict[str, Any],
    scores: xr.Dataset,
    comparison: Comparison,
    roles: dict[str, Any],
) -> list[Finding]:
    """Check a uniform, a north-south and a trend pattern, for one variable with exact scores and no bound."""
    variable = comparison.sections[0].variable
    if not isinstance(held_out, xr.DataArray) or variable is None or not scores.attrs["exact"]:
        return []
    members = held_out[: _MOST_VALUES // held_out[0].size]
    if len(members) < _LEAST_MEMBERS or variable.floor is not None or variable.ceiling is not None:
        return []
    axes = find_axes(members, **roles)
    patterns = {"uniform shift": xr.DataArray(1.0)}
    if axes.space and np.ptp(comparison.places.northing) > 0:
        patterns[f"contrast {comparison.places.direction}"] = _ramp(members[axes.space[:2][-1]].variable)
    if axes.time is not None and members.sizes[axes.time] > 1:
        patterns["trend"] = _ramp(xr.Variable(axes.time, np.arange(members.sizes[axes.time])))

    size, centre = _SHIFT * float(np.sqrt(members.var(members.dims[:1]).mean())), scores["log_prob"].values
    found = []
    for name, pattern in patterns.items():
        try:
            shifted = (members.copy(data=(members + sign * size * pattern).values) for sign in (1, -1))
            up, down = (emulator.score(values, **inputs)["log_prob"].values for values in shifted)
        except ValueError:  # The shift took values past a bound, so this is no model for such a variable.
            return []
        curvature = 2 * centre[: len(up)] - up - down
        usable = np.isfinite(curvature) & (curvature > 0)
        if usable.sum() >= _LEAST_MEMBERS:
            found.append(coverage_finding(name, (up - down)[usable] / 2 / np.sqrt(curvature[usable])))
    return found


def coverage_finding(name: str, errors: np.ndarray) -> Finding:
    """Judge errors that should be standard normal by their mean square, which few cases tell better than a count."""
    square, count = float(np.mean(errors**2)), len(errors)
    coverage = 2 * stats.norm.cdf(stats.norm.ppf(0.95) / np.sqrt(square)) - 1
    text = f"errors on held-out members are {np.sqrt(square):.2f} times the stated size, so that a 90% interval holds "
    text += f"the truth about {coverage:.0%} of the time."
    if _COVERAGE[0] <= coverage <= _COVERAGE[1]:
        return Finding("agrees", f"Error bars for a {name} are right: {text}")
    how = "too narrow" if square > 1 else "too wide"
    if abs(stats.chi2.cdf(count * square, count) - 0.5) > CONFIDENCE / 2:
        return Finding("differs", f"Error bars for a {name} are {how}: {text}")
    return Finding("unclear", f"Error bars for a {name} may be {how}: {text}")


def _ramp(along: xr.Variable) -> xr.DataArray:
    return xr.DataArray(((along - along.mean()) / along.std()).to_base_variable().fillna(0))
