"""Checks of what users pass to the distributions."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from ..geometry import Structure
from .guards import is_in_torch_func, refuse_mps
from .hyperparameters import Hyperparameters

BACKENDS = ("auto", "simd", "torch")


def as_values(values: Tensor | np.ndarray, name: str) -> Tensor:
    """`values` as a floating-point tensor, without a copy where it is one already. Integers become float64."""
    if isinstance(values, np.ma.MaskedArray):
        raise ValueError(f"{name} is a masked array; pass {name}.filled(numpy.nan), so that the mask is not lost.")
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "fiub":
            raise ValueError(f"{name} has dtype {array.dtype}; pass real numbers.")
        shareable = array.flags.writeable and array.dtype.isnative and min(array.strides, default=0) >= 0
        values = torch.from_numpy(array if shareable else array.astype(array.dtype.newbyteorder("="), order="C"))
    refuse_mps(values.device)
    if values.is_complex():
        raise ValueError(f"{name} has dtype {values.dtype}; pass real numbers.")
    return values if values.is_floating_point() else values.double()


def check_trailing_shape(values: Tensor, shape: tuple[int, ...], name: str) -> None:
    """Refuse a tensor that does not end in `shape`."""
    if tuple(values.shape[max(values.dim() - len(shape), 0) :]) != tuple(shape):
        raise ValueError(f"{name} has shape {tuple(values.shape)}; reshape it so that it ends in {tuple(shape)}.")


def check_finite(values: Tensor, name: str, remedy: str) -> None:
    """Refuse NaN and infinity, naming the first such entry."""
    # The extremes reveal both, without a mask as large as the data.
    if values.is_meta or values.numel() == 0 or is_in_torch_func():
        return
    if all(extreme.isfinite() for extreme in values.detach().aminmax()):
        return
    index = tuple(int(i) for i in np.unravel_index(int((~values.isfinite()).byte().argmax()), values.shape))
    raise ValueError(f"{name}{list(index) or ''} is {values[index].item()}; {remedy}.")


def check_expansion(old: torch.Size, new: Iterable[int]) -> torch.Size:
    """Return `new` as a batch shape, refusing one that `old` does not broadcast to."""
    new = torch.Size(new)
    if len(new) < len(old) or any(a not in (1, b) for a, b in zip(reversed(old), reversed(new), strict=False)):
        raise ValueError(f"Batch shape {tuple(old)} does not broadcast to {tuple(new)}; expand only axes of length 1.")
    return new


def check_training_data(structure: Structure, y: Tensor) -> None:
    """Refuse training data that are not (..., n, *field) with n at least 1."""
    check_structure(structure)
    num_axes = len(structure.shape)
    if y.dim() <= num_axes or tuple(y.shape[-num_axes:]) != tuple(structure.shape):
        expected = ", ".join(map(str, structure.shape))
        raise ValueError(f"y has shape {tuple(y.shape)}; this structure needs (replicates, {expected}).")
    if y.shape[-num_axes - 1] == 0:
        raise ValueError("y holds no replicate; pass at least one.")


def check_structure(structure: Structure) -> None:
    """Refuse anything but a `Structure`."""
    if not isinstance(structure, Structure):
        raise ValueError(
            f"structure is of type {type(structure).__name__}; make one with build_structure, or take a field's."
        )


def check_comes_first(structure: Structure, num_frames: int) -> None:
    """Refuse an order in which a later frame has a value before one of the first `num_frames`."""
    in_past = structure.order < num_frames * math.prod(structure.shape[1:])
    if not in_past[: in_past.sum()].all():
        raise ValueError(
            'The past does not come first in this order; build the structure with ordering="time", '
            "with time increasing along the field's first axis."
        )


def check_can_extend(can_extend: bool) -> None:
    """Refuse to go past the training window with regressions that end there."""
    if not can_extend:
        raise ValueError(
            "Each time has its own regressions here, so series end with the training window; "
            'for longer ones fit with share=True, under ordering="time".'
        )


def check_theta(theta: Hyperparameters, *, validate: bool) -> None:
    """Refuse anything but `Hyperparameters` and, with `validate`, values that are not finite."""
    if not isinstance(theta, Hyperparameters):
        raise ValueError(f"theta is a {type(theta).__name__}; pass Hyperparameters, or use its from_tensor method.")
    for name, value in theta.as_dict().items() if validate else ():
        if isinstance(value, Tensor):
            check_finite(value, f"theta.{name}", "hyperparameters must be finite")
        elif not math.isfinite(value):
            raise ValueError(f"theta.{name} is {value}; hyperparameters must be finite.")


def check_engine(backend: str, memory_budget: int = 0) -> None:
    """Refuse an unknown engine and a negative budget."""
    check_choice("backend", backend, BACKENDS)
    if not memory_budget >= 0:
        raise ValueError(f"memory_budget is {memory_budget}; pass a number of bytes, or 0 to keep no factors.")


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse an option that is none of `choices`."""
    if value not in choices:
        raise ValueError(f"{name}={value!r} is unknown; choose from {', '.join(map(repr, choices))}.")
