"""How well a model predicts held-out members, beside the Gaussian baseline."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from ...fields import Emulator
from ..checks.findings import Finding, Verdict, judge, margin_of, number
from ..checks.tables import Labelled
from ..plots.scores import plot_calibration
from ..statistics import mean_present
from ..style import DRAWS, OTHER, finish, report_panels

# 7 to 13% outside a 90% interval: its width is then right to about a tenth.
_CALIBRATION_TOLERANCE = 0.03
_SCORE_TOLERANCE = 0.01  # nats per value
# As few as give a usable standard error, so that each is long.
_STRETCHES = 8


@dataclass(frozen=True, eq=False)
class HeldOutScores:
    """What `Emulator.score` gave for the model and, unless `no_baseline` says why not, for the baseline."""

    method: str
    model: xr.Dataset
    baseline: xr.Dataset | None
    no_baseline: str = ""

    @classmethod
    def of(cls, emulator: Emulator, held_out: Labelled, inputs: dict[str, Any], *, refit: bool) -> "HeldOutScores":
        """Score the members with the keywords `inputs`. With `refit`, fit the baseline to the training data too."""
        summary = emulator.distribution.summary
        assert summary is not None
        method, scores = summary.method, emulator.score(held_out, **inputs)
        if method == "gaussian":
            return cls(method, scores, None, "This model is the Gaussian baseline itself.")
        if not refit:
            return cls(method, scores, None, "The Gaussian baseline was not fitted; write_report's baseline=True does.")
        try:
            baseline = emulator.refit(method="gaussian").score(held_out, **inputs)
        except ValueError as error:
            return cls(method, scores, None, f"The Gaussian baseline could not be fitted: {error}")
        return cls(method, scores, baseline)

    def by_name(self) -> dict[str, xr.Dataset]:
        """The scores under their headings."""
        named = {f"this model ({self.method})": self.model}
        return named if self.baseline is None else named | {"Gaussian baseline": self.baseline}

    def findings(self) -> list[Finding]:
        """Calibration and the gain over the baseline, in words."""
        return [self._calibration()] + ([] if self.baseline is None else [self._gain(self.baseline)])

    def plot(self) -> Figure:
        """Each member's score, and the calibration."""
        figure, (left, right) = report_panels(2)
        for (name, scores), color, marker in zip(self.by_name().items(), (DRAWS, OTHER), "os", strict=False):
            per_value = _per_value(scores)
            left.plot(np.arange(1, len(per_value) + 1), per_value, marker, color=color, markersize=5, label=name)
        left.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        left.margins(y=0.3)
        finish(left, "held-out member", "nats per value", "Log score (lower is better)")
        plot_calibration(self._normal_scores(), ax=right)
        return figure

    def _normal_scores(self) -> np.ndarray:
        """Those of every variable, (members, values), in order of time."""
        member = self.model["log_prob"].dims[0]
        parts = [z.transpose(member, ...).values for key, z in self.model.items() if "normal_scores" in str(key)]
        return np.stack(parts, axis=-1).reshape(len(parts[0]), -1)

    def _calibration(self) -> Finding:
        z = self._normal_scores()
        # Few members are cut into stretches along their first axis, as a rough guide to their sampling error.
        pieces = 1 if len(z) >= 4 else min(_STRETCHES, z[0].size)
        parts = (part for member in z for part in np.array_split(member.ravel(), pieces))
        shares = np.array([mean_present(np.abs(part[~np.isnan(part)]) > ndtri(0.95)) for part in parts])
        share = self.model.attrs["outside_90"]
        verdict = judge(share - 0.1, _CALIBRATION_TOLERANCE, float(margin_of(shares)))
        how = "too narrow" if share > 0.1 else "too wide"
        claim = {"agrees": "are calibrated", "unclear": f"may be {how}", "differs": f"are {how}"}[verdict]
        text = f"Intervals {claim}: {share:.1%} of held-out values lie outside their 90% interval, where 10% should."
        return Finding(verdict, text)

    def _gain(self, baseline: xr.Dataset) -> Finding:
        gain = baseline.attrs["log_score_per_value"] - self.model.attrs["log_score_per_value"]
        if not np.isfinite(gain):
            which = "baseline" if gain > 0 else "model"
            return Finding("unclear" if gain > 0 else "differs", f"The {which} gives a held-out member no density.")
        margin = float(margin_of(_per_value(baseline) - _per_value(self.model)))
        verdict: Verdict = judge(min(gain, 0), _SCORE_TOLERANCE, margin)
        size = number(abs(gain), 0.01) + (f" ± {number(margin, 0.01)}" if np.isfinite(margin) else "")
        how = "better" if gain > 0 else "worse"
        doubt = ", which may be chance" if abs(gain) <= margin else ""
        doubt = doubt if np.isfinite(margin) else " (one member cannot tell its sampling error)"
        return Finding(
            verdict, f"Held-out data score {size} nats per value {how} than under the Gaussian baseline{doubt}."
        )


def _per_value(scores: xr.Dataset) -> np.ndarray:
    return (-scores["log_prob"] / scores["num_values"].where(scores["num_values"] > 0)).values
