"""The checks of draws against the training data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from .findings import CONFIDENCE, Finding, Verdict, judge, number, quantity, standard_error
from .samples import Sample
from .statistics import dry_spells, lag_correlation, mean_present, root_mean_square, spread

_PLACE_TOLERANCE = 0.25  # of the spread at one place
_SHARE_OF_PLACES = 0.1


@dataclass(frozen=True)
class Statistic:
    """A number that draws should share with the data, and what it means if theirs is lower or higher."""

    label: str
    of: Callable[[Sample], np.ndarray | float]
    tolerance: float
    lower: str
    higher: str
    relative: bool = True
    units: str = ""


@dataclass(frozen=True)
class Check:
    """A statistic's values. `margin` is how far chance may put the draws' from the data's."""

    statistic: Statistic
    data: float
    draws: float
    held_out: float
    margin: float

    @property
    def tolerance(self) -> float:
        return self.statistic.tolerance * (abs(self.data) if self.statistic.relative else 1)

    @property
    def verdict(self) -> Verdict:
        return judge(self.draws - self.data, self.tolerance, self.margin)

    def show(self, value: float) -> str:
        return number(value, self.tolerance)

    def finding(self) -> Finding:
        statistic = self.statistic
        draws, data = (quantity(self.show(value), statistic.units) for value in (self.draws, self.data))
        meaning = statistic.higher if self.draws > self.data else statistic.lower
        text = f"the {statistic.label} is {draws} in the draws and {data} in the data."
        if self.verdict == "agrees":
            return Finding("agrees", text[0].upper() + text[1:])
        return Finding(self.verdict, f"{'Draws' if self.verdict == 'differs' else 'Perhaps draws'} {meaning}: {text}")


