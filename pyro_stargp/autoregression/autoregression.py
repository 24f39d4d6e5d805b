"""The trained regressions of a map, applied to tables of standardised values."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._legacy.shared_rows import shared_tables
from ..margins.constants import on_device
from ..margins.standardization import Standardization
from ..regression import FactorCache, Prior, Regressions
from .batching import broadcast_shapes
from .guards import refuse_transforming_engine
from .hyperparameters import Hyperparameters
from .recipe import Recipe
from .window import Window

# Bytes of kept factors: enough for a regional field, and no burden to a laptop.
DEFAULT_MEMORY_BUDGET = 2**30


@dataclass
class _Kept:
    """What is kept for one element of the batch while θ and the data stay the same. It holds no autograd graph."""

    caches: list[FactorCache]
    priors: list[Prior] | None = None


class Autoregression:
    """A recipe with its θ and training data, both of which may be batched.

    Distributions made from one another (expanded, conditioned, extended) share this object, and so its factors.
    """

    def __init__(
        self,
        recipe: Recipe,
        standardization: Standardization,
        theta: Hyperparameters | None,
        y: Tensor,
        *,
        backend: str = "auto",
        memory_budget: int = DEFAULT_MEMORY_BUDGET,
    ) -> None:
        self.recipe, self.standardization, self.theta, self.y = recipe, standardization, theta, y
        self.backend, self.memory_budget = backend, memory_budget
        self._member_axis = y.dim() - len(recipe.structure.shape) - 1
        self._data_shape = y.shape[: self._member_axis]
        self.batch_shape = broadcast_shapes(self._data_shape, () if theta is None else theta.batch_shape)
        self._tables: dict[int, list[Tensor]] = {}
        self._kept: dict[int, _Kept] = {}
        self._data_version: int | None = None
        self._theta_version: Any = None

    def with_parts(self, **changes: Any) -> "Autoregression":
        """The same recipe with another `theta`, `y` or `backend`. The tables of unchanged data are shared."""
        parts = {"theta": self.theta, "y": self.y, "backend": self.backend, "memory_budget": self.memory_budget}
        changes = parts | changes
        changed = Autoregression(self.recipe, self.standardization, **changes)
        if changed.y is self.y:
            self._forget_old_data()
            changed._tables, changed._data_version = self._tables, self._data_version
        return changed

    @property
    def degrees_of_freedom(self) -> float:
        """Those of every value's Student-t; infinite for a Gaussian autoregression."""
        if self.theta is None:
            return math.inf
        num_rows = self.recipe.blocks[0].num_rows(self.y.shape[self._member_axis])
        return self.recipe.variant.degrees_of_freedom(num_rows)

    def errors(self, element: int, window: Window, table: Tensor) -> tuple[Tensor, Tensor]:
        """(value − centre) / scale for the window's values, 0 where not modelled, and each column's Σ log scale."""
        regressions = self.regressions(element)
        if window.future_size:
            table = torch.cat([table, table.new_zeros((window.future_size, table.shape[1]))])
        errors, log_scale = torch.zeros_like(table), table.new_zeros(table.shape[1])
        for placement in window.placements:
            points = on_device(placement, "points", table.device)
            known = on_device(placement, "known", table.device)[..., None]
            loc, scale = regressions[placement.block].predict(table, placement.shifts)
            # In place, since at a million values each temporary takes hundreds of megabytes.
            errors[points] = table[points].sub_(loc).div_(scale).masked_fill_(known, 0.0)
            log_scale = log_scale + scale.log().masked_fill_(known, 0.0).sum(dim=(0, 1))
        return errors[window.rows], log_scale

    def draw(self, element: int, window: Window, past: Tensor, innovations: Tensor) -> Tensor:
        """The window's values, each its centre plus its scale times its innovation, given the table of the past."""
        regressions = self.regressions(element)
        table = torch.cat([past, innovations.new_zeros((len(innovations) + window.future_size, innovations.shape[1]))])
        for placement in window.placements:
            # Points outside the window are known, so any innovation will do for them.
            own_rows = on_device(placement, "points", table.device) - window.past_size
            own_rows = own_rows.clamp(0, len(innovations) - 1)
            table = regressions[placement.block].draw(table, innovations[own_rows], placement.shifts, placement.known)
        return table[window.rows]

    def regressions(self, element: int = 0) -> list[Regressions]:
        """One batch of regressions for each block, for an element of the flattened batch."""
        refuse_transforming_engine(self.backend, self.y.device)
        theta = None if self.theta is None else self.theta.as_tensor(self.y.device)
        self._forget_if_changed(theta)
        if element not in self._kept:
            share = self.memory_budget // (self.batch_shape.numel() * len(self.recipe.blocks))
            self._kept[element] = _Kept([FactorCache(share) for _ in self.recipe.blocks])
        kept, tables = self._kept[element], self._training_tables(element)

        differentiate = theta is not None and theta.requires_grad
        priors = None if differentiate else kept.priors
        if priors is None:
            own_theta = None if theta is None else theta.expand(*self.batch_shape, 6).reshape(-1, 6)[element]
            priors = [block.prior(own_theta, self.recipe.variant, tables[0]) for block in self.recipe.blocks]
            kept.priors = kept.priors if differentiate else priors
        return [
            Regressions(block.design, prior, table, backend=self.backend, cache=cache)
            for block, prior, table, cache in zip(self.recipe.blocks, priors, tables, kept.caches, strict=True)
        ]

    def _training_tables(self, element: int) -> list[Tensor]:
        """Each block's table, with a column for each of its training rows."""
        members = self.y.reshape(-1, *self.y.shape[self._member_axis :]) if self._data_shape else self.y[None]
        owners = torch.arange(len(members), device="cpu").reshape(self._data_shape).expand(self.batch_shape)
        owner = int(owners.flatten()[element])
        if self.theta is None:
            return [self.y.new_zeros((self.recipe.structure.size, 0), dtype=torch.float64)] * len(self.recipe.blocks)
        if self.y.requires_grad and torch.is_grad_enabled():
            return self._standardize(members[owner])
        if owner not in self._tables:
            with torch.inference_mode(False), torch.no_grad():
                self._tables[owner] = self._standardize(members[owner])
        return self._tables[owner]

    def _standardize(self, members: Tensor) -> list[Tensor]:
        if self.recipe.shared_rows is None:
            return [self.standardization.to_table(members)]
        return list(map(self.recipe.centre, shared_tables(members, self.standardization, self.recipe.shared_rows)))

    def _forget_if_changed(self, theta: Tensor | None) -> None:
        """Drop what is kept once an optimiser, or anything else, has updated θ or the data in place."""
        self._forget_old_data()
        theta_version: Any = None
        if self.theta is not None and theta is not None:
            # Only the values reveal an update through `.data`. Reading them stalls a GPU, so nothing is kept for a θ
            # that is being differentiated there, and numbers are compared as they are.
            if theta.is_meta or (theta.requires_grad and not theta.is_cpu):
                theta_version = object()
            elif any(isinstance(value, Tensor) for value in self.theta.as_dict().values()):
                theta_version = theta.tolist()
        # Tensors made in inference mode cannot enter a later backward pass.
        theta_version = (theta_version, torch.is_inference_mode_enabled())
        if theta_version != self._theta_version:
            self._kept, self._theta_version = {}, theta_version

    def _forget_old_data(self) -> None:
        if (version := _version(self.y)) != self._data_version:
            self._tables, self._kept, self._data_version = {}, {}, version

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tables": {}, "_kept": {}}


def _version(value: float | Tensor) -> int:
    return value._version if isinstance(value, Tensor) and not value.is_inference() else 0
