"""Scores of held-out members, a batch at a time."""

from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy.special import ndtri

from .._progress import progress_bar
from ..inference import Score, score
from ..io.reading import Source
from .contexts import contexts_at, select_given
from .given.reading import Given
from .held_out import read_windows, set_strays_aside
from .model_file import Model

_BATCH_VALUES = 2**24  # scoring holds a handful of float64 copies of a batch
_Z_90 = float(ndtri(0.95))


def score_data(model: Model, source: Source, given: Given | None, seed: int) -> xr.Dataset:
    """Return each member's log density, count of values and normal scores; the totals are attributes."""
    held_out, grid = read_windows(source, model)
    table, layout, members = held_out.table, model.layout, held_out.labels
    contexts = contexts_at(model, held_out.members, select_given(model, given, (table, held_out.members)))
    strays = set_strays_aside(table, model)
    del held_out
    log_prob, num_values, exact, outside = np.empty(len(table)), np.empty(len(table), np.int64), True, 0
    length = 1 if len(contexts) > 1 else max(1, _BATCH_VALUES // table[0].size)
    with progress_bar("scoring", len(table)) as bar:
        for start in range(0, len(table), length):
            batch = slice(start, start + length)
            result = _score_batch(model, contexts and contexts[start % len(contexts)], table[batch], seed + start)
            log_prob[batch], num_values[batch] = result.log_prob.cpu().numpy(), result.num_values.cpu().numpy()
            normals = result.normal_scores.cpu().numpy()
            outside += int(np.count_nonzero(normals > _Z_90) + np.count_nonzero(normals < -_Z_90))
            table[batch] = normals  # the values have served, and the table is this function's own
            exact &= bool(result.exact)
            bar.update(len(normals))
            del result, normals
    if not num_values.sum():
        raise ValueError("the data have no value at any place that the model describes; check their mask")

    dim = layout.replicate
    variables: dict[str, Any] = {
        "log_prob": (dim, log_prob, {"long_name": "log density" if exact else "estimate of the log density"}),
        "num_values": (dim, num_values, {"long_name": "number of values that count in log_prob"}),
    }
    for part, normals in zip(layout.parts, layout.split(table), strict=True):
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
def _score_batch(model: Model, context: Any, table: np.ndarray, seed: int) -> Score:
    field = model.field.with_given(context) if context else model.field
    if table.shape[1:] != tuple(field.event_shape):
        field = field.extend(table.shape[1])
    # In float32, a sum over a million values would keep no digit after the point. A staged map sums in float64 anyway.
    return score(field, torch.from_numpy(table).to(model.device, None if context else torch.float64), seed=seed)
