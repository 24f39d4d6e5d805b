"""Trial draws: what the stages really draw, and whether they keep their climate."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ...autoregression.stages import compiled
from ...autoregression.stages.model import StagedModel
from ...margins.context import Context
from ..sample import evenly_spaced

# The trial has this many series, of about so many values in all: enough for a quantile of 1 in 10,000.
_SERIES, _VALUES = 8, 1_600_000
# Rain is so skewed, widespread and persistent that its total needs this many time steps to be known within 2%.
# A short record's own total is known far less well, and twenty times its length will do.
_STEPS_FOR_TOTALS, _RECORDS_FOR_TOTALS = 50_000, 20
# However large the field, they last this long, or for the training window if that is shorter.
_FEWEST_STEPS = 400
# Predictors give all series the same weather, so it takes more steps to see the climate; members share them out.
_FEWEST_STEPS_GIVEN, _MOST_SHARING = 4000, 10
# Draws are looked at in this many sites. Amounts differ more by site, and are kept at all if they fit in 128 MB.
SITES, _MOST_KEPT = 256, 2**25
# Each turn through a short window is a call of its own.
_MOST_TURNS = 200
_VALUES_AT_ONCE = 2**20
# Standardised values whose spread is this large, overall or at one site, are running away.
_WIDEST, _WIDEST_SITE = 1.5, 3.0


@dataclass(frozen=True, eq=False)
class TrialDraws:
    """Series that go through the training window again and again, given what each member was in turn.

    Attributes:
        model: What drew them.
        values: For each variable, u (sites, rows): NaN where it is dictated, and ∓∞ at an atom.
        sites: For each variable, the sites that were kept.
        steps: (rows,) each row's time step in the training window.
        given: The members' context.
    """

    model: StagedModel
    values: list[np.ndarray]
    sites: list[np.ndarray]
    steps: np.ndarray
    given: Context

    @classmethod
    def of(cls, model: StagedModel, given: Context, *, totals_of: int = 0) -> "TrialDraws":
        """Draw them with the same noise for every model, long enough to match the totals of so many rows."""
        slots, calendar = model.program.slots, model.context.calendar
        assert calendar is not None
        length, num_steps = len(calendar), _num_steps(model, given, totals_of)
        sites = [
            evenly_spaced(size, size if has_atom and size * _SERIES * num_steps <= _MOST_KEPT else SITES)
            for size, has_atom in zip(slots.sizes, slots.atoms, strict=True)
        ]
        tables = [np.empty((len(kept), _SERIES, num_steps), np.float32) for kept in sites]
        rng, state = np.random.default_rng(0), torch.zeros((_SERIES, slots.size), dtype=torch.float64)
        position, piece = 0, max(_VALUES_AT_ONCE // (_SERIES * sum(slots.sizes)), 1)
        while position < num_steps:
            start = position % length
            stop = min(start + piece, length, start + num_steps - position)
            context = _of_series(given.window(start, stop), position // length, -(-num_steps // length))
            _, stretch = model.stretch(context, calendar.opens(start, stop), state.device)
            noise = [_paired_noise(rng, stop - start, size) for size in slots.sizes]
            drawn, state = compiled.draw(model.program, stretch, noise, state)
            for table, (u, kinds), fixed, kept in zip(tables, drawn, stretch.fixed, sites, strict=True):
                own = u.numpy()[..., kept]
                if kinds is not None:
                    sides = kinds.numpy()[..., kept]
                    own = np.where(sides == 0, own, np.copysign(np.inf, sides))
                own = own if fixed is None else np.where(fixed[:, kept], np.nan, own)
                with np.errstate(over="ignore"):  # a series that runs away
                    table[..., position : position + stop - start] = np.moveaxis(own, -1, 0)
            position += stop - start
        values = [table.reshape(len(table), -1) for table in tables]
        return cls(model, values, sites, np.tile(np.arange(num_steps) % length, _SERIES), given)

    def sample(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Some of a variable's sites that stand for all, and their values."""
        chosen = evenly_spaced(len(self.sites[number]), SITES)
        return self.sites[number][chosen], self.values[number][chosen]

    @cached_property
    def stable(self) -> list[bool]:
        """Whether each variable keeps its climate."""
        return [self._is_stable(number) for number in range(len(self.values))]

    def _is_stable(self, number: int) -> bool:
        margin, values = self.model.variables[number].margin, self.sample(number)[1]
        counts = np.isfinite(values) if margin.has_atom or margin.schedule else np.ones(values.shape, bool)
        with np.errstate(over="ignore", invalid="ignore"):
            squares, rows = np.square(np.where(counts, values, 0)).sum(axis=1, dtype=float), counts.sum(axis=1)
        return bool(squares.sum() <= _WIDEST**2 * rows.sum() and (squares <= _WIDEST_SITE**2 * (rows + 10)).all())


def _num_steps(model: StagedModel, given: Context, totals_of: int) -> int:
    """The length of each series: whole turns through the window, or part of one."""
    slots, calendar = model.program.slots, model.context.calendar
    assert calendar is not None
    width, length, fewest = sum(slots.sizes), len(calendar), _FEWEST_STEPS
    budget = np.clip(min(_STEPS_FOR_TOTALS, _RECORDS_FOR_TOTALS * totals_of) * width, _VALUES, _MOST_KEPT)
    if given.predictors is not None:
        fewest = _FEWEST_STEPS_GIVEN // min(given.batch_shape.numel(), _MOST_SHARING)
    count = int(np.clip(budget // (_SERIES * width), min(fewest, length), _MOST_TURNS * length))
    return count - count % length if count > length else count


def _paired_noise(rng: np.random.Generator, num_steps: int, num_sites: int) -> torch.Tensor:
    """Series come in pairs of opposite noise, in which most of the chance in a total cancels."""
    half = rng.standard_normal((_SERIES // 2, num_steps, num_sites))
    return torch.from_numpy(np.concatenate([half, -half]))


def _of_series(given: Context, turn: int, num_turns: int) -> Context:
    """What each series is given in one of its turns through the window. All turns cover the members evenly."""
    runs, tensors = np.arange(_SERIES) * num_turns + turn, {}
    for name, own in given.tensors.items():
        own = own.detach().cpu().reshape(-1, *own.shape[-2:])
        tensors[name] = own if len(own) == 1 else own[runs * len(own) // (_SERIES * num_turns)]
    return replace(given, **tensors)  # type: ignore[arg-type]
