"""Approximate posterior draws: draws of the map itself, moved onto the observations by its linear part."""

import numpy as np
from scipy import sparse

from ..hidden.field import LatentField, as_table
from ..hidden.gaussian import SparseGaussian
from ..hidden.gibbs import Chains
from ..hidden.kriging import Kriging, selection
from ..hidden.linearized import Linearized
from ..hidden.observations import Observations
from ..margins.limits import MISSING, OBSERVED

# How often the moved normals go through the map again. Each pass takes up most of what the last one left.
_PASSES = 2
# Rounds that meet sums of nonlinear margins, in an early pass and in the last; they end at this misfit in u.
_EARLY_ROUNDS, _LAST_ROUNDS, _CLOSE = 4, 40, 0.02
# With the unseen cells integrated out, the depths behind dry gauges forget their start within this many sweeps.
_DEPTH_SWEEPS = 50


class Posterior:
    """A field given observations of its modelled values. Its draws are tables of u.

    Attributes:
        known: The flat field of the values that the observations fix, and NaN elsewhere.
        rows: The other observations.
        kriging: The linearised map given both.
    """

    def __init__(self, field: LatentField, observations: Observations) -> None:
        self.field = field
        self.known, rest = observations.split(field)
        reading = field.read(field.fields(self.known[:, None]), "observations")
        self._u, self._kinds = field.standardized(reading, np.arange(1))
        held = np.flatnonzero((self._kinds[:, 0] != MISSING) & field.triangular.modelled.ravel())
        self.rows = Linearized(field, rest)
        self.kriging = Kriging(field.gaussian(), held, self.rows.operator, self.rows.sd)
        self._depths = self._depth_model() if self._kinds[held].any() else None

    @property
    def is_gaussian(self) -> bool:
        """Whether, given the held values, the linearised posterior is the posterior."""
        return self.field.triangular.is_gaussian and self.rows.is_exact

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Move draws of the map by the least change of their normals that meets the observations, plus their noise.

        The linear part tells which change that is. For a Gaussian this is Matheron's rule, and exact. Otherwise the
        changed normals go through the map again, so that only a small last step is linear.
        """
        field, prior, rows = self.field, self.kriging.prior, self.rows
        normals = rng.standard_normal((field.size, count))
        targets = rows.centre[:, None] + rows.sd[:, None] * rng.standard_normal((len(rows.sd), count))
        held = self._draw_held(count, rng)
        bias, best_bias = np.zeros_like(targets), np.zeros_like(targets)

        change = best_change = best_step = best = np.zeros_like(normals)
        least, damping = np.full(count, np.inf), np.ones(count)
        passes = _PASSES if field.limits.has_atoms and not field.triangular.is_gaussian else 0
        for remaining in range(passes, -1, -1):
            u = as_table(field.triangular.standardize(field.triangular(field.fields(normals + change))))
            innovations = prior.whiten @ u - change
            moved = self._meet(self.kriging.solve(innovations, held, targets - bias), bias, _EARLY_ROUNDS)
            step = prior.whiten @ (moved - u)
            size = np.square(step).sum(axis=0)
            # A draw that came out farther from the observations than before goes back, and takes a shorter step.
            better = (size < least) | (remaining == passes)
            least, damping = np.where(better, size, least), np.where(better, damping, damping / 2)
            best, best_bias = np.where(better, moved, best), np.where(better, bias, best_bias)
            if remaining:
                best_change, best_step = np.where(better, change, best_change), np.where(better, step, best_step)
                change = best_change + damping * best_step
        return self._meet(best, best_bias, _LAST_ROUNDS)

    def _meet(self, u: np.ndarray, bias: np.ndarray, rounds: int) -> np.ndarray:
        """Adjust `bias`, by which the rows' levels exceed their linear stand-ins, until it is that of the result."""
        if self.rows.is_exact:
            return u
        gain, previous = np.ones_like(bias), np.zeros_like(bias)
        for _ in range(rounds):
            misfit = self.rows.level(u) - self.rows.operator @ u - bias
            if (np.abs(misfit) < _CLOSE + self.rows.sd[:, None] / 10).all():
                break
            # A row that overshoots takes shorter steps, and one that creeps longer ones.
            ratio = np.divide(misfit, previous, out=np.zeros_like(misfit), where=previous != 0)
            gain = (gain * np.select([ratio < -0.5, ratio > 0.5], [0.5, 1.25], 1.0)).clip(0.1, 1.5)
            step, previous = (gain * misfit).clip(-1, 1), misfit
            bias += step
            u = u + self.kriging.solve(np.zeros_like(u), 0.0, -step)
        return u

    def _draw_held(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The u of the held values: what was seen or, at an atom, a draw of how far past it they lie."""
        if self._depths is None:
            return self._u[self.kriging.held]
        model, values, kinds, positions = self._depths
        chains = Chains(np.tile(values, count), np.tile(kinds, count), rng)
        chains.start(model)
        chains.run(model, _DEPTH_SWEEPS)
        return chains.values[positions]

    def _depth_model(self) -> tuple[SparseGaussian, np.ndarray, np.ndarray, np.ndarray]:
        """A Gaussian to sample the depths under, the values and kinds of its points, and which are the held ones."""
        prior, held, rows = self.kriging.prior, self.kriging.held, self.rows
        if 2 * len(held) > len(prior.order):  # Among so few unseen cells a sampler mixes well.
            return prior, self._u, self._kinds, held
        operator = sparse.vstack([selection(held, self.field.size), rows.operator], format="csr")
        seen = Kriging(prior, held[:0], operator, np.append(np.zeros(len(held)), rows.sd))
        order = np.argsort(seen.ranks)
        values = np.vstack([self._u[held], rows.centre[:, None]])[order]
        kinds = np.vstack([self._kinds[held], np.full((len(rows.sd), 1), OBSERVED)])[order]
        mean, centred = (operator @ prior.solve(prior.offset[:, None]))[order, 0], seen.covariance.gaussian()
        model = SparseGaussian(centred.whiten, centred.whiten @ mean, centred.order)
        return model, values, kinds, seen.ranks[: len(held)]
