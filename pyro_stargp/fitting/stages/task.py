"""What one stage learns from: its variable's sites and rows, and the columns of its regressions."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from ...autoregression.stages.stage import Head, Pools, covariances
from ..sample import evenly_spaced
from .reader import Reader
from .stencil import PROCESS, SEASONS, STATE, Sites, Stencil

# Sites are grouped by resolution: each band has four times as many as all before it, and half their spacing.
_BAND_GROWTH = 4
# What a band shares is estimated from about this many values, at no fewer and no more than so many of its sites.
_BAND_VALUES, _FEWEST_SITES, _MOST_SITES = 16_000, 6, 64
# Columns of one kind share their signal with this many of like rank.
_GROUP = 4
# The Gaussian process has this many inducing rows, and reads this many inputs.
INDUCING_ROWS, PROCESS_INPUTS = 24, 6


@dataclass(frozen=True, eq=False)
class Task:
    """One variable's training data, for the time steps of one stage.

    Attributes:
        reader: All variables' values.
        number: This variable's.
        sites: Its sites.
        skipped: (sites, all rows) which values are no target, being filled gaps or dictated; None if all are.
        rows: The rows to learn from.
        cycles: (all rows, cycles) the harmonics with which weights may vary.
        atoms: Whether it has a lower atom, and an upper one.
    """

    reader: Reader
    number: int
    sites: Sites
    skipped: np.ndarray | None
    rows: np.ndarray
    cycles: np.ndarray
    atoms: tuple[bool, bool]

    @cached_property
    def bands(self) -> np.ndarray:
        """(sites,) each one's band of resolution. A last one that would be thin joins the one before."""
        edges = _BAND_GROWTH ** np.arange(1, 16)
        return np.searchsorted(edges[1.5 * edges <= len(self.sites)], np.arange(len(self.sites)), side="right")

    @cached_property
    def sample(self) -> np.ndarray:
        """Some sites of each band."""
        size = int(np.clip(_BAND_VALUES // len(self.rows), _FEWEST_SITES, _MOST_SITES))
        bands = (np.flatnonzero(self.bands == band) for band in range(self.bands[-1] + 1))
        return np.concatenate([band[evenly_spaced(len(band), size)] for band in bands])

    @cached_property
    def shares(self) -> np.ndarray:
        """The share of all sites that each of the sample stands for."""
        bands = self.bands[self.sample]
        return (np.bincount(self.bands) / np.bincount(bands))[bands] / len(self.sites)

    @cached_property
    def held_out(self) -> np.ndarray:
        """(rows,) the number of the stretch that a row is held out in, or −1. Every third of thirty is held out."""
        stretches = np.arange(len(self.rows)) * min(30, len(self.rows)) // len(self.rows)
        return np.where(stretches % 3 == 1, stretches // 3, -1)

    def by_stretch(self, losses: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Sum the sample's losses (sample, rows) over each held-out stretch; the total is in nats per value."""
        held = self.held_out >= 0
        return np.bincount(self.held_out[held], shares @ losses[:, held]) / shares.sum() / max(held.sum(), 1)

    def targets(self, sites: np.ndarray, *, scores: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The values (sites, rows), ∓∞ at an atom unless they are `scores`, and which of them count."""
        table = self.reader.scores(self.number) if scores else self.reader.values(self.number)
        values = table[sites][:, self.rows].astype(np.float64)
        return values, np.ones(values.shape, bool) if self.skipped is None else ~self.skipped[sites][:, self.rows]

    def pieces(self, num_columns: int) -> list[np.ndarray]:
        """Runs of sites whose designs are a few megabytes."""
        step = max(2**19 // (max(len(self.rows), num_columns) * num_columns), 1)
        return np.split(np.arange(len(self.sites)), np.arange(step, len(self.sites), step))


class Column(NamedTuple):
    """What a column of a design needs to be there, and the group with which it shares its signal."""

    terms: frozenset[str | None]
    group: tuple[str, int]


@dataclass(frozen=True, eq=False)
class Design:
    """The columns of a stage's regressions, in order of relevance.

        1, the inputs, the pools; (1, the seasonal inputs, the pools) times each cycle; the covariances of each process

    Attributes:
        stencil: The inputs.
        pools: Their summaries.
        num_cycles: 0 where weights do not vary.
        relevances: For each Gaussian process, its inverse length scales. A fitted stage has at most one.
    """

    stencil: Stencil
    pools: Pools
    num_cycles: int
    relevances: tuple[np.ndarray, ...] = ()

    @property
    def num_seasonal(self) -> int:
        return sum(own.seasonal for own in self.stencil.inputs)

    @cached_property
    def columns(self) -> list[Column]:
        state = None if self.stencil.has_atom else STATE
        inputs = [Column(frozenset([own.term]), (own.name, _group_of(own.rank))) for own in self.stencil.inputs]
        one, pools = [Column(frozenset(), ("1", 0))], [Column(frozenset([state]), ("pools", 0))] * len(self.pools.kinds)
        seasonal = [
            Column(terms | {SEASONS}, (f"seasonal {name}", 0))
            for terms, (name, _) in one + inputs[: self.num_seasonal] + pools
        ]
        processes = [
            Column(frozenset([f"{PROCESS} {index}"]), (f"{PROCESS} {index}", row // (2 * _GROUP)))
            for index in range(len(self.relevances))
            for row in range(INDUCING_ROWS)
        ]
        return one + inputs + pools + seasonal * self.num_cycles + processes

    @cached_property
    def groups(self) -> np.ndarray:
        """(columns,) numbers that are equal within a group."""
        numbers = {group: index for index, group in enumerate(column.group for column in self.columns)}
        return np.array([numbers[column.group] for column in self.columns])

    @property
    def scale_columns(self) -> np.ndarray:
        """The columns 1 and the pools, on which the scale depends."""
        return np.append(0, 1 + len(self.stencil.inputs) + np.arange(len(self.pools.kinds)))

    def build(self, task: Task, sites: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The design (sites, columns, rows), and each process's inducing rows."""
        inputs = task.reader.read(self.stencil.slots[sites], task.rows)
        design = np.empty((len(sites), len(self.columns), len(task.rows)))
        plain = 1 + inputs.shape[1] + len(self.pools.kinds)
        design[:, 0], design[:, 1 : 1 + inputs.shape[1]] = 1.0, inputs
        if len(self.pools.kinds):
            design[:, 1 + inputs.shape[1] : plain] = self.pools(torch.from_numpy(inputs)).numpy()
        seasonal, start = design[:, self._seasonal] if self.num_cycles else design[:, :0], plain
        for cycle in task.cycles[task.rows].T[: self.num_cycles]:
            np.multiply(seasonal, cycle, out=design[:, start : start + seasonal.shape[1]])
            start += seasonal.shape[1]
        centres = []
        for relevance in self.relevances:
            inducing = np.resize(evenly_spaced(len(task.rows), INDUCING_ROWS), INDUCING_ROWS)
            centres.append((inputs[:, : len(relevance), inducing] * relevance[:, None]).swapaxes(1, 2).copy())
            tensors = map(torch.from_numpy, (inputs, relevance, centres[-1]))
            design[:, start : start + INDUCING_ROWS] = covariances(*tensors).numpy()
            start += INDUCING_ROWS
        return design, centres

    def head(self, coefficients: np.ndarray) -> Head:
        """The head of these coefficients (sites, columns), whose features are 1, the pools and the inputs."""
        num_inputs, num_pools, width = len(self.stencil.inputs), len(self.pools.kinds), len(self._seasonal)
        plain = 1 + num_inputs + num_pools
        cyclic = coefficients[:, plain : plain + self.num_cycles * width].reshape(len(coefficients), -1, width)

        def pools_first(weights: np.ndarray, inputs: int) -> np.ndarray:
            return weights[..., np.r_[0, 1 + inputs : 1 + inputs + num_pools, 1 : 1 + inputs]].copy()

        return Head(pools_first(coefficients, num_inputs), pools_first(cyclic, self.num_seasonal))

    @property
    def _seasonal(self) -> np.ndarray:
        return np.r_[: 1 + self.num_seasonal, self.scale_columns[1:]]


def _group_of(rank: int) -> int:
    """The nearest two inputs of a kind tell far more than the next, and stand alone."""
    return rank if rank < 2 else 2 + (rank - 2) // _GROUP
