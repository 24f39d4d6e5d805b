"""The torch engine: gathers chunks of bounded size for `dense`, on any device, and never reads a value back."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._threads import threaded_torch
from . import dense
from .cache import FactorCache
from .design import Design
from .prior import Prior

# Entries in the largest tensor of a chunk: small enough for a CPU's cache, large enough to keep a GPU busy.
CPU_CHUNK_ENTRIES = 2**19
DEVICE_CHUNK_ENTRIES = 2**24


class Chunk(NamedTuple):
    """The numbers of some regressions, on the host and on the device."""

    key: Hashable
    members: np.ndarray
    on_device: Tensor


class BatchedEngine:
    """Implements `Regressions` with batched torch calls and ordinary autograd."""

    def __init__(self, design: Design, prior: Prior, table: Tensor, cache: FactorCache) -> None:
        self.design, self.prior, self.table, self.cache = design, prior, table, cache
        self.targets, self.inputs, self.remoteness = design.remember(
            table.device, lambda: tuple(map(self._to_device, (design.targets, design.inputs, design.remoteness)))
        )

    @threaded_torch()
    def evidence(self) -> Tensor:
        def of_chunk(chunk: Chunk) -> Tensor:
            return self._factorize(chunk, self._prior(chunk)).evidence

        size = self._chunk_size(0)
        return torch.cat([_call(of_chunk, len(self.design) > size, chunk) for chunk in self._chunks(size)])

    @threaded_torch()
    def predict(self, values: Tensor, shifts: np.ndarray) -> tuple[Tensor, Tensor]:
        cache_it, offsets = self.cache.room("predict", 1) > 0, self._offsets(shifts)

        def of_chunk(chunk: Chunk) -> tuple[Tensor, Tensor]:
            return self._predict(chunk, self._read(values, chunk, offsets), cache_it)

        size = self._chunk_size(len(shifts) * values.shape[1])
        return _join([_call(of_chunk, len(self.design) > size, chunk) for chunk in self._chunks(size)])

    @threaded_torch()
    def draw(self, values: Tensor, innovations: Tensor, shifts: np.ndarray, known: np.ndarray) -> Tensor:
        values, keep = values.clone(), self._to_device(known)
        for step, chunk, points, loc, scale in self._walk(values, shifts, known):
            kept = keep[chunk.on_device, step, None]
            noise = innovations[chunk.on_device, step].where(~kept, 0.0)
            failed = scale.isinf()
            drawn = (loc + scale.where(~failed, 0.0) * noise).where(~failed, torch.nan)
            values[points] = values[points].where(kept, drawn)
        return values

    @threaded_torch()
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        parts = []
        for chunk in self._chunks(self._chunk_size(0)):
            prior, y = self._prior(chunk), self.table[self.targets[chunk.on_device]]
            parts.append(dense.leave_one_out(prior, self._factorize(chunk, prior), y))
        return _join(parts)

    def _walk(self, values: Tensor, shifts: np.ndarray, known: np.ndarray) -> Iterator[tuple]:
        """Yield the predictions of each chunk in drawing order; the caller writes to `values` in between."""
        cache_it, offsets = self.cache.room("draw", len(shifts)) > 0, self._offsets(shifts)
        size = self._chunk_size(values.shape[1])
        for step in range(len(shifts)):
            for chunk in self._chunks(size, by_level=True):
                if not known[chunk.members, step].all():
                    x = self._read(values, chunk, offsets[step : step + 1])
                    loc, scale = _call(self._predict, known.size > size, chunk, x, cache_it)
                    yield step, chunk, self.targets[chunk.on_device] + offsets[step], loc[:, 0], scale[:, 0]

    def _chunk_size(self, queries: int) -> int:
        entries = CPU_CHUNK_ENTRIES if self.table.device.type == "cpu" else DEVICE_CHUNK_ENTRIES
        width = max(self.table.shape[1], self.design.num_inputs, 1)
        # Rounding up to a power of two lets similar calls share their chunks and factors.
        return max(1, entries // (width * max(width, 1 << (queries - 1).bit_length())))

    def _chunks(self, size: int, *, by_level: bool = False) -> list[Chunk]:
        key = (self.table.device, by_level, size)

        def cut() -> list[Chunk]:
            groups = self.design.levels if by_level else [np.arange(len(self.design))]
            parts = [group[start : start + size] for group in groups for start in range(0, len(group) or 1, size)]
            return [Chunk((key, number), part, self._to_device(part)) for number, part in enumerate(parts)]

        return self.design.remember(key, cut)

    def _prior(self, chunk: Chunk) -> Prior:
        return Prior._make(None if tensor is None else tensor[chunk.on_device] for tensor in self.prior)

    def _factorize(self, chunk: Chunk, prior: Prior) -> dense.Factors:
        targets, inputs = self.targets[chunk.on_device], self.inputs[chunk.on_device]
        x = self.table[inputs.where(inputs >= 0, targets[:, None])].where(inputs[..., None] >= 0, 0.0).mT
        remoteness = self.remoteness if len(self.remoteness) == 1 else self.remoteness[chunk.on_device]
        return dense.factorize(prior, remoteness, x, self.table[targets])

    def _read(self, values: Tensor, chunk: Chunk, offsets: Tensor) -> Tensor:
        """Return the inputs (p, shifts, columns, m)."""
        targets, inputs = self.targets[chunk.on_device, None, None], self.inputs[chunk.on_device, None]
        rows = inputs.where(inputs >= 0, targets) + offsets[:, None]
        return values[rows].where(inputs[..., None] >= 0, 0.0).mT

    def _factors(self, chunk: Chunk, cache_it: bool) -> tuple[Prior, dense.Factors]:
        prior = self._prior(chunk)
        tracked = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in (self.table, *prior))
        factors = None if tracked else self.cache.entries.get(chunk.key)
        if factors is None:
            factors = self._factorize(chunk, prior)
            size = sum(tensor.nbytes for tensor in factors)
            # Tensors made in inference mode could never serve a later gradient.
            if cache_it and not (tracked or torch.is_inference_mode_enabled()):
                self.cache.keep(chunk.key, factors, size)
        return prior, factors

    def _predict(self, chunk: Chunk, x: Tensor, cache_it: bool) -> tuple[Tensor, Tensor]:
        loc, scale = dense.predict(*self._factors(chunk, cache_it), x.flatten(1, 2))
        return loc.view(x.shape[:3]), scale.view(x.shape[:3])

    def _offsets(self, shifts: np.ndarray) -> Tensor:
        return self.design.remember((self.table.device, shifts.tobytes()), lambda: self._to_device(shifts))

    def _to_device(self, array: np.ndarray) -> Tensor:
        with torch.inference_mode(False):  # The design keeps some of these for later calls, which may need gradients.
            return torch.tensor(array, device=self.table.device)


def _call(function: Callable, is_large: bool, *arguments: Any) -> Any:
    """In a large problem, a chunk's intermediates are recomputed for the backward pass rather than kept."""
    if is_large and torch.is_grad_enabled():
        return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)
    return function(*arguments)


def _join(parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    return torch.cat([loc for loc, _ in parts]), torch.cat([scale for _, scale in parts])
