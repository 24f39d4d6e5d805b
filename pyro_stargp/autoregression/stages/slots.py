"""Everything that a regression can read, and where it stands in the state.

The state holds the present time step and the few before it, one after the other. Each of them is

    0, 1, the given values, and for each variable: values, their means, [flags, their means,] running means

Sites are in the order in which they are drawn, coarse to fine, so a mean over the first few is already an area mean.
After the time steps come each variable's error sizes: 1, those of the present step with their means, those of the last.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

ZERO, ONE, FIRST_GIVEN = 0, 1, 2
# The memories of the running means, in time steps. For daily data: a weather system, a spell and a season.
MEMORIES = (3.0, 20.0, 120.0)
# A site sees a mean over at least four fifths of the earlier sites. All of them would double the state.
_GROWTH = 1.25


@cache
def checkpoints(num_sites: int) -> np.ndarray:
    """The numbers of first sites whose mean is kept. The last is that of all."""
    powers = np.ceil(_GROWTH ** np.arange(np.log(num_sites) / np.log(_GROWTH))).astype(np.int64)
    return np.unique(np.append(powers, num_sites).clip(max=num_sites))


class Block(NamedTuple):
    """Where one variable's values, flags (−1 without atoms), running means and errors begin."""

    values: int
    flags: int
    running: int
    errors: int
    num_sites: int
    size: int  # of the sites and their means


@dataclass(frozen=True)
class Slots:
    """The layout of the state.

    Args:
        num_given: The number of covariates and predictors.
        sizes: Each variable's number of sites.
        atoms: Whether each has an atom, and so flags.
        num_lags: How many time steps back the regressions look.
    """

    num_given: int
    sizes: tuple[int, ...]
    atoms: tuple[bool, ...]
    num_lags: int

    @cached_property
    def width(self) -> int:
        """The slots of one time step."""
        channels = (size * (1 + atom) + len(MEMORIES) for size, atom in zip(self._sizes, self.atoms, strict=True))
        return FIRST_GIVEN + self.num_given + sum(channels)

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        blocks, start, errors = [], FIRST_GIVEN + self.num_given, (self.num_lags + 1) * self.width
        for num_sites, size, atom in zip(self.sizes, self._sizes, self.atoms, strict=True):
            running = start + size * (1 + atom)
            blocks.append(Block(start, start + size if atom else -1, running, errors, num_sites, size))
            start, errors = running + len(MEMORIES), errors + 1 + 2 * size
        return tuple(blocks)

    @property
    def size(self) -> int:
        """The length of the state."""
        return self.blocks[-1].errors + 1 + 2 * self.blocks[-1].size

    @property
    def _sizes(self) -> list[int]:
        return [size + len(checkpoints(size)) for size in self.sizes]


def mean_before(num_sites: int) -> np.ndarray:
    """For each site, where in its channel the latest mean of earlier sites stands; −1 for the first site."""
    latest = np.searchsorted(checkpoints(num_sites), np.arange(num_sites), side="right") - 1
    return np.where(latest >= 0, num_sites + latest, -1)


def earlier_rows(opens: np.ndarray, lag: int) -> np.ndarray:
    """For each time step, the one `lag` before it. Where that is before an opening, the opening stands in."""
    steps = np.arange(len(opens))
    return np.maximum(steps - lag, np.maximum.accumulate(np.where(opens, steps, 0)))
