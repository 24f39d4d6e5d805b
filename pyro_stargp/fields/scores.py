"""Scores of held-out members, a batch at a time."""

from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy.special import ndtri

from ..inference.scoring import Score, score_into
from ..io.reading import Source
from ..margins.context import Context
from .given.reading import Given
from .held_out import read_windows, set_strays_aside
from .model_file import Model
from .timing.contexts import contexts_at, select_given

_BATCH_VALUES = 2**24  # scoring holds a handful of float64 copies of a batch
_COUNTED_VALUES = 2**20  # few enough that their flags take no memory to speak of
_Z_90 = float(ndtri(0.95))

# Each member's log density and count of values, the values outside their 90% interval, and whether all is exact.
Totals = tuple[np.ndarray, np.ndarray, int, bool]


def score_data(model: Model, source: Source, given: Given | None, seed: int) -> xr.Dataset:
    """Return each member's log density, count of values and normal scores; the totals are attributes."""
    held_out, grid = read_windows(source, model)
    table, layout, members = held_out.table, model.layout, held_out.labels
    contexts = contexts_at(model, held_out.members, select_given(model, given, (table, held_out.members)))
    del held_out
    table = table if model.staged is None else model.machine.by_time(table)
    strays = set_strays_aside(table, model)
    patches = model.machine.score_in_patches(model.field, table, layout.places, _totals)
    if patches is None:
        output = model.machine.blank(table)  # the table is this function's own
        length = 1 if len(contexts) > 1 else max(1, _BATCH_VALUES // table[0].size)
        score_batch = partial(_score_batch, model, contexts, table, output, seed)
        batches = [slice(start, start + length) for start in range(0, len(table), length)]
        parts = model.machine.each(score_batch, batches, "scoring")
    else:
        parts, output = patches
    log_probs, counts, outsides, are_exact = zip(*parts, strict=True)
    # Batches hold different members, and patches different places of all members.
    join = np.concatenate if patches is None else np.add.reduce
    log_prob, num_values, outside, exact = join(log_probs), join(counts), sum(outsides), all(are_exact)
    if not num_values.sum():
        raise ValueError("the data have no value at any place that the model describes; check their mask")

    dim = layout.replicate
    variables: dict[str, Any] = {
        "log_prob": (dim, log_prob, {"long_name": "log density" if exact else "estimate of the log density"}),
        "num_values": (dim, num_values, {"long_name": "number of values that count in log_prob"}),
    }
    for part, normals in zip(layout.parts, layout.split(model.machine.exposed(layout, output)), strict=True):
        labelled = part.label(part.spread(normals), members, grid)
        labelled.attrs = {"long_name": "normal score of each value, given those before it in the model's order"}
        variables[f"normal_scores_{part.name}" if layout.variables else "normal_scores"] = labelled
    attrs = {
        "exact": int(exact),  # NetCDF has no booleans
        "log_score": float(-log_prob[num_values > 0].mean()),
        "log_score_per_value": float(-log_prob.sum() / num_values.sum()),
        "outside_90": float(outside / num_values.sum()),
    }
    return xr.Dataset(variables, attrs=attrs | ({"strays": strays} if strays else {}))


@torch.no_grad()
def _score_batch(
    model: Model, contexts: list[Context], values: np.ndarray, output: np.ndarray, seed: int, batch: slice
) -> Totals:
    """Write the normal scores of some members to `output`."""
    context, table = contexts and contexts[batch.start % len(contexts)], values[batch]
    field = model.field.with_given(context) if context else model.field
    if table.shape[1:] != tuple(field.event_shape):
        field = field.extend(table.shape[1])
    # In float32, a sum over a million values would keep no digit after the point. A staged map sums in float64 anyway.
    tensor = torch.from_numpy(table).to(model.device, None if context else torch.float64)
    return _totals(score_into(field, tensor, torch.from_numpy(output[batch]), seed + batch.start))


def _totals(result: Score) -> Totals:
    pieces = result.normal_scores.flatten().split(_COUNTED_VALUES)
    outside = sum(int((piece.abs() > _Z_90).count_nonzero()) for piece in pieces)
    return result.log_prob.cpu().numpy(), result.num_values.cpu().numpy(), outside, bool(result.exact)
