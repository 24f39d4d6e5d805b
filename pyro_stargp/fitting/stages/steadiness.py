"""Whether an ensemble's dependence changes so much from step to step that no regression should be shared."""

import numpy as np

from ...geometry import Structure
from ..choice import prefers
from ..sample import evenly_spaced
from .places import Source

# Each test regression reads its place a step ago and this many neighbours, and needs four members a weight.
_NEIGHBORS, _MEMBERS_A_WEIGHT = 2, 4
_PLACES, _STEPS = 32, 32
# Sharing lets a regression have ten times the inputs and a noise that follows the state. On the ensembles measured that
# is worth up to this many nats per value, which the test regressions cannot show.
_WORTH_OF_SHARING = 0.25


def dependence_changes(source: Source, frame: Structure) -> bool:
    """Whether left-out members prefer a small regression for each time step to one for all."""
    members = source.members
    if len(members) < _MEMBERS_A_WEIGHT * (_NEIGHBORS + 2):
        return False
    ranks = evenly_spaced(len(frame.order), _PLACES)
    nearby = np.column_stack([ranks, frame.neighbors[ranks, :_NEIGHBORS]])
    steps = 1 + evenly_spaced(members.num_frames - 1, _STEPS)
    points = steps[:, None, None] * members.num_places + frame.order[nearby]
    values = members.at(np.concatenate([points, points[..., :1] - members.num_places], axis=-1)).cpu().numpy()
    # Tied or missing values would let a regression on so few members fit by luck.
    if not np.isfinite(values).all() or (np.diff(np.sort(values, axis=0), axis=0) == 0).mean() > 1 / len(members):
        return False
    values[..., : nearby.shape[1]] *= nearby >= 0
    values = (values - values.mean(axis=0)) / (values[..., :1].std(axis=(0, 1)) + 1e-300)
    y, x = values[..., 0], values[..., 1:]

    def losses(axes: tuple[int, ...]) -> np.ndarray:
        gram, moment = (
            (x[..., None] * x[..., None, :]).sum(axes, keepdims=True),
            (x * y[..., None]).sum(axes, keepdims=True),
        )
        pull = (np.linalg.inv(gram + 1e-9 * np.eye(x.shape[-1])) @ x[..., None])[..., 0]
        errors = (y - (pull * moment).sum(axis=-1)) / np.maximum(1 - (pull * x).sum(axis=-1) - 1 / len(y), 0.05)
        variance = np.mean(errors**2, axis=(0, 1)) + 1e-12
        return (np.log(variance) + errors**2 / variance).mean(axis=(1, 2)) / 2

    return prefers(losses((0, 1)) - _WORTH_OF_SHARING, losses((0,)))
