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
from ...autoregression.stages.model import StagedModel
from ...margins import spline
from ...margins.basis import Nodes
from ...margins.margin import Margin, Shape
from ..margins import shapes
from ..record import NUM_FOLDS
from ..sample import evenly_spaced

# The trial has this many series, of about so many values in all: enough for a quantile of 1 in 10,000.
_SERIES, _VALUES = 8, 1_600_000
# Amounts are so skewed that their totals need more.
_VALUES_WITH_ATOMS = 4_000_000
# However large the field, they last this long, or for the training window if that is shorter.
_FEWEST_STEPS = 400
# Draws are looked at in this many sites.
_SITES = 256
# Standardised values whose spread is this large, overall or at one site, are running away.
_WIDEST, _WIDEST_SITE = 1.5, 3.0


@dataclass(frozen=True, eq=False)
class TrialDraws:
    """For each variable, u (sites, rows) at some of its sites: NaN where it is dictated, and ∓∞ at an atom."""

    model: StagedModel
    values: list[np.ndarray]
    sites: list[np.ndarray]
    steps: np.ndarray

    @classmethod
    def of(cls, model: StagedModel) -> "TrialDraws":
        """Draw series that go through the training window again and again."""
        program, calendar = model.program, model.context.calendar
        assert calendar is not None
        width, length = sum(program.slots.sizes), len(calendar)
        values = _VALUES_WITH_ATOMS if any(program.slots.atoms) else _VALUES
        num_steps = int(np.clip(values // (_SERIES * width), min(_FEWEST_STEPS, length), 20 * length))
        num_steps -= num_steps % length if num_steps > length else 0
        sites = [evenly_spaced(size, _SITES) for size in program.slots.sizes]
        parts: list[list[np.ndarray]] = [[] for _ in sites]
        rng, state = np.random.default_rng(0), torch.zeros((_SERIES, program.slots.size), dtype=torch.float64)
        position, piece = 0, max(2**20 // (_SERIES * width), 1)
        while position < num_steps:
            start = position % length
            stop = min(start + piece, length, start + num_steps - position)
            _, stretch = model.stretch(model.context.window(start, stop), calendar.opens(start, stop), state.device)
            noise = [
                torch.from_numpy(rng.standard_normal((_SERIES, stop - start, size))) for size in program.slots.sizes
            ]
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
        return cls(model, tables, sites, np.tile(np.arange(num_steps) % length, _SERIES))

    def is_stable(self, number: int) -> bool:
        """Whether a variable keeps its climate. One with atoms always does: all that it reads is bounded."""
        variable, values = self.model.variables[number], self.values[number]
        if variable.margin.has_atom:
            return True
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.square(values if variable.margin.schedule is None else np.nan_to_num(values)).mean(axis=1)
        return bool(squares.mean() < _WIDEST**2 and squares.max() < _WIDEST_SITE**2)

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


def _reins(values: np.ndarray) -> tuple[float, float]:
    """Those that bring the farthest draws back to where a normal value gets once in ten such trials."""
    finite = values[np.isfinite(values)]
    allowed = max(-ndtri(0.1 / max(len(finite), 1)), spline.REINED_FROM + 1)
    lower, upper = (max(end - allowed, 0.0) for end in (-finite.min(initial=0), finite.max(initial=0)))
    return float(lower / (allowed - spline.REINED_FROM) ** 2), float(upper / (allowed - spline.REINED_FROM) ** 2)
