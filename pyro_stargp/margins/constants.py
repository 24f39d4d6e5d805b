"""A fitted model's arrays as tensors, sent to each device once."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

# Kept beside their owners and not on them, so that pickles and model files never hold a copy.
_TENSORS: WeakKeyDictionary[Any, dict[tuple[str, torch.device], Tensor]] = WeakKeyDictionary()


def on_device(owner: Any, name: str, device: torch.device) -> Tensor:
    """An attribute of an immutable object, as a tensor on `device`. A tensor keeps its gradient."""
    value = getattr(owner, name)
    if isinstance(value, Tensor):
        return value.to(device)
    kept = _TENSORS.setdefault(owner, {})
    if (name, device) not in kept:
        with torch.inference_mode(False):  # a later call may need gradients
            kept[name, device] = torch.as_tensor(np.require(value, requirements=["C", "W"]), device=device)
    return kept[name, device]
