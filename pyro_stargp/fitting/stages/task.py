"""What one stage learns from: its variable's sites and rows, and the sample on which choices are made."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..sample import evenly_spaced
from .reader import Reader
from .stencil import Sites

# Sites are grouped by resolution: each band has four times as many as all before it, and half their spacing.
_BAND_GROWTH = 4
# What a band shares is estimated from about this many values, at no fewer and no more than so many of its sites.
# A variable with atoms shares more, and takes twice the fewest.
_BAND_VALUES, _FEWEST_SITES, _MOST_SITES = 16_000, 6, 64
# Ten held-out stretches give a standard error. In a shorter one, most rows would be inputs of the training rows.
_MOST_STRETCHES, _SHORTEST_STRETCH = 30, 8
# Calms and saturated air make up a few percent of the values, dry days and clear skies a quarter or more.
_RARE_ATOMS = 0.1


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
        size = int(np.clip(_BAND_VALUES // len(self.rows), _FEWEST_SITES * (1 + any(self.atoms)), _MOST_SITES))
        bands = (np.flatnonzero(self.bands == band) for band in range(self.bands[-1] + 1))
        return np.concatenate([band[evenly_spaced(len(band), size)] for band in bands])

    @cached_property
    def shares(self) -> np.ndarray:
        """The share of all sites that each of the sample stands for."""
        bands = self.bands[self.sample]
        return (np.bincount(self.bands) / np.bincount(bands))[bands] / len(self.sites)

    @cached_property
    def held_out(self) -> np.ndarray:
        """(rows,) the number of the stretch that a row is held out in, or −1. Every third is held out."""
        size, cycles = len(self.rows), self.cycles[self.rows]
        most = int(np.clip(size // _SHORTEST_STRETCH, 3, _MOST_STRETCHES))
        cuts = (np.arange(size) * min(count, size) // size for count in range(most, max(2 * most // 3, 2), -3))
        # Cut into thirty, ten years would have every summer held out, and none left to learn from.
        stretches = min(cuts, key=lambda own: np.abs((cycles - cycles.mean(axis=0))[own % 3 == 1].sum(axis=0)).sum())
        return np.where(stretches % 3 == 1, stretches // 3, -1)

    @property
    def is_often_at_atom(self) -> bool:
        if not any(self.atoms):
            return False
        values, counts = self.targets(self.sample)
        return bool(np.isinf(values[counts]).sum() > _RARE_ATOMS * counts.sum())

    def by_stretch(self, losses: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Sum the sample's losses (sample, rows) over each held-out stretch; the total is in nats per value."""
        held = self.held_out >= 0
        return np.bincount(self.held_out[held], shares @ losses[:, held]) / shares.sum() / max(held.sum(), 1)

    def targets(self, sites: np.ndarray, *, scores: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The values (sites, rows), ∓∞ at an atom unless they are `scores`, and which of them count."""
        table = self.reader.scores(self.number) if scores else self.reader.values(self.number)
        values = table[sites][:, self.rows].astype(np.float64)
        return values, np.ones(values.shape, bool) if self.skipped is None else ~self.skipped[sites][:, self.rows]

    def pieces(self, num_columns: int, sites: np.ndarray | None = None) -> list[np.ndarray]:
        """Runs of all sites, or of the given ones, whose designs are a few megabytes."""
        sites = np.arange(len(self.sites)) if sites is None else sites
        step = max(2**19 // (max(len(self.rows), num_columns) * num_columns), 1)
        return [sites[start : start + step] for start in range(0, len(sites), step)]
