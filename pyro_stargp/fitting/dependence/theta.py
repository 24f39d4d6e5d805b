"""Estimating θ, and with it the number of neighbours, by maximising the integrated likelihood."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...autoregression.priors import Variant
from ...distributions import Hyperparameters
from ..optimize import Objective, Optimum
from ..sample import PartitionedSample, Sample

# As published.
_SMALLEST_DAMPING = 0.01

# name: (start, lowest, highest). The first two power laws are pinned at the typical spacing, not at spacing 1, which
# makes their level and slope nearly independent.
_THETA = {
    "noise": (-2.0, -25.0, 8.0),
    "d2": (0.0, -4.0, 2.5),
    "nonlinear": (-2.0, -25.0, 8.0),
    "sigma2": (0.0, -4.0, 2.5),
    "q": (-1.0, -6.0, 2.0),
    "gamma": (0.0, -5.0, 8.0),
}
# The same for the prior's strength. Past all these bounds the likelihood is level.
_VARIANT = {
    "linear": (-2.0, -15.0, 6.0),
    "linear2": (0.0, -2.0, 2.0),
    "log_noise_spread": (-0.5, -3.0, 1.5),
    "log_intercept": (-3.0, -8.0, 4.0),
}


@dataclass(frozen=True)
class Search:
    """The coordinates in which θ is searched. With `learn_variant`, the prior's strength is searched too."""

    variant: Variant
    log_typical_spacing: float
    learn_variant: bool
    backend: str

    @classmethod
    def around(cls, sample: Sample, variant: Variant, *, learn_variant: bool, backend: str) -> "Search":
        """Coordinates that suit the spacings of a sample."""
        centre = np.average(np.log(sample.block.spacing), weights=sample.weight.cpu().numpy())
        return cls(variant, float(centre), learn_variant, backend)

    @property
    def bounds(self) -> np.ndarray:
        """The limits (k, 2) of the search, far outside the values that data ask for."""
        return self._table[:, 1:]

    @property
    def _table(self) -> np.ndarray:
        return np.array(list((_THETA | _VARIANT if self.learn_variant else _THETA).values()))

    def start(self, sample: Sample) -> np.ndarray:
        """A first guess: the noise is a part of what the prior mean, or else the nearest neighbour, leaves."""
        start = self._table[:, 0].copy()
        if sample.block.weights is not None:
            start[[0, 2]] = self.log_typical_spacing - 1.0
        elif sample.block.design.num_inputs:
            rows = sample.rows()
            left = (rows[:, -1] - rows[:, 0]).square().mean(dim=-1).median().item()
            start[[0, 2]] = math.log(np.clip(left, 1e-8, 1.0)) - 1.5
        return start

    def unpack(self, point: Tensor) -> tuple[Tensor, Variant]:
        """θ (6,) and the variant at a point of the search."""
        noise, d2, nonlinear, sigma2, q, gamma = point[:6]
        centre = self.log_typical_spacing
        theta = torch.stack([noise - d2.exp() * centre, d2, nonlinear - sigma2.exp() * centre, sigma2, q, gamma])
        if not self.learn_variant:
            return theta, self.variant
        linear, linear2, log_noise_spread, log_intercept = point[6:]
        return theta, replace(
            self.variant,
            linear1=linear - linear2 * centre,
            linear2=linear2,
            noise_spread=log_noise_spread.exp(),
            intercept=log_intercept.exp(),
        )

    def objective(self, sample: Sample | PartitionedSample) -> Objective:
        """The sample's integrated log likelihood per value."""
        num_values = sample.num_values

        def per_value(point: Tensor) -> Tensor:
            return sample.log_evidence(*self.unpack(point.to(sample.device)), self.backend) / num_values

        return per_value

    def result(self, optimum: Optimum) -> tuple[Hyperparameters, Variant]:
        """θ and the variant in plain floats."""
        theta, variant = self.unpack(torch.from_numpy(optimum.point))
        floats: dict[str, Any] = {
            name: value.item() for name, value in vars(variant).items() if isinstance(value, Tensor)
        }
        named = {name: float(value) for name, value in Hyperparameters.from_tensor(theta).as_dict().items()}
        return Hyperparameters(**named), replace(variant, **floats)


def neighbors_that_matter(theta: Hyperparameters) -> int:
    """m: the number of ranks k whose damping exp(−k exp(q) / 2) is at least 0.01, and at least one."""
    return max(int(-2 * math.log(_SMALLEST_DAMPING) / math.exp(theta.q)), 1)
