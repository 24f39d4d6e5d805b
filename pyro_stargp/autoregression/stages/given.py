"""Checks of what a field is given."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...margins.context import Context
from ..checks import as_values, check_finite
from .model import StagedModel


def as_context(given: Context | Tensor | np.ndarray | None) -> Context:
    """A context whose tensors are finite and `(..., times, k)`. A bare tensor holds covariates; `(times,)` is one."""
    context = given if isinstance(given, Context) else Context(covariates=given)  # type: ignore[arg-type]
    tensors: dict[str, Any] = {}
    for name, values in context.tensors.items():
        tensor = as_values(values, name)
        if tensor.dim() == 0:
            raise ValueError(f"The {name} are one number; pass a value for each time step, as (..., times, k).")
        check_finite(tensor, name, "what is given may have no gaps")
        tensors[name] = tensor[:, None] if tensor.dim() == 1 else tensor
    return replace(context, **tensors)


def check_context(given: Context | Tensor | np.ndarray, model: StagedModel, device: torch.device) -> Context:
    """Refuse a context that does not hold what the model was fitted with, and give it a calendar."""
    context, trained = as_context(given), model.context
    for name in ("covariates", "predictors"):
        found, wanted = (own.tensors[name].shape[-1] if name in own.tensors else 0 for own in (context, trained))
        if found != wanted:
            raise ValueError(f"The model was fitted with {wanted} {name} and got {found}; pass (..., times, {wanted}).")
    lengths = {name: tensor.shape[-2] for name, tensor in context.tensors.items()}
    lengths |= {} if context.calendar is None else {"calendar": len(context.calendar)}
    if len(set(lengths.values())) != 1:
        raise ValueError(f"What is given has the lengths {lengths}; pass the same time steps of each.")
    assert trained.calendar is not None
    moved: dict[str, Any] = {name: tensor.to(device) for name, tensor in context.tensors.items()}
    return replace(context, calendar=context.calendar or trained.calendar.window(0, max(lengths.values())), **moved)
