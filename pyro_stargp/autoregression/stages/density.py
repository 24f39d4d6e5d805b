"""The density of given values. Every input is known, so all sites and time steps are evaluated at once, in torch."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...margins.constants import on_device
from ...margins.limits import BELOW, OBSERVED
from . import law
from .program import Program, Stretch, Values, running_means, with_means
from .slots import MEMORIES, earlier_rows
from .stage import Prediction, Stage

# Entries gathered at a time: few enough for a CPU's cache. A backward pass pays a whole table for each piece.
_PIECE_ENTRIES, _PIECE_ENTRIES_ELSEWHERE = 2**18, 2**25


class Evaluation(NamedTuple):
    """Each variable's log densities and z (B, T, sites), 0 where a value is fixed, and the state (B, slots) after."""

    log_densities: list[Tensor]
    scores: list[Tensor]
    state: Tensor


def evaluate(program: Program, stretch: Stretch, values: list[Values], state: Tensor, *, scores: bool) -> Evaluation:
    """Evaluate a stretch that follows `state` (B, slots). The z are found only with `scores`."""
    slots, (count, length) = program.slots, values[0].u.shape[:2]
    values = [_settle_fixed(part, fixed) for part, fixed in zip(values, stretch.fixed, strict=True)]
    table = states(program, stretch, values, state)
    cycles = torch.as_tensor(stretch.cycles.T, device=table.device)[:, None].expand(-1, count, -1)

    log_densities, normals, ends = [], [], [table[..., -1]]
    for number, block in enumerate(slots.blocks):
        last_errors = state[:, block.errors + 1 : block.errors + 1 + block.size].T
        variable = _Variable(table, cycles, values[number], stretch.fixed[number], scores)
        errors = variable.run(program.openings[number], program.stages[number], stretch.opens, last_errors)
        log_densities.append(variable.log_density.permute(1, 2, 0))
        normals += [variable.z.permute(1, 2, 0)] * scores
        ends += [errors.new_ones((1, count)), errors, errors]
    return Evaluation(log_densities, normals, torch.cat(ends).T if length else state)


def states(program: Program, stretch: Stretch, values: list[Values], state: Tensor) -> Tensor:
    """The table (slots, B, T) of the state at each time step, without the errors."""
    slots, (count, length) = program.slots, values[0].u.shape[:2]
    zeros = state.new_zeros((1, count, length))
    parts = [zeros, zeros + 1, stretch.given.expand(count, -1, -1).permute(2, 0, 1)]
    for block, centre, (u, kinds) in zip(slots.blocks, program.centres, values, strict=True):
        channels = [with_means(channel.permute(2, 0, 1)) for channel in law.as_inputs(u, kinds)]
        start = state[:, block.running : block.running + len(MEMORIES)].T
        parts += [*channels, running_means(channels[0][-1] - centre, MEMORIES, stretch.opens, start)]
    present, lags = torch.cat(parts), slots.num_lags
    history = state[:, : lags * slots.width].unflatten(1, (lags, -1)).flip(1).permute(2, 0, 1)
    series, opens = torch.cat([history, present], dim=2), np.pad(stretch.opens, (lags, 0))
    return torch.cat([present, *(_steps(series, earlier_rows(opens, lag)[lags:]) for lag in range(1, lags + 1))])


