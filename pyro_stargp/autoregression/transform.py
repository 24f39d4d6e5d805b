"""The triangular map between standard normals and fields."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from .autoregression import Autoregression
from .batching import apply_by_element, broadcast_shapes
from .checks import check_trailing_shape
from .guards import refuse_misaligned_draws
from .student import normal_to_student, student_log_prob, student_to_normal
from .window import Window

_CHUNK_VALUES = 2**20


class AutoregressiveTransform(Transform):
    """Sends independent standard normals z to a field y, value by value along the order.

        y_i = loc_i(earlier values) + scale_i(earlier values) · T⁻¹(Φ(z_i))

    Values that are not modelled (constants and copies) ignore their z, and the inverse gives 0 for them.

    Args:
        autoregression: The trained regressions.
        window: The frames to cover.
        elements: Which of the autoregression's parameters hold at each position of the batch.
        past: The standardised frames from the window's origin to its start, (..., frames, *rest), in float64.
    """

    bijective = True

    def __init__(
        self, autoregression: Autoregression, window: Window, elements: np.ndarray, past: Tensor, cache_size: int = 0
    ) -> None:
        super().__init__(cache_size=cache_size)
        self.autoregression, self.window, self.elements, self.past = autoregression, window, elements, past
        self.domain = self.codomain = constraints.independent(constraints.real, len(window.shape))

    @property
    def batch_shape(self) -> torch.Size:
        """The batch shape of the parameters and the past together."""
        return torch.Size(np.broadcast_shapes(self.elements.shape, self.past.shape[: -self.event_dim]))

    def with_cache(self, cache_size: int = 1) -> "AutoregressiveTransform":
        return AutoregressiveTransform(self.autoregression, self.window, self.elements, self.past, cache_size)

    def forward_shape(self, shape: tuple[int, ...]) -> torch.Size:
        return broadcast_shapes(shape, (*self.batch_shape, *self.window.shape))

    inverse_shape = forward_shape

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

    def log_abs_det_jacobian(self, z: Tensor, y: Tensor) -> Tensor:
        mask = self.window.mask(z.device).reshape(self.window.shape)
        log_normal = student_log_prob(z.double(), torch.inf).where(mask, 0.0).flatten(-self.event_dim).sum(dim=-1)
        return (log_normal - self.log_prob(y.double())).to(y.dtype)

    def given(self, frames: Tensor) -> "AutoregressiveTransform":
        """The map of the frames that follow `frames`, the first ones of this window."""
        recipe, standardization = self.window.recipe, self.window.standardization
        start = self.window.start + frames.shape[-self.event_dim]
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
