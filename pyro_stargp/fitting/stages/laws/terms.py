"""Which optional parts a stage keeps: each is added in turn, and stays only if held-out stretches prefer it."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ...choice import prefers
from ..stencil import COARSE_SITES, LAGS, MEMORY, PROCESS, SEASONS, STATE, UPSTREAM
from .design import PROCESS_GROUPS
from .heads import Equations, Regression
from .regressions import Setup, process_regression, scale_regression, shared_slopes

# In nats per value. The process doubles the time of a score and a draw, and less than this shows in no figure.
_PRICE_OF_PROCESS = 0.001


@dataclass(frozen=True, eq=False)
class Terms:
    """The optional parts of a stage.

    Attributes:
        kept: Their names.
        gains: What each that was tried gained, in nats per held-out value.
        relevance: That of the Gaussian process, if it is kept.
        coarse: Those of the kept that only the coarse sites have.
    """

    kept: frozenset[str]
    gains: dict[str, float]
    relevance: np.ndarray | None = None
    coarse: frozenset[str] = frozenset()

    def tried(self, name: str, gain: float, keep: bool) -> "Terms":
        """With the verdict on one more."""
        return replace(self, kept=self.kept | {name} if keep else self.kept, gains=self.gains | {name: gain})


class Trial:
    """The sample's regressions on the richest design, with a third of the rows held out."""

    def __init__(self, setup: Setup) -> None:
        self.task, self.design = setup.task, setup.design
        self.columns, self.trains = setup.design.build(self.task, self.task.sample), self.task.held_out < 0
        self.bands = self.task.bands[self.task.sample]
        regressions = setup.shared(self.columns, False, self.trains).regressions(self.task.sample, self.columns)
        self.terms = Terms(frozenset(), {})
        if setup.sharing is not None and self.design.num_cycles:
            seasonal = setup.shared(self.columns, True, self.trains).regressions(self.task.sample, self.columns)
            self.terms = self._judge(self.terms, SEASONS, *map(self._losses_at_start, (regressions, seasonal)))
            regressions = seasonal if SEASONS in self.terms.kept else regressions
        self.mean, self.heads = regressions["mean"], [self._split(own) for own in regressions.values()]

    def choose(self, required: Collection[str], banned: Collection[str]) -> Terms:
        """Try each term that is neither required nor banned."""
        offered = set().union(*(column.terms for column in self.design.columns)) - {
            *required,
            *banned,
            *self.terms.gains,
        }
        terms = replace(self.terms, kept=self.terms.kept | set(required))
        losses, errors = self._linear(terms.kept)
        for name in (name for name in (UPSTREAM, LAGS, MEMORY, SEASONS) if name in offered):
            richer = self._linear(terms.kept - terms.coarse | {name})
            terms = self._judge(terms, name, losses, richer[0])
            losses, errors = richer if name in terms.kept else (losses, errors)
            is_coarse = 1.0 * (self.task.sample < COARSE_SITES)
            if name in {LAGS, MEMORY} - terms.kept and prefers(
                *(self.task.by_stretch(own, is_coarse) for own in (losses, richer[0]))
            ):
                terms = replace(terms, kept=terms.kept | {name}, coarse=terms.coarse | {name})

        if PROCESS not in banned and (relevances := self.design.relevances()):
            regressions = (process_regression(self.mean, errors, relevance)[0] for relevance in relevances)
            tried = [self._losses(regression, PROCESS_GROUPS) for regression in regressions]
            best = int(np.argmin([self._judged(own).sum() for own in tried]))
            terms = self._judge(terms, PROCESS, losses, tried[best], price=_PRICE_OF_PROCESS)
            terms = replace(terms, relevance=relevances[best] if PROCESS in terms.kept else None)

        if STATE not in banned and not self.design.stencil.has_atom and (num_pools := len(self.design.pools.kinds)):
            designs = np.delete(self.columns.scale, slice(1, 1 + num_pools), axis=1), self.columns.scale
            terms = self._judge(terms, STATE, *(self._scale_losses(design, errors) for design in designs))
        return terms

    def _judge(self, terms: Terms, name: str, simple: np.ndarray, rich: np.ndarray, *, price: float = 0.0) -> Terms:
        gain = float(self.task.by_stretch(simple - rich, self.task.shares).sum())
        return terms.tried(name, gain, prefers(self._judged(simple), self._judged(rich + price)))

    def _judged(self, losses: np.ndarray) -> np.ndarray:
        # The likelihood is that of the many fine sites; the coarse ones set the look of a draw, and get more say.
        return self.task.by_stretch(losses, np.sqrt(self.task.shares))

    def _split(self, regression: Regression) -> tuple[Equations, Regression]:
        """The equations of the training rows, and the regression on the held-out ones."""
        training = replace(regression, weight=regression.weight * self.trains)
        return training.equations(), replace(regression, weight=regression.weight * ~self.trains)

    def _predict(
        self, equations: Equations, regression: Regression, used: np.ndarray, groups: np.ndarray
    ) -> np.ndarray:
        own, coefficients = equations.take(used), regression.start.copy()
        coefficients[:, used] += own.step(own.signal(self.bands, groups[used])[self.bands])
        return regression.predict(coefficients)

    def _linear(self, terms: frozenset[str]) -> tuple[np.ndarray, np.ndarray]:
        """The held-out losses of all linear heads, and the mean's errors."""
        used = np.flatnonzero([column.terms <= {None, *terms} for column in self.design.columns])
        predictions = [self._predict(*head, used, self.design.groups) for head in self.heads]
        losses = [head[1].losses(prediction) for head, prediction in zip(self.heads, predictions, strict=True)]
        return np.sum(losses, axis=0), self.mean.target - predictions[0]

    def _losses_at_start(self, regressions: dict[str, Regression]) -> np.ndarray:
        held_out = [replace(own, weight=own.weight * ~self.trains) for own in regressions.values()]
        return np.sum([own.losses(own.predict(own.start)) for own in held_out], axis=0)

    def _scale_losses(self, design: np.ndarray, errors: np.ndarray) -> np.ndarray:
        slopes = shared_slopes(design, errors, self.mean.weight * self.trains, self.bands)[self.bands]
        return self._losses(scale_regression(design, errors, self.mean.weight, slopes), np.arange(design.shape[1]))

    def _losses(self, regression: Regression, groups: np.ndarray) -> np.ndarray:
        equations, held_out = self._split(regression)
        return held_out.losses(self._predict(equations, held_out, np.arange(len(groups)), groups))
