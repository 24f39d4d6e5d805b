"""A stage: the regressions of one variable, one for each site, on tables (slots, rows) of what they can read.

    features  f = (1, pools of the inputs, inputs)
    a head      = weights·f + Σ_j cycle_j (cyclic_j·f)
    mean        = its head + a Gaussian process's mean
    scale       = exp(its head) · roughness²

The error law and the chances of the atoms are in `law`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...margins.constants import on_device

# What a pool makes of a weighted mean m of the inputs: √m, m bent toward ±SOFT_LIMIT, or the spread about m so bent.
ROOT, SOFT, SPREAD = range(3)
# Two standard deviations. Bounded pools let the noise follow the state with no risk that the two feed on each other.
SOFT_LIMIT = 2.0
# Under a square root, this keeps the gradient finite where a whole neighbourhood is dry or level.
ROOT_FLOOR = 1e-4
# The log scale is held under this: errors twice as large as the standardised values themselves.
LARGEST_LOG_SCALE = 0.5

Sites = slice | Tensor


@dataclass(frozen=True, eq=False)
class Head:
    """A linear function of the first features, whose first weights may vary with the season and the hour.

    Args:
        weights: (sites, features).
        cyclic: (sites, cycles, fewer features).
    """

    weights: np.ndarray
    cyclic: np.ndarray

    def __call__(self, features: Tensor, cycles: Tensor, sites: Sites) -> Tensor:
        """(sites, rows), from features (sites, F, rows) and cycles (cycles, rows)."""
        weights, cyclic = (on_device(self, name, features.device)[sites] for name in ("weights", "cyclic"))
        total = (weights[:, None] @ features[:, : weights.shape[1]])[:, 0]
        if not cyclic.numel():
            return total
        return total + (cyclic @ features[:, : cyclic.shape[2]] * cycles[: cyclic.shape[1]]).sum(dim=1)


@dataclass(frozen=True, eq=False)
class Pools:
    """Nonlinear summaries of the inputs, the same for every site.

    Args:
        weights: (pools, inputs); those of a SPREAD sum to 1.
        kinds: (pools,) ROOT, SOFT or SPREAD.
        gains: (pools,) what each is multiplied by before it is bent, so that its usual size is 1.
    """

    weights: np.ndarray
    kinds: np.ndarray
    gains: np.ndarray

    def features(self, inputs: Tensor) -> Tensor:
        """(sites, 1 + pools + inputs, rows), from inputs (sites, inputs, rows)."""
        ones = inputs.new_ones((len(inputs), 1, inputs.shape[2]))
        return torch.cat([ones, self(inputs), inputs] if len(self.kinds) else [ones, inputs], dim=1)

    def __call__(self, inputs: Tensor) -> Tensor:
        """(sites, pools, rows)."""
        pooled = []
        for kind, gain, summary in zip(self.kinds, self.gains.tolist(), self.summaries(inputs), strict=True):
            gained = gain * summary
            pooled.append(
                (gained + ROOT_FLOOR).sqrt() if kind == ROOT else gained * (1 + (gained / SOFT_LIMIT) ** 2).rsqrt()
            )
        return torch.stack(pooled, dim=1)

    def summaries(self, inputs: Tensor) -> list[Tensor]:
        """Each pool's weighted mean or spread (sites, rows)."""
        reach = int(np.flatnonzero(self.weights.any(axis=0))[-1]) + 1
        weights, inputs = on_device(self, "weights", inputs.device)[:, :reach].to(inputs.dtype), inputs[:, :reach]
        means, squares = (weights @ inputs).unbind(1), inputs.square()
        return [
            (own @ squares - mean.square() + ROOT_FLOOR).sqrt() if kind == SPREAD else mean
            for kind, mean, own in zip(self.kinds, means, weights, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Process:
    """The mean of a Gaussian process on the first inputs x, through inducing rows z.

        Σ_j amplitude_j (1 + r_j) exp(−r_j),    r_j = |relevance · x − z_j|

    Args:
        relevance: (inputs,) the inverse length scales.
        centres: (sites, inducing rows, inputs), already times the relevance.
        amplitudes: (sites, inducing rows).
    """

    relevance: np.ndarray
    centres: np.ndarray
    amplitudes: np.ndarray

    def __call__(self, inputs: Tensor, sites: Sites) -> Tensor:
        """(sites, rows)."""
        relevance, centres, amplitudes = (
            on_device(self, name, inputs.device) for name in ("relevance", "centres", "amplitudes")
        )
        return (amplitudes[sites, None] @ covariances(inputs, relevance, centres[sites]))[:, 0]


def covariances(inputs: Tensor, relevance: Tensor, centres: Tensor) -> Tensor:
    """The Matérn-3/2 covariances (sites, inducing rows, rows)."""
    scaled = inputs[:, : len(relevance)] * relevance[:, None]
    norms = centres.square().sum(dim=2, keepdim=True) + scaled.square().sum(dim=1, keepdim=True)
    # The kernel is flat at r = 0, but the square root is not: the floor keeps its gradient finite.
    r = torch.baddbmm(norms, centres, scaled, alpha=-2).clamp(min=1e-300).sqrt()
    return (1 + r) * torch.exp(-r)


@dataclass(frozen=True, eq=False)
class Roughness:
    """How rough the weather is here and now: a weighted mean of the sizes of earlier errors, and of 1.

    Args:
        slots: (sites, k) positions among the variable's own error sizes.
        weights: (sites, k), not negative.
    """

    slots: np.ndarray
    weights: np.ndarray

    def __call__(self, errors: Tensor, sites: Sites) -> Tensor:
        """(sites, rows), from the table (slots, rows) of error sizes."""
        slots, weights = (on_device(self, name, errors.device)[sites] for name in ("slots", "weights"))
        return (weights[:, None] @ gather(errors, slots))[:, 0]


class Prediction(NamedTuple):
    """A stage's heads, each (sites, rows). The last two are the log odds of an atom, or None where there is none."""

    mean: Tensor
    log_scale: Tensor
    lower: Tensor | None
    upper: Tensor | None


@dataclass(frozen=True, eq=False)
class Stage:
    """The regressions of one variable.

    Args:
        inputs: (sites, inputs) slots of the state.
        pools: The nonlinear summaries of the inputs.
        mean: Of the standardised value, where it is not at an atom.
        log_scale: Of its error, before the roughness.
        lower: The log odds of the lower atom.
        upper: The log odds of the upper atom, given that the value is not at the lower one.
        process: The nonlinear part of the mean.
        roughness: The part of the scale that follows earlier errors.
        errors: (sites, grid) the spline that turns a standard normal into an error.
        linear: (sites, inputs + 2) the closest Gaussian autoregression: its weights, constant and standard deviation.
    """

    inputs: np.ndarray
    pools: Pools
    mean: Head
    log_scale: Head
    lower: Head | None
    upper: Head | None
    process: Process | None
    roughness: Roughness
    errors: np.ndarray
    linear: np.ndarray

    def predict(self, table: Tensor, cycles: Tensor, sites: Sites) -> Prediction:
        """The heads of some sites, from a table (slots, rows) of states and the cycles (cycles, rows)."""
        inputs = gather(table, on_device(self, "inputs", table.device)[sites])
        features = self.pools.features(inputs)
        mean, log_scale = (
            self.mean(features, cycles, sites),
            self.log_scale(features, cycles, sites).clamp(max=LARGEST_LOG_SCALE),
        )
        lower, upper = (None if head is None else head(features, cycles, sites) for head in (self.lower, self.upper))
        return Prediction(mean if self.process is None else mean + self.process(inputs, sites), log_scale, lower, upper)


def gather(table: Tensor, slots: Tensor) -> Tensor:
    """The rows (*slots.shape, rows) of a table."""
    return table.index_select(0, slots.flatten()).view(*slots.shape, table.shape[1])
