"""What a sample of the training values shows: where they end, where they pile up, and how skewed they are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ...margins.limits import NOISE, SLACK, Limits
from ..members import Members
from .bounds import Bounds, LikelyBounds, check_bounds

# Enough to see the least share of an atom hundreds of times, and quick to sort.
_SAMPLE_VALUES = 2**17
# However long the record, so many places keep one odd station from deciding.
_LEAST_PLACES = 32
# Enough for a standard error, and few enough that each block outlasts the weather's memory.
_BLOCKS = 20
# Rounding alone can tie a smaller share of the values at their extreme.
_ATOM_SHARE = 0.005
# Those of amounts, fractions and percentages.
_ROUND_BOUNDS = (0.0, 1.0, 100.0)


@dataclass(frozen=True, eq=False)
class Survey:
    """A sample (members, times, places), NaN where missing or never varying, and the extremes of all the data."""

    sample: np.ndarray
    least: float
    greatest: float

    @classmethod
    def of(cls, members: Members, least: float, greatest: float) -> "Survey":
        """Sample whole series at random places."""
        count = max(_LEAST_PLACES, _SAMPLE_VALUES // (len(members) * members.num_frames))
        places = np.random.default_rng(0).choice(members.num_places, min(count, members.num_places), replace=False)
        sample = members.series(np.sort(places)).cpu().numpy()
        varies = np.fmin.reduce(sample, (0, 1)) < np.fmax.reduce(sample, (0, 1))
        sample = sample[..., varies] if varies.any() else sample
        # A time at which all members agree everywhere is a common starting state.
        common = (sample == sample[0]).all(axis=(0, 2)) & (len(sample) > 1)
        return cls(sample if common.all() else sample[:, ~common], least, greatest)

    @cached_property
    def values(self) -> np.ndarray:
        return self.sample[~np.isnan(self.sample)]

    @cached_property
    def scale(self) -> float:
        """The width of the bulk of the data, which sets what counts as numerical noise."""
        low, high = np.quantile(self.values, [0.01, 0.99]) if len(self.values) else (0.0, 0.0)
        return float(high - low) or self.greatest - self.least or 1.0

    @cached_property
    def mirrored(self) -> "Survey":
        """The survey of the negated data, whose lower end is this one's upper end."""
        return Survey(-self.sample, -self.greatest, -self.least)

    @cached_property
    def _mean_and_spread(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of each value (of each place, given few members), and each place's spread around it."""
        axes = (0,) if len(self.sample) >= 8 else (0, 1)
        count = (~np.isnan(self.sample)).sum(axes, keepdims=True)
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = np.nansum(self.sample, axes, keepdims=True) / count
            variance = np.nansum((self.sample - mean) ** 2, (0, 1)) / np.maximum(count - 1, 0).sum((0, 1))
        return mean, np.sqrt(np.where(variance > 0, variance, np.nan))

    @cached_property
    def skewness(self) -> float:
        """The skewness of the anomalies, with outliers clipped; 0 unless blocks of members and times agree on it."""
        mean, spread = self._mean_and_spread
        anomalies = np.clip((self.sample - mean) / spread, -4, 4).reshape(-1, self.sample.shape[-1])
        if np.isnan(anomalies).all():
            return 0.0
        # A bounded odd function is a steadier sign than the cube; without its linear part it ignores a block's mean.
        lean = -np.tanh(anomalies)
        lean -= anomalies * np.nansum(lean * anomalies) / np.nansum(anomalies**2)
        blocks = [block[~np.isnan(block)] for block in np.array_split(lean, _BLOCKS)]
        leans = np.array([block.mean() for block in blocks if len(block)])
        if len(leans) < 3:
            return 0.0
        skewness = float(np.nanmean(anomalies * anomalies**2))
        margin = special.stdtrit(len(leans) - 1, 0.995) * leans.std(ddof=1) / np.sqrt(len(leans))
        return skewness if np.sign(skewness) * leans.mean() > margin else 0.0

    def share_below(self, bound: float) -> float:
        """The share that Gaussian data of the same means and spreads would have below `bound`."""
        mean, spread = self._mean_and_spread
        return float(np.nansum(special.ndtr((bound - mean) / spread)) / mean.size)

    def lower_atom(self, candidates: list[float]) -> float | None:
        """Where the values pile up at their lower end: at a candidate, around which they may scatter, or the least."""
        for bound in candidates:
            if abs(self.least - bound) <= SLACK * self.scale and self._piles_up(bound):
                return bound
        return self.least if self._piles_up(self.least) else None

    def _piles_up(self, bound: float) -> bool:
        """Whether the values at `bound` are many, some of them tied or past it, and more than rounding explains."""
        noise = NOISE * self.scale
        at_bound = self.values <= bound + noise
        pile, rest = self.values[at_bound], self.values[~at_bound]
        fewest = max(8, _ATOM_SHARE * len(self.values))
        if len(pile) < fewest or len(rest) == 0:
            return False
        is_tied_or_past = (pile == pile.min()).sum() > 1 or pile.min() < bound
        second = np.count_nonzero(rest <= rest.min() + noise)
        rest = rest[rest > rest.min() + noise]
        third = np.count_nonzero(rest <= rest.min(initial=np.inf) + noise)
        # On a coarse scale, such as oktas, the counts of a normal tail would put this many on the level beyond.
        beyond = third * (len(pile) / second) ** 3 * (second > fewest)
        return bool(is_tied_or_past and (len(pile) > 2 * second or beyond > 2 * fewest))

    def touches(self, bound: float | None) -> bool:
        """Whether any value lies on a lower bound, to single precision."""
        return bound is not None and (self.least <= bound + 1e-7 * abs(bound) or self._piles_up(bound))

    def reaches(self, bound: float | None) -> bool:
        """Whether the data respect a likely lower bound, and a Gaussian model of them might not."""
        if bound is None or self.least < bound - SLACK * self.scale:
            return False
        # Some files declare the extremes that they happen to hold as their valid range.
        return (abs(bound) in _ROUND_BOUNDS or self.least > bound + SLACK * self.scale) and self.share_below(
            bound
        ) > 1e-7

    def is_cut_off(self, bound: float) -> bool:
        """Whether no value lies below `bound`, although Gaussian data often would."""
        return self.least >= bound and self.share_below(bound) > _ATOM_SHARE

    def limits(self, bounds: Bounds | None) -> Limits:
        """Settle the bounds: a user's hold as given, likely ones where the data agree, and others are found."""
        if bounds is None or isinstance(bounds, LikelyBounds):
            lower, upper = self._find_bounds(*(bounds or (None, None)))
        else:
            lower, upper = check_bounds(bounds)
        limits = Limits(lower, upper, self.scale, self.touches(lower), self.mirrored.touches(_negated(upper)))
        limits.check(self.least, self.greatest)
        return limits

    def _find_bounds(self, likely_lower: float | None, likely_upper: float | None) -> Bounds:
        top = next((bound for bound in _ROUND_BOUNDS[1:] if self.greatest <= bound + SLACK * self.scale), None)
        lower = self.lower_atom([bound for bound in (likely_lower, 0.0) if bound is not None])
        upper = _negated(self.mirrored.lower_atom([-bound for bound in (likely_upper, top) if bound is not None]))
        if lower is None and self.reaches(likely_lower):
            lower = likely_lower
        if upper is None and self.mirrored.reaches(_negated(likely_upper)):
            upper = likely_upper

        # Positive values alone prove nothing (a summer in °C): they must lean away from the bound, or fill a range.
        at_bottom = lower == 0 or self.is_cut_off(0.0)
        at_top = top is not None and self.least >= 0 and (upper == top or self.mirrored.is_cut_off(-top))
        is_fraction = at_top and (at_bottom or self.skewness < -0.3)
        # Not even a seasonal cycle ends on 0 exactly, or stays above it where a tenth of its Gaussian would not.
        is_pressed = self.least == 0 or self.share_below(0.0) > max(0.1, 10 / max(len(self.values), 1))
        if lower is None and (is_fraction or (at_bottom and (is_pressed or self.skewness > 0.3))):
            lower = 0.0
        return lower, top if upper is None and is_fraction else upper


def _negated(bound: float | None) -> float | None:
    return None if bound is None else 0.0 - bound
