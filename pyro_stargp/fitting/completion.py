"""Complete latent training data from data with gaps and atoms, by data augmentation (Tanner and Wong, 1987)."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse, special
from torch import Tensor

from .._progress import progress_bar
from ..distributions import TransportMap
from ..geometry import Structure
from ..hidden.gaussian import SparseGaussian
from ..hidden.gibbs import Chains
from ..margins.limits import ABOVE, BELOW, MISSING, OBSERVED, Limits
from ..margins.marginals import SplineMarginal
from .dependence.place_regressions import PlaceRegressions
from .estimate import FitWarning
from .margins.marginal_choice import MarginalChoice
from .margins.redundancy import find_copies, never_varies
from .members import CHUNK_VALUES, Members

# With fewer rows a place's own regression could afford no more than a few inputs.
_LEAST_SHARED_ROWS = 48
# Either schedule makes some fifty sweeps, by which the hidden values have forgotten their first guess.
_ROUNDS, _SWEEPS = 12, 4
_REFITS, _SWEEPS_A_REFIT = 3, 20
# A few values' worth of agreement keeps the correction of a rare atom's depth near 1.
_TRUSTED_COUNT = 10
# A value that no member shows starts between this many neighbours, one for each side.
_NEAREST = 2


def complete(
    structure: Structure, members: Members, choice: MarginalChoice, fit_map: Callable[..., TransportMap]
) -> tuple[Tensor, dict[str, str]]:
    """Return the latent data, each hidden value drawn given all the rest, and lines for the summary.

    `fit_map(latent, baseline=False)` fits the user's method, or else the Gaussian baseline, to complete data.
    """
    y, limits = members.y, choice.limits
    if choice.marginal is None and not choice.has_gaps and limits.atoms == (None, None):
        return y, {}
    if choice.marginal is not None and not choice.has_gaps and not limits.censors(*members.extremes()):
        return members.to_latent(choice.marginal), {}
    data = members.in_process().cpu().numpy()
    latent, kinds = limits.censor(data)
    lines = _describe(data, kinds, limits)
    if choice.marginal is not None:
        for piece in torch.from_numpy(latent).split(max(1, CHUNK_VALUES // structure.size)):
            piece.copy_(choice.marginal.inv(piece.to(y.device)))

    def as_members(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(y.device, y.dtype).reshape(y.shape).contiguous()

    if not kinds.any():
        return as_members(latent), lines
    latent, kinds = (array.reshape(len(y), members.num_frames, -1) for array in (latent, kinds))
    source = find_copies(structure, members)
    source = np.arange(members.num_places) if source is None else source
    varies = _settle_constants(latent, kinds)
    kinds[..., source != np.arange(len(source))] = OBSERVED

    rng = np.random.default_rng(0)
    chains = Chains(latent.reshape(len(y), -1).T, kinds.reshape(len(y), -1).T, rng)
    chains.values[:] = _first_guess(latent, kinds, rng).reshape(len(y), -1).T

    if members.num_frames == 1:
        _borrow_unseen(structure, chains)

    def completed() -> Tensor:
        return as_members(chains.values.T.reshape(latent.shape)[..., source])

    def restore_depth() -> None:
        if isinstance(choice.marginal, SplineMarginal):
            _restore_depth(chains, choice.marginal.latent[..., 0].numel())

    if kinds.any() and len(y) * (members.num_frames - 1) >= _LEAST_SHARED_ROWS:
        places = np.flatnonzero(varies & (source == np.arange(len(source))))
        coordinates = structure.points(np.arange(members.num_places))[:, :-1]
        regressions = PlaceRegressions(coordinates, places, members.num_frames, len(y))
        with progress_bar("Completing the data", _ROUNDS) as bar:
            for _ in range(_ROUNDS):
                chains.run(regressions.draw(chains.values, rng), _SWEEPS)
                restore_depth()
                bar.update()
    elif kinds.any():
        # Too few rows for a regression of each place's own: the parametric baseline stands in, and last the map itself.
        for refit in range(1, _REFITS + 1):
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                field = fit_map(completed(), baseline=refit < _REFITS and structure.space is not None)
            _run_with_free_means(chains, field)
            restore_depth()
    return completed(), lines


def _run_with_free_means(chains: Chains, field: TransportMap) -> None:
    """Run the chains while a value's own mean follows its gaps: fitted to few members, it would hold them fast."""
    linear = field.linearize()
    model = SparseGaussian.from_linear_map(linear)
    has_own_means = len(linear.loc) == 1 or linear.loc.strides[0] != 0  # A mean that is constant in time is broadcast.
    whiten = (model.whiten @ sparse.diags_array(1 / np.where(linear.scale > 0, linear.scale, 1.0).ravel())).tocsc()
    model = SparseGaussian(whiten, model.offset + whiten @ linear.loc.ravel(), model.order)
    free = has_own_means & (chains.kinds == MISSING).any(axis=1) & (chains.kinds == OBSERVED).any(axis=1)
    start = chains.values.mean(axis=1)
    for _ in range(_SWEEPS_A_REFIT):
        shift = free * (chains.values.mean(axis=1) - start)
        chains.run(replace(model, offset=model.offset + model.whiten @ shift), 1)


