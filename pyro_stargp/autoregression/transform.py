"""The triangular map between standard normals and fields."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from ..geometry import Structure
from ..margins.constants import on_device
from .autoregression import Autoregression
from .batching import apply_by_element, broadcast_shapes, number_elements
from .checks import check_can_extend, check_comes_first, check_trailing_shape
from .guards import refuse_misaligned_draws
from .hyperparameters import Hyperparameters
from .linear import LinearMap, linearize
from .student import normal_to_student, student_log_prob, student_to_normal
from .triangular import Triangular
from .window import Window

# Values at a time: the float64 temporaries then take megabytes, however large the batch.
_CHUNK_VALUES = 2**20


class AutoregressiveTransform(Triangular):
    """Sends independent standard normals z to a field y, value by value along the order.

        y_i = loc_i(earlier values) + scale_i(earlier values) · T⁻¹(Φ(z_i))

    Values that are not modelled (constants and copies) ignore their z, and the inverse gives 0 for them.

    Args:
        autoregression: The trained regressions.
        window: The frames to cover.
        elements: Which of the autoregression's parameters hold at each position of the batch.
        past: The standardised frames from the window's origin to its start, (..., frames, *rest), in float64.
    """

    def __init__(
        self, autoregression: Autoregression, window: Window, elements: np.ndarray, past: Tensor, cache_size: int = 0
    ) -> None:
        super().__init__(cache_size=cache_size)
        self.autoregression, self.window, self.elements, self.past = autoregression, window, elements, past
        self.domain = self.codomain = constraints.independent(constraints.real, len(window.shape))

    @classmethod
    def over_training_window(cls, autoregression: Autoregression) -> "AutoregressiveTransform":
        """The map of all the training frames, with no past."""
        shape = autoregression.recipe.structure.shape
        window = Window(autoregression.recipe, autoregression.standardization, 0, shape[0])
        no_past = autoregression.y.new_zeros((0, *shape[1:]), dtype=torch.float64)
        return cls(autoregression, window, number_elements(autoregression.batch_shape), no_past)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.window.shape

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size(np.broadcast_shapes(self.elements.shape, self.past.shape[: -self.event_dim]))

    @property
    def modelled(self) -> np.ndarray:
        return self.window.modelled

    @property
    def structure(self) -> Structure:
        return self.window.recipe.structure

    @property
    def theta(self) -> Hyperparameters | None:
        return self.autoregression.theta

    @property
    def y(self) -> Tensor:
        return self.autoregression.y

    @property
    def prototype(self) -> Tensor:
        return self.y.new_zeros(())

    @property
    def can_extend(self) -> bool:
        return self.window.recipe.is_shared

    @property
    def sources(self) -> np.ndarray | None:
        return self.window.standardization.source

    @property
    def is_gaussian(self) -> bool:
        return self.theta is None

    def mask(self, device: torch.device) -> Tensor:
        return self.window.mask(device).view(self.shape)

    def standardize(self, y: Tensor) -> Tensor:
        table = self.window.units.to_table(y.reshape(-1, *self.shape))
        return (table * self.window.mask(y.device)).T.reshape(y.shape)

    def unstandardize(self, u: Tensor) -> Tensor:
        table = u.double().reshape(-1, self.modelled.size).T
        return self.window.units.from_table(table, self.shape).reshape(u.shape)

    def log_stretch(self, u: Tensor) -> Tensor:
        return on_device(self.window, "log_scale", u.device)

    def linearize(self) -> LinearMap:
        if self.batch_shape.numel() != 1:
            raise ValueError(f"The map has batch shape {tuple(self.batch_shape)}; linearize one map at a time.")
        return linearize(self.autoregression, self.window, self.past)

    def resized(self, steps: int) -> "AutoregressiveTransform":
        stop = self.window.start + steps
        if stop > self.structure.shape[0]:
            check_can_extend(self.can_extend)
        self._check_comes_first(stop)
        return AutoregressiveTransform(self.autoregression, replace(self.window, stop=stop), self.elements, self.past)

    def reshape_batch(self, old_shape: torch.Size, new_shape: torch.Size) -> "AutoregressiveTransform":
        elements = np.broadcast_to(self.elements, old_shape).reshape(new_shape)
        frames = self.past.shape[-self.event_dim :]
        past = self.past.expand(*old_shape, *frames).reshape(*new_shape, *frames)
        return AutoregressiveTransform(self.autoregression, self.window, elements, past)

    def with_theta(self, theta: Hyperparameters) -> "AutoregressiveTransform":
        if self.theta is None:
            raise ValueError('A Gaussian map has no θ; use MaternMap, or fit with method="auto" or "paper".')
        autoregression = self.autoregression.with_parts(theta=theta)
        return AutoregressiveTransform(
            autoregression, self.window, number_elements(autoregression.batch_shape), self.past
        )

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None, backend: str | None = None
    ) -> "AutoregressiveTransform":
        autoregression = self.autoregression.with_parts(
            theta=None if self.theta is None else self.theta.to(device, dtype),
            y=self.y.to(device=device, dtype=dtype),
            backend=backend or self.autoregression.backend,
        )
        return AutoregressiveTransform(autoregression, self.window, self.elements, self.past.to(device=device))

    def _call(self, z: Tensor) -> Tensor:
        refuse_misaligned_draws(self.window.shape)

        def draw(element: int, noise: Tensor, past: Tensor) -> Tensor:
            return self.window.units.from_table(self._draw(element, self.window, noise, past), self.window.shape)

        return self._apply(draw, z)

    def _inverse(self, y: Tensor) -> Tensor:
        def to_normal(element: int, fields: Tensor, past: Tensor) -> Tensor:
            return self._as_normal(self._errors(element, fields, past)[0])

        return self._apply(to_normal, y)

    def log_prob(self, y: Tensor) -> Tensor:
        """The density that the map gives to standard normals: a product of Student-t densities."""

        def log_prob(element: int, fields: Tensor, past: Tensor) -> Tensor:
            # A member that holds NaN, as masked ones do, gets NaN without spoiling the others' gradients.
            has_gaps = fields.detach().flatten(1).sum(dim=1).isnan()
            errors, log_scale = self._errors(element, fields.nan_to_num(0.0, torch.inf, -torch.inf), past)
            return self._log_density(errors, log_scale).masked_fill(has_gaps, torch.nan)

        return self._apply(log_prob, y)

    def log_prob_and_inverse(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        """Both for fields (B, *field) under an unbatched map, from one pass through the regressions."""
        past = self.past.expand(len(fields), *self.past.shape[-self.event_dim :])
        errors, log_scale = self._errors(0, fields, past)
        return self._log_density(errors, log_scale), self._as_normal(errors)

    def given(self, frames: Tensor) -> "AutoregressiveTransform":
        """The map of the frames that follow `frames`, the first ones of this window."""
        recipe, standardization = self.window.recipe, self.window.standardization
        start = self.window.start + frames.shape[-self.event_dim]
        self._check_comes_first(start)
        units = standardization.window(self.window.start, start)
        loc, inverse_scale = (torch.as_tensor(a, device=frames.device) for a in (units.loc, units.inverse_scale))
        window = Window(recipe, standardization, start, self.window.stop)
        past = self._advance(self.past, (frames.double() - loc) * inverse_scale, window)
        return AutoregressiveTransform(self.autoregression, window, self.elements, past)

    def stream(self, noise: Iterable[Tensor]) -> Iterator[Tensor]:
        """Map consecutive pieces (B, frames, *rest) of noise, from the window's start on, in constant memory."""
        recipe, standardization = self.window.recipe, self.window.standardization
        start, past = self.window.start, self.past
        for piece in noise:
            check_trailing_shape(piece, self.window.shape[1:], "noise")
            window = Window(recipe, standardization, start, start + piece.shape[1])
            table = self._draw(0, window, piece, past.expand(len(piece), *past.shape[-self.event_dim :]))
            start = window.stop
            past = self._advance(past, _as_fields(table, window), Window(recipe, standardization, start, start))
            yield window.units.from_table(table, window.shape).to(piece.dtype)

    def _check_comes_first(self, num_frames: int) -> None:
        if not self.can_extend:
            check_comes_first(self.structure, num_frames)

    def _advance(self, past: Tensor, frames: Tensor, window: Window) -> Tensor:
        """Append standardised frames to the past, and keep those that `window` looks back on."""
        axis = -self.event_dim
        batch_shape = broadcast_shapes(past.shape[:axis], frames.shape[:axis])
        joined = torch.cat([part.expand(*batch_shape, *part.shape[axis:]) for part in (past, frames)], dim=axis)
        needed = window.start - window.origin
        return joined.narrow(axis, joined.shape[axis] - needed, needed)

    def _apply(self, function: Callable[[int, Tensor, Tensor], Tensor], values: Tensor) -> Tensor:
        check_trailing_shape(values, self.window.shape, "The value")
        if values.device != self.past.device:
            raise ValueError(f"The value is on {values.device} and the map on {self.past.device}; move one with .to().")
        values = values if values.is_floating_point() else values.double()
        return apply_by_element(function, self.elements, (values, self.past), self.event_dim).to(values.dtype)

    def _draw(self, element: int, window: Window, noise: Tensor, past: Tensor) -> Tensor:
        innovations = normal_to_student(_as_table(noise), self.autoregression.degrees_of_freedom)
        return self.autoregression.draw(element, window, _as_table(past), innovations)

    def _errors(self, element: int, fields: Tensor, past: Tensor) -> tuple[Tensor, Tensor]:
        values = self.window.units.to_table(fields)
        table = torch.cat([_as_table(past), values]) if self.window.past_size else values
        return self.autoregression.errors(element, self.window, table)

    def _as_normal(self, errors: Tensor) -> Tensor:
        return _as_fields(student_to_normal(errors, self.autoregression.degrees_of_freedom), self.window)

    def _log_density(self, errors: Tensor, log_scale: Tensor) -> Tensor:
        degrees, total = self.autoregression.degrees_of_freedom, -log_scale - self.window.log_jacobian
        step = max(_CHUNK_VALUES // max(errors.shape[1], 1), 1)
        for part, counted in zip(errors.split(step), self.window.mask(errors.device).split(step), strict=True):
            total = total + student_log_prob(part, degrees).where(counted, 0.0).sum(dim=0)
        return total.masked_fill(total.isnan(), -torch.inf)


def _as_table(fields: Tensor) -> Tensor:
    return fields.flatten(1).T.double().contiguous()


def _as_fields(table: Tensor, window: Window) -> Tensor:
    return table.T.unflatten(1, window.shape)
