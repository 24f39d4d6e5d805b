"""Scoring and completing records of any length, a stretch of time steps at a time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._progress import progress_bar
from ..margins.limits import MISSING, OBSERVED
from .field import LatentField, Reading
from .gaps import Gaps
from .recent import refine_recent

# The values in a stretch: without gaps, and with them, where each has some fifty weights and many completions.
_COMPLETE_VALUES, _GAPPY_VALUES = 2**21, 2**18
# Gaps are counted in this many values at a time: a record may be larger than memory.
_COUNTED_VALUES = 2**24
# The gaps in a stretch. Their sparse factor grows faster than their number, and at this size takes under a second.
_MOST_GAPS = 4000
# A stretch starts again with this many of the last one's steps, so that their gaps are not taken for known.
_OVERLAP = 2
# Completions of a stretch: the most, and fewer where all of them together would pass so many values.
_MOST_DRAWS, _FEWEST_DRAWS, _DRAWN_VALUES = 32, 4, 2**24


class _Scored(NamedTuple):
    """Of the fields in a stretch: the log likelihoods, a completion, its normal scores, and whether all is exact."""

    log_prob: np.ndarray
    latent: Tensor
    normals: Tensor
    exact: bool


def score_records(field: LatentField, values: Tensor, scores: Tensor, seed: int) -> tuple[Tensor, Tensor, bool]:
    """Return log likelihoods, the numbers of values that count, and whether all is exact.

    The normal scores go to `scores`, which may be `values` itself. They are NaN where a value does not count.
    """
    log_prob, counts, exact = np.zeros(len(values)), np.zeros(len(values), np.int64), True
    gaps = np.stack([_count_gaps(field, member) for member in values])
    complete, rng = np.flatnonzero(~gaps.any(axis=1)), np.random.default_rng(seed)
    batch = max(_COMPLETE_VALUES // field.size, 1)
    groups = [complete[start : start + batch] for start in range(0, len(complete), batch)]
    count = int(np.clip(_DRAWN_VALUES // field.size, _FEWEST_DRAWS, _MOST_DRAWS))
    with progress_bar("Scoring", gaps.size) as bar:
        for members in groups + list(np.flatnonzero(gaps.any(axis=1))[:, None]):
            rest, overlap = field, values[members, :0]
            for first, start, stop, keep in _stretches(field, gaps[members[0]]):
                part = torch.cat([overlap, values[members, start:stop]], dim=1)
                overlap = part[:, keep - first :]
                gain, latent, normals, is_exact = _score_stretch(rest, part, count, rng)
                if first < start:
                    gain -= _score_stretch(rest, part[:, : start - first], count, rng).log_prob
                log_prob[members] += gain
                exact &= is_exact
                scores[members, start:stop] = normals[:, start - first :].to(scores)
                counts[members] += (~normals[:, start - first :].isnan()).flatten(1).sum(dim=1).cpu().numpy()
                rest = _after(rest, latent[:, : keep - first]) if stop < field.shape[0] else rest
                bar.update(len(members) * (stop - start))
    return field.tensor(log_prob), field.tensor(counts), exact


def follow_record(field: LatentField, past: Tensor, count: int, rng: np.random.Generator) -> tuple[LatentField, Tensor]:
    """Return the map from near the end of a past (t, *rest) on, and the rest of it: `count` completions, or one."""
    for first, _, stop, keep in _stretches(field, _count_gaps(field, past)):
        window = field.resized(stop - first)
        reading, is_last = window.read(past[None, first:stop], "past"), stop == len(past)
        latent = window.tensor(reading.latent).double()
        if (reading.kinds == MISSING).any():
            gaps = Gaps(window, reading)
            if is_last:
                recent, earlier, latent = refine_recent(window, gaps.model, gaps.draw(count, rng), gaps.missing, rng)
                return recent.resized(field.shape[0] - earlier.shape[1]), latent
            latent = window.triangular.unstandardize(window.fields(gaps.draw(1, rng)))
        field = field if is_last else _after(field, latent[:, : keep - first])
    return field, latent


def _count_gaps(field: LatentField, record: Tensor) -> np.ndarray:
    """The number of gaps at each time step."""
    counts, length = np.zeros(len(record), np.int64), max(_COUNTED_VALUES * field.shape[0] // field.size, 1)
    for start in range(0, len(record), length):
        steps = slice(start, min(start + length, len(record)))
        if (gaps := record[steps].isnan().cpu().numpy()).any():
            counts[steps] = np.count_nonzero((gaps & field.triangular.modelled[steps]).reshape(len(gaps), -1), axis=1)
    return counts


def _stretches(field: LatentField, gaps: np.ndarray) -> Iterator[tuple[int, int, int, int]]:
    """Where each stretch's overlap starts, where its own steps start and stop, and where the next overlap starts."""
    frame, totals = field.size // field.shape[0], np.append(0, np.cumsum(gaps))
    first = start = 0
    while start < len(gaps):
        clear, few = (int(np.searchsorted(totals, totals[first] + most, "right")) - 1 for most in (0, _MOST_GAPS))
        stop = max(min(clear, start + _COMPLETE_VALUES // frame), min(few, start + _GAPPY_VALUES // frame))
        stop = min(max(stop, start + 2 * _OVERLAP), len(gaps))
        keep = stop - _OVERLAP if stop < len(gaps) and gaps[stop - _OVERLAP : stop].any() else stop
        yield first, start, stop, keep
        first, start = keep, stop


def _after(field: LatentField, latent: Tensor) -> LatentField:
    return replace(field, triangular=field.triangular.given(latent.squeeze(0)))


def _score_stretch(field: LatentField, values: Tensor, count: int, rng: np.random.Generator) -> _Scored:
    """Score the first steps. Only one field may have gaps."""
    field = field.resized(values.shape[1])
    reading, triangular = field.read(values, "values"), field.triangular
    assert triangular.atoms is not None
    if has_gaps := (reading.kinds == MISSING).any():
        gaps = Gaps(field, reading)
        table = gaps.draw(count, rng)
        latent = triangular.unstandardize(field.fields(gaps.with_depths(table[:, :1], rng)))
        log_prob, normals = np.array([gaps.log_prob(table)]), triangular.inv(latent)
    else:
        latent, log_depths = _with_depths(field, reading, rng)
        log_density, normals = triangular.log_prob_and_inverse(latent)
        log_prob = log_density.cpu().numpy() - log_depths
    counted = (reading.kinds != MISSING) & triangular.modelled
    exact = not (has_gaps or (triangular.atoms.on_open_end(reading.latent) & counted).any())
    return _Scored(log_prob - reading.log_stretch, latent, normals.where(field.tensor(counted), torch.nan), exact)


def _with_depths(field: LatentField, reading: Reading, rng: np.random.Generator) -> tuple[Tensor, np.ndarray]:
    """Complete fields with each value at an atom moved past it by an exponential depth, and the depths' log density."""
    latent, at_atom = reading.latent.astype(np.float64), reading.kinds != OBSERVED
    scales = np.broadcast_to(field.limits.scale, latent.shape)[at_atom]
    depths = rng.exponential(size=len(scales))
    latent[at_atom] += reading.kinds[at_atom] * scales * depths
    members = np.repeat(np.arange(len(latent)), at_atom.reshape(len(latent), -1).sum(axis=1))
    return field.tensor(latent), -np.bincount(members, depths + np.log(scales), len(latent))
