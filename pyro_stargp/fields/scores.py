"""Scores of held-out members, a batch at a time."""

from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy.special import ndtri

from .._progress import progress_bar
from ..inference import score
from ..io.layout import Layout
from .held_out import HeldOut

_BATCH_VALUES = 2**24  # scoring holds a handful of float64 copies of a batch
_Z_90 = float(ndtri(0.95))


def score_members(field: Any, layout: Layout, held_out: HeldOut, *, seed: int) -> xr.Dataset:
    """Return each member's log density, count of values and normal scores; the totals are attributes."""
    table = held_out.table
    if table.shape[1:] != tuple(field.event_shape):
        field = field.extend(table.shape[1])
    log_prob, num_values = np.empty(len(table)), np.empty(len(table), np.int64)
    normal_scores = np.empty((*table.shape[:-1], *layout.space_shape), table.dtype)
    exact, outside = True, 0
    length = max(1, _BATCH_VALUES // table[0].size)
    with progress_bar("scoring", len(table)) as bar, torch.no_grad():
        for start in range(0, len(table), length):
            batch = slice(start, start + length)
            # In float32, a sum over a million values would keep no digit after the point.
            result = score(field, torch.from_numpy(table[batch]).to(field.y.device, torch.float64), seed=seed + start)
            log_prob[batch], num_values[batch] = result.log_prob.cpu().numpy(), result.num_values.cpu().numpy()
            normals = result.normal_scores.cpu().numpy()
            outside += count_outside_90(normals)
            normal_scores[batch] = layout.spread(normals.astype(table.dtype))
            exact &= bool(result.exact)
            bar.update(len(normals))
            del result, normals
    labelled = layout.label(normal_scores, held_out.members, held_out.grid)
    return label_scores(labelled, log_prob, num_values, outside=outside, exact=exact)


def count_outside_90(normal_scores: np.ndarray) -> int:
    """Return how many values lie outside their conditional 90% interval."""
    return int(np.count_nonzero(np.abs(normal_scores) > _Z_90))


def label_scores(
    labelled: xr.DataArray, log_prob: np.ndarray, num_values: np.ndarray, *, outside: int, exact: bool
) -> xr.Dataset:
    """Join the normal scores on the grid (members, ...) with each member's totals."""
    if not num_values.sum():
        raise ValueError("the data have no value at any place that the model describes; check their mask")

    labelled.attrs = {"long_name": "normal score of each value, given those before it in the model's order"}
    members = labelled.dims[0]
    return xr.Dataset(
        {
            "log_prob": (members, log_prob, {"long_name": "log density" if exact else "estimate of the log density"}),
            "num_values": (members, num_values, {"long_name": "number of values that count in log_prob"}),
            "normal_scores": labelled,
        },
        attrs={
            "exact": int(exact),  # NetCDF has no booleans
            "log_score": float(-log_prob[num_values > 0].mean()),
            "log_score_per_value": float(-log_prob.sum() / num_values.sum()),
            "outside_90": float(outside / num_values.sum()),
        },
    )
