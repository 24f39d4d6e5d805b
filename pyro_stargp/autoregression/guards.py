"""Refuses the uses of Pyro that would give wrong results in silence.

Pyro tells a distribution nothing about the handlers around it, so these checks read its handler stack, or the
call stack.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from pyro.infer.predictive import _predictive_vectorize_plate_name
from pyro.infer.reparam import TransformReparam
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.plate_messenger import PlateMessenger
from pyro.poutine.runtime import _PYRO_STACK
from torch import Tensor
from torch.distributions import AffineTransform, TransformedDistribution

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# How far up the call stack a wrapping distribution or reparameteriser may be, past masks and decorators.
_MOST_FRAMES = 8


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


def refuse_mps(device: torch.device | str | None) -> None:
    """Refuse the one kind of device that has no float64."""
    if str(device).partition(":")[0] == "mps":
        raise ValueError("Apple's MPS has no float64, in which all maps compute; keep them on the CPU.")


def refuse_tracing() -> None:
    """Refuse `torch.jit.trace`, which would record the results of compiled code as constants."""
    if torch.jit.is_tracing():
        raise RuntimeError("Tracing would freeze a transport map at its first value; use jit_compile=False.")


def is_in_torch_func() -> bool:
    """Whether `torch.func.grad`, `vmap` or one of their kin is running."""
    return torch._C._are_functorch_transforms_active()


def refuse_torch_func(what: str, remedy: str = "") -> None:
    """Refuse `torch.func`, which cannot see into compiled code."""
    if is_in_torch_func():
        raise RuntimeError(
            f"torch.func cannot transform {what}; use torch.autograd, and leading batch axes in place of vmap{remedy}."
        )


def refuse_transforming_engine(backend: str, device: torch.device) -> None:
    """Refuse `torch.jit.trace`, and `torch.func` on the vector engine."""
    refuse_tracing()
    if backend != "torch" and device.type == "cpu":
        refuse_torch_func("the vector engine", ', or choose backend="torch"')


def outside_compiler(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Have `torch.compile` run a function as it is. `torch.compiler.disable` alone would cost a second at import."""

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return (torch.compiler.disable(function) if torch.compiler.is_compiling() else function)(*args, **kwargs)

    return run


def refuse_jacobian_at_atoms() -> None:
    """Refuse a `TransformedDistribution` around a field with atoms, unless it only shifts."""
    outer = _local_of(TransformedDistribution.log_prob, "self")
    for transform in () if outer is None else outer.transforms:
        scale = transform.scale if isinstance(transform, AffineTransform) else None
        if isinstance(scale, Tensor) or scale != 1:
            raise ValueError(
                "TransformedDistribution would count a Jacobian for the values at a bound, such as dry days, which "
                "have a probability and no density; use field.scaled(factor)."
            )


def refuse_transform_reparam(distribution: object, remedy: str) -> None:
    """Put words to what `TransformReparam` would only assert, as it asks a distribution for its `event_dim`."""
    if _local_of(TransformReparam.apply, "fn") is distribution:
        raise ValueError(f"TransformReparam needs an invertible map at the site; {remedy}.")


def _local_of(method: Callable[..., Any], name: str) -> Any:
    """A local variable of `method` if that is among the nearest callers, else None."""
    frame = inspect.currentframe()
    for _ in range(_MOST_FRAMES):
        if frame is None or frame.f_code is method.__code__:
            return frame and frame.f_locals.get(name)
        frame = frame.f_back
    return None
