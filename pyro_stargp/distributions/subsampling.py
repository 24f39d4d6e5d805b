"""The integrated likelihood as one term for each point, so that SVI can subsample points."""

import copy
from collections.abc import Iterable
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from ..autoregression import checks, guards
from ..autoregression.recipe import Block

if TYPE_CHECKING:
    from .integrated import IntegratedTransportMap


class PointTerms(TorchDistribution):
    """Some of the terms of an integrated likelihood, along the last batch axis. It can be observed but not drawn.

    It reads only the values that those terms involve, so its cost does not depend on the size of the field.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]

    def __init__(self, joint: "IntegratedTransportMap", indices: Tensor | np.ndarray) -> None:
        positions = np.asarray(indices.cpu() if isinstance(indices, Tensor) else indices)
        size = len(joint.structure.order)
        if positions.ndim != 1 or positions.dtype.kind not in "iu" or not len(positions):
            raise ValueError(f"indices are {positions.dtype} of shape {positions.shape}; pass a vector of integers.")
        if positions.min() < 0 or positions.max() >= size:
            raise ValueError(f"indices must lie between 0 and {size - 1}; give the plate the size {size}.")
        if joint.batch_shape[-1:].numel() != 1:
            raise ValueError("The last batch axis is kept for the points; put θ's plates at dim=-2 or further left.")
        self.joint = joint
        # A design lists each regression once and in order.
        unique, self._term_of_index = np.unique(positions, return_inverse=True)
        self._points, self._block = _compact(joint.block.take(unique))
        super().__init__(joint.batch_shape[:-1] + positions.shape, joint.event_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return self.joint.support

    @guards.outside_compiler
    def log_prob(self, value: Tensor) -> Tensor:
        """The terms for the whole replicates `(..., n, *field)`; a batch of them needs a last batch axis of 1."""
        value = checks.as_values(value, "value")
        checks.check_trailing_shape(value, self.event_shape, "value")
        if value.shape[: -self.event_dim][-1:].numel() != 1:
            raise ValueError(f"value has shape {tuple(value.shape)}; its last batch axis must be 1, for the points.")
        index = np.unravel_index(self._points, self.event_shape[1:])
        axes = [torch.as_tensor(axis, device=value.device) for axis in index]
        needed = value[..., *axes]  # type: ignore[index]
        if self.joint._validate_args:
            checks.check_finite(needed, "The subsampled value", "replicates must be finite here; fit() accepts gaps")
        terms = self.joint.log_prob_terms(self._block, needed)
        terms = terms.squeeze(-2) if terms.dim() > 1 else terms
        terms = terms[..., torch.as_tensor(self._term_of_index, device=value.device)].to(value.dtype)
        return terms.expand(torch.broadcast_shapes(terms.shape, self.batch_shape))

    def sample(self, sample_shape: Iterable[int] = ()) -> Tensor:
        raise ValueError("Subsampled terms can only be observed; draw from the IntegratedTransportMap itself.")

    def expand(self, batch_shape: Iterable[int], _instance: None = None) -> "PointTerms":  # type: ignore[override]
        """The same terms with a larger batch shape."""
        expanded = copy.copy(self)
        expanded._batch_shape = checks.check_expansion(self.batch_shape, batch_shape)
        return expanded


def _compact(block: Block) -> tuple[np.ndarray, Block]:
    """The points that a block touches, and the block on a table that holds only those."""
    design, points = block.design.compact()
    return points, Block(design, block.spacing)
