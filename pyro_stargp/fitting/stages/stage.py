"""Fitting one stage: choose its terms, regress, learn the roughness from the errors, and regress again with weights."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from ...autoregression.stages.law import error_size
from ...autoregression.stages.stage import Head, Process, Roughness, Stage
from ..margins import shapes
from ..record import NUM_FOLDS
from .gaussian import Kriging, fit_gaussian
from .heads import Regression
from .regressions import Setup
from .roughness import Sizes, fit_roughness, no_roughness
from .stencil import PROCESS, SEASONS, STATE, Stencil
from .task import INDUCING_ROWS, Design, Task
from .terms import Trial, relevances

ROUGHNESS = "calm and rough spells"


@dataclass(frozen=True, eq=False)
class FittedStage:
    """A stage, the optional terms that it kept, and what each that was tried gained in nats per held-out value."""

    stage: Stage
    terms: set[str]
    gains: dict[str, float]


def choose_terms(
    task: Task, stencil: Stencil, kriging: Kriging | None, required: Collection[str], banned: Collection[str]
) -> tuple[set[str], dict[str, float]]:
    """The optional terms that held-out stretches ask for, and their gains."""
    kernels = () if stencil.has_atom else relevances(len(stencil.keep(()).inputs))
    design = Design(stencil, stencil.pools(), task.cycles.shape[1], kernels)
    return Trial(_setup(task, design, kriging, linear=stencil.has_atom)[0]).choose(required, banned)


def fit_stage(task: Task, stencil: Stencil, kriging: Kriging | None, terms: set[str], *, opening: bool) -> FittedStage:
    """Fit the stage with these optional terms, and with the roughness if held-out stretches prefer it."""
    kernels = [own for k, own in enumerate(relevances(len(stencil.keep(()).inputs))) if f"{PROCESS} {k}" in terms]
    stencil = stencil.keep(terms)
    pools = stencil.pools(stencil.has_atom or STATE in terms)
    design = Design(stencil, pools, task.cycles.shape[1] * (SEASONS in terms), tuple(kernels))
    setup, linear = _setup(task, design, kriging, linear=True)
    columns = design.build(task, task.sample)[0]
    fit = _Passes(setup.pooled(columns), Sizes.neutral(task), {})

    errors, counts = fit.learn_signals(columns)
    run = task.reader.record.workspace.map
    curves = fit.error_curves(errors, counts)
    results = _join(run(partial(fit.first, curves), task.pieces(len(design.columns)), "Regressions"))
    fit.sizes.summarize()
    roughness, gain = fit_roughness(fit.sizes, errors, counts, opening=opening)
    if roughness is not None:
        curves = fit.error_curves(*fit.learn_weighted_signal(columns, results, roughness))
        second = partial(fit.second, results, roughness, curves)
        results |= _join(run(second, task.pieces(len(design.columns)), "Weighted regressions"))

    tallies = np.moveaxis(results["tally"], 0, -1)
    errors = [shapes.local_curves(curve, tallies[..., task.bands == band])[0] for band, curve in enumerate(curves)]
    mean, scale, plain = results["mean"], results["scale"], 1 + len(pools.kinds)
    stage = Stage(
        stencil.slots,
        pools,
        design.head(mean),
        Head(scale[:, :plain].copy(), scale[:, plain:, None].copy()),
        *(design.head(results[name]) if name in results else None for name in ("lower", "upper")),
        Process(kernels[0], results["centres"], mean[:, -INDUCING_ROWS:].copy()) if kernels else None,
        roughness or no_roughness(len(task.sites)),
        np.concatenate(errors),
        linear,
    )
    return FittedStage(stage, terms | ({ROUGHNESS} if roughness else set()), {ROUGHNESS: gain})


def _setup(task: Task, design: Design, kriging: Kriging | None, *, linear: bool) -> tuple[Setup, np.ndarray]:
    stencil = design.stencil
    start = np.zeros(stencil.slots.shape) if kriging is None else kriging.weights(task, stencil)
    gaussian = fit_gaussian(task, stencil, start) if linear else np.pad(start, ((0, 0), (0, 2)))
    return Setup(task, design, start * (not stencil.has_atom), gaussian[:, :-2]), gaussian


def _join(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@dataclass(frozen=True, eq=False)
class _Passes:
    """The two passes over the sites, and the signal (bands, columns) of each head, which the sample tells."""

    setup: Setup
    sizes: Sizes
    signals: dict[str, np.ndarray]

    def learn_signals(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sample's errors over their scale, and which of them count."""
        sample = self.setup.task.sample
        regressions = self.setup.regressions(sample, columns)
        for name, regression in regressions.items():
            self._learn(name, regression, self.setup.design.groups)
        _, errors = self._mean(sample, regressions["mean"], "mean")
        scale = self.setup.scale(columns[:, self.setup.design.scale_columns], errors, regressions["mean"].weight)
        self._learn("scale", scale, np.arange(scale.start.shape[1]))
        return errors * np.exp(-scale.predict(self._fit("scale", scale, sample))), scale.weight > 0

    def first(self, curves: list[np.ndarray], sites: np.ndarray) -> dict[str, np.ndarray]:
        """Fit every head, and write down the sizes of the errors."""
        columns, centres = self.setup.design.build(self.setup.task, sites)
        regressions = self.setup.regressions(sites, columns)
        results = {name: self._fit(name, own, sites) for name, own in regressions.items() if name != "mean"}
        results["mean"], errors = self._mean(sites, regressions["mean"], "mean")
        scale = self.setup.scale(columns[:, self.setup.design.scale_columns], errors, regressions["mean"].weight)
        results["scale"] = self._fit("scale", scale, sites)
        errors = errors * np.exp(-scale.predict(results["scale"]))
        self.sizes.write(sites, np.where(scale.weight > 0, error_size(torch.from_numpy(errors)).numpy(), 1.0))
        results["tally"] = self._tally(sites, errors, scale.weight > 0, curves)
        return results | ({"centres": centres[0]} if centres else {})

    def learn_weighted_signal(
        self, columns: np.ndarray, first: dict[str, np.ndarray], roughness: Roughness
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `learn_signals`, for the second pass."""
        sample = self.setup.task.sample
        regression, scale = self._weighted(sample, columns, first, roughness)
        self._learn("weighted mean", regression, self.setup.design.groups)
        return self._mean(sample, regression, "weighted mean")[1] / scale, regression.weight > 0

    def second(
        self, first: dict[str, np.ndarray], roughness: Roughness, curves: list[np.ndarray], sites: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Fit the mean again, with more weight on the calm rows."""
        regression, scale = self._weighted(sites, self.setup.design.build(self.setup.task, sites)[0], first, roughness)
        mean, errors = self._mean(sites, regression, "weighted mean")
        return {"mean": mean, "tally": self._tally(sites, errors / scale, regression.weight > 0, curves)}

    def error_curves(self, errors: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
        """Each band's pooled curve, from the sample's standardised errors."""
        bands = self.setup.task.bands[self.setup.task.sample]
        return [shapes.pooled_curve(errors[counts & (bands == band)[:, None]]) for band in range(bands[-1] + 1)]

    def _weighted(
        self, sites: np.ndarray, columns: np.ndarray, first: dict[str, np.ndarray], roughness: Roughness
    ) -> tuple[Regression, np.ndarray]:
        mean = self.setup.regressions(sites, columns)["mean"]
        head = self.setup.scale(columns[:, self.setup.design.scale_columns], mean.target, mean.weight)
        scale = np.exp(head.predict(first["scale"][sites])) * self.sizes.roughness(roughness, sites) ** 2
        return replace(mean, weight=mean.weight * (scale.mean(axis=1, keepdims=True) / scale) ** 2), scale

    def _learn(self, name: str, regression: Regression, groups: np.ndarray) -> None:
        self.signals[name] = regression.equations().signal(self.setup.task.bands[self.setup.task.sample], groups)

    def _fit(self, name: str, regression: Regression, sites: np.ndarray) -> np.ndarray:
        signal = self.signals[name][self.setup.task.bands[sites]]
        if name == "scale":
            signal[:, 0] = 1.0  # the level follows whatever the pools take on
        return regression.fit(signal).coefficients

    def _mean(self, sites: np.ndarray, regression: Regression, name: str) -> tuple[np.ndarray, np.ndarray]:
        fit = regression.fit(self.signals[name][self.setup.task.bands[sites]])
        return fit.coefficients, regression.left_out_errors(fit)

    def _tally(self, sites: np.ndarray, errors: np.ndarray, counts: np.ndarray, curves: list[np.ndarray]) -> np.ndarray:
        """(sites, 5, folds, 1): the moments of each site's errors."""
        rows, bands = errors.shape[1], self.setup.task.bands[sites]
        folds, errors = np.arange(rows) * min(NUM_FOLDS, rows) // rows, np.where(counts, errors, np.nan)
        parts = [
            shapes.tally(errors[bands == band], curves[band], np.ones((rows, 1)), folds) for band in np.unique(bands)
        ]
        return np.moveaxis(np.concatenate(parts, axis=-1), -1, 0)
