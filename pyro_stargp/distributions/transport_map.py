"""The distribution of a new field given training fields."""

from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import ComposeTransform, Transform, constraints

from ..autoregression import checks, guards
from ..autoregression.autoregression import DEFAULT_MEMORY_BUDGET, Autoregression
from ..autoregression.hyperparameters import Hyperparameters
from ..autoregression.linear import LinearMap
from ..autoregression.recipe import Recipe
from ..autoregression.stages.transform import StagedTransform
from ..autoregression.transform import AutoregressiveTransform
from ..autoregression.triangular import Triangular
from ..geometry import Structure
from ..margins.context import Context
from ..margins.standardization import unit_standardization
from . import moments
from .scaled import ScaledMap
from .summary import FitSummary
from .support import FieldSupport


class TransportMap(dist.TransformedDistribution):
    """The predictive distribution of a new field, given training replicates `y`.

    Along the structure's order, each value follows from its conditioning set x through a Gaussian-process regression
    on the replicates, whose function and noise variance are integrated out:

        y_i | x ~ StudentT(2α', kᵀG⁻¹y_i, sqrt(β'/α' · (1 + K(x, x) − kᵀG⁻¹k)))

    The `event_shape` is the field's shape, and the `batch_shape` that of θ and of any leading axes of `y`. The data
    are taken as given, so standardise them first, or use [`fit`][pyro_stargp.fit], which returns a `TransportMap` in
    the data's own units.

    Args:
        structure: The order and the conditioning sets.
        theta: The hyperparameters.
        y: Training replicates, of shape `(..., n, *field)`.
        backend: The engine: "simd" (CPU), "torch" (any device), or "auto" for the faster one.
        memory_budget: Bytes that may be spent on keeping factors between calls; the rest is recomputed.
        validate_args: Whether to check that values are finite, as in torch.

    Example:
        >>> import pyro_stargp as sg
        >>> structure = sg.build_structure(torch.rand(20, 2), torch.arange(3.0)[:, None], ordering="time")
        >>> theta = sg.Hyperparameters(d1=-1.0, d2=0.0, sigma1=-1.0, sigma2=0.0, q=-1.0, gamma=0.0)
        >>> field = sg.TransportMap(structure, theta, torch.randn(8, 3, 20))
        >>> draws = field.sample((5,))
        >>> field.log_prob(draws).shape, field.prefix_condition(draws[0, :1]).event_shape
        (torch.Size([5]), torch.Size([2, 20]))
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]

    def __init__(
        self,
        structure: Structure,
        theta: Hyperparameters,
        y: Tensor | np.ndarray,
        *,
        backend: str = "auto",
        memory_budget: int = DEFAULT_MEMORY_BUDGET,
        validate_args: bool | None = None,
    ) -> None:
        y = checks.as_values(y, "y")
        validate = self._validate_args if validate_args is None else validate_args
        checks.check_training_data(structure, y)
        checks.check_theta(theta, validate=validate)
        checks.check_engine(backend, memory_budget)
        if validate:
            checks.check_finite(y, "y", "training data must be finite here; fit() accepts gaps")
        units = unit_standardization(len(structure.shape))
        autoregression = Autoregression(
            Recipe(structure), units, theta, y, backend=backend, memory_budget=memory_budget
        )
        self._assemble(
            AutoregressiveTransform.over_training_window(autoregression), None, None, torch.Size(), validate_args
        )

    @classmethod
    def from_autoregression(cls, autoregression: Autoregression, summary: FitSummary | None) -> "TransportMap":
        """The distribution of the training window under any recipe; `fit` and model files come in this way."""
        return cls.from_triangular(AutoregressiveTransform.over_training_window(autoregression), summary)

    @classmethod
    def from_triangular(cls, triangular: Triangular, summary: FitSummary | None) -> "TransportMap":
        """The distribution that any triangular map gives to standard normals."""
        field = cls.__new__(cls)
        field._assemble(triangular, None, summary, torch.Size(), None)
        return field

    def _assemble(
        self,
        triangular: Triangular,
        marginal: Transform | None,
        summary: FitSummary | None,
        batch_shape: torch.Size,
        validate_args: bool | None,
    ) -> None:
        self.triangular, self.marginal, self.summary = triangular, marginal, summary
        zero = triangular.prototype
        shape = triangular.forward_shape((*batch_shape, *triangular.shape))
        noise = dist.Normal(zero, zero + 1, validate_args=False).expand(shape).to_event(triangular.event_dim)
        transforms: list[Transform] = [triangular] if marginal is None else [triangular, marginal]
        super().__init__(noise, transforms, validate_args=validate_args)

    def _replace(self, **changes: Any) -> "TransportMap":
        parts = {
            "triangular": self.triangular,
            "marginal": self.marginal,
            "summary": self.summary,
            "batch_shape": self.batch_shape,
            "validate_args": vars(self).get("_validate_args"),
        }
        field = type(self).__new__(type(self))
        field._assemble(**(parts | changes))
        return field

    @property
    def structure(self) -> Structure:
        """The order and the conditioning sets, over the training window."""
        return self.triangular.structure

    @property
    def theta(self) -> Hyperparameters | None:
        """The hyperparameters; `None` for the Gaussian baseline, which has none of them."""
        return self.triangular.theta

    @property
    def y(self) -> Tensor:
        """The training replicates, before any marginal transform is applied to the map's draws."""
        return self.triangular.y

    @property
    def modelled(self) -> np.ndarray:
        """Which values count in `log_prob`: all but the constants and exact copies that `fit` found."""
        return self.triangular.modelled

    @property
    def transform(self) -> Transform:
        """The map from independent standard normals to fields; `transform.inv` goes back."""
        return self.triangular if self.marginal is None else ComposeTransform(self.transforms)

    @property
    def can_extend(self) -> bool:
        """Whether the regressions are shared across time, so that series can be of any length."""
        return self.triangular.can_extend

    @property
    def support(self) -> FieldSupport:
        """The fields that can occur. Through it, autoguides and NUTS work in standardised units."""
        return FieldSupport(self.triangular, self.marginal)

    @property
    def mean(self) -> Tensor:
        """The mean of a Gaussian map. Any other has no formula for it."""
        if not self.triangular.is_gaussian or self.marginal is not None:
            raise moments.no_formula("mean")
        return moments.gaussian_mean(self.triangular).expand(self.shape())

    @property
    def variance(self) -> Tensor:
        """The variance of each value of a Gaussian map of up to 10,000 values."""
        if not self.triangular.is_gaussian or self.marginal is not None:
            raise moments.no_formula("variance")
        return moments.gaussian_variance(self.triangular).expand(self.shape())

    def sample(self, sample_shape: Iterable[int] = ()) -> Tensor:
        """Draw fields of shape `(*sample_shape, *batch_shape, *field)`."""
        with torch.no_grad():
            return self.rsample(sample_shape)

    def rsample(self, sample_shape: Iterable[int] = ()) -> Tensor:
        """Draw fields that are differentiable in θ, the training data and the past."""
        guards.refuse_mask_within_event(self.batch_shape, self.event_shape)
        return super().rsample(torch.Size(sample_shape))

    @guards.outside_compiler
    def log_prob(self, value: Tensor) -> Tensor:
        """The exact log density of fields `(..., *field)`; −inf where extreme θ breaks the arithmetic."""
        value = checks.as_values(value, "value")
        self._check(value, "value", self.event_shape)
        if self.marginal is None:
            log_prob = self.triangular.log_prob(value)
        else:
            data = value.double().where(~value.isnan(), torch.nan)  # No gradient flows back to a masked member's NaN.
            latent = self.marginal.inv(data)
            counted = self.triangular.mask(value.device)
            stretch = self.marginal.log_abs_det_jacobian(latent, data).where(counted, 0.0)
            log_prob = (self.triangular.log_prob(latent) - stretch.flatten(-self.event_dim).sum(dim=-1)).to(value.dtype)
        return log_prob.expand(torch.broadcast_shapes(log_prob.shape, self.batch_shape))

    def prefix_condition(self, past: Tensor) -> "TransportMap":
        """The exact distribution of the remaining times, given the first ones.

        Args:
            past: Values of shape `(..., t, *rest)`, time being the field's first axis. Leading axes join the batch.
        """
        past = checks.as_values(past, "past")
        if past.dim() < self.event_dim:
            raise ValueError(f"past has shape {tuple(past.shape)}; keep its time axis, as in field[:1].")
        self._check(past, "past", self.event_shape[1:])
        num_frames = past.shape[-self.event_dim]
        if num_frames >= self.event_shape[0]:
            remedy = "pass fewer" + (", or call extend(steps) first" if self.can_extend else "")
            raise ValueError(f"past has {num_frames} of the {self.event_shape[0]} times, so none remains; {remedy}.")
        return self._replace(triangular=self.triangular.given(self._to_latent(past)))

    def extend(self, steps: int) -> "TransportMap":
        """The distribution of a series of `steps` times: the first ones or, if `can_extend`, more than were trained on.

        Beyond the training window a cycle found in the mean and scale repeats; otherwise their last values persist.
        """
        if not isinstance(steps, Integral) or steps < 1:
            raise ValueError(f"steps is {steps!r}; pass a whole number of at least 1.")
        if steps == self.event_shape[0]:
            return self
        return self._replace(triangular=self.triangular.resized(steps))

    def stream(self, noise: Iterable[Tensor], past: Tensor | None = None) -> Iterator[Tensor]:
        """Draw B series of any length in constant memory, piece by piece.

        Args:
            noise: Consecutive pieces of standard normals, each of shape `(B, times, *rest)`.
            past: Times before the first piece, `(t, *rest)` or `(B, t, *rest)`.
        """
        checks.check_can_extend(self.can_extend)
        field = self if past is None else self.extend(past.shape[-self.event_dim] + 1).prefix_condition(past)
        pieces = field.triangular.stream(noise)
        return pieces if self.marginal is None else map(self.marginal, pieces)

    def linearize(self) -> LinearMap:
        """The Gaussian autoregression closest to the map, before any marginal transform."""
        return self.triangular.linearize()

    def with_theta(self, theta: Hyperparameters) -> "TransportMap":
        """The same map, with all else that `fit` found, under other hyperparameters. It is differentiable in them."""
        checks.check_theta(theta, validate=self._validate_args)
        return self._replace(triangular=self.triangular.with_theta(theta))

    def scaled(self, factor: float | Tensor) -> ScaledMap:
        """The distribution of `factor` times the field, as a likelihood. Constants and copies take no Jacobian."""
        return ScaledMap(self, factor)

    def divide(self, value: Tensor, factor: Tensor) -> Tensor:
        """The field that `scaled(factor)` shows as `value`."""
        return value / factor

    def has_density(self, value: Tensor) -> Tensor:
        """Which of a field's values count in `log_prob` by a density."""
        return self.triangular.mask(value.device)

    def with_given(self, given: Context | Tensor) -> "TransportMap":
        """The distribution over the time steps of other covariates or predictors. It is differentiable in them.

        Args:
            given: Covariates `(..., times, k)`, or a [`Context`][pyro_stargp.Context]. Leading axes join the batch.
        """
        if not isinstance(self.triangular, StagedTransform):
            raise ValueError('Only method="auto" with regressions shared across time takes what is given; fit that.')
        return self._replace(triangular=self.triangular.with_context(given))

    def with_marginal(self, marginal: Transform | None) -> "TransportMap":
        """The distribution of `marginal(field)`, for an elementwise monotone transform that does not depend on time."""
        return self._replace(marginal=marginal)

    def expand(self, batch_shape: Iterable[int], _instance: None = None) -> "TransportMap":  # type: ignore[override]
        """The same distribution with a larger batch shape. It shares the factors."""
        guards.refuse_misaligned_draws(self.event_shape)
        return self._replace(batch_shape=checks.check_expansion(self.batch_shape, batch_shape))

    def reshape_batch(self, batch_shape: Iterable[int]) -> "TransportMap":
        """The same distribution with its batch axes reshaped. It shares the factors."""
        batch_shape = torch.Size(batch_shape)
        triangular = self.triangular.reshape_batch(self.batch_shape, batch_shape)
        return self._replace(triangular=triangular, batch_shape=batch_shape)

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None, *, backend: str | None = None
    ) -> "TransportMap":
        """The same distribution on another device (not MPS, which lacks float64), in another dtype or engine."""
        guards.refuse_mps(device)
        checks.check_engine(backend or "auto")
        triangular = self.triangular.to(device, dtype, backend)
        movable = device is not None and hasattr(self.marginal, "to")
        marginal = self.marginal.to(device) if movable else self.marginal  # type: ignore[union-attr]
        return self._replace(triangular=triangular, marginal=marginal)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)})"

    def _to_latent(self, values: Tensor) -> Tensor:
        return values if self.marginal is None else self.marginal.inv(values.double())

    def _check(self, values: Tensor, name: str, trailing_shape: tuple[int, ...]) -> None:
        checks.check_trailing_shape(values, trailing_shape, name)
        if self._validate_args and not values.is_meta and not guards.is_in_torch_func():
            checks.check_finite(values, name, "fill masked members with any finite value; for gaps use sg.score")
            if self.marginal is not None and not self.marginal.codomain.check(values).all():
                raise ValueError(f"{name} lies outside the support {self.marginal.codomain}; check its units.")
            if (atoms := self.triangular.atoms) is not None and self.marginal is None:
                self.triangular.check_range(atoms.clamp(values.detach()))
