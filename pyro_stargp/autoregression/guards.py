"""Refuses the uses of Pyro that would give wrong results in silence.

Pyro tells a distribution nothing about the handlers around it, so these checks read its handler stack.
"""

import torch
from pyro.infer.predictive import _predictive_vectorize_plate_name
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.plate_messenger import PlateMessenger
from pyro.poutine.runtime import _PYRO_STACK
from torch import Tensor


def refuse_misaligned_draws(event_shape: tuple[int, ...]) -> None:
    """Refuse fields that `Predictive(parallel=True)` has lined up with one of the model's plates.

    It pads posterior draws as if the field's axes were plates, so the axis of draws lands too far to the right.
    """
    for plate in _PYRO_STACK:
        if not isinstance(plate, PlateMessenger) or plate.name != _predictive_vectorize_plate_name:
            continue
        conditions = (h.data for h in _PYRO_STACK if isinstance(h, ConditionMessenger) and isinstance(h.data, dict))
        for name, draws in (item for data in conditions for item in data.items()):
            batch_dim = draws.dim() - len(event_shape)
            if (
                0 < batch_dim < -(plate.dim or 0)
                and draws.shape[batch_dim:] == event_shape
                and len(draws) == plate.size
            ):
                raise ValueError(
                    f"Predictive(parallel=True) would mix the draws of {name!r} with a plate of the model; "
                    "use parallel=False, or sg.to_arviz."
                )


def refuse_mask_within_event(batch_shape: torch.Size, event_shape: torch.Size) -> None:
    """Refuse an `obs_mask` over a field's values, which Pyro would take for a batch of whole fields."""
    for handler in _PYRO_STACK:
        if isinstance(handler, MaskMessenger) and isinstance(handler.mask, Tensor):
            shape = handler.mask.shape
            sizes = zip(reversed(shape), reversed(batch_shape), strict=False)
            fits_batch = len(shape) <= len(batch_shape) and all(size in (1, batch) for size, batch in sizes)
            if not fits_batch and shape[-1:] == event_shape[-1:] and shape[-1] > 1:
                raise ValueError(
                    f"A mask of shape {tuple(shape)} cannot hide part of a field, which is one event; "
                    "sample the field and observe its known values at another site, or use sg.condition."
                )


def refuse_tracing() -> None:
    """Refuse `torch.jit.trace`, which would record the results of compiled code as constants."""
    if torch.jit.is_tracing():
        raise RuntimeError("Tracing would freeze a transport map at its first value; use jit_compile=False.")
