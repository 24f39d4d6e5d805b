"""Data and draws, prepared alike so that their statistics compare."""

from dataclasses import dataclass

import numpy as np

from .statistics import anomalies, area_mean, correlation, standardize

_ANCHORS = 64
_RANKS = 9
_MOST_PLACES = 1_000
_MOST_VALUES = 2**22
_MOST_GROUPS = 16


@dataclass(frozen=True, eq=False)
class Places:
    """The places that statistics are taken at, and pairs of them at growing distances."""

    index: np.ndarray  # into all places
    anchors: np.ndarray  # (anchors,), into `index`
    partners: np.ndarray  # (distances, anchors), into `index`
    distances: np.ndarray

    @classmethod
    def choose(cls, points: np.ndarray, varies: np.ndarray, values_per_place: int) -> "Places":
        """Take every place that varies or, of a large field, a random sample with partners near and far."""
        rng = np.random.default_rng(0)
        candidates = rng.permutation(np.flatnonzero(varies))
        most = int(np.clip(_MOST_VALUES // values_per_place, 8 * _RANKS, _MOST_PLACES))
        anchors = candidates[: _ANCHORS if len(candidates) <= most else min(most // (_RANKS + 1), _ANCHORS)]
        ranks = np.unique(np.geomspace(1, max(0.8 * (len(candidates) - 1), 1), _RANKS).round().astype(int))
        ranks = ranks[ranks < len(candidates)]
        nearest = (np.argsort(np.linalg.norm(points[candidates] - points[at], axis=1), kind="stable") for at in anchors)
        partners = np.stack([candidates[order[ranks]] for order in nearest], axis=1)
        paired = np.union1d(anchors, partners)
        others = candidates[~np.isin(candidates, paired)]
        index = np.union1d(paired, others[: max(most - len(paired), 0)])
        distances = np.median(np.linalg.norm(points[partners] - points[anchors], axis=-1), axis=1)
        return cls(index, np.searchsorted(index, anchors), np.searchsorted(index, partners), distances)


@dataclass(frozen=True, eq=False)
class Sample:
    """Members (members, times, places) at the chosen places, with their area means (members, times) over all."""

    places: Places
    values: np.ndarray
    anomalies: np.ndarray
    standardized: np.ndarray
    area: np.ndarray
    area_anomalies: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, places: Places, mean: np.ndarray, weights: np.ndarray, ensemble: int) -> "Sample":
        """Take anomalies within ensembles of the data's size, so that the few members bias data and draws alike.

        Args:
            table: (members, times, places), at every place.
            places: The places to keep.
            mean: The training mean at every place, without which a gap would move the area mean.
            weights: The area of every place.
            ensemble: The number of training members. Of one long record, anomalies are from its mean over time.
        """
        values = table[..., places.index].astype(np.float64)
        area = np.stack([area_mean(member - mean, weights) for member in table]) + np.average(mean, weights=weights)
        num_ensembles = max(len(table) // ensemble, 1)
        parts, area_parts = (
            [anomalies(part, per_time=ensemble > 1) for part in np.array_split(whole, num_ensembles)]
            for whole in (values, area[..., None])
        )
        standardized = np.concatenate([standardize(part) for part in parts])
        return cls(places, values, np.concatenate(parts), standardized, area, np.concatenate(area_parts)[..., 0])

    def __len__(self) -> int:
        return len(self.values)

    def groups(self, ensemble: int) -> list["Sample"]:
        """Split the members into groups with all but independent statistics: whole ensembles, if there are many."""
        num_ensembles = len(self) // ensemble
        units = np.array_split(np.arange(len(self)), num_ensembles if num_ensembles >= 8 else len(self))
        starts = [part[0] for part in np.array_split([unit[0] for unit in units], min(len(units), _MOST_GROUPS))]
        arrays = (self.values, self.anomalies, self.standardized, self.area, self.area_anomalies)
        return [Sample(self.places, *parts) for parts in zip(*(np.split(a, starts[1:]) for a in arrays), strict=True)]

    def spatial_correlation(self, distance: int) -> float:
        """The correlation between the anchors and their partners at one of the distances, by its index."""
        anchors, partners = self.places.anchors, self.places.partners[distance]
        return float(correlation(self.standardized[..., anchors], self.standardized[..., partners]))
