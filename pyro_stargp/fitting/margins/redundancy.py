"""Values that need no model: those that never vary, and exact copies of others."""

import numpy as np
import torch
from torch import Tensor

from ...geometry import Structure
from ..members import CHUNK_VALUES, Members

# With this many members, agreement on a value is no accident of rounding.
_CONVINCING_MEMBERS = 8


def find_constants(members: Members, *, pooled: bool) -> np.ndarray:
    """Which values (frames, places) never vary.

    A value on which all members agree has no scale of its own. With a scale `pooled` over time it needs none, and a
    few members may agree by chance; then only stronger evidence makes it a constant.
    """

    def agree(values: Tensor) -> Tensor:
        lowest, highest = values.aminmax(dim=0)
        if len(values) == 1:
            return (lowest == lowest[0]).all(dim=0).expand_as(lowest)
        equal = lowest == highest
        if not pooled:
            return torch.stack([equal, equal])
        lasting = torch.zeros_like(equal)
        if len(values) >= _CONVINCING_MEMBERS:
            lasting[1:] = equal[1:] & equal[:-1] & (lowest[1:] == lowest[:-1])
            lasting[:-1] |= lasting[1:].clone()
        return torch.stack([equal, lasting | equal.all(dim=0)])

    if len(members) == 1:
        return members.by_place(agree)
    equal, certain = members.by_place(agree)
    common_frame = equal.all(axis=1, keepdims=True) & (
        equal.size // len(equal) * len(members) >= 4 * _CONVINCING_MEMBERS
    )
    return certain | common_frame


def find_copies(structure: Structure, members: Members) -> np.ndarray | None:
    """For each place, the first one with the same coordinates and the same values throughout; `None` if all differ."""
    source = structure.duplicates()[: members.num_places].copy()
    candidates = np.flatnonzero(source != np.arange(len(source)))
    step = max(CHUNK_VALUES // (len(members) * members.num_frames), 1)
    for start in range(0, len(candidates), step):
        places = candidates[start : start + step]
        same = members.series(places).isclose(members.series(source[places]), rtol=0, atol=0, equal_nan=True)
        differs = ~same.flatten(end_dim=1).all(dim=0).cpu().numpy()
        source[places[differs]] = places[differs]
    return source if (source != np.arange(len(source))).any() else None
