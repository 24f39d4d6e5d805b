"""Trial draws: to check that the stages are stable, and to match the margins to what the stages really draw.

The margins send a standard normal to the data's distribution, but stages draw values that are only nearly normal: their
tails are heavier, and heavy rain comes in a little more or less often than its share. So each shape is composed with
the inverse of the draws' own. That is a change of the transform, and the density stays exact.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import ndtri

from ...autoregression.stages import compiled
from ...autoregression.stages.model import StagedModel, cycles_of
from ...autoregression.stages.stage import Head, Stage
from ...margins import spline
from ...margins.basis import Nodes
from ...margins.context import Context
from ...margins.margin import Margin, Shape
from ..margins import shapes
from ..record import NUM_FOLDS
from ..sample import evenly_spaced
from .laws.heads import CHANCE, Regression
from .task import Task

# The trial has this many series, of about so many values in all: enough for a quantile of 1 in 10,000.
_SERIES, _VALUES = 8, 1_600_000
# Amounts are so skewed that their totals need more.
_VALUES_WITH_ATOMS = 4_000_000
# However large the field, they last this long, or for the training window if that is shorter.
_FEWEST_STEPS = 400
# Predictors give all series the same weather, so it takes more steps to see the climate.
_FEWEST_STEPS_GIVEN = 4000
# Draws are looked at in this many sites.
_SITES = 256
# Standardised values whose spread is this large, overall or at one site, are running away.
_WIDEST, _WIDEST_SITE = 1.5, 3.0
# The first guess at how far a shift of the log odds carries, and the least shift whose effect stands out from noise.
_USUAL_GAIN, _PROBE = 4.0, 0.02


@dataclass(frozen=True, eq=False)
class TrialDraws:
    """For each variable, u (sites, rows) at some of its sites: NaN where it is dictated, and ∓∞ at an atom."""

    model: StagedModel
    values: list[np.ndarray]
    sites: list[np.ndarray]
    steps: np.ndarray
    given: Context

    @classmethod
    def of(cls, model: StagedModel, given: Context) -> "TrialDraws":
        """Draw series that go through the training window again and again, given what each member was in turn."""
        program, calendar = model.program, model.context.calendar
        assert calendar is not None
        width, length = sum(program.slots.sizes), len(calendar)
        budget = _VALUES_WITH_ATOMS if any(program.slots.atoms) else _VALUES
        fewest = (
            _FEWEST_STEPS if given.predictors is None else _FEWEST_STEPS_GIVEN // min(given.batch_shape.numel(), 10)
        )
        num_steps = int(np.clip(budget // (_SERIES * width), min(fewest, length), 20 * length))
        num_steps -= num_steps % length if num_steps > length else 0
        sites = [evenly_spaced(size, _SITES) for size in program.slots.sizes]
        parts: list[list[np.ndarray]] = [[] for _ in sites]
        rng, state = np.random.default_rng(0), torch.zeros((_SERIES, program.slots.size), dtype=torch.float64)
        position, piece = 0, max(2**20 // (_SERIES * width), 1)
        while position < num_steps:
            start = position % length
            stop = min(start + piece, length, start + num_steps - position)
            context = _of_series(given.window(start, stop), position // length, -(-num_steps // length))
            _, stretch = model.stretch(context, calendar.opens(start, stop), state.device)
            # Series come in pairs of opposite noise, in which most of the chance in a total cancels.
            halves = (rng.standard_normal((_SERIES // 2, stop - start, size)) for size in program.slots.sizes)
            noise = [torch.from_numpy(np.concatenate([half, -half])) for half in halves]
            drawn, state = compiled.draw(program, stretch, noise, state)
            for own, (u, kinds), fixed, kept in zip(parts, drawn, stretch.fixed, sites, strict=True):
                values = (
                    u[..., kept]
                    if kinds is None
                    else u[..., kept].where(kinds[..., kept] == 0, kinds[..., kept] * torch.inf)
                )
                own.append(values.numpy() if fixed is None else np.where(fixed[:, kept], np.nan, values.numpy()))
            position += stop - start
        tables = [np.concatenate(own, axis=1).reshape(-1, len(kept)).T for own, kept in zip(parts, sites, strict=True)]
        return cls(model, tables, sites, np.tile(np.arange(num_steps) % length, _SERIES), given)

    def is_stable(self, number: int) -> bool:
        """Whether a variable keeps its climate."""
        margin, values = self.model.variables[number].margin, self.values[number]
        counts = np.isfinite(values) if margin.has_atom or margin.schedule else np.ones(values.shape, bool)
        with np.errstate(over="ignore", invalid="ignore"):
            squares, rows = np.square(values, out=np.zeros_like(values), where=counts).sum(axis=1), counts.sum(axis=1)
        return bool(squares.sum() <= _WIDEST**2 * rows.sum() and (squares <= _WIDEST_SITE**2 * (rows + 10)).all())

    def shortfall(self, number: int, task: Task) -> np.ndarray:
        """(atoms, 1 + cycles): by how much the log odds of each atom are higher in the data than in these draws."""
        sites = self.sites[number]
        cycles = cycles_of(self.model.cycles, self.model.domain.conditions(self.model.context))[self.steps]
        u, counts = task.targets(sites)
        return _log_odds(np.where(counts, u, np.nan), task.cycles[task.rows]) - _log_odds(self.values[number], cycles)

    def calibrated(self, number: int, nodes: Nodes) -> Margin:
        """The variable's margin, under which the draws have the distribution that a standard normal had before."""
        margin, values = self.model.variables[number].margin, self.values[number]
        conditions = self.model.domain.conditions(self.model.context)
        folds = np.arange(values.shape[1]) * NUM_FOLDS // values.shape[1]
        curve = shapes.pooled_curve(values)
        sums = shapes.tally(values, curve, nodes(conditions)[0].numpy()[self.steps], folds)
        by_site = margin.has_atom and len(values) == len(self.model.variables[number].sites)
        normal = shapes.back_along(shapes.local_curves(curve, sums, by_site=by_site), spline.GRID)
        composed = normal if margin.shape is None else shapes.along(margin.shape.coefficients, normal)
        return replace(margin, shape=Shape(nodes, spline.through(composed), _reins(values)))