class _Variable:
    """Fills in one variable's `log_density` and `z` (sites, B, T): first at the openings, then at the other steps."""

    def __init__(self, table: Tensor, cycles: Tensor, values: Values, fixed: np.ndarray | None, scores: bool) -> None:
        self.table, self.cycles, self.scores = table, cycles, scores
        self.u = values.u.permute(2, 0, 1)
        self.kinds = None if values.kinds is None else values.kinds.permute(2, 0, 1)
        self.fixed = None if fixed is None else torch.as_tensor(fixed.T, device=table.device)[:, None]
        self.log_density, self.z = self.u, self.u

    def run(self, opening: Stage, stage: Stage, opens: np.ndarray, last_errors: Tensor) -> Tensor:
        """Return the error sizes (sites and means, B) of the last step. An opening leaves all of them at 1."""
        neutral, results = torch.ones_like(last_errors), []
        first, later = np.flatnonzero(opens), np.flatnonzero(~opens)
        if len(first):
            prediction, sizes = self._predict(opening, first)
            results.append(self._evaluate(opening, first, prediction, sizes, torch.ones_like(sizes)))
        if len(later):
            prediction, sizes = self._predict(stage, later)
            # Columns: the step before the stretch, an opening, and each later step.
            history = torch.cat([last_errors[..., None], neutral[..., None], sizes], dim=2)
            before = np.where(later == 0, 0, np.where(opens[later - 1], 1, np.arange(len(later)) + 1))
            results.append(self._evaluate(stage, later, prediction, sizes, _steps(history, before)))
        order = np.argsort(np.concatenate([first, later]))
        self.log_density, self.z = (_steps(torch.cat(parts, dim=2), order) for parts in zip(*results, strict=True))
        if self.fixed is not None:
            self.log_density, self.z = (
                self.log_density.masked_fill(self.fixed, 0.0),
                self.z.masked_fill(self.fixed, 0.0),
            )
        return neutral if opens[-1] else sizes[..., -1]

    def _predict(self, stage: Stage, steps: np.ndarray) -> tuple[Prediction, Tensor]:
        """The heads (sites, rows), and the error sizes (sites and means, B, steps)."""
        table, cycles = (_steps(tensor, steps).flatten(1).contiguous() for tensor in (self.table, self.cycles))
        parts = [stage.predict(table, cycles, sites) for sites in _pieces(stage.inputs.shape, table)]
        prediction = Prediction._make(None if own[0] is None else torch.cat(own) for own in zip(*parts, strict=True))
        u = _steps(self.u, steps)
        sizes = law.error_size((u.flatten(1) - prediction.mean) * torch.exp(-prediction.log_scale)).view(u.shape)
        if self.kinds is not None:
            sizes = sizes.where(_steps(self.kinds, steps) == OBSERVED, 1.0)
        return prediction, with_means(sizes if self.fixed is None else sizes.masked_fill(_steps(self.fixed, steps), 1))

    def _evaluate(
        self, stage: Stage, steps: np.ndarray, prediction: Prediction, sizes: Tensor, before: Tensor
    ) -> tuple[Tensor, Tensor]:
        errors = torch.cat([torch.ones_like(sizes[:1]), sizes, before]).flatten(1)
        roughness = torch.cat([stage.roughness(errors, part) for part in _pieces(stage.roughness.slots.shape, errors)])
        u, kinds = _steps(self.u, steps), None if self.kinds is None else _steps(self.kinds, steps).flatten(1)
        shape = on_device(stage, "errors", u.device)[:, None]
        log_density, z = law.evaluate(prediction, roughness, shape, u.flatten(1), kinds, scores=self.scores)
        return log_density.reshape(u.shape), (log_density if z is None else z).reshape(u.shape)


def _settle_fixed(values: Values, fixed: np.ndarray | None) -> Values:
    """As an input, a fixed value is 0, or at the lower atom."""
    if fixed is None:
        return values
    mask = torch.as_tensor(fixed, device=values.u.device)
    return Values(
        values.u.masked_fill(mask, 0.0), None if values.kinds is None else values.kinds.masked_fill(mask, BELOW)
    )


def _steps(tensor: Tensor, index: np.ndarray) -> Tensor:
    """tensor[..., index], as a view where the index is a run."""
    if (np.diff(index) == 1).all():
        return tensor[..., int(index[0]) : int(index[-1]) + 1]
    return tensor[..., torch.as_tensor(index, device=tensor.device)]


def _pieces(shape: tuple[int, ...], table: Tensor) -> list[slice]:
    entries = _PIECE_ENTRIES if table.is_cpu and not table.requires_grad else _PIECE_ENTRIES_ELSEWHERE
    step = max(entries // max(shape[1] * table.shape[1], 1), 1)
    return [slice(start, start + step) for start in range(0, shape[0], step)]
