"""Fitting one stage: regress, learn the roughness from the errors, and regress again with weights."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from ....autoregression.stages.law import error_size
from ....autoregression.stages.stage import LARGEST_LOG_SCALE, Head, Pools, Process, Roughness, Stage
from ...margins import shapes
from ...record import NUM_FOLDS
from ...sample import evenly_spaced
from ..stencil import SEASONS, STATE, Stencil
from ..task import Task
from .design import PROCESS_GROUPS, Columns, Design
from .first_rain import count_first_rain, match_first_rain
from .gaussian import Kriging, fit_gaussian, starting_weights
from .heads import Fit, Regression
from .regressions import Setup, process_regression, scale_regression, shared_slopes
from .roughness import Sizes, fit_roughness, no_roughness
from .sharing import Sharing
from .terms import Terms, Trial
from .trust import trusted_share

ROUGHNESS = "calm and rough spells"
# A pool's usual size is needed only roughly.
_SIZING_ROWS = 200
# Shrinking the coarsest sites' many weak weights takes variance from the large scales, and correlation from between
# variables. So they keep at least half of each at this many rows a weight, and nearly all at three times as many.
_AMPLE_ROWS = 10
# The binary digits kept of a weight, and of its small change with the season. No record tells more, and the model
# compresses to half the size.
_WEIGHT_BITS, _CYCLIC_BITS = 17, 13
Results = dict[str, np.ndarray]


def choose_terms(
    task: Task, stencil: Stencil, kriging: Kriging | None, required: Collection[str], banned: Collection[str]
) -> Terms:
    """The optional terms that held-out stretches ask for."""
    design = Design(stencil, _pools(task, stencil, wanted=True), task.cycles.shape[1])
    return Trial(_setup(task, design, kriging, linear=stencil.has_atom)[0]).choose(required, banned)


def fit_stage(
    task: Task, stencil: Stencil, kriging: Kriging | None, terms: Terms, *, opening: bool
) -> tuple[Stage, Terms]:
    """Fit the stage with these terms, and with the roughness if held-out stretches prefer it."""
    stencil = stencil.keep(terms.kept, terms.coarse)
    pools = _pools(task, stencil, wanted=stencil.has_atom or STATE in terms.kept)
    design = Design(stencil, pools, task.cycles.shape[1] * (stencil.has_atom or SEASONS in terms.kept))
    setup, linear = _setup(task, design, kriging, linear=True)
    columns = design.build(task, task.sample)
    setup = setup.shared(columns, SEASONS in terms.kept)
    passes = _Passes(setup, terms.relevance, Sizes.neutral(task), {})

    results, errors, curves = passes.run(columns)
    passes.sizes.summarize()
    roughness, gain = fit_roughness(passes.sizes, errors, opening=opening)
    if roughness is not None and stencil.has_atom:  # weights gain nothing here, where half the rows are dry
        curves = _curves(task, errors / passes.sizes.roughness(roughness, task.sample) ** 2)
    elif roughness is not None:
        signals = {name: own for name, own in passes.signals.items() if name == "trust"}
        weighted, _, curves = replace(passes, signals=signals, first=(results, roughness)).run(columns)
        results |= weighted

    tallies = np.moveaxis(results["tally"], 0, -1)
    shape = [shapes.local_curves(curve, tallies[..., task.bands == band])[0] for band, curve in enumerate(curves)]
    scale, cyclic = np.split(results["scale"], [1 + len(pools.kinds)], axis=1)
    heads = {name: _rounded(setup.head(name, results[name])) for name in ("mean", "lower", "upper") if name in results}
    lower = heads.get("lower")
    stage = Stage(
        inputs=stencil.slots,
        pools=pools,
        mean=heads["mean"],
        log_scale=Head(scale.copy(), cyclic[..., None].copy()),
        lower=None if lower is None else match_first_rain(pools, lower, results["first rain"], task.bands),
        upper=heads.get("upper"),
        process=None if terms.relevance is None else Process(terms.relevance, results["centres"], results["process"]),
        roughness=roughness or no_roughness(len(task.sites)),
        errors=np.concatenate(shape),
        linear=_short(linear),
    )
    return stage, terms.tried(ROUGHNESS, gain, roughness is not None)


def _rounded(head: Head) -> Head:
    return Head(_short(head.weights), _short(head.cyclic, _CYCLIC_BITS))


def _short(weights: np.ndarray, bits: int = _WEIGHT_BITS) -> np.ndarray:
    fraction, exponent = np.frexp(weights)
    return np.ldexp(np.round(fraction * 2**bits), exponent - bits)


def _curves(task: Task, errors: np.ndarray) -> list[np.ndarray]:
    """The shape of the sample's errors in each band."""
    return [shapes.pooled_curve(errors[task.bands[task.sample] == band]) for band in range(task.bands[-1] + 1)]


def _pools(task: Task, stencil: Stencil, *, wanted: bool) -> Pools:
    """The stencil's pools, each scaled by its usual size. Those of amounts are near 1 as they are."""
    pools = stencil.pools(wanted)
    if stencil.has_atom or not len(pools.kinds):
        return pools
    inputs = task.reader.read(stencil.slots[task.sample], task.rows[evenly_spaced(len(task.rows), _SIZING_ROWS)])
    squares = [
        task.shares @ summary.square().mean(dim=1).numpy() for summary in pools.summaries(torch.from_numpy(inputs))
    ]
    return replace(pools, gains=(np.array(squares) + 1e-6) ** -0.5)


