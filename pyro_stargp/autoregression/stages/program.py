"""All the stages of a model, and what they need to know of a stretch of time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .slots import Slots, checkpoints
from .stage import Stage


@dataclass(frozen=True, eq=False)
class Program:
    """The dependence between standardised values. In each time step, one variable is drawn after the other.

    Args:
        slots: The layout of the state.
        openings: Each variable's stage for a time step that has no past.
        stages: Its stage for all other steps.
        centres: The mean of its values as inputs, about which the running means are taken.
    """

    slots: Slots
    openings: tuple[Stage, ...]
    stages: tuple[Stage, ...]
    centres: tuple[float, ...]


class Stretch(NamedTuple):
    """Consecutive time steps of B series.

    Attributes:
        given: (B or 1, T, given) standardised covariates and predictors.
        cycles: (T, cycles) the harmonics with which weights vary.
        opens: (T,) which steps have no past.
        fixed: For each variable, None or (T, sites): which values the time dictates.
    """

    given: Tensor
    cycles: np.ndarray
    opens: np.ndarray
    fixed: tuple[np.ndarray | None, ...]


class Values(NamedTuple):
    """One variable's standardised values or depths (B, T, sites), and their kinds if it has atoms."""

    u: Tensor
    kinds: Tensor | None


def with_means(values: Tensor) -> Tensor:
    """Append to (sites, ...) the means of the first sites."""
    counts = checkpoints(len(values))
    last = torch.as_tensor(counts - 1, device=values.device)
    return torch.cat([values, values.cumsum(dim=0)[last] / (last + 1).view(-1, *[1] * (values.dim() - 1))])


def running_means(area: Tensor, memories: tuple[float, ...], opens: np.ndarray, start: Tensor) -> Tensor:
    """m_t = m_(t−1) + (area_t − m_(t−1)) / memory, as (memories, B, T). It begins at `start`, and at 0 at an opening.

    Each pass doubles the number of steps that have been summed, so T steps take log T passes.
    """
    rates = 1 / area.new_tensor(memories)[:, None, None]
    total, kept = rates * area, (1 - rates) * torch.as_tensor(~opens, device=area.device)
    reach = 1
    while reach < len(opens):
        total = torch.cat([total[..., :reach], total[..., reach:] + kept[..., reach:] * total[..., :-reach]], dim=-1)
        kept = torch.cat([kept[..., :reach], kept[..., reach:] * kept[..., :-reach]], dim=-1)
        reach *= 2
    return total + kept * start[..., None]
