"""Which optional parts a stage keeps: each is added in turn, and stays only if held-out stretches prefer it."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..choice import prefers
from .heads import Equations, Regression
from .regressions import Setup
from .stencil import LAGS, MEMORY, PROCESS, SEASONS, STATE, UPSTREAM
from .task import PROCESS_INPUTS

# (how fast relevance falls with an input's rank, the length scale): a sharp function of the first input or two, and a
# gentle one of them all.
_KERNELS = ((1.0, 1.0), (0.15, 2.5))


def relevances(num_inputs: int) -> tuple[np.ndarray, ...]:
    """The inverse length scales of the Gaussian processes that are tried."""
    ranks = np.arange(min(num_inputs, PROCESS_INPUTS))
    return tuple(np.exp(-decay * ranks) / length for decay, length in _KERNELS if num_inputs)


class Trial:
    """The sample's regressions on the richest design, with a third of the rows held out."""

    def __init__(self, setup: Setup) -> None:
        task = setup.task
        self.columns, self.trains = setup.design.build(task, task.sample)[0], task.held_out < 0
        self.setup, self.bands = setup.pooled(self.columns, self.trains), task.bands[task.sample]
        self.heads = [self._split(own) for own in self.setup.regressions(task.sample, self.columns).values()]

    def choose(self, required: Collection[str], banned: Collection[str]) -> tuple[set[str], dict[str, float]]:
        """The terms to keep, and what each that was tried gained in nats per held-out value."""
        design = self.setup.design
        offered = set().union(*(column.terms for column in design.columns)) - set(banned)
        kept, gains = set(required), {}
        losses = self._losses(kept)
        processes = [f"{PROCESS} {index}" for index in range(len(design.relevances))]
        for name, options in [
            *((term, [term]) for term in (UPSTREAM, LAGS, MEMORY, SEASONS, STATE)),
            (PROCESS, processes),
        ]:
            tried = {term: self._losses(kept | {term}) for term in options if term in offered - kept}
            if tried:
                term = min(tried, key=lambda option: self._judged(tried[option]).sum())
                gains[name] = float(self.setup.task.by_stretch(losses - tried[term], self.setup.task.shares).sum())
                if prefers(self._judged(losses), self._judged(tried[term])):
                    kept, losses = kept | {term}, tried[term]
        if STATE in offered - kept and self._scale_follows_state(kept):
            kept.add(STATE)
        return kept, gains

    def _split(self, regression: Regression) -> tuple[Equations, Regression]:
        """The equations of the training rows, and the regression on the held-out ones."""
        training = replace(regression, weight=regression.weight * self.trains)
        return training.equations(), replace(regression, weight=regression.weight * ~self.trains)

    def _predictions(self, terms: set[str]) -> list[np.ndarray]:
        design, predictions = self.setup.design, []
        used = np.flatnonzero([column.terms <= {None, *terms} for column in design.columns])
        for equations, regression in self.heads:
            own, coefficients = equations.take(used), regression.start.copy()
            coefficients[:, used] += own.step(own.signal(self.bands, design.groups[used])[self.bands])
            predictions.append(regression.predict(coefficients))
        return predictions

    def _losses(self, terms: set[str]) -> np.ndarray:
        pairs = zip(self.heads, self._predictions(terms), strict=True)
        return np.sum([regression.losses(prediction) for (_, regression), prediction in pairs], axis=0)

    def _judged(self, losses: np.ndarray) -> np.ndarray:
        # The likelihood is that of the many fine sites; the coarse ones set the look of a draw, and get more say.
        return self.setup.task.by_stretch(losses, np.sqrt(self.setup.task.shares))

    def _scale_follows_state(self, terms: set[str]) -> bool:
        mean, losses = self.heads[0][1], []
        errors, weight = (
            mean.target - self._predictions(terms)[0],
            1.0 * self.setup.task.targets(self.setup.task.sample)[1],
        )
        for columns in (np.zeros(1, int), self.setup.design.scale_columns):
            equations, held_out = self._split(self.setup.scale(self.columns[:, columns], errors, weight))
            signal = equations.signal(self.bands, np.arange(held_out.start.shape[1]))[self.bands]
            losses.append(self._judged(held_out.losses(held_out.predict(held_out.start + equations.step(signal)))))
        return prefers(*losses)
