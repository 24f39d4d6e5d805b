"""Statistics and curves, and how the draws' values are held against the data's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from ..statistics import mean_present, ratio
from .findings import CONFIDENCE, Finding, Verdict, judge, number, quantity, standard_error


@dataclass(frozen=True)
class Statistic:
    """A number that draws should share with the data.

    Args:
        label: Its name, as it follows "the" in a sentence.
        of: Takes it from a sample.
        meanings: What draws do if theirs is lower, and if it is higher.
        tolerance: A difference too small to matter, in its own units.
        share: The same as a share of the data's value. The larger of the two applies.
        units: Those of the statistic.
        cases: If `of` gives many values, such as one for each season, the words that follow the label for each.
        worst: Whether the cases make one check, of the worst of them, or a check each.
    """

    label: str
    of: Callable[[Any], Any]
    meanings: tuple[str, str]
    tolerance: float | np.ndarray = 0.0
    share: float = 0.0
    units: str = ""
    cases: Sequence[str] = ("",)
    worst: bool = False


@dataclass(frozen=True)
class Curve:
    """Values against `x` that draws should share with the data. They are plotted, and not judged."""

    title: str
    of: Callable[[Any], np.ndarray]
    x: np.ndarray
    xlabel: str
    ylabel: str
    xscale: str = "linear"
    yscale: str = "linear"
    ticks: Sequence[str] = ()


Measure = Statistic | Curve


@dataclass(frozen=True, eq=False)
class Measured:
    """A measure's values in the data, in the draws and in held-out data, each a mean over samples of one size."""

    data: np.ndarray
    draws: np.ndarray
    held_out: np.ndarray
    error: np.ndarray  # the standard deviation of data − draws, if the model is right
    degrees: np.ndarray  # of freedom, of that estimate

    @classmethod
    def of(cls, data: np.ndarray, draws: np.ndarray, held_out: np.ndarray, data_samples: float) -> "Measured":
        """Take values (samples, cases). If the model is right, the data's samples scatter as the draws' do."""
        count = (~np.isnan(draws)).sum(axis=0)
        error = standard_error(draws) * np.sqrt(1 + count / data_samples)
        means = (mean_present(values.reshape(-1, data.shape[1]), axis=0) for values in (data, draws, held_out))
        return cls(next(means), next(means), next(means), error, np.maximum(count - 1, 1))

    def margin(self, comparisons: int = 1) -> np.ndarray:
        """How far chance may part draws and data, in any of so many comparisons (Bonferroni's bound)."""
        return stats.t.isf((1 - CONFIDENCE) / (2 * comparisons), self.degrees) * self.error


@dataclass(frozen=True)
class Check:
    """One statistic in the data and in the draws. `margin` is how far chance may part them."""

    label: str
    units: str
    data: float
    draws: float
    held_out: float
    tolerance: float
    margin: float
    meaning: str
    remark: str = ""

    @property
    def verdict(self) -> Verdict:
        return judge(self.draws - self.data, self.tolerance, self.margin)

    def show(self, value: float) -> str:
        """A value, with the digits that the tolerance calls for."""
        return number(value, self.tolerance)

    def finding(self) -> Finding:
        draws, data = (quantity(self.show(value), self.units) for value in (self.draws, self.data))
        text = f"{self.label} is {draws} in the draws and {data} in the data.{self.remark}"
        opening = {"agrees": "The", "unclear": f"Perhaps draws {self.meaning}: the"}
        return Finding(self.verdict, f"{opening.get(self.verdict, f'Draws {self.meaning}: the')} {text}")


def checks_of(statistic: Statistic, values: Measured) -> list[Check]:
    """Judge each case that the data have or, allowing for their number, the worst of them."""
    cases = np.flatnonzero(np.isfinite(values.data))
    tolerance = np.fmax(np.ravel(statistic.tolerance), statistic.share * np.abs(values.data))
    difference, margin, remark = values.draws - values.data, values.margin(), ""
    if statistic.worst and cases.size:
        margin = values.margin(len(cases))
        # Among many estimates of chance some fall far short, so none counts as less than the typical one.
        if np.isfinite(relative := ratio(margin, tolerance)[cases]).any():
            margin = np.maximum(margin, np.nanmedian(relative) * tolerance)
        excess = np.nan_to_num(ratio(np.abs(difference), np.maximum(tolerance, margin)))[cases]
        if (excess > 1).sum() > 1:
            remark = f" It is the worst of {(excess > 1).sum():,} cases that are off, among {len(cases):,}."
        cases = cases[[excess.argmax()]]
    return [
        Check(
            label=f"{statistic.label} {statistic.cases[int(case)]}".strip(),
            units=statistic.units,
            data=float(values.data[case]),
            draws=float(values.draws[case]),
            held_out=float(values.held_out[case]),
            tolerance=float(tolerance[case]),
            margin=float(margin[case]),
            meaning=statistic.meanings[int(difference[case] > 0)],
            remark=remark,
        )
        for case in cases
    ]