@dataclass(frozen=True, eq=False)
class Comparison:
    """Draws, training data and held-out data of one variable.

    Args:
        data: The training members.
        draws: The draws, with the training data's gaps.
        held_out: The held-out members.
        units: The variable's units.
        distance_units: Those of the distances between places.
        atoms: The values at or beyond which the variable is at its lower bound (dry), and at its upper one.
        ranges: The least and the greatest of all values, for the data, for as many draws, and for all draws.
    """

    data: Sample
    draws: Sample
    held_out: Sample
    units: str
    distance_units: str
    atoms: tuple[float | None, float | None]
    ranges: np.ndarray

    @property
    def dry(self) -> float | None:
        return self.atoms[0]

    @cached_property
    def checks(self) -> list[Check]:
        """Every statistic that these data have."""
        checks = []
        for statistic in self._statistics():
            data, draws, held_out = (float(statistic.of(sample)) for sample in (self.data, self.draws, self.held_out))
            if np.isfinite(data):
                checks.append(Check(statistic, data, draws, held_out, float(self.margin(statistic.of))))
        return checks

    def margin(self, statistic: Callable[[Sample], np.ndarray | float]) -> np.ndarray:
        """How far chance may put the draws' statistic from the data's.

        If the model is right, the data's members scatter as the draws do, which tells their sampling error even when
        they are few. Where they are enough to tell it themselves, the margin stays near theirs: otherwise wild draws
        would widen it until they passed.
        """
        total = 1 / len(self.data) + 1 / len(self.draws)

        def judged_by(sample: Sample, groups: list[Sample]) -> np.ndarray:
            error = standard_error(np.array([statistic(group) for group in groups])) * np.sqrt(len(sample) * total)
            return stats.t.ppf((1 + CONFIDENCE) / 2, len(groups) - 1) * error

        draw_groups, data_groups = self._groups
        margin = judged_by(self.draws, draw_groups)
        return margin if len(data_groups) < 4 else np.fmin(margin, 1.5 * judged_by(self.data, data_groups))

    def findings(self) -> list[Finding]:
        """The checks in words."""
        return [*(check.finding() for check in self.checks), *self._local_spread(), self._range()]

    @cached_property
    def _groups(self) -> tuple[list[Sample], list[Sample]]:
        return self.draws.groups(len(self.data)), self.data.groups(len(self.data))

    def _local_spread(self) -> list[Finding]:
        """Errors of both signs cancel in the overall spread, so count the places."""
        data, draws = spread(self.data.anomalies), spread(self.draws.anomalies)
        if len(data) < 2:
            return []
        margin = self.margin(lambda sample: spread(sample.anomalies))
        share = np.mean(np.abs(draws - data) > np.maximum(_PLACE_TOLERANCE * data, margin))
        text = f"At {share:.0%} of places the spread is off by more than {_PLACE_TOLERANCE:.0%}, and more than chance."
        return [Finding("differs" if share > _SHARE_OF_PLACES else "agrees", text)]

    def _range(self) -> Finding:
        """Extremes have no useful margin, so only those several times as far out as the data's are flagged."""
        data, *draws = self.ranges
        mean = mean_present(self.data.area)
        low, high = mean + (2 if self.dry is None else 3) * (data - mean)
        as_many, among_all = (least < low or greatest > high for least, greatest in draws)
        spans = [" to ".join(number(value, np.ptp(data) / 10) for value in ends) for ends in (draws[1], data)]
        text = f"range from {quantity(spans[0], self.units)}, and the data from {spans[1]}."
        if as_many:
            return Finding("differs", f"Draws reach far beyond the data: they {text}")
        if among_all:
            return Finding("unclear", f"Perhaps draws reach too far, though they outnumber the data: they {text}")
        return Finding("agrees", f"Draws {text}")

    def _statistics(self) -> list[Statistic]:
        units, (dry, full), (num_times, num_places) = self.units, self.atoms, self.data.values.shape[1:]
        typical = float(root_mean_square(self.data.anomalies))
        if dry is not None:
            typical = min(typical, float(mean_present(self.data.area)) - dry)
        found = [
            Statistic(
                "mean", lambda s: mean_present(s.area), 0.1 * typical, "are too low", "are too high", False, units
            ),
            Statistic(
                "standard deviation at a place",
                lambda s: root_mean_square(s.anomalies),
                0.1,
                "vary too little",
                "vary too much",
                units=units,
            ),
        ]
        if num_places > 1:
            found += self._spatial_statistics()
        for lag, tolerance in ((1, 0.06 if dry is None else 0.08), (5, 0.1)):
            if num_times >= 2 * lag:
                words = "change too fast", "persist too long"
                found.append(Statistic(f"correlation at lag {lag}", _at_lag(lag), tolerance, *words, relative=False))
        if dry is None:
            low, high = (_percentile(level, "anomalies") for level in (0.01, 0.99))
            words = "have too heavy a lower tail", "have too light a lower tail"
            found.append(Statistic("1st percentile of the anomalies", low, 0.15, *words, units=units))
            words = "have too light an upper tail", "have too heavy an upper tail"
            found.append(Statistic("99th percentile of the anomalies", high, 0.15, *words, units=units))
        else:
            found += self._rain_statistics(dry)
        if full is not None:
            words = "reach the upper bound too seldom", "reach the upper bound too often"
            found.append(Statistic("share at the upper bound", _share(np.greater_equal, full), 3, *words, False, "%"))
        return found

    def _spatial_statistics(self) -> list[Statistic]:
        places = self.data.places
        far = max(len(places.distances) - 3, 0)
        distance = quantity(number(places.distances[far]), self.distance_units)

        def roughness(sample: Sample) -> np.ndarray:
            return root_mean_square(sample.anomalies[..., places.anchors] - sample.anomalies[..., places.partners[0]])

        return [
            Statistic(
                "standard deviation of the area mean",
                lambda s: root_mean_square(s.area_anomalies),
                0.15,
                "have too little large-scale variability",
                "have too much large-scale variability",
                units=self.units,
            ),
            Statistic(
                "typical difference between neighbours",
                roughness,
                0.15,
                "are too smooth",
                "are too rough",
                units=self.units,
            ),
            Statistic(
                f"correlation at a distance of {distance}",
                lambda s: s.spatial_correlation(far),
                0.1,
                "have patterns that are too small",
                "have patterns that are too large",
                relative=False,
            ),
        ]

    def _rain_statistics(self, dry: float) -> list[Statistic]:
        heavy = _percentile(0.99, "values")
        tail = 0.15 * (heavy(self.data) - dry), "have too light an upper tail", "have too heavy an upper tail"
        words = "are dry too seldom", "are dry too often"
        found = [
            Statistic("99th percentile", heavy, *tail, False, self.units),
            Statistic("dry share", _share(np.less_equal, dry), 3, *words, False, "%"),
        ]
        if self.data.values.shape[1] > 2:
            words = "have dry spells that are too short", "have dry spells that are too long"
            found.append(
                Statistic(
                    "mean dry spell", lambda s: mean_present(dry_spells(s.values, dry)), 0.15, *words, units="steps"
                )
            )
        return found


def _at_lag(lag: int) -> Callable[[Sample], float]:
    return lambda sample: lag_correlation(sample.standardized, lag)


def _percentile(level: float, of: str) -> Callable[[Sample], float]:
    def statistic(sample: Sample) -> float:
        values = getattr(sample, of)
        values = values[~np.isnan(values)]
        return float(np.quantile(values, level)) if values.size else np.nan

    return statistic


def _share(compare: np.ufunc, bound: float) -> Callable[[Sample], np.ndarray]:
    return lambda sample: 100 * mean_present(compare(sample.values, bound)[~np.isnan(sample.values)])