def _setup(task: Task, design: Design, kriging: Kriging | None, *, linear: bool) -> tuple[Setup, np.ndarray]:
    stencil = design.stencil
    start = starting_weights(task, stencil, kriging)
    gaussian = fit_gaussian(task, stencil, start) if linear else np.pad(start, ((0, 0), (0, 2)))
    sharing = Sharing(design, gaussian[:, :-2], task.bands, {}) if stencil.has_atom else None
    return Setup(task, design, start * (not stencil.has_atom), sharing), gaussian


@dataclass(frozen=True, eq=False)
class _Passes:
    """A pass over the sites. The sample goes first, and tells the others each head's signal and the errors' shape.

    Attributes:
        signals: (bands, columns) for each head, the slopes that scales start from, and the trusted share.
        first: For the second pass, which refits only the mean: the first one's results, and the roughness.
    """

    setup: Setup
    relevance: np.ndarray | None
    sizes: Sizes
    signals: dict[str, np.ndarray]
    first: tuple[Results, Roughness] | None = None

    def run(self, columns: Columns) -> tuple[Results, np.ndarray, list[np.ndarray]]:
        """The results at all sites, the sample's standardised errors (NaN where none), and each band's curve."""
        task = self.setup.task
        results, errors = self._regress(task.sample, columns)
        curves = _curves(task, errors)
        parts = [results | {"tally": self._tally(task.sample, errors, curves)}]
        others = np.setdiff1d(np.arange(len(task.sites)), task.sample)
        pieces = task.pieces(len(self.setup.design.columns), others)
        parts += task.reader.record.workspace.map(partial(self._piece, curves), pieces, "Regressions")
        order = np.argsort(np.concatenate([task.sample, others]))
        return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}, errors, curves

    def _piece(self, curves: list[np.ndarray], sites: np.ndarray) -> Results:
        results, errors = self._regress(sites, self.setup.design.build(self.setup.task, sites))
        return results | {"tally": self._tally(sites, errors, curves)}

    def _regress(self, sites: np.ndarray, columns: Columns) -> tuple[Results, np.ndarray]:
        regressions, groups = self.setup.regressions(sites, columns), self.setup.design.groups
        mean = regressions.pop("mean")
        if self.first is None:
            results, errors = self._mean(sites, mean)
            results |= {name: self._fit(name, own, sites, groups).coefficients for name, own in regressions.items()}
            if "lower" in regressions:
                results["first rain"] = count_first_rain(self.setup.design, regressions["lower"], results["lower"])
            bands = self.setup.task.bands[sites]
            if "slopes" not in self.signals:
                self.signals["slopes"] = shared_slopes(columns.scale, errors, mean.weight, bands)
            regression = scale_regression(columns.scale, errors, mean.weight, self.signals["slopes"][bands])
            results["scale"] = self._fit("scale", regression, sites, np.arange(columns.scale.shape[1])).coefficients
            errors = errors * np.exp(-regression.predict(results["scale"]).clip(max=LARGEST_LOG_SCALE))
            self.sizes.write(sites, np.where(mean.weight > 0, error_size(torch.from_numpy(errors)).numpy(), 1.0))
        else:  # Calm rows tell more of the weights.
            scale = np.exp((self.first[0]["scale"][sites, None] @ columns.scale)[:, 0].clip(max=LARGEST_LOG_SCALE))
            scale *= self.sizes.roughness(self.first[1], sites) ** 2
            weight = mean.weight * (scale.mean(axis=1, keepdims=True) / scale) ** 2
            results, errors = self._mean(sites, replace(mean, weight=weight))
            errors = errors / scale
        return results, np.where(mean.weight > 0, errors, np.nan)

    def _mean(self, sites: np.ndarray, regression: Regression) -> tuple[Results, np.ndarray]:
        """The linear part and then the process, with the errors of each row when it is left out."""
        fit = self._fit("mean", regression, sites, self.setup.design.groups)
        results, errors = {"mean": fit.coefficients}, regression.left_out_errors(fit)
        if self.relevance is None:
            return results, errors
        regression, results["centres"] = process_regression(regression, errors, self.relevance)
        fit = self._fit("process", regression, sites, PROCESS_GROUPS)
        return results | {"process": fit.coefficients}, regression.left_out_errors(fit)

    def _fit(self, name: str, regression: Regression, sites: np.ndarray, groups: np.ndarray) -> Fit:
        equations, bands = regression.equations(), self.setup.task.bands[sites]
        if name not in self.signals:
            self.signals[name] = equations.signal(bands, groups)
            if name == "mean" and self.setup.kriging.any():
                if "trust" not in self.signals:
                    self.signals["trust"] = np.array(trusted_share(self.setup.task, regression, groups))
                self.signals[name] *= self.signals["trust"]
                self.signals[name][:, 0] = 1.0  # kriging has no say in the constant
            if name == "scale":
                self.signals[name][:, 0] = 1.0  # the level follows whatever the pools take on
            elif name != "process" and not self.setup.kriging.any():
                self.signals[name][0] += regression.design.shape[2] / (_AMPLE_ROWS * len(groups)) ** 2
        return regression.fit(self.signals[name][bands], equations)

    def _tally(self, sites: np.ndarray, errors: np.ndarray, curves: list[np.ndarray]) -> np.ndarray:
        """(sites, 5, folds, 1): the moments of each site's errors."""
        rows, bands = errors.shape[1], self.setup.task.bands[sites]
        folds, weights = np.arange(rows) * min(NUM_FOLDS, rows) // rows, np.ones((rows, 1))
        parts = [shapes.tally(errors[bands == band], curves[band], weights, folds) for band in np.unique(bands)]
        return np.moveaxis(np.concatenate(parts, axis=-1), -1, 0)
