"""The Gaussian autoregression closest to a staged model, written out over a window."""

import numpy as np
from scipy.special import ndtr, ndtri

from .law import HIGHEST, SLOPE
from .model import StagedModel
from .program import Stretch
from .slots import FIRST_GIVEN, earlier_rows

# Farther out, the sum of the chances loses its digits.
_FARTHEST = 6.0

LinearParts = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def linearize(model: StagedModel, stretch: Stretch, state: np.ndarray) -> LinearParts:
    """The targets, inputs, weights, offsets and standard deviations of a `LinearMap`, given the state before it.

    The linear weights are those of normal scores and given values alone; means and running means have none.
    """
    program, slots, length = model.program, model.program.slots, len(stretch.opens)
    num_variables, lags = len(model.variables), slots.num_lags
    frame = num_variables * len(model.variables[0].source)

    # For each step from `lags` before the window on: where each slot stands in the field or, if it is known, its value.
    position, known = np.full((lags + length, slots.width), -1, np.int32), np.zeros((lags + length, slots.width))
    known[:lags] = state[: lags * slots.width].reshape(lags, -1)[::-1]
    known[lags:, FIRST_GIVEN : FIRST_GIVEN + slots.num_given] = stretch.given[0].detach().cpu().numpy()
    for number, (variable, block, fixed) in enumerate(zip(model.variables, slots.blocks, stretch.fixed, strict=True)):
        own = slice(block.values, block.values + block.num_sites)
        flat = np.arange(length)[:, None] * frame + variable.sites * num_variables + number
        position[lags:, own] = flat if fixed is None else np.where(fixed, -1, flat)
        if block.flags >= 0:
            known[:lags, own] = amounts_as_scores(known[:lags, own], variable.shares)

    back = np.column_stack([earlier_rows(np.pad(stretch.opens, (lags, 0)), lag)[lags:] for lag in range(lags + 1)])
    width = max(np.count_nonzero(stage.linear[:, :-2].any(axis=0)) for stage in program.openings + program.stages)
    starts = np.cumsum([0, *slots.sizes])
    inputs, weights = np.full((length, starts[-1], width), -1, np.int32), np.zeros((length, starts[-1], width))
    targets, offset, sd = (np.empty((length, starts[-1]), dtype) for dtype in (np.int64, float, float))
    for number, block in enumerate(slots.blocks):
        sites = slice(starts[number], starts[number + 1])
        targets[:, sites] = position[lags:, block.values : block.values + block.num_sites]
        for stage, steps in ((program.openings[number], stretch.opens), (program.stages[number], ~stretch.opens)):
            used = np.flatnonzero(stage.linear[:, :-2].any(axis=0))
            lag, slot = np.divmod(stage.inputs[:, used], slots.width)
            read = back[steps][:, lag] * slots.width + slot
            inputs[steps, sites, : len(used)] = found = position.take(read)
            weights[steps, sites, : len(used)] = np.where(found >= 0, stage.linear[:, used], 0.0)
            offset[steps, sites] = stage.linear[:, -2] + (known.take(read) * stage.linear[:, used]).sum(axis=-1)
            sd[steps, sites] = stage.linear[:, -1]
    free = targets >= 0
    return targets[free], inputs[free], weights[free], offset[free], sd[free]


def typical_scores(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean normal score of the values at the lower atom, and at the upper one: ∓φ(Φ⁻¹(share)) / share."""
    share = shares[[0, 2]].clip(min=1e-12)
    lower, upper = np.exp(-(ndtri(share) ** 2) / 2) / np.sqrt(2 * np.pi) / share
    return -lower, upper


def as_scores(u: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The normal scores (..., sites) of standardised values that are ∓∞ at an atom."""
    lower, upper = typical_scores(shares)
    scores = np.where(u < 0, lower, upper)
    inside = ~np.isinf(u)
    below, between = (np.broadcast_to(share, u.shape)[inside] for share in shares[:2])
    scores[inside] = ndtri(below + between * ndtr(np.clip(u[inside], -_FARTHEST, _FARTHEST).astype(float)))
    return scores


def amounts_as_scores(amounts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The same from amounts, as regressions see them."""
    at_lower, at_upper = (amounts <= 0) & (shares[0] > 0), (amounts >= HIGHEST) & (shares[2] > 0)
    return as_scores(np.where(at_lower, -np.inf, np.where(at_upper, np.inf, (amounts - 1) / SLOPE)), shares)
