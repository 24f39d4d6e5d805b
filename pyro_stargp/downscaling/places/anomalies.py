"""One variable's normal scores at new places, given those at the stations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri

from .kriging import Kernel, Regressions

# Sweeps of the Gibbs sampler for the scores behind dry days, and rounds of it and of fitting the covariance.
_SWEEPS, _ROUNDS = 12, 4
# How rough a time step is at the stations is weighed against this many stations of the usual roughness.
_USUAL_STATIONS = 15


@dataclass(frozen=True, eq=False)
class Anomalies:
    """Scores (stations, times) come as a lowest and a highest value: equal, unless it is a gap or at an atom.

    Args:
        kernel: Their covariance in space.
        whitening: Its inverse root at the stations.
        persistence: The correlation from one time step to the next of what other places do not explain.
    """

    kernel: Kernel
    whitening: sparse.csr_array
    persistence: float = 0.0

    @classmethod
    def fit(cls, features: np.ndarray, low: np.ndarray, high: np.ndarray, follows: np.ndarray) -> "Anomalies":
        """By stochastic EM where scores are hidden. `follows` (times,) tells which come straight after another."""
        rng, scores = np.random.default_rng(0), _start(low, high)
        for _ in range(_ROUNDS if (low < high).mean() > 0.01 else 1):
            kernel = Kernel.fit(features, scores, drift=False)
            fitted = cls(kernel, kernel.whitening(features))
            scores = fitted.complete(low, high, rng, scores)
        # The later half of the stations have neighbours about as near as a new place has.
        errors = (fitted.whitening @ scores)[len(scores) // 2 :]
        pairs = (errors[:, 1:] * errors[:, :-1])[:, follows[1:]]
        return cls(
            kernel, fitted.whitening, float(np.clip(pairs.mean() / np.mean(errors**2), 0, 0.99)) if pairs.size else 0.0
        )

    def complete(
        self, low: np.ndarray, high: np.ndarray, rng: np.random.Generator, start: np.ndarray | None = None
    ) -> np.ndarray:
        """The scores, with a draw given all the others for each that is hidden."""
        scores, hidden = _start(low, high) if start is None else start.copy(), low < high
        # Noise goes to the times that need it in their order, so that it does not depend on how a series is cut.
        needs = hidden.any(axis=0)
        uniform, position = rng.random((needs.sum(), _SWEEPS, len(scores)), np.float32), np.cumsum(needs) - 1
        for sweep in range(_SWEEPS * int(needs.any())):
            for stations, weights, sd in self._colours:
                row, time = np.nonzero(hidden[stations])
                at = stations[row], time
                mean = (weights @ scores)[row, time]
                ends = (low[at] - mean) / sd[row], (high[at] - mean) / sd[row]
                scores[at] = mean + sd[row] * _truncated(*ends, uniform[position[time], sweep, at[0]])
        return scores

    def extend(
        self, regressions: Regressions, scores: np.ndarray, normals: np.ndarray, before: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scores (new places, times) from white `normals`, and the last step's noise to pass on as `before`."""
        rho = self.persistence
        noise = lfilter([np.sqrt(1 - rho**2)], [1, -rho], normals, zi=rho * before[:, None])[0]
        squares = np.square(self.whitening @ scores).sum(axis=0)
        roughness = np.sqrt((squares + _USUAL_STATIONS) / (len(scores) + _USUAL_STATIONS))
        return regressions.draw(scores, noise * roughness), noise[:, -1]

    @cached_property
    def _colours(self) -> list[tuple[np.ndarray, sparse.csr_array, np.ndarray]]:
        """Groups of stations that are independent given the rest, with their weights on it and their spread."""
        precision = (self.whitening.T @ self.whitening).tocsr()
        diagonal, colours = precision.diagonal(), np.full(precision.shape[0], -1)
        for station, neighbors in enumerate(np.split(precision.indices, precision.indptr[1:-1])):
            colours[station] = np.setdiff1d(np.arange(len(neighbors) + 1), colours[neighbors])[0]
        weights = (sparse.eye_array(len(colours)) - sparse.diags_array(1 / diagonal) @ precision).tocsr()
        groups = (np.flatnonzero(colours == colour) for colour in range(colours.max() + 1))
        return [(group, weights[group], diagonal[group] ** -0.5) for group in groups]


def _start(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Each hidden score's median, if nothing else were known."""
    return np.where(low < high, _truncated(low, high, np.full(low.shape, 0.5)), low)


def _truncated(low: np.ndarray, high: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Standard normal quantiles within intervals, each found in the lower tail, where it keeps its digits."""
    flip = low > -high
    first, last = ndtr(np.where(flip, -high, low)), ndtr(np.where(flip, -low, high))
    quantile = ndtri((first + (last - first) * uniform.clip(1e-7, 1 - 1e-7)).clip(min=1e-300))
    return np.where(flip, -quantile, quantile).clip(low, high)
