"""The columns of a stage's regressions."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from ....autoregression.stages.stage import Head, Pools, covariances
from ...sample import evenly_spaced
from ..stencil import SEASONS, Stencil
from ..task import Task

# Columns of one kind share their signal with this many of like rank.
_GROUP = 4
# The Gaussian process has this many inducing rows, and reads this many inputs.
_INDUCING_ROWS, _PROCESS_INPUTS = 24, 6
PROCESS_GROUPS = np.arange(_INDUCING_ROWS) // (2 * _GROUP)
# (how fast relevance falls with an input's rank, the length scale): a sharp function of the first input or two, and a
# gentle one of them all.
_KERNELS = ((1.0, 1.0), (0.15, 2.0))
# Over more rows than this, the rounding of sums in single precision could outweigh the ridge.
_MOST_SINGLE_ROWS = 30_000


class Column(NamedTuple):
    """The optional terms that a column needs to be there, and the group with which it shares its signal."""

    terms: frozenset[str | None]
    group: tuple[str, int]


class Columns(NamedTuple):
    """The designs (sites, columns, rows) of the linear heads, and of the scale: 1, the pools and the cycles."""

    linear: np.ndarray
    scale: np.ndarray


@dataclass(frozen=True, eq=False)
class Design:
    """The columns of the linear heads, in order of relevance.

        1, the inputs, the pools;    then for each cycle, it times (1, the seasonal inputs)

    Only a variable with atoms has the pools here. Beside unbounded inputs that they nearly repeat, they would get
    large weights of opposite sign, and outside the training range the balance would fail. Its weights change
    with the season only as those of its whole band do, so here its cycles multiply only 1 and other variables.

    Attributes:
        stencil: The inputs.
        pools: Their summaries.
        num_cycles: 0 where weights do not vary.
    """

    stencil: Stencil
    pools: Pools
    num_cycles: int

    @property
    def num_inputs(self) -> int:
        return len(self.stencil.inputs)

    @property
    def num_pools(self) -> int:
        """The number of pools among the columns."""
        return len(self.pools.kinds) * self.stencil.has_atom

    @property
    def num_plain(self) -> int:
        """The number of columns without a cycle."""
        return 1 + self.num_inputs + self.num_pools

    @cached_property
    def seasonal(self) -> np.ndarray:
        """Those of them that are also multiplied by each cycle."""
        inputs, has_atom = self.stencil.inputs, self.stencil.has_atom
        return np.flatnonzero([True] + [own.seasonal and (own.variable is not None or not has_atom) for own in inputs])

    @cached_property
    def columns(self) -> list[Column]:
        plain = [Column(frozenset(), ("1", 0))]
        plain += [Column(frozenset([own.term]), (own.name, _group_of(own.rank))) for own in self.stencil.inputs]
        plain += [Column(frozenset(), ("pools", 0))] * self.num_pools
        needs = set() if self.stencil.has_atom else {SEASONS}  # how often it rains always follows the season
        seasonal = [Column(plain[k].terms | needs, (f"seasonal {plain[k].group[0]}", 0)) for k in self.seasonal]
        return plain + seasonal * self.num_cycles

    @cached_property
    def groups(self) -> np.ndarray:
        """(columns,) numbers that are equal within a group."""
        numbers = {group: index for index, group in enumerate(column.group for column in self.columns)}
        return np.array([numbers[column.group] for column in self.columns])

    def build(self, task: Task, sites: np.ndarray) -> Columns:
        """Read the designs of some sites."""
        # Amounts are noisy and their weights have a ridge, so single precision serves. Smooth fields need double.
        dtype = np.float32 if self.stencil.has_atom and len(task.rows) < _MOST_SINGLE_ROWS else np.float64
        inputs = task.reader.read(self.stencil.slots[sites], task.rows).astype(dtype, copy=False)
        cycles = task.cycles[task.rows].T.astype(dtype)
        pools = self.pools(torch.from_numpy(inputs)).numpy() if len(self.pools.kinds) else inputs[:, :0]
        linear = np.empty((len(sites), len(self.columns), len(task.rows)), dtype)
        linear[:, 0], linear[:, 1 : 1 + self.num_inputs] = 1.0, inputs
        linear[:, 1 + self.num_inputs : self.num_plain] = pools[:, : self.num_pools]
        if self.num_cycles:
            seasonal = linear[:, self.seasonal]
            for cycle, part in zip(cycles, np.split(linear[:, self.num_plain :], len(cycles), axis=1), strict=True):
                np.multiply(seasonal, cycle, out=part)
        cycles = np.broadcast_to(cycles, (len(sites), *cycles.shape))
        scale = np.concatenate([linear[:, :1], pools, cycles], axis=1)
        # Where every input has mean 0, a constant could only take the draws' mean away from the data's.
        # With gaps, it learns from the neighbours what the missing rows would have done to that mean.
        linear[:, 0] = any(task.reader.slots.atoms) or task.skipped is not None
        return Columns(linear, scale)

    def split(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights (sites, plain columns), and their change with each cycle (sites, cycles, plain columns)."""
        cyclic = np.zeros((len(coefficients), self.num_cycles, self.num_plain))
        cyclic[..., self.seasonal] = coefficients[:, self.num_plain :].reshape(*cyclic.shape[:2], len(self.seasonal))
        return coefficients[:, : self.num_plain], cyclic

    def head(self, weights: np.ndarray, cyclic: np.ndarray) -> Head:
        """The head of those two, whose features are 1, the pools and the inputs."""

        def as_features(plain: np.ndarray) -> np.ndarray:
            inputs, pools = np.split(plain[..., 1:], [self.num_inputs], axis=-1)
            unused = np.zeros((*plain.shape[:-1], len(self.pools.kinds) - self.num_pools))
            return np.concatenate([plain[..., :1], pools, unused, inputs], axis=-1)

        cyclic = as_features(cyclic)
        reach = np.flatnonzero(cyclic.any(axis=(0, 1))).max(initial=-1) + 1
        return Head(as_features(weights), cyclic[..., :reach].copy())

    def relevances(self) -> list[np.ndarray]:
        """The inverse length scales of the Gaussian processes that may be tried, on the first inputs."""
        optional = (index for index, own in enumerate(self.stencil.inputs) if own.term is not None)
        ranks = np.arange(min(next(optional, self.num_inputs), _PROCESS_INPUTS))
        return [
            np.exp(-decay * ranks) / length for decay, length in _KERNELS if len(ranks) and not self.stencil.has_atom
        ]


def process_columns(linear: np.ndarray, relevance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariances (sites, inducing rows, rows) from a linear design, and the inducing rows times the relevance."""
    inputs = linear[:, 1 : 1 + len(relevance)]
    inducing = np.resize(evenly_spaced(inputs.shape[2], _INDUCING_ROWS), _INDUCING_ROWS)
    centres = (inputs[..., inducing] * relevance[:, None]).swapaxes(1, 2).copy()
    return covariances(*map(torch.from_numpy, (inputs, relevance, centres))).numpy(), centres


def _group_of(rank: int) -> int:
    """The nearest two inputs of a kind tell far more than the next, and stand alone."""
    return rank if rank < 2 else 2 + (rank - 2) // _GROUP
