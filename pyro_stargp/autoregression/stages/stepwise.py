"""Draws in plain torch, on any device and with gradients. Sites that do not read each other are drawn together."""

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ...margins.constants import on_device
from ...margins.limits import BELOW
from . import law
from .program import Program, Stretch, Values, with_means
from .slots import FIRST_GIVEN, MEMORIES, Block, checkpoints
from .stage import Stage

_LEVELS: WeakKeyDictionary[Stage, dict[torch.device, list[Tensor]]] = WeakKeyDictionary()


def draw(program: Program, stretch: Stretch, noise: list[Tensor], state: Tensor) -> tuple[list[Values], Tensor]:
    """Turn each variable's z (B, T, sites) into values, from `state` (B, slots) on; return the state after too."""
    slots, state = program.slots, state.T
    width, end = slots.width, (slots.num_lags + 1) * slots.width
    cycles = torch.as_tensor(stretch.cycles, device=state.device)
    drawn: list[list[Values]] = [[] for _ in noise]
    for step, opens in enumerate(stretch.opens.tolist()):
        constants = torch.arange(FIRST_GIVEN, dtype=state.dtype, device=state.device)[:, None]
        given = torch.cat([part.expand(-1, state.shape[1]) for part in (constants, stretch.given[:, step].T)])
        table, errors = torch.cat([given, state[len(given) : width], state[: end - width]]), []
        for number, block in enumerate(slots.blocks):
            stage = (program.openings if opens else program.stages)[number]
            before = state[block.errors + 1 : block.errors + 1 + block.size]
            neutral, fixed = torch.ones_like(before), stretch.fixed[number]
            mask = None if fixed is None else torch.as_tensor(fixed[step, :, None], device=state.device)
            z = noise[number][:, step].T
            table, sizes, values = _draw_sites(stage, block, table, neutral if opens else before, cycles[step], z, mask)
            table = _remember(table, block, program.centres[number], opens)
            errors += [neutral[:1], *[neutral if opens else sizes] * 2]
            drawn[number].append(values)
        state = torch.cat([table[:width].repeat(slots.num_lags + 1, 1) if opens else table, *errors])
    stacked = [
        Values(*(None if parts[0] is None else torch.stack(parts).permute(2, 0, 1) for parts in zip(*own, strict=True)))  # type: ignore[arg-type]
        for own in drawn
    ]
    return stacked, state.T


def _draw_sites(
    stage: Stage, block: Block, table: Tensor, before: Tensor, cycles: Tensor, z: Tensor, fixed: Tensor | None
) -> tuple[Tensor, Tensor, Values]:
    u, sizes = torch.zeros_like(z), torch.ones_like(z)
    kinds = None if block.flags < 0 else torch.zeros_like(z, dtype=torch.int8)
    shapes = on_device(stage, "errors", z.device)
    for sites in _levels(stage, block, z.device):
        roughness = stage.roughness(torch.cat([torch.ones_like(z[:1]), with_means(sizes), before]), sites)
        new = law.draw(stage.predict(table, cycles[:, None], sites), roughness, shapes[sites, None], z[sites])
        u, sizes = u.index_copy(0, sites, new[0]), sizes.index_copy(0, sites, new[2])
        if kinds is not None and new[1] is not None:
            kinds = kinds.index_copy(0, sites, new[1])
        if fixed is not None:
            u, sizes = u.masked_fill(fixed, 0.0), sizes.masked_fill(fixed, 1.0)
            kinds = None if kinds is None else kinds.masked_fill(fixed, BELOW)
        channels = map(with_means, law.as_inputs(u, kinds))
        table = torch.cat([table[: block.values], *channels, table[block.running :]])
    return table, with_means(sizes), Values(u, kinds)


def _remember(table: Tensor, block: Block, centre: float, opens: bool) -> Tensor:
    """Move the running means toward this step's area mean."""
    stop = block.running + len(MEMORIES)
    old = table[block.running : stop] * (not opens)
    new = old + (table[block.values + block.size - 1] - centre - old) / table.new_tensor(MEMORIES)[:, None]
    return torch.cat([table[: block.running], new, table[stop:]])


def _levels(stage: Stage, block: Block, device: torch.device) -> list[Tensor]:
    """The sites, grouped by the length of the longest chain of sites that must be drawn before them."""
    kept = _LEVELS.setdefault(stage, {})
    if device not in kept:
        inputs, errors = stage.inputs - block.values, stage.roughness.slots - 1
        own = np.where((inputs >= 0) & (stage.inputs < block.running), inputs % block.size, -1)
        reads = np.hstack([own, np.where(errors < block.size, errors, -1)])
        means = {count: block.num_sites + index for index, count in enumerate(checkpoints(block.num_sites).tolist())}
        depth = np.zeros(block.size + 1, int)  # the last entry is read for −1
        for site in range(block.num_sites):
            depth[site] = depth[reads[site]].max() + 1
            if site + 1 in means:
                depth[means[site + 1]] = depth[: site + 1].max()
        depth = depth[: block.num_sites]
        with torch.inference_mode(False):
            kept[device] = [
                torch.as_tensor(np.flatnonzero(depth == level), device=device) for level in np.unique(depth)
            ]
    return kept[device]
