"""The joint distribution of the training fields."""

import copy
from collections.abc import Iterable
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from ..geometry import Structure
from ..regression import Regressions
from . import checks
from .batching import apply_by_element, number_elements
from .hyperparameters import Hyperparameters
from .priors import Variant, evidence_normalizer
from .recipe import Block, Recipe
from .student import normal_to_student, student_log_prob


class IntegratedTransportMap(TorchDistribution):
    """The joint distribution of n replicates of a field, with every regression integrated out.

    Along the structure's order, the n values at point i follow from those at its conditioning set:

        y_i | earlier points ~ MultivariateStudentT(2α, 0, (β_i / α) G_i),    G_i = K_i + I

    The `event_shape` is `(n, *field)` and the `batch_shape` that of θ. As a likelihood, `log_prob` is smooth in θ and
    in the data, which it takes as given.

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
        self._block = Recipe(structure).blocks[0]
        super().__init__(theta.batch_shape, torch.Size((num_replicates, *structure.shape)), validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, self.event_dim)

    def log_prob(self, value: Tensor) -> Tensor:
        """The integrated log likelihood of replicates `(..., n, *field)`; −inf where extreme θ breaks the arithmetic."""

        def log_evidence(theta: Tensor, table: Tensor) -> Tensor:
            prior = self._block.prior(theta, Variant(), table)
            terms = Regressions(self._block.design, prior, table, backend=self.backend).evidence()
            total = (terms + evidence_normalizer(prior, Variant(), self.num_replicates)).sum()
            return total.masked_fill(total.isnan(), -torch.inf)

        return self._each(log_evidence, value)

    def leave_one_out_log_prob(self, value: Tensor) -> Tensor:
        """The log density of each replicate given the others, `(..., n)`. It has no gradient."""

        def leave_one_out(theta: Tensor, table: Tensor) -> Tensor:
            prior = self._block.prior(theta, Variant(), table)
            loc, scale = Regressions(self._block.design, prior, table, backend=self.backend).leave_one_out()
            residuals = (table[torch.tensor(self._block.design.targets, device=table.device)] - loc) / scale
            degrees = 2 * float(Variant().posterior_shape(self.num_replicates - 1))
            return (student_log_prob(residuals, degrees) - scale.log()).sum(dim=0)

        with torch.no_grad():
            return self._each(leave_one_out, value)

    def _each(self, function: Any, value: Tensor) -> Tensor:
        """Apply `function(θ, table)` to every set of replicates in `value`."""
        if torch.jit.is_tracing():
            raise RuntimeError("Tracing would freeze a transport map at its first value; use jit_compile=False.")
        value = checks.as_values(value, "value")
        checks.check_trailing_shape(value, self.event_shape, "value")
        if self._validate_args:
            checks.check_finite(value, "value", "replicates must be finite here; fit() accepts gaps")
        thetas = self.theta.as_tensor(value.device).reshape(-1, 6)

        def for_element(element: int, sets: Tensor) -> Tensor:
            return torch.stack([function(thetas[element], y.flatten(1).T.double().contiguous()) for y in sets])

        elements = np.broadcast_to(number_elements(self.theta.batch_shape), self.batch_shape)
        return apply_by_element(for_element, elements, (value,), self.event_dim).to(value.dtype)

    def rsample(self, sample_shape: Iterable[int] = ()) -> Tensor:  # type: ignore[override]
        """Draw exactly, by the chain rule: each replicate from the predictive given those before it."""
        tensors = [value for value in self.theta.as_dict().values() if isinstance(value, Tensor)]
        dtype = tensors[0].dtype if tensors else torch.get_default_dtype()
        thetas = self.theta.as_tensor().reshape(-1, 6)
        noise = torch.randn(self.shape(torch.Size(sample_shape)), dtype=torch.float64, device=thetas.device)

        def for_element(element: int, sets: Tensor) -> Tensor:
            return torch.stack([self._draw(self._block, thetas[element], z) for z in sets])

        elements = number_elements(self.theta.batch_shape)
        return apply_by_element(for_element, elements, (noise,), self.event_dim).to(dtype)

    def _draw(self, block: Block, theta: Tensor, noise: Tensor) -> Tensor:
        table = noise.new_zeros((self.structure.size, 0))
        targets = torch.tensor(block.design.targets, device=noise.device)
        for count, z in enumerate(noise.flatten(1)):
            regressions = Regressions(block.design, block.prior(theta, Variant(), table), table, backend=self.backend)
            innovations = normal_to_student(z[targets], 2 * float(Variant().posterior_shape(count)))
            table = torch.cat(
                [table, regressions.draw(torch.zeros_like(z)[:, None], innovations[:, None, None])], dim=1
            )
        return table.T.reshape(noise.shape)

    def expand(self, batch_shape: Iterable[int], _instance: None = None) -> "IntegratedTransportMap":  # type: ignore[override]
        """The same distribution with a larger batch shape."""
        batch_shape = torch.Size(batch_shape)
        if torch.broadcast_shapes(batch_shape, self.batch_shape) != batch_shape:
            raise ValueError(f"Batch shape {tuple(self.batch_shape)} cannot shrink to {tuple(batch_shape)}.")
        expanded = copy.copy(self)
        expanded._batch_shape = batch_shape
        return expanded

    def __repr__(self) -> str:
        return f"IntegratedTransportMap(batch_shape={tuple(self.batch_shape)}, event_shape={tuple(self.event_shape)})"
