"""The joint distribution of the training fields."""

import copy
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from .._warn import warn
from ..autoregression import checks, guards
from ..autoregression.batching import apply_by_element, number_elements
from ..autoregression.hyperparameters import Hyperparameters
from ..autoregression.priors import Variant, evidence_normalizer
from ..autoregression.recipe import Block, Recipe
from ..autoregression.student import normal_to_student, student_log_prob
from ..geometry import Structure
from ..regression import Prior, Regressions
from .moments import Opaque
from .subsampling import PointTerms

_PUBLISHED = Variant()


class IntegratedTransportMap(Opaque):
    """The joint distribution of n replicates of a field, with every regression integrated out.

    Along the structure's order, the n values at point i follow from those at its conditioning set:

        y_i | earlier points ~ MultivariateStudentT(2α, 0, (β_i / α) G_i),    G_i = K_i + I

    The `event_shape` is `(n, *field)` and the `batch_shape` that of θ. As a likelihood, `log_prob` is smooth in θ and
    in the data, which it takes as given. One replicate alone has no spatial correlation: as a prior without training
    data, use [`MaternMap`][pyro_stargp.MaternMap].

    Args:
        structure: The order and the conditioning sets.
        theta: The hyperparameters.
        num_replicates: n.
        backend: The engine: "simd" (CPU), "torch" (any device), or "auto" for the faster one.
        validate_args: Whether to check that values are finite, as in torch.

    Example:
        >>> import pyro_stargp as sg
        >>> structure = sg.build_structure(torch.rand(20, 2))
        >>> theta = sg.Hyperparameters(d1=-1.0, d2=0.0, sigma1=-1.0, sigma2=0.0, q=-1.0, gamma=0.0)
        >>> joint = sg.IntegratedTransportMap(structure, theta, num_replicates=6)
        >>> joint.log_prob(joint.sample((3,))).shape
        torch.Size([3])
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]
    has_rsample = True
    _instead_of_reparam = "for a latent field use TransportMap or MaternMap"
    structure: Structure
    theta: Hyperparameters
    num_replicates: int
    backend: str
    block: Block

    def __init__(
        self,
        structure: Structure,
        theta: Hyperparameters,
        num_replicates: int,
        *,
        backend: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        checks.check_structure(structure)
        checks.check_theta(theta, validate=self._validate_args if validate_args is None else validate_args)
        checks.check_engine(backend)
        if not isinstance(num_replicates, Integral) or num_replicates < 1:
            raise ValueError(f"num_replicates is {num_replicates!r}; pass a whole number of at least 1.")
        self.structure, self.theta, self.num_replicates, self.backend = structure, theta, num_replicates, backend
        self.block = Recipe(structure).blocks[0]
        super().__init__(theta.batch_shape, torch.Size((num_replicates, *structure.shape)), validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, self.event_dim)

    @guards.outside_compiler
    def log_prob(self, value: Tensor) -> Tensor:
        """The integrated log likelihood of replicates `(..., n, *field)`; −inf where extreme θ breaks the numerics."""
        value = self._check(value)
        return self.log_prob_terms(self.block, value.flatten(1 - self.event_dim)).sum(dim=-1).to(value.dtype)

    def log_prob_terms(self, block: Block, values: Tensor) -> Tensor:
        """The float64 term of each of a block's regressions, for flat replicates `(..., n, points)`."""

        def terms(prior: Prior, table: Tensor) -> Tensor:
            evidence = Regressions(block.design, prior, table, backend=self.backend).evidence()
            evidence = evidence + evidence_normalizer(prior, _PUBLISHED, self.num_replicates)
            return evidence.masked_fill(evidence.isnan(), -torch.inf)

        return self._each(terms, block, values)

    def leave_one_out_log_prob(self, value: Tensor) -> Tensor:
        """The log density of each replicate given the others, `(..., n)`. It has no gradient."""
        value, design = self._check(value), self.block.design
        degrees = 2 * float(_PUBLISHED.posterior_shape(self.num_replicates - 1))

        def leave_one_out(prior: Prior, table: Tensor) -> Tensor:
            loc, scale = Regressions(design, prior, table, backend=self.backend).leave_one_out()
            residuals = (table[torch.tensor(design.targets, device=table.device)] - loc) / scale
            return (student_log_prob(residuals, degrees) - scale.log()).sum(dim=0)

        with torch.no_grad():
            return self._each(leave_one_out, self.block, value.flatten(1 - self.event_dim)).to(value.dtype)

    def subsample(self, indices: Tensor | np.ndarray) -> PointTerms:
        """The likelihood's terms for some points, as a batch. Their cost does not depend on the size of the field.

        Observe the whole data in a subsampled plate, which scales the terms to an unbiased estimate of `log_prob`:

            with pyro.plate("points", len(structure.order), subsample_size=256) as indices:
                pyro.sample("y", joint.subsample(indices), obs=y)

        Args:
            indices: Positions in the structure's order.
        """
        return PointTerms(self, indices)

    @guards.outside_compiler
    def rsample(self, sample_shape: Iterable[int] = ()) -> Tensor:
        """Draw exactly, by the chain rule: each replicate from the predictive given those before it.

        Draws have the dtype and the device of θ.
        """
        guards.refuse_tracing()
        guards.refuse_mask_within_event(self.batch_shape, self.event_shape)
        if self.num_replicates == 1:
            warn("One replicate of an IntegratedTransportMap has no spatial correlation; as a prior, use MaternMap.")
        thetas = self.theta.as_tensor().reshape(-1, 6)
        noise = torch.randn(self.shape(torch.Size(sample_shape)), dtype=torch.float64, device=thetas.device)

        def for_element(element: int, sets: Tensor) -> Tensor:
            return torch.stack([self._draw(thetas[element], z) for z in sets]) if len(sets) else sets

        elements = number_elements(self.theta.batch_shape)
        return apply_by_element(for_element, elements, (noise,), self.event_dim).to(self._dtype)

    def expand(self, batch_shape: Iterable[int], _instance: None = None) -> "IntegratedTransportMap":
        """The same distribution with a larger batch shape."""
        guards.refuse_misaligned_draws(self.event_shape)
        expanded = copy.copy(self)
        expanded._batch_shape = checks.check_expansion(self.batch_shape, batch_shape)
        return expanded

    def to(
        self, device: torch.device | str | None = None, dtype: torch.dtype | None = None, *, backend: str | None = None
    ) -> "IntegratedTransportMap":
        """The same distribution on another device (not MPS, which lacks float64), in another dtype or engine."""
        checks.check_engine(backend or "auto")
        moved = copy.copy(self)
        moved.backend = backend or self.backend
        moved.theta = Hyperparameters.from_tensor(self.theta.as_tensor(device).to(dtype or self._dtype))
        return moved

    def __repr__(self) -> str:
        return f"IntegratedTransportMap(batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)})"

    @property
    def _dtype(self) -> torch.dtype:
        tensors = (value for value in self.theta.as_dict().values() if isinstance(value, Tensor))
        return next((value.dtype for value in tensors if value.is_floating_point()), torch.get_default_dtype())

    def _check(self, value: Tensor) -> Tensor:
        value = checks.as_values(value, "value")
        checks.check_trailing_shape(value, self.event_shape, "value")
        if self._validate_args:
            checks.check_finite(value, "value", "replicates must be finite here; fit() accepts gaps")
        return value

    def _each(self, function: Callable[[Prior, Tensor], Tensor], block: Block, values: Tensor) -> Tensor:
        """Apply `function(prior, table)` to every set of flat replicates, under its own θ."""
        guards.refuse_transforming_engine(self.backend, values.device)
        thetas = self.theta.as_tensor(values.device).reshape(-1, 6)

        def for_element(element: int, sets: Tensor) -> Tensor:
            tables = (y.T.double().contiguous() for y in sets)
            return torch.stack([function(block.prior(thetas[element], _PUBLISHED, table), table) for table in tables])

        # Expansion repeats results, so it is left until they are computed.
        result = apply_by_element(for_element, number_elements(self.theta.batch_shape), (values,), 2)
        return result.expand(*torch.broadcast_shapes(result.shape[:-1], self.batch_shape), -1)

    def _draw(self, theta: Tensor, noise: Tensor) -> Tensor:
        design = self.block.design
        table = noise.new_zeros((self.structure.size, 0))
        targets = torch.tensor(design.targets, device=noise.device)
        for count, z in enumerate(noise.flatten(1)):
            regressions = Regressions(design, self.block.prior(theta, _PUBLISHED, table), table, backend=self.backend)
            innovations = normal_to_student(z[targets], 2 * float(_PUBLISHED.posterior_shape(count)))
            replicate = regressions.draw(torch.zeros_like(z)[:, None], innovations[:, None, None])
            table = torch.cat([table, replicate], dim=1)
        return table.T.reshape(noise.shape)
