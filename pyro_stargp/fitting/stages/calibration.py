"""Matching the margins and the chances of the atoms to what the stages really draw.

The margins send a standard normal to the data's distribution, but stages draw values that are only nearly normal: their
tails are heavier, and heavy rain comes in a little more or less often than its share. So each shape is composed with
the inverse of the draws' own. That is a change of the transform, and the density stays exact.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ...autoregression.stages.model import StagedModel, cycles_of
from ...autoregression.stages.stage import Head, Stage
from ...margins import spline
from ...margins.basis import Nodes
from ...margins.margin import Margin, Shape
from ..margins import shapes
from ..record import NUM_FOLDS
from ..sample import evenly_spaced
from .laws.first_rain import delay_first_rain
from .laws.heads import CHANCE, Regression
from .task import Task
from .trial import TrialDraws

# The first guess at how far a shift of the log odds carries, and the least shift whose effect stands out from noise.
_USUAL_GAIN, _PROBE = 4.0, 0.02
# So many steps that are dry everywhere, a few spells, tell their share as well as the regressions do.
_FEW_DRY_STEPS = 20
# More sites than this share their weather, and tell no more of how the seasons differ.
_SEASON_SITES = 48
# Values that are tallied at a time, in some fifteen float64 copies.
_TALLIED_VALUES = 2**18


def match_margin(trial: TrialDraws, number: int, nodes: Nodes) -> Margin:
    """The variable's margin, under which the draws have the distribution that a standard normal had before."""
    model, values, sample = trial.model, trial.values[number], trial.sample(number)[1]
    margin, weights = model.variables[number].margin, nodes(model.domain.conditions(model.context))[0].numpy()
    folds, curve = np.arange(values.shape[1]) * NUM_FOLDS // values.shape[1], shapes.pooled_curve(sample)
    by_site = margin.has_atom and len(values) == len(model.variables[number].sites)
    values = values if by_site else values[evenly_spaced(len(values), _SEASON_SITES)]
    step = max(_TALLIED_VALUES // values.shape[1], 1)
    parts = (values[start : start + step] for start in range(0, len(values), step))
    sums = np.concatenate([shapes.tally(part, curve, weights[trial.steps], folds) for part in parts], axis=-1)
    normal = shapes.back_along(shapes.local_curves(curve, sums, by_site=by_site), spline.GRID)
    composed = normal if margin.shape is None else shapes.along(margin.shape.coefficients, normal)
    return replace(margin, shape=Shape(nodes, spline.through(composed), _reins(sample)))


def match_chances(trial: TrialDraws, tasks: list[Task]) -> TrialDraws:
    """Shift the log odds of each atom, season by season, so that it is drawn as often as it was seen.

    Each site passes a shift on to the next, so its effect is several times its size. A second short trial, with the
    same noise, measures how many. A long one tells what is left, and is returned with the model that it points to.
    """
    if not any(any(task.atoms) for task in tasks):
        return trial
    first = _shortfalls(trial, tasks)
    probes = {number: gap / _USUAL_GAIN for number, gap in first.items()}
    for number, probe in probes.items():
        probe[:, 0] += _PROBE * np.sign(_level(probe, tasks[number]))
    probed = TrialDraws.of(_shifted(trial.model, probes), trial.given)
    second = _shortfalls(probed, tasks)
    gains = {k: _gain(probes[k], first[k] - second[k], tasks[k]) for k in first}

    def corrected(model: StagedModel, shortfalls: dict[int, np.ndarray]) -> StagedModel:
        return _shifted(model, {number: gap / gains[number] for number, gap in shortfalls.items()})

    model = _match_dry_steps(corrected(probed.model, second), probed, tasks)
    long = TrialDraws.of(model, trial.given, totals_of=len(tasks[0].rows))
    return replace(long, model=corrected(long.model, _shortfalls(long, tasks)))


def _match_dry_steps(model: StagedModel, trial: TrialDraws, tasks: list[Task]) -> StagedModel:
    """Match the share P of steps that are dry everywhere: each site's chance of the first rain adds to −log P."""
    stages = list(model.program.stages)
    for number, task in enumerate(tasks):
        if (dry := stages[number].lower) is not None:
            sites, drawn = trial.sample(number)
            steps = [~(u > -np.inf).any(axis=0) for u in (task.targets(sites)[0], drawn)]
            wanted, found = (np.log((own.sum() + 1) / (own.size + 2)) for own in steps)
            shift = np.log(found / wanted) * steps[0].sum() / (steps[0].sum() + _FEW_DRY_STEPS)
            stages[number] = replace(stages[number], lower=delay_first_rain(stages[number].pools, dry, shift))
    return replace(model, program=replace(model.program, stages=tuple(stages)))


def _level(shift: np.ndarray, task: Task) -> np.ndarray:
    """(atoms,): the mean of a change of the log odds over the record. In one of winters, cycles do not average out."""
    return shift[:, 0] + shift[:, 1:] @ task.cycles[task.rows].mean(axis=0)


def _gain(cause: np.ndarray, effect: np.ndarray, task: Task) -> np.ndarray:
    """(atoms, 1): one change of the log odds over another. Their seasonal parts are too noisy to tell it."""
    cause, effect = _level(cause, task), _level(effect, task)
    return np.maximum(effect * cause / (np.square(cause) + 1e-12), 1.0)[:, None]


def _shortfalls(trial: TrialDraws, tasks: list[Task]) -> dict[int, np.ndarray]:
    """For each variable with atoms, (atoms, 1 + cycles): the data's log odds less those of the draws."""
    model, result = trial.model, {}
    cycles = cycles_of(model.cycles, model.domain.conditions(model.context))[trial.steps]
    for task in (task for task in tasks if any(task.atoms)):
        sites, drawn = trial.sample(task.number)
        u, counts = task.targets(sites)
        result[task.number] = _log_odds(np.where(counts, u, np.nan), task.cycles[task.rows]) - _log_odds(drawn, cycles)
    return result


def _log_odds(u: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """The logistic regression of each atom's share of the sites on 1 and the cycles; 0 for one that never occurs."""
    design, seen = np.vstack([np.ones(len(cycles)), cycles.T])[None], np.count_nonzero(~np.isnan(u), axis=0)
    result, size = np.zeros((2, design.shape[1])), np.maximum(seen, 1)
    for side, atom in enumerate((-np.inf, np.inf)):
        if (count := np.count_nonzero(u == atom, axis=0)).any():
            regression = Regression(CHANCE, design, (count / size)[None], (seen / len(u))[None], result[side, None])
            # The prior is as strong in the data as in the longer trial, so that it pulls both alike.
            prior = 1e-3 * regression.weight.sum() * np.diag([1e-3] + [1.0] * cycles.shape[1])[None]
            result[side] = regression.descend(prior, 10, regression.start).coefficients[0]
    return result


def _shifted(model: StagedModel, shifts: dict[int, np.ndarray]) -> StagedModel:
    def head(old: Head | None, shift: np.ndarray) -> Head | None:
        if old is None:
            return None
        weights, cyclic = old.weights.copy(), old.cyclic.copy()
        weights[:, 0] += shift[0]
        cyclic[..., :1] += shift[1:, None]
        return Head(weights, cyclic)

    def stages(old: tuple[Stage, ...]) -> tuple[Stage, ...]:
        return tuple(
            replace(own, lower=head(own.lower, shifts[k][0]), upper=head(own.upper, shifts[k][1]))
            if k in shifts
            else own
            for k, own in enumerate(old)
        )

    program = model.program
    return replace(model, program=replace(program, openings=stages(program.openings), stages=stages(program.stages)))


def _reins(values: np.ndarray) -> tuple[float, float]:
    """Those that bring the farthest draws back to where a normal value gets once in ten such trials."""
    finite = values[np.isfinite(values)]
    allowed = max(-ndtri(0.1 / max(len(finite), 1)), spline.REINED_FROM + 1)
    lower, upper = (max(end - allowed, 0.0) for end in (-finite.min(initial=0), finite.max(initial=0)))
    return float(lower / (allowed - spline.REINED_FROM) ** 2), float(upper / (allowed - spline.REINED_FROM) ** 2)
