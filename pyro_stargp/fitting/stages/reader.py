"""The standardised training data, from which any slot of the state can be read for any rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from ..._jit import kernel
from ...autoregression.stages.law import HIGHEST, SLOPE
from ...autoregression.stages.program import running_means
from ...autoregression.stages.slots import MEMORIES, ONE, Slots, checkpoints, earlier_rows
from ..record import Record

# How a row of the table becomes an input.
_AS_IT_IS, _AMOUNT, _FLAG = range(3)


@dataclass(frozen=True, eq=False)
class Reader:
    """One table (slots of a time step, rows) in the state's layout.

    A variable with atoms keeps u among its values, as ∓∞ at an atom, and its normal scores among its flags. Amounts
    and flags are worked out from u as they are read, which saves a table as large as the data.
    """

    slots: Slots
    table: np.ndarray
    record: Record

    @classmethod
    def empty(cls, slots: Slots, record: Record, dtype: type) -> "Reader":
        """With only the constants filled in."""
        table = record.workspace.table((slots.width, len(record)), dtype)
        table[ONE] = 1.0
        return cls(slots, table, record)

    def values(self, number: int) -> np.ndarray:
        """A view (sites, rows) of one variable's u."""
        block = self.slots.blocks[number]
        return self.table[block.values : block.values + block.num_sites]

    def scores(self, number: int) -> np.ndarray:
        """A view (sites, rows) of its normal scores."""
        block = self.slots.blocks[number]
        return self.values(number) if block.flags < 0 else self.table[block.flags : block.flags + block.num_sites]

    def read(self, slots: np.ndarray, rows: np.ndarray, *, scores: bool = False) -> np.ndarray:
        """The inputs (*slots.shape, rows) in float64; with `scores`, a variable with atoms gives normal scores."""
        lags, own = np.divmod(slots.ravel(), self.slots.width)
        sources, modes = (self._score_rows[own], 0 * own) if scores else (part[own] for part in self._rows_and_modes)
        result = np.empty((*slots.shape, len(rows)))
        back = np.ascontiguousarray(self._back[:, rows])
        _read(self.table, sources, modes, lags, back, result.reshape(-1, len(rows)))
        return result

    def summarize(self, number: int) -> float:
        """Fill in a variable's means and running means, once its gaps are filled. Return its overall mean."""
        block, rows = self.slots.blocks[number], np.arange(len(self.record))
        counts = checkpoints(block.num_sites)
        for start in {block.values, block.flags} - {-1}:
            total = np.zeros(len(rows))
            for index, (first, stop) in enumerate(zip((0, *counts), counts, strict=False)):
                for part in self.record.pieces(stop - first):
                    total += self.read(start + first + np.arange(part.start, part.stop), rows).sum(axis=0)
                self.table[start + block.num_sites + index] = total / stop
        area = torch.from_numpy(self.table[block.values + block.size - 1].astype(np.float64))
        running = running_means(area[None] - area.mean(), MEMORIES, self.record.opens, area.new_zeros((1, 1)))
        self.table[block.running : block.running + len(MEMORIES)] = running[:, 0].numpy()
        return float(area.mean())

    @cached_property
    def _back(self) -> np.ndarray:
        return np.stack([earlier_rows(self.record.opens, lag) for lag in range(self.slots.num_lags + 1)])

    @cached_property
    def _rows_and_modes(self) -> tuple[np.ndarray, np.ndarray]:
        rows, modes = np.arange(self.slots.width), np.full(self.slots.width, _AS_IT_IS)
        for block in (block for block in self.slots.blocks if block.flags >= 0):
            sites = np.arange(block.num_sites)
            rows[block.flags + sites] = block.values + sites
            modes[block.values + sites], modes[block.flags + sites] = _AMOUNT, _FLAG
        return rows, modes

    @cached_property
    def _score_rows(self) -> np.ndarray:
        rows = np.arange(self.slots.width)
        for block in (block for block in self.slots.blocks if block.flags >= 0):
            rows[block.values : block.values + block.num_sites] += block.flags - block.values
        return rows


@kernel
def _read(
    table: np.ndarray, sources: np.ndarray, modes: np.ndarray, lags: np.ndarray, back: np.ndarray, result: np.ndarray
) -> None:
    """As `law.as_inputs`, for u that is ∓∞ at an atom."""
    for index in range(len(sources)):
        source, rows, target = table[sources[index]], back[lags[index]], result[index]
        for row in range(len(rows)):
            target[row] = source[rows[row]]
        if modes[index] == _AMOUNT:
            for row in range(len(rows)):
                target[row] = min(max(1 + SLOPE * target[row], 0.0), HIGHEST)
        elif modes[index] == _FLAG:
            for row in range(len(rows)):
                target[row] = 1.0 + (target[row] == np.inf) - (target[row] == -np.inf)
