"""Gaussian processes shared across time, each trained on some of the (member, time step) pairs: model format 1.

A `Recipe` names those rows in `shared_rows`; its `centred` and `opening_shift` belong to such models too.
"""

import numpy as np
import torch
from torch import Tensor

from ..margins.standardization import Standardization
from ..regression import Rows


def shared_tables(members: Tensor, units: Standardization, shared_rows: tuple[Rows, ...]) -> list[Tensor]:
    """Each block's table (values, rows). Only the frames that its rows name are read, a small part of a large field."""
    frame_size, tables = members[0, 0].numel(), []
    for num_frames, rows in enumerate(shared_rows, 1):
        starts = rows.shifts // frame_size
        table = members.new_empty((num_frames * frame_size, len(rows)), dtype=torch.float64)
        for start in np.unique(starts).tolist():
            own = np.flatnonzero(starts == start)
            frames = members[rows.columns[own].tolist(), start : start + num_frames]
            table[:, own.tolist()] = units.window(start, start + num_frames).to_table(frames)
        tables.append(table)
    return tables
