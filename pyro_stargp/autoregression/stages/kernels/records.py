"""A program and its series as the kernels read them: records of sizes and of the addresses of arrays."""

from typing import Any

import numpy as np
from torch import Tensor

from ....margins.kernels import KNOTS, with_straight_ends
from ....regression.simd.pointers import Addresses, as_vectors
from ....regression.simd.target import WIDTH
from ..program import Program
from ..slots import Block, checkpoints
from ..stage import Head, Stage


def _record(integers: str, **others: Any) -> np.dtype:
    return np.dtype([(name, np.int64) for name in integers.split()] + list(others.items()), align=True)


# A site's weights are `size` vectors. Each of the first `varying` is followed by its change with each of the cycles.
HEAD = _record("weights size groups varying cycles")
STAGE = _record(
    " ".join(Block._fields)
    + " checkpoints inputs num_inputs"
    + " num_pools pool_kinds pool_gains pool_ends pool_inputs pool_weights"
    + " relevance centres amplitudes num_centres process_inputs"
    + " rough_slots rough_weights rough_size curves",
    centre=np.float64,
    mean=HEAD,
    log_scale=HEAD,
    lower=HEAD,
    upper=HEAD,
)
# The addresses of one variable's (series, T, sites) arrays and of its (T, sites) mask; 0 for one that is not there.
SERIES = _record("u kinds z log_density fixed")


class Records:
    """A program's `stages` (2, variables), the openings second. The kernels check no bounds, so this does.

    Attributes:
        num_features: The vectors of scratch memory that the features of any stage fit in.
        num_cycles: The most cycles that a head reads.
    """

    def __init__(self, program: Program) -> None:
        self._addresses, slots = Addresses(), program.slots
        self.stages = np.zeros((2, len(slots.blocks)), STAGE)
        for records, stages in zip(self.stages, (program.stages, program.openings), strict=True):
            for record, stage, block, centre in zip(records, stages, slots.blocks, program.centres, strict=True):
                _check(stage, block, slots.blocks[0].errors)
                for name, value in (block._asdict() | self._stage(stage) | {"centre": centre}).items():
                    record[name] = value
        self.num_features = int((self.stages["num_pools"] + self.stages["num_inputs"]).max()) + WIDTH
        self.num_cycles = max(int(self.stages[name]["cycles"].max()) for name in _heads(program.stages[0]))

    def _stage(self, stage: Stage) -> dict[str, Any]:
        address, pools, process, roughness = self._addresses.of, stage.pools, stage.process, stage.roughness
        pool_numbers, pool_inputs = np.nonzero(pools.weights)
        fields: dict[str, Any] = {
            "checkpoints": address(checkpoints(len(stage.inputs)), np.int32),
            "inputs": address(stage.inputs, np.int32),
            "num_inputs": stage.inputs.shape[1],
            "num_pools": len(pools.kinds),
            "pool_kinds": address(pools.kinds, np.int32),
            "pool_gains": address(pools.gains),
            "pool_ends": address(np.count_nonzero(pools.weights, axis=1).cumsum(), np.int32),
            "pool_inputs": address(pool_inputs, np.int32),
            "pool_weights": address(pools.weights[pool_numbers, pool_inputs]),
            "rough_slots": address(roughness.slots, np.int32),
            "rough_weights": address(roughness.weights),
            "rough_size": roughness.slots.shape[1],
            "curves": address(with_straight_ends(stage.errors)),
        }
        if process is not None:
            fields |= {name: address(_array(getattr(process, name))) for name in ("relevance", "centres", "amplitudes")}
            fields |= {"num_centres": process.centres.shape[1], "process_inputs": process.centres.shape[2]}
        return fields | {name: self._head(head) for name, head in _heads(stage).items() if head is not None}

    def _head(self, head: Head) -> tuple[int, ...]:
        weights, cyclic = _in_groups(_array(head.weights)[:, None]), _in_groups(_array(head.cyclic))
        varying = cyclic.shape[1] if cyclic.size else 0
        first = np.concatenate([weights[:, :varying], cyclic[:, :varying]], axis=2)
        packed = np.concatenate([first.reshape(len(first), -1, WIDTH), weights[:, varying:, 0]], axis=1)
        return self._addresses.of(as_vectors(packed)), packed.shape[1], weights.shape[1], varying, cyclic.shape[2]


def _heads(stage: Stage) -> dict[str, Head | None]:
    return {"mean": stage.mean, "log_scale": stage.log_scale, "lower": stage.lower, "upper": stage.upper}


def _array(values: np.ndarray | Tensor) -> np.ndarray:
    """Under other hyperparameters, weights are tensors."""
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else values


def _in_groups(weights: np.ndarray) -> np.ndarray:
    """(sites, groups, rows, WIDTH) from (sites, rows, features), filled up with 0."""
    padded = np.pad(weights, ((0, 0), (0, 0), (0, -weights.shape[2] % WIDTH)))
    return padded.reshape(*padded.shape[:2], padded.shape[2] // WIDTH, WIDTH).swapaxes(1, 2)


def _check(stage: Stage, block: Block, num_slots: int) -> None:
    """Refuse a stage that would send a kernel outside its arrays."""
    (num_sites, num_inputs), pools, process, rough = stage.inputs.shape, stage.pools, stage.process, stage.roughness
    heads = [head for head in _heads(stage).values() if head is not None]
    holds = [
        num_sites == block.num_sites == len(rough.slots),
        all(len(head.weights) == num_sites for head in heads),
        all(head.weights.shape[1] <= 1 + len(pools.kinds) + num_inputs for head in heads),
        ((stage.inputs >= 0) & (stage.inputs < num_slots)).all(),
        ((rough.slots >= 0) & (rough.slots <= 2 * block.size)).all() and rough.slots.shape == rough.weights.shape,
        len(pools.weights) == len(pools.kinds) == len(pools.gains) and not pools.weights[:, num_inputs:].any(),
        stage.errors.shape == (num_sites, KNOTS - 2),
        (block.flags >= 0) == (stage.lower is not None or stage.upper is not None),
    ]
    if process is not None:
        shape = (num_sites, process.amplitudes.shape[1], len(process.relevance))
        holds += [process.centres.shape == shape, len(process.amplitudes) == num_sites, shape[2] <= num_inputs]
    if not all(holds):
        raise ValueError("The regressions do not match the model's places; the model is damaged, so fit it again.")
