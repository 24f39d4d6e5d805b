"""Continuing a past that holds gaps and atoms."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from ..autoregression import checks
from ..margins.limits import MISSING
from .field import LatentField, Reading
from .gaps import Gaps
from .recent import refine_recent
from .records import follow_record

# Draws of a past come in groups with seeds of their own, so that a draw does not depend on how many follow it.
_GROUP = 16
# The last few time steps decide a forecast, so they get most of the sweeps.
_RECENT_FRAMES, _RECENT_SWEEPS, _EARLY_SWEEPS = 4, 80, 20


def continue_past(field: LatentField, past: Tensor, pieces: Iterator[Tensor], seed: int) -> Iterator[Tensor]:
    """Map consecutive pieces of standard normals to what follows `past`, each draw from its own completion of it."""
    if (first := next(pieces, None)) is None:
        return
    past, pieces = _check(field, past, len(first)), chain([first], pieces)
    if field.triangular.can_extend:
        field = field.resized(past.shape[1] + 1)
    if field.triangular.has_log_terms and len(past) == 1 and past.shape[1]:
        # Only the last stretch of a long past is held once for each draw.
        field, completed = follow_record(field, past[0], len(first), np.random.default_rng(seed))
    else:
        completed = complete_past(field, past, len(first), seed)
    future = field.triangular.given(completed.squeeze(0))
    yield from map(field.to_data, future.stream(pieces) if future.can_extend else map(future, pieces))


def complete_past(field: LatentField, past: Tensor, num_draws: int, seed: int) -> Tensor:
    """Draw the latent values of the first frames given `past`, which is (t, *rest) or (num_draws, t, *rest).

    Returns:
        (num_draws, t, *rest) in float64, or (1, t, *rest) where one past is given and nothing in it is hidden.
    """
    past = _check(field, past, num_draws)
    num_frames = past.shape[1]
    field = field.resized(max(num_frames + 1, field.shape[0]))
    reading = field.read(past, "past")
    if not (reading.kinds == MISSING if field.triangular.has_log_terms else reading.kinds).any():
        return field.tensor(reading.latent.astype(np.float64))
    if field.triangular.has_log_terms:
        return _fill_gaps(field.resized(num_frames), reading, num_draws // len(past), seed)

    field = field.resized(num_frames)
    model = field.gaussian()
    recent = max(num_frames - _RECENT_FRAMES, 0) * (field.size // num_frames)
    groups = []
    for start in range(0, num_draws, _GROUP):
        members = np.arange(start, start + _GROUP) % len(past)
        chains = field.chains(reading, members, np.random.default_rng([seed, start]))
        chains.start(model)
        chains.run(model, _EARLY_SWEEPS)
        chains.run(model, _RECENT_SWEEPS, first=recent)
        groups.append(field.triangular.unstandardize(field.fields(chains.values)))
    return torch.cat(groups)[:num_draws]


def _fill_gaps(field: LatentField, reading: Reading, count: int, seed: int) -> Tensor:
    """`count` completions of each past. Pasts that are the same are worked out together."""
    copies = defaultdict(list)
    for member, latent in enumerate(reading.latent):
        copies[latent.tobytes()].append(member)
    completed = field.tensor(reading.latent)[:, None].repeat_interleave(count, dim=1)
    for members in copies.values():
        own = slice(members[0], members[0] + 1)
        if (reading.kinds[own] == MISSING).any():
            gaps = Gaps(field, Reading(reading.latent[own], reading.kinds[own], reading.log_stretch[own]))
            rng = np.random.default_rng([seed, members[0]])
            _, *parts = refine_recent(field, gaps.model, gaps.draw(len(members) * count, rng), gaps.missing, rng)
            completed[members] = torch.cat(parts, dim=1).unflatten(0, (len(members), count))
    return completed.flatten(end_dim=1)


def _check(field: LatentField, past: Tensor, num_draws: int) -> Tensor:
    """The past with an axis of members."""
    past, num_axes = checks.as_values(past, "past"), len(field.shape)
    checks.check_trailing_shape(past, field.shape[1:], "past")
    if past.dim() < num_axes or past.shape[:-num_axes] not in ((), (1,), (num_draws,)):
        raise ValueError(f"past has shape {tuple(past.shape)}; pass (times, ...), or one such past for each draw.")
    return past[None] if past.dim() == num_axes else past
