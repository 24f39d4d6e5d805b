"""A Gaussian process over position and altitude: fitted at the stations, and drawn elsewhere given them.

Each place is regressed on its nearest earlier ones alone (the Vecchia approximation), so the cost is linear. Features
(places, d + 1) are the coordinates in units of the stations' spacing and, last, the standardised altitude.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import SuperLU, splu
from scipy.spatial import KDTree
from torch import Tensor

from ...fitting.sample import evenly_spaced
from ...geometry import maximin_order, nearest_earlier

# A place is regressed on so many stations, and on so many earlier new places.
_STATIONS, _NEW_PLACES = 30, 10
# Eleven parameters are well determined by this many stations' regressions.
_FITTED = 200
_AT_ONCE = 1024
# The parameters' logarithms have a normal prior this wide, which matters only where a few stations give one value each.
_PRIOR_WIDTH = 1.5
# Its centre. Variances: a constant, a wide and a narrow Matérn part, the nugget, and drifts in position and altitude.
# Then the horizontal ranges of the two parts, and their vertical ones.
_USUAL = np.log([0.3, 0.3, 0.1, 0.03, 0.01, 0.3, 8.0, 2.0, 10.0, 4.0])
_JITTER = 1e-8


@dataclass(frozen=True, eq=False)
class Regressions:
    """values = on_stations · the stations' values + on_own · values + sd · standard normals."""

    on_stations: sparse.csr_array
    on_own: sparse.csr_array
    sd: np.ndarray

    @cached_property
    def _solver(self) -> SuperLU:
        # Places are in the order of drawing, so the matrix is triangular as it stands.
        return splu((sparse.eye_array(len(self.sd)) - self.on_own).tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)

    def draw(self, known: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Values (places, k) from the stations' (stations, k) and the normals (places, k)."""
        return self._solver.solve(self.on_stations @ known + self.sd[:, None] * normals)


@dataclass(frozen=True, eq=False)
class Kernel:
    """A covariance function. Without `drift` it is stationary."""

    log_parameters: np.ndarray
    drift: bool

    @classmethod
    def fit(cls, features: np.ndarray, values: np.ndarray, *, drift: bool) -> "Kernel":
        """The most probable one, given independent replicates (stations, k) of mean 0 and a variance near 1."""
        sets = _earlier_sets(features)[evenly_spaced(len(features), _FITTED)]
        scatter = torch.from_numpy(np.stack([values[own] @ values[own].T for own in sets]))

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            logs = torch.tensor(point, requires_grad=True)
            weights, variance = _regress(logs, drift, features, sets)
            contrast = torch.cat([-weights, torch.ones_like(variance)[:, None]], dim=1)
            squares = torch.einsum("si,sij,sj->s", contrast, scatter, contrast)
            prior = ((logs - torch.from_numpy(_USUAL)) / _PRIOR_WIDTH).square().sum()
            total = ((values.shape[1] * variance.log() + squares / variance).sum() + prior) / values[: len(sets)].size
            return total.item(), torch.autograd.grad(total, logs)[0].numpy()

        with torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"):
            bounds = np.column_stack([_USUAL - 12, _USUAL + 6])
            found = minimize(loss, _USUAL, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-5})
        return cls(found.x, drift)

    def whitening(self, features: np.ndarray) -> sparse.csr_array:
        """The matrix that turns the stations' values into independent standard normals."""
        sets = _earlier_sets(features)
        weights, sd = self._weights(features, sets)
        return _as_matrix(np.column_stack([-weights, np.ones(len(sd))]) / sd[:, None], sets, len(features))

    def given(self, stations: np.ndarray, new: np.ndarray) -> Regressions:
        """The regressions of new places, which are in maximin order. One that lies on a station is a copy of it."""
        count = len(stations)
        distances, nearest = KDTree(stations).query(new, k=np.arange(1, min(_STATIONS, count) + 1))
        earlier = nearest_earlier(new, _NEW_PLACES)[0]
        sets = np.column_stack([nearest, np.where(earlier < 0, -1, count + earlier), count + np.arange(len(new))])
        is_copy = distances[:, 0] < 1e-3
        # A copy tells nothing beyond its station.
        sets[:, nearest.shape[1] : -1][(earlier >= 0) & is_copy[earlier]] = -1
        weights, sd = self._weights(np.vstack([stations, new]), sets)
        weights[is_copy], sd[is_copy] = np.eye(weights.shape[1])[0], 0.0
        matrix = _as_matrix(weights, sets[:, :-1], count + len(new))
        return Regressions(matrix[:, :count], matrix[:, count:], sd)

    def _weights(self, features: np.ndarray, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logs = torch.from_numpy(self.log_parameters)
        with torch.device("cpu"):
            parts = [
                _regress(logs, self.drift, features, own) for own in np.split(sets, range(0, len(sets), _AT_ONCE)[1:])
            ]
        weights, variance = (torch.cat(part).numpy() for part in zip(*parts, strict=True))
        return weights, np.sqrt(variance)


def _earlier_sets(features: np.ndarray) -> np.ndarray:
    """In maximin order, each station's nearest earlier ones, padded with −1, and last the station itself."""
    order = maximin_order(features)
    earlier = nearest_earlier(features[order], min(_STATIONS, len(order) - 1))[0]
    return np.column_stack([np.where(earlier < 0, -1, order[earlier]), order])


def _regress(logs: Tensor, drift: bool, features: np.ndarray, sets: np.ndarray) -> tuple[Tensor, Tensor]:
    """The weights of the last of each set on the others, and its variance given them."""
    constant, wide, narrow, nugget, slope, lapse, *ranges = logs.exp()
    position, altitude = torch.from_numpy(features[sets, :-1]), torch.from_numpy(features[sets, -1])
    across = torch.cdist(position, position, compute_mode="donot_use_mm_for_euclid_dist").square()
    up = (altitude[:, :, None] - altitude[:, None]).square()
    far, near = ((across / ranges[k] ** 2 + up / ranges[k + 2] ** 2 + 1e-18).sqrt() for k in (0, 1))
    identity = torch.eye(sets.shape[1], dtype=torch.float64)
    covariance = (
        constant + wide * (1 + far) * torch.exp(-far) + narrow * torch.exp(-near) + (nugget + _JITTER) * identity
    )
    if drift:
        covariance = covariance + slope * position @ position.mT + lapse * altitude[:, :, None] * altitude[:, None]
    there = torch.from_numpy(sets >= 0)
    factor = torch.linalg.cholesky(covariance.where(there[:, :, None] & there[:, None], identity))
    weights = torch.linalg.solve_triangular(factor[:, :-1, :-1], factor[:, -1:, :-1], upper=False, left=False)
    return weights[:, 0], factor[:, -1, -1].square()


def _as_matrix(weights: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    rows, slots = np.nonzero(columns >= 0)
    return sparse.csr_array((weights[rows, slots], (rows, columns[rows, slots])), shape=(len(columns), width))