def _describe(data: np.ndarray, kinds: np.ndarray, limits: Limits) -> dict[str, str]:
    lines = {}
    gaps = np.count_nonzero(kinds == MISSING)
    if gaps:
        lines["gaps"] = f"{gaps:,} values ({gaps / kinds.size:.1%}) are missing: drawn given the others"
    for side, kind, bound in zip(("lower", "upper"), (BELOW, ABOVE), limits.atoms, strict=True):
        if bound is None:
            continue
        excess = kind * (data[kinds == kind] - bound)
        share = len(excess) / (kinds.size - gaps)
        text = f"{len(excess):,} values ({share:.1%}) lie at {bound:.6g}: censored, so scores with any are estimates"
        for words, strays in (("just past it", excess[excess > 0]), ("all but on it", excess[excess < 0])):
            if len(strays):
                text += f"; {len(strays):,} of them were {words} (within {np.abs(strays).max():.2g})"
        lines[f"{side} atom"] = text
    return lines


def _settle_constants(latent: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Give the values that never vary their one latent value throughout, and return which places do vary."""
    seen = kinds != MISSING
    if latent.shape[1] > 1 and not seen.any(axis=(0, 1)).all():
        place = int(seen.any(axis=(0, 1)).argmin())
        raise ValueError(f"Place {place} (in flat order) is NaN in every member at every time; leave it out.")
    varies = np.ones(latent.shape[-1], dtype=bool)
    for axes in ((0,), (0, 1)):
        lowest, count = np.fmin.reduce(latent, axes, keepdims=True), seen.sum(axes, keepdims=True)
        side = np.where(seen, kinds, 0).sum(axes, keepdims=True) / np.maximum(count, 1)
        constant = never_varies(lowest, np.fmax.reduce(latent, axes, keepdims=True), count, side != 0)
        # At a single time, two members may agree by rounding, and any number may be dry together.
        constant &= np.isin(side, (0, BELOW, ABOVE)) if len(axes) == 2 else (side == 0) & (count > 2)
        np.copyto(latent, lowest + side, where=constant)
        np.copyto(kinds, OBSERVED, where=constant)
        varies = np.asarray(~constant.all(axis=(0, 1)))
    return varies


def _first_guess(latent: np.ndarray, kinds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Fill in about the expected value under each place's own normal: a rough start would take long to smooth out."""
    count = (~np.isnan(latent)).sum(axis=(0, 1))
    overall = np.nanmean(latent)
    mean = np.where(count > 0, np.nansum(latent, axis=(0, 1)) / np.maximum(count, 1), overall)
    squares = np.nansum((latent - mean) ** 2, axis=(0, 1))
    pooled = squares.sum() / max(count.sum() - len(count), 1) or np.nanvar(latent) or 1.0
    sd = np.sqrt((squares + pooled) / np.maximum(count, 1))

    guess = np.where(np.isnan(latent), mean, latent)
    hidden = np.nonzero(kinds)
    kind, mean, sd = kinds[hidden], mean[hidden[-1]], sd[hidden[-1]]
    excess = _mean_excess(kind * (guess[hidden] - mean) / sd)
    jitter = 0.1 * rng.standard_normal(len(kind))
    guess[hidden] += sd * np.where(kind == MISSING, jitter, kind * excess * np.exp(jitter))
    return guess


def _borrow_unseen(structure: Structure, chains: Chains) -> None:
    """Start a value that no member shows from its nearest neighbours, whether they come earlier or later."""
    unseen = (chains.kinds == MISSING).all(axis=1)
    nearest = structure.neighbors[:, :_NEAREST]
    later, rank = np.nonzero(nearest >= 0)
    pairs = structure.order[np.stack([later, nearest[later, rank]])]
    takers, givers = np.concatenate([pairs, pairs[::-1]], axis=1)
    useful = unseen[takers] & ~unseen[givers]
    takers, givers = takers[useful], givers[useful]
    chains.values[takers] = 0.0
    np.add.at(chains.values, takers, chains.values[givers] / np.bincount(takers)[takers, None])


def _restore_depth(chains: Chains, num_places: int) -> None:
    """Scale how far each place's censored values lie past their limit, to the mean that a standard normal has there.

    Light rain is rougher than dry weather is, and a Gaussian model that learns from it keeps the censored values too
    near the limit. The map would then have less variance than the spline assumes, and draw too few dry days.
    """
    values, limits, kinds = (
        array.reshape(-1, num_places, array.shape[1]) for array in (chains.values, chains.limits, chains.kinds)
    )
    for side in (BELOW, ABOVE):
        censored = kinds == side
        if censored.any():
            count, excess = censored.sum(axis=(0, 2)), (values - limits) * censored
            limit = (limits * censored).sum(axis=(0, 2)) / np.maximum(count, 1)
            wanted = side * _mean_excess(side * limit)
            factor = wanted * (count + _TRUSTED_COUNT) / (excess.sum(axis=(0, 2)) + _TRUSTED_COUNT * wanted)
            values += excess * (factor[:, None] - 1)


def _mean_excess(limit: np.ndarray) -> np.ndarray:
    """E[z − limit | z > limit] = φ(limit) / Φ(−limit) − limit, for a standard normal z."""
    return np.sqrt(2 / np.pi) / special.erfcx(limit / np.sqrt(2)) - limit
