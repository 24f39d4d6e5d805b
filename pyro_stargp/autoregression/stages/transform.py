"""The triangular map of a staged model over a window of time steps."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.distributions import Transform, constraints

from ..._threads import serial_libraries
from ...geometry import Structure
from ...margins.basis import Conditions
from ...margins.context import Context
from ...margins.limits import OBSERVED, Atoms, Limits
from .. import implicit
from ..batching import broadcast_shapes
from ..checks import check_trailing_shape
from ..guards import is_in_torch_func, refuse_misaligned_draws, refuse_tracing
from ..hyperparameters import Hyperparameters
from ..linear import LinearMap
from ..triangular import Triangular
from . import compiled, density, scores, stepwise, support
from .given import check_context
from .linear import LinearParts, linearize
from .model import StagedModel
from .prior import reweigh
from .program import Stretch, Values

# Values in a stretch. Its tables hold about twenty float64 copies, and shorter ones would be mostly overhead.
_STRETCH_VALUES = 2**19
_FEWEST_ROWS = 32
# A kernel moves the state in and out once a stretch, so it gets this many steps, as long as they hold no more values.
_KERNEL_STEPS, _KERNEL_VALUES = 16, 2**22


class StagedTransform(Triangular):
    """Sends standard normals to fields, time step by time step, and within each variable by variable.

    Where a variable has an atom the field is *latent*: it lies past the bound by a depth that nothing depends on.

    Args:
        model: The fitted model.
        dtype: That of draws.
        device: Where to compute.
        backend: "torch" computes in torch; otherwise the vector engine does, on a CPU and where no gradient is needed.
    """

    can_extend = has_log_terms = True

    def __init__(self, model: StagedModel, dtype: torch.dtype, device: torch.device, backend: str = "auto") -> None:
        super().__init__()
        self.model, self.dtype, self.device, self.backend = model, dtype, device, backend
        self.context, self.start, self.stop = model.context, 0, model.structure.shape[0]
        # What the regressions remember of the steps before `start`.
        self.state = torch.zeros(model.program.slots.size, dtype=torch.float64, device=device)
        self.domain = self.codomain = constraints.independent(constraints.real, len(self.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.stop - self.start, *self.model.frame_shape)

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast_shapes(self.state.shape[:-1], self.context.batch_shape)

    @property
    def structure(self) -> Structure:
        return self.model.structure

    @property
    def theta(self) -> Hyperparameters:
        return self.model.theta

    @property
    def y(self) -> Tensor:
        if self.model.y is None:
            raise ValueError("This model was saved without its training data; fit it again, or save it with data=True.")
        return self.model.y

    @property
    def prototype(self) -> Tensor:
        return torch.zeros((), dtype=self.dtype, device=self.device)

    @property
    def limits(self) -> tuple[Limits, ...]:
        """Each variable's bounds."""
        return tuple(variable.margin.link.limits for variable in self.model.variables)

    @property
    def atoms(self) -> Atoms:
        return Atoms.of(self.limits)

    @property
    def orders(self) -> list[tuple[int, int]]:
        floors = (variable.margin.floor for variable in self.model.variables)
        return [(number, floor.variable) for number, floor in enumerate(floors) if floor is not None]

    @cached_property
    def modelled(self) -> np.ndarray:
        times = Context(calendar=self.context.calendar).window(self.start, self.stop)
        return support.modelled(self.model, times).reshape(self.shape)

    @property
    def sources(self) -> np.ndarray | None:
        return support.sources(self.model)

    def log_prob(self, y: Tensor) -> Tensor:
        return self._unflatten(self._evaluate(*self._flatten(y), normals=False)[0], y)

    def log_prob_seen(self, y: Tensor) -> Tensor:
        """The log likelihood of fields in which a value at an atom is the bound itself."""
        # At the bound the depth is 0, where its density is 1.
        return self._unflatten(self._evaluate(*self._flatten(self.snap(y)), normals=False, depths=False)[0], y)

    def snap(self, y: Tensor) -> Tensor:
        """Put on its bound each value that only rounding has moved off an atom, or past a bound."""
        return support.snap(self.model, y)

    def strays(self, y: Tensor) -> Tensor:
        """Which values of fields (..., *frame), as they are seen, lie past a bound or break an order."""
        return support.strays(self.model, y)

    @serial_libraries()
    def log_terms(self, u: Tensor) -> Tensor:
        fields, context, state = self._flatten(u)
        evaluate, parts = compiled.evaluate if self._can_compile(fields, context, state) else density.evaluate, []
        for steps, _, stretch in self._stretches(context, len(fields)):
            values = scores.split(self.model, fields[:, steps])
            terms, _, state = evaluate(self.model.program, stretch, values, state, scores=False)
            parts.append(scores.log_terms(self.model, fields[:, steps], values, terms, stretch))
        return torch.cat(parts, dim=1).reshape(self.forward_shape(u.shape))

    def log_prob_and_inverse(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        log_prob, z, _ = self._evaluate(*self._flatten(fields), normals=True)
        return log_prob, z.reshape(-1, *self.shape)

    def _inverse(self, y: Tensor) -> Tensor:
        return self._unflatten(self._evaluate(*self._flatten(y), normals=True)[1], y)

    def _call(self, z: Tensor) -> Tensor:
        refuse_misaligned_draws(self.shape)
        flat = self._flatten(z)
        if z.numel() and self._has_engine and any(map(_is_tracked, self._leaves(*flat))):
            return implicit.draw(self, z, lambda: self._linear_parts(*flat[1:])[:3])
        return self._unflatten(self._draw(*flat)[0], z)

    def stream(self, noise: Iterable[Tensor]) -> Iterator[Tensor]:
        window = self._with(stop=self.start)
        for piece in noise:
            window = window._with(start=window.stop, stop=window.stop + piece.shape[1])
            fields, window.state = window._draw(*window._flatten(piece))
            yield fields.reshape(len(fields), *window.shape).to(piece.dtype)

    def standardize(self, y: Tensor) -> Tensor:
        return self._elementwise(scores.from_fields, y)

    def unstandardize(self, u: Tensor) -> Tensor:
        return self._elementwise(scores.to_fields, u)

    def log_stretch(self, u: Tensor) -> Tensor:
        return self._elementwise(scores.log_stretch, u)

    def linearize(self) -> LinearMap:
        if self.batch_shape.numel() != 1:
            raise ValueError(f"The map has batch shape {tuple(self.batch_shape)}; linearize one map at a time.")
        with torch.no_grad():
            ones, context, state = self._flatten(torch.ones(self.shape, dtype=torch.float64, device=self.device))
            high, low = (self.unstandardize(sign * ones.view(self.shape)).view(self.shape).cpu() for sign in (1, -1))
        return LinearMap(*self._linear_parts(context, state), ((high + low) / 2).numpy(), ((high - low) / 2).numpy())

    @torch.no_grad()
    def _linear_parts(self, context: Context, state: Tensor) -> LinearParts:
        """Those of the first map of a flat batch."""
        return linearize(self.model, self._stretch(context, 0, self.shape[0])[1], state[0].detach().cpu().numpy())

    def given(self, frames: Tensor) -> "StagedTransform":
        past = self._with(stop=self.start + frames.shape[-self.event_dim])
        if past.stop == past.start:
            return self
        state = past._evaluate(*past._flatten(frames), normals=False)[2]
        batch_shape = past.forward_shape(frames.shape)[: -self.event_dim]
        return self._with(start=past.stop, state=state.reshape(*batch_shape, -1))

    def resized(self, steps: int) -> "StagedTransform":
        self.context.window(self.start + steps, self.start + steps)  # refuses to go past what is given
        return self._with(stop=self.start + steps)

    def with_context(self, given: Context | Tensor) -> "StagedTransform":
        """The map of the time steps of another context, with no past."""
        context = check_context(given, self.model, self.device)
        assert context.calendar is not None
        fresh = self.state.new_zeros(self.state.shape[-1])
        return self._with(context=context, start=0, stop=len(context.calendar), state=fresh)

    def reshape_batch(self, old_shape: torch.Size, new_shape: torch.Size) -> "StagedTransform":
        def reshape(tensor: Tensor, rank: int) -> Tensor:
            own = tensor.shape[-rank:]
            return tensor if tensor.dim() == rank else tensor.expand(*old_shape, *own).reshape(*new_shape, *own)

        tensors: dict[str, Any] = {name: reshape(tensor, 2) for name, tensor in self.context.tensors.items()}
        return self._with(context=replace(self.context, **tensors), state=reshape(self.state, 1))

    def with_theta(self, theta: Hyperparameters) -> "StagedTransform":
        return self._with(model=reweigh(self.model, theta))

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None, backend: str | None = None
    ) -> "StagedTransform":
        state = self.state.to(device=device)
        tensors: dict[str, Any] = {name: tensor.to(device=device) for name, tensor in self.context.tensors.items()}
        y = None if self.model.y is None else self.model.y.to(device=device, dtype=dtype)
        changes = {"model": replace(self.model, y=y), "context": replace(self.context, **tensors), "state": state}
        return self._with(dtype=dtype or self.dtype, device=state.device, backend=backend or self.backend, **changes)

    def _with(self, **changes: Any) -> "StagedTransform":
        changed = copy.copy(self)
        Transform.__init__(changed)
        vars(changed).pop("modelled", None)
        vars(changed).update(changes)
        return changed

    @serial_libraries()
    def _evaluate(
        self, fields: Tensor, context: Context, state: Tensor, *, normals: bool, depths: bool = True
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The log density (B,), z with `normals`, and the state after the window."""
        total, zs = fields.new_zeros(len(fields)), []
        has_gaps = torch.zeros_like(total, dtype=torch.bool)
        is_compiled = self._can_compile(fields, context, state)
        evaluate = compiled.evaluate if is_compiled else density.evaluate
        for steps, conditions, stretch in self._stretches(context, len(fields), is_compiled):
            part = fields[:, steps].double()
            # No gradient flows back to a NaN, as in a masked member.
            part = part if is_compiled else part.where(~part.isnan(), torch.nan)
            values, stretches = self.model.standardize(part, conditions, compiled=is_compiled)
            values = [Values(u.nan_to_num(0.0, torch.inf, -torch.inf), kinds) for u, kinds in values]
            result = evaluate(self.model.program, stretch, values, state, scores=normals)
            for number, variable in enumerate(self.model.variables):
                kinds, log_stretch = values[number].kinds, stretches[number]
                if kinds is not None and not depths:
                    log_stretch = log_stretch.where(kinds == OBSERVED, 0.0)
                terms, gaps = result.log_densities[number] - log_stretch, variable.at_sites(part[..., number]).isnan()
                if (fixed := stretch.fixed[number]) is not None:
                    terms, gaps = terms.masked_fill(conditions.tensor(fixed), 0.0), gaps & ~conditions.tensor(fixed)
                total, has_gaps = total + terms.sum(dim=(1, 2)), has_gaps | gaps.flatten(1).any(dim=1)
            zs += [self.model.spread(result.scores, stretch)] if normals else []
            state = result.state
        total = total.masked_fill(total.isnan(), -torch.inf).masked_fill(has_gaps, torch.nan)
        return total, torch.cat(zs, dim=1) if normals else total, state

    @serial_libraries()
    def _draw(self, noise: Tensor, context: Context, state: Tensor) -> tuple[Tensor, Tensor]:
        """Fields, and the state after the window."""
        is_compiled = self._can_compile(noise, context, state)
        draw, fields = compiled.draw if is_compiled else stepwise.draw, None
        for steps, conditions, stretch in self._stretches(context, len(noise), is_compiled):
            own = [v.at_sites(noise[:, steps, :, k]).double() for k, v in enumerate(self.model.variables)]
            values, state = draw(self.model.program, stretch, own, state)
            piece = self.model.to_data(values, conditions, compiled=is_compiled)
            if piece.shape == noise.shape:
                return piece.to(noise.dtype), state
            fields = noise.new_empty(noise.shape) if fields is None else fields
            fields[:, steps] = piece
        return noise if fields is None else fields, state

    def _can_compile(self, values: Tensor, context: Context, state: Tensor) -> bool:
        """Whether the vector engine may do the work: it runs on CPUs, and torch cannot differentiate it."""
        return self._has_engine and not any(map(_has_derivative, self._leaves(values, context, state)))

    @property
    def _has_engine(self) -> bool:
        return self.backend != "torch" and self.device.type == "cpu" and not is_in_torch_func()

    def _leaves(self, values: Tensor, context: Context, state: Tensor) -> list[Tensor]:
        """What a result may be differentiated in."""
        leaves = [values, state, *context.tensors.values(), self.model.program.stages[0].mean.weights]
        return [leaf for leaf in leaves if isinstance(leaf, Tensor)]

    def _elementwise(
        self, function: Callable[[StagedModel, Tensor, Conditions, Stretch], Tensor], values: Tensor
    ) -> Tensor:
        """Apply a function of the margins, which do not depend on the past."""
        alone = self._with(state=self.state.new_zeros(self.state.shape[-1]))
        fields, context, _ = alone._flatten(values)
        parts = [
            function(self.model, fields[:, steps].double(), conditions, stretch)
            for steps, conditions, stretch in self._stretches(context, len(fields))
        ]
        return torch.cat(parts, dim=1).reshape(alone.forward_shape(values.shape))

    def _stretches(
        self, context: Context, count: int, is_compiled: bool = False
    ) -> Iterator[tuple[slice, Conditions, Stretch]]:
        size, count = math.prod(self.shape[1:]), max(count, 1)
        length = max(_STRETCH_VALUES // size, _FEWEST_ROWS) // count or 1
        if is_compiled:
            length = max(length, min(_KERNEL_STEPS, _KERNEL_VALUES // (size * count)))
        for start in range(0, self.shape[0], length):
            stop = min(start + length, self.shape[0])
            yield slice(start, stop), *self._stretch(context, start, stop)

    def _stretch(self, context: Context, start: int, stop: int) -> tuple[Conditions, Stretch]:
        assert context.calendar is not None
        start, stop = self.start + start, self.start + stop
        return self.model.stretch(context.window(start, stop), context.calendar.opens(start, stop), self.device)

    def _flatten(self, values: Tensor) -> tuple[Tensor, Context, Tensor]:
        """Broadcast to one batch axis: fields (B, T, places, variables), the context, and the state (B, slots)."""
        refuse_tracing()
        check_trailing_shape(values, self.shape, "The value")
        if values.device != self.device:
            raise ValueError(f"The value is on {values.device} and the map on {self.device}; move one with .to().")
        try:
            shape = self.forward_shape(values.shape)
        except RuntimeError:
            raise ValueError(
                f"The value's shape {tuple(values.shape)} does not broadcast with the batch shape "
                f"{tuple(self.batch_shape)}; put sample axes to the left of the batch axes."
            ) from None
        batch_shape, variables = shape[: -self.event_dim], self.model.variables
        flat = self.reshape_batch(batch_shape, torch.Size([batch_shape.numel()]))
        values = values if values.is_floating_point() else values.double()
        fields = values.expand(shape).reshape(
            batch_shape.numel(), self.shape[0], len(variables[0].source), len(variables)
        )
        return fields, flat.context, flat.state.expand(len(fields), -1)

    def _unflatten(self, result: Tensor, like: Tensor) -> Tensor:
        shape = self.forward_shape(like.shape)
        result = result.reshape(shape if result.dim() > 1 else shape[: -self.event_dim])
        return result.to(like.dtype) if like.is_floating_point() else result


def _is_tracked(tensor: Tensor) -> bool:
    return tensor.requires_grad and torch.is_grad_enabled()


def _has_derivative(tensor: Tensor) -> bool:
    return _is_tracked(tensor) or forward_ad.unpack_dual(tensor).tangent is not None