def match_chances(trial: TrialDraws, tasks: list[Task]) -> TrialDraws:
    """Shift the log odds of each atom, season by season, so that it is drawn as often as it was seen.

    Each site passes a shift on to the next, so its effect is several times its size. A second trial, with the same
    noise, measures how many. Its draws are returned, with the model that the two trials point to.
    """
    numbers = [number for number, task in enumerate(tasks) if any(task.atoms)]
    if not numbers:
        return trial
    first = {number: trial.shortfall(number, tasks[number]) for number in numbers}
    probes = {
        number: gap / _USUAL_GAIN + _PROBE * np.eye(gap.shape[1])[0] * np.sign(gap[:, :1])
        for number, gap in first.items()
    }
    second, shifts = TrialDraws.of(_shifted(trial.model, probes), trial.given), {}
    for number, probe in probes.items():
        left = second.shortfall(number, tasks[number])
        design = np.pad(tasks[number].cycles, ((0, 0), (1, 0)), constant_values=1).T
        cause, effect = probe @ design, (first[number] - left) @ design
        gain = (effect * cause).sum(axis=1, keepdims=True) / (np.square(cause).sum(axis=1, keepdims=True) + 1e-12)
        shifts[number] = left / np.maximum(gain, 1.0)
    return replace(second, model=_shifted(second.model, shifts))


def _of_series(given: Context, turn: int, num_turns: int) -> Context:
    """What each series is given in one of its turns through the window. All turns cover the members evenly."""
    runs, tensors = np.arange(_SERIES) * num_turns + turn, {}
    for name, own in given.tensors.items():
        own = own.detach().cpu().reshape(-1, *own.shape[-2:])
        tensors[name] = own if len(own) == 1 else own[runs * len(own) // (_SERIES * num_turns)]
    return replace(given, **tensors)  # type: ignore[arg-type]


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
