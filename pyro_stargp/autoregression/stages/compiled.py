"""The stages on the vector engine: a whole stretch of a few series in one call of a kernel, without gradients."""

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ..._threads import run_in_pieces
from ...regression.simd.pointers import Addresses, as_vectors, plain
from ...regression.simd.target import WIDTH
from .density import Evaluation
from .kernels.records import SERIES, Records
from .kernels.sweep import sweep
from .program import Program, Stretch, Values

_RECORDS: WeakKeyDictionary[Program, Records] = WeakKeyDictionary()


def draw(program: Program, stretch: Stretch, noise: list[Tensor], state: Tensor) -> tuple[list[Values], Tensor]:
    """As `stepwise.draw`. The noise is overwritten."""
    drawn = []
    for z, has_atom in zip(noise, program.slots.atoms, strict=True):
        u = z.detach().double().contiguous()
        drawn.append(Values(u, torch.empty_like(u, dtype=torch.int8) if has_atom else None))
    return drawn, _sweep(program, stretch, [{"u": u, "kinds": kinds, "z": u} for u, kinds in drawn], state)


def evaluate(program: Program, stretch: Stretch, values: list[Values], state: Tensor, *, scores: bool) -> Evaluation:
    """As `density.evaluate`."""
    log_densities, normals = (
        [torch.zeros(u.shape, dtype=torch.float64, device="cpu") for u, _ in values] for _ in "dz"
    )
    series = [
        {"u": u, "kinds": kinds, "z": z, "log_density": log_density}
        for (u, kinds), z, log_density in zip(values, normals, log_densities, strict=True)
    ]
    return Evaluation(log_densities, normals if scores else [], _sweep(program, stretch, series, state))


def _sweep(program: Program, stretch: Stretch, arrays: list[dict[str, Tensor | None]], state: Tensor) -> Tensor:
    """Run the kernel on each variable's arrays, and return the state after the stretch."""
    if program not in _RECORDS:
        _RECORDS[program] = Records(program)
    records, slots, count, length = _RECORDS[program], program.slots, len(state), len(stretch.opens)
    given, cycles, opens = plain(stretch.given.detach().numpy()), plain(stretch.cycles), plain(stretch.opens, bool)
    _check_shape(state, (count, slots.size))
    _check_shape(given, (1 if len(given) == 1 else count, length, slots.num_given))
    _check_shape(cycles[:, : records.num_cycles], (length, records.num_cycles))

    addresses, series = Addresses(), np.zeros(len(slots.sizes), SERIES)
    for record, own, fixed, size, has_atom in zip(series, arrays, stretch.fixed, slots.sizes, slots.atoms, strict=True):
        for name, tensor in own.items():
            if name != "kinds" or has_atom:
                assert tensor is not None
                _check_shape(tensor, (count, length, size))
                record[name] = addresses.of(tensor.detach().numpy(), np.int8 if name == "kinds" else np.float64)
        if fixed is not None:
            _check_shape(fixed, (length, size))
            record["fixed"] = addresses.of(fixed, np.int8)

    before, after = state.detach().numpy(), np.empty(state.shape)

    def run_lanes(start: int, stop: int) -> None:
        memory = as_vectors(before[np.minimum(np.arange(start, start + WIDTH), stop - 1)].T)
        scratch = as_vectors(np.zeros((records.num_features, WIDTH)))
        sweep(records.stages, series, start, stop - start, given, cycles, opens, slots.width, memory, scratch)
        after[start:stop] = memory[:, : stop - start].T

    run_in_pieces(run_lanes, count, WIDTH)
    return torch.from_numpy(after)


def _check_shape(array: np.ndarray | Tensor, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ValueError(f"The stages need an array of shape {shape} and got one of shape {tuple(array.shape)}.")
