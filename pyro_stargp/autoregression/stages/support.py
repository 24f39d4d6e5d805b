"""Which values of a staged model's fields are random, and where they may lie."""

import numpy as np
import torch
from torch import Tensor

from ...margins.context import Context
from .model import StagedModel


def modelled(model: StagedModel, context: Context) -> np.ndarray:
    """(T, places, variables): the values that are no constant, no copy, and not dictated by the time."""
    assert context.calendar is not None
    mask = np.zeros((len(context.calendar), len(model.variables[0].source), len(model.variables)), bool)
    for number, variable in enumerate(model.variables):
        schedule = variable.margin.schedule
        free = True if schedule is None else np.isnan(schedule(model.domain.conditions(context)))
        mask[:, variable.sites, number] = free
    return mask


def sources(model: StagedModel) -> np.ndarray | None:
    """For each value of a time step, the one that it copies; None if there are no copies."""
    count = len(model.variables)
    found = (np.column_stack([variable.source for variable in model.variables]) * count + range(count)).ravel()
    return found if (found != np.arange(len(found))).any() else None


def snap(model: StagedModel, y: Tensor) -> Tensor:
    """Put on its bound each value that only rounding has moved off an atom, or past a bound."""
    links = [variable.margin.link for variable in model.variables]
    if not model.has_variable_axis:
        return links[0].snap(y)
    return torch.stack([link.snap(part) for link, part in zip(links, y.unbind(-1), strict=True)], dim=-1)


def strays(model: StagedModel, y: Tensor) -> Tensor:
    """Which values of fields (..., *frame), as they are seen, lie past a bound or break an order."""
    fields, parts = snap(model, y).reshape(-1, len(model.variables[0].source), len(model.variables)), []
    for number, variable in enumerate(model.variables):
        own, floor = variable.at_sites(fields[..., number]), variable.margin.floor
        found = variable.margin.link.beyond(own)
        if floor is not None:
            found = found | (own < model.floor_of(variable, fields[..., floor.variable]))
        parts.append(variable.spread(found))
    return torch.stack(parts, dim=-1).reshape(y.shape)
