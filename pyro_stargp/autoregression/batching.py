"""Broadcasting of fields against a batch of parameters."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor


def apply_by_element(
    function: Callable[..., Tensor], elements: np.ndarray, tensors: Sequence[Tensor], event_dim: int
) -> Tensor:
    """Call `function(element, *fields)` once for each set of parameters, with all the fields that it applies to.

    Args:
        function: Takes the parameters' number and tensors (B, *event), and returns a tensor (B, ...).
        elements: The number of the parameters at each position of the batch; every number occurs equally often.
        tensors: Tensors whose leading axes broadcast with `elements`.
        event_dim: The number of trailing axes of each tensor that are no batch axes.
    """
    shapes = [tuple(tensor.shape[: tensor.dim() - event_dim]) for tensor in tensors]
    try:
        batch_shape = np.broadcast_shapes(elements.shape, *shapes)
    except ValueError:
        raise ValueError(
            f"The value's leading shape {shapes[0]} does not broadcast with the batch shape "
            f"{np.broadcast_shapes(elements.shape, *shapes[1:])}; put sample axes to the left of the batch axes."
        ) from None
    size = int(np.prod(batch_shape))
    events = [tensor.shape[len(shape) :] for tensor, shape in zip(tensors, shapes, strict=True)]
    flat = [t.expand(*batch_shape, *event).reshape(size, *event) for t, event in zip(tensors, events, strict=True)]

    if size == 0 or not elements.any():
        result = function(0, *flat)
    else:
        grouped = np.argsort(np.broadcast_to(elements, batch_shape).ravel(), kind="stable")
        groups = torch.as_tensor(grouped.reshape(elements.max() + 1, -1), device=flat[0].device)
        parts = [function(element, *(tensor[group] for tensor in flat)) for element, group in enumerate(groups)]
        result = torch.cat(parts)[torch.as_tensor(np.argsort(grouped), device=flat[0].device)]
    return result.reshape((*batch_shape, *result.shape[1:]))


def broadcast_shapes(*shapes: tuple[int, ...]) -> torch.Size:
    """As `torch.broadcast_shapes`, whose first call spends most of a second on importing SymPy."""
    try:
        return torch.Size(np.broadcast_shapes(*shapes))
    except ValueError as error:
        raise RuntimeError(error) from None


def number_elements(batch_shape: torch.Size) -> np.ndarray:
    """The `elements` of a batch in which every position has parameters of its own."""
    return np.arange(math.prod(batch_shape)).reshape(batch_shape)
