"""Draws on the vector engine: a whole stretch of a few series in one call of a kernel."""

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ..._threads import run_in_pieces
from ...regression.simd.launch import aligned
from ...regression.simd.target import WIDTH
from .kernels import Arrays, Series, scratch_size, sweep
from .program import Program, Stretch, Values
from .slots import Block, checkpoints
from .stage import Head, Stage

_ARRAYS: WeakKeyDictionary[Program, list[tuple[Arrays, ...]]] = WeakKeyDictionary()


def draw(program: Program, stretch: Stretch, noise: list[Tensor], state: Tensor) -> tuple[list[Values], Tensor]:
    """As `stepwise.draw`, without gradients. The noise is overwritten."""
    if program not in _ARRAYS:
        _ARRAYS[program] = [
            tuple(_arrays(*parts) for parts in zip(stages, program.slots.blocks, program.centres, strict=True))
            for stages in (program.openings, program.stages)
        ]
    openings, stages = _ARRAYS[program]
    count, atoms = len(state), program.slots.atoms
    values = [_plain(part) for part in noise]
    kinds = [np.zeros(own.shape if atom else (count, 0, 0), np.int8) for own, atom in zip(values, atoms, strict=True)]
    fixed = [np.zeros((0, 0), bool) if mask is None else _plain(mask, bool) for mask in stretch.fixed]
    given, cycles = _plain(stretch.given.expand(count, -1, -1)), _plain(stretch.cycles)
    states, room = state.detach().numpy().copy(), max(map(scratch_size, openings + stages))

    def draw_lanes(start: int, stop: int) -> None:
        memory, lanes = aligned(program.slots.size, 1), slice(start, stop)
        memory[:] = states[start, :, None]  # idle lanes must hold numbers too
        memory[:, : stop - start] = states[lanes].T
        series = tuple(
            Series(own[lanes], kind[lanes], mask) for own, kind, mask in zip(values, kinds, fixed, strict=True)
        )
        sweep(
            openings, stages, series, given[lanes], cycles, stretch.opens, program.slots.width, memory, aligned(room, 1)
        )
        states[lanes] = memory[:, : stop - start].T

    run_in_pieces(draw_lanes, count, WIDTH)
    drawn = zip(values, kinds, atoms, strict=True)
    results = [Values(torch.from_numpy(u), torch.from_numpy(kind) if atom else None) for u, kind, atom in drawn]
    return results, torch.from_numpy(states)


def _arrays(stage: Stage, block: Block, centre: float) -> Arrays:
    def head(part: Head | None) -> tuple[np.ndarray, np.ndarray]:
        return (np.zeros((0, 0)), np.zeros((0, 0, 0))) if part is None else (_plain(part.weights), _plain(part.cyclic))

    process, pools = stage.process, stage.pools.weights
    used = np.argsort(pools == 0, axis=1, kind="stable")[:, : np.count_nonzero(pools, axis=1).max(initial=0)]
    return Arrays(
        Block(*map(int, block)),
        float(centre),
        checkpoints(block.num_sites),
        _plain(stage.inputs, np.int32),
        _plain(stage.pools.kinds, np.int32),
        _plain(stage.pools.gains),
        _plain(used, np.int32),
        _plain(np.take_along_axis(pools, used, axis=1)),
        head(stage.mean),
        head(stage.log_scale),
        head(stage.lower),
        head(stage.upper),
        np.zeros(0) if process is None else _plain(process.relevance),
        np.zeros((0, 0, 0)) if process is None else _plain(process.centres),
        np.zeros((0, 0)) if process is None else _plain(process.amplitudes),
        _plain(stage.roughness.slots, np.int32),
        _plain(stage.roughness.weights),
        _plain(stage.errors),
    )


def _plain(values: np.ndarray | Tensor, dtype: type = np.float64) -> np.ndarray:
    """A writable C-ordered array, since Numba compiles anew for any other kind."""
    array = values.detach().numpy() if isinstance(values, Tensor) else values
    return np.require(array, dtype, ["C", "W", "E"])
