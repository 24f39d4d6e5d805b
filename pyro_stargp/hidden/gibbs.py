"""Censored and missing values under a sparse Gaussian autoregression: a Gibbs sampler and the evidence."""

import math

import numpy as np
from scipy import special

from .._jit import kernel
from ..margins.limits import MISSING, OBSERVED
from .gaussian import SparseGaussian

# Reflecting a value about its conditional mean (Adler, 1981) crosses a smooth dry patch or hole in far fewer sweeps.
_REFLECTION = -0.85
# The random numbers for one call then take 16 MB.
_VALUES_PER_CALL = 2**21


class Chains:
    """One Markov chain per column, over the values that are not observed.

    Args:
        values: (points, columns): the value where it is observed, its limit where censored, anything where missing.
        kinds: OBSERVED, BELOW, ABOVE or MISSING for each value.
        rng: The source of all randomness.
    """

    def __init__(self, values: np.ndarray, kinds: np.ndarray, rng: np.random.Generator) -> None:
        self.kinds = np.ascontiguousarray(kinds, dtype=np.int8)
        self.limits = np.ascontiguousarray(np.where(kinds == MISSING, 0.0, values), dtype=np.float64)
        self.values = self.limits.copy()
        self.rng = rng
        self._hidden = np.count_nonzero(self.kinds, axis=1) > 0

    def start(self, model: SparseGaussian) -> None:
        """Draw each hidden value given the earlier values alone."""
        self._sweep(model, model.residuals(self.values), self._points(model), reflection=0.0, look_ahead=False)

    def run(self, model: SparseGaussian, sweeps: int, *, first: int = 0) -> None:
        """Redraw, `sweeps` times over, each hidden value from row `first` on given all the others."""
        residuals, points = model.residuals(self.values), self._points(model)
        for _ in range(sweeps):
            self._sweep(model, residuals, points[points >= first], reflection=_REFLECTION)

    def anneal(self, model: SparseGaussian, steps: int) -> np.ndarray:
        """Estimate, for each column, the log of the model's density integrated over the hidden values.

        This is annealed importance sampling (Neal, 2001) along q^(1 − β) p^β, where q holds independent normals, each
        with a hidden value's conditional variance and its average conditional mean in the present chains. The estimate
        is unbiased before the logarithm, and the chains end as the weighted draws that go with it.
        """
        points = self._points(model)
        precision = model.whiten.power(2).sum(axis=0)[points, None]
        centres = np.zeros_like(self.values)
        visits = 10
        for _ in range(visits):
            self.run(model, 3)
            pull = (model.whiten.T @ model.residuals(self.values))[points]
            centres[points] += (self.values[points] - pull / precision) / visits

        # log ∫ exp(−precision (x − centre)² / 2) dx over what is allowed
        kinds = self.kinds[points]
        margin = kinds * (centres[points] - self.limits[points]) * np.sqrt(precision)
        log_mass = np.where(kinds == MISSING, 0.0, special.log_ndtr(margin)) + 0.5 * np.log(2 * math.pi / precision)
        log_weight = np.sum(log_mass, axis=0, where=kinds != OBSERVED)

        residuals = model.residuals(self.values)
        constant = model.log_prob(self.values) + 0.5 * np.square(residuals).sum(0)
        # The slow, large-scale modes appear only near β = 1, so the steps shrink there.
        betas = 1 - np.linspace(1, 0, steps + 1) ** 3
        for step, beta in enumerate(betas[:-1]):
            reflection = _REFLECTION * beta if step % 2 else 0.0
            distance = self._sweep(model, residuals, points, reflection=reflection, centres=centres, beta=beta)
            log_weight += (betas[step + 1] - beta) * 0.5 * (distance - np.einsum("ij,ij->j", residuals, residuals))
        return log_weight + constant

    def _points(self, model: SparseGaussian) -> np.ndarray:
        return model.order[self._hidden[model.order]].astype(np.int64)

    def _sweep(
        self,
        model: SparseGaussian,
        residuals: np.ndarray,
        points: np.ndarray,
        *,
        reflection: float,
        look_ahead: bool = True,
        centres: np.ndarray | None = None,
        beta: float = 1.0,
    ) -> np.ndarray:
        matrix = model.columns
        state = self.values, residuals, self.limits, self.kinds
        centres = self.limits if centres is None else centres
        distance = np.zeros(self.values.shape[1])
        scratch = np.empty_like(distance)
        piece = max(1, _VALUES_PER_CALL // len(distance))
        for start in range(0, len(points), piece):
            settings = float(beta), float(reflection), look_ahead
            _redraw(points[start : start + piece], *matrix, *state, centres, *settings, self.rng, distance, scratch)
        return distance


@kernel(fastmath={"contract", "reassoc"})
def _redraw(
    points: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    entries: np.ndarray,
    values: np.ndarray,
    residuals: np.ndarray,
    limits: np.ndarray,
    kinds: np.ndarray,
    centres: np.ndarray,
    beta: float,
    reflection: float,
    look_ahead: bool,
    rng: np.random.Generator,
    distance: np.ndarray,
    change: np.ndarray,
) -> None:
    """Redraw the hidden values at `points`, update the residuals, and add Σ precision (x − centre)² to `distance`.

    With a the column of the whitening matrix and r the residuals, x given the rest is N(x − a·r / a·a, 1 / a·a).
    """
    width = values.shape[1]
    for i in points:
        precision = 0.0
        for b in range(width):
            change[b] = 0.0
        for k in range(starts[i], starts[i + 1]):
            row, entry = rows[k], entries[k]
            if look_ahead or row == i:
                precision += entry * entry
                for b in range(width):
                    change[b] += entry * residuals[row, b]
        sd = 1 / math.sqrt(precision)

        for b in range(width):
            kind, old = kinds[i, b], values[i, b]
            if kind == OBSERVED:
                change[b] = 0.0
                continue
            mean = beta * (old - change[b] / precision) + (1 - beta) * centres[i, b]
            signed_sd = sd if kind == MISSING else kind * sd
            floor = -math.inf if kind == MISSING else (limits[i, b] - mean) / signed_sd
            new = mean + signed_sd * _step_above(floor, (old - mean) / signed_sd, reflection, rng)
            values[i, b], change[b] = new, new - old
            distance[b] += precision * (new - centres[i, b]) ** 2

        for k in range(starts[i], starts[i + 1]):
            row, entry = rows[k], entries[k]
            for b in range(width):
                residuals[row, b] += entry * change[b]


@kernel(no_cpython_wrapper=True)
def _step_above(floor: float, current: float, reflection: float, rng: np.random.Generator) -> float:
    """One Markov step that keeps N(0, 1) restricted to (floor, ∞); an independent draw when `reflection` is 0."""
    if floor > 0.0:  # Rejection from a shifted exponential (Robert, 1995); −log of a uniform is exponential.
        rate = 0.5 * (floor + math.sqrt(floor * floor + 4))
        while True:
            draw = floor - math.log(1 - rng.random()) / rate
            if not rng.random() > math.exp(-0.5 * (draw - rate) ** 2):
                return draw
    if floor > -1.0:  # So near the limit a reflection would often be refused.
        reflection = 0.0
    while True:
        draw = reflection * current + math.sqrt(1 - reflection * reflection) * rng.standard_normal()
        if not draw < floor:
            return draw
        if reflection != 0.0:
            return current
