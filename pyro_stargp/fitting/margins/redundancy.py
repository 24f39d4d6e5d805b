"""Values that need no model: those that never vary, and exact copies of others."""

import numpy as np
import torch
from torch import Tensor

from ...geometry import Structure
from ..members import CHUNK_VALUES, Members

# With this many members, agreement on a value is no accident of rounding.
_CONVINCING_MEMBERS = 8
# A place that stays on a bound this long is taken never to leave it.
_CONVINCING_ROWS = 30


def never_varies(lowest: np.ndarray, highest: np.ndarray, count: np.ndarray, at_bound: np.ndarray) -> np.ndarray:
    """Whether `count` observed values with this range are those of a constant."""
    return (lowest == highest) & (count >= np.where(at_bound, _CONVINCING_ROWS, 2))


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
    """For each place, the first with its coordinates and, wherever both have one, its values; `None` if all differ."""
    source = structure.duplicates()[: members.num_places].copy()
    candidates = np.flatnonzero(source != np.arange(len(source)))
    step = max(CHUNK_VALUES // (len(members) * members.num_frames), 1)
    for start in range(0, len(candidates), step):
        places = candidates[start : start + step]
        own, other = (members.series(each).flatten(end_dim=1) for each in (places, source[places]))
        both = ~(own.isnan() | other.isnan())
        differs = ((both & (own != other)).any(dim=0) | ~both.any(dim=0)).cpu().numpy()
        source[places[differs]] = places[differs]
    return source if (source != np.arange(len(source))).any() else None


def share_among_copies(structure: Structure, members: Members) -> Members:
    """Where places are copies of one another but for their gaps, give each what any of them observed."""
    if not np.isnan(members.extremes()[0]) or (source := find_copies(structure, members)) is None:
        return members
    copies = np.flatnonzero(source != np.arange(len(source)))
    members = members.copy()
    values = members.y.view(len(members), members.num_frames, -1)
    for place in copies:
        values[..., source[place]] = values[..., source[place]].fmax(values[..., place])
    for place in copies:
        values[..., place] = values[..., source[place]]
    return members
