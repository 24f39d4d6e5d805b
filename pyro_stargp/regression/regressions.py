"""The interface to both engines. It checks every shape and index, because compiled code does not."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .batched import BatchedEngine
from .cache import FactorCache
from .design import Design, as_indices
from .prior import Prior
from .simd import VectorEngine

# The work space grows as n² and the time as n³; at this n one thread needs about half a gigabyte.
MAX_ROWS = 2048


class Regressions:
    """P conjugate Gaussian-process regressions whose training data lie in one table.

    A regression that fails numerically never raises: its evidence is −inf, its prediction has location 0 and scale
    inf, and its gradients are 0.

    Args:
        design: The rows of the table that each regression explains and reads.
        prior: The kernel, mean and noise prior of each regression.
        table: (points, n) float64 training data, with one column for each training row.
        backend: "simd" (Numba, CPU only), "torch" (any device), or "auto" for "simd" wherever it runs.
        cache: Keeps factors between calls.
    """

    def __init__(
        self,
        design: Design,
        prior: Prior,
        table: Tensor,
        *,
        backend: str = "auto",
        cache: FactorCache | None = None,
    ) -> None:
        self.design, self.prior, self.table = design, prior, table
        self._check_tensor("table", table, (None, None))
        self._check_table()
        for name, tensor in zip(Prior._fields, prior, strict=True):
            if tensor is not None:
                self._check_tensor(name, tensor, design.inputs.shape if name == "weights" else design.targets.shape)
        self._engine = _choose_engine(backend, table.device)(design, prior, table, cache or FactorCache(0))

    def evidence(self) -> Tensor:
        """Return −log|G|/2 − shape · log rate', of shape (P,). Differentiable in the prior and the table."""
        return self._engine.evidence()

    def predict(self, values: Tensor, shifts: ArrayLike = (0,)) -> tuple[Tensor, Tensor]:
        """Return the location and scale of each target given its inputs in `values`, each (P, shifts, columns).

            loc = weights·x + kᵀG⁻¹e,   scale² = (rate' / shape) (1 + K(x, x) − kᵀG⁻¹k)

        Point i is read at rows i + shifts. Differentiable in `values`, the prior and the table.
        """
        return self._engine.predict(values, self._check_queries(values, shifts))

    def draw(
        self, values: Tensor, innovations: Tensor, shifts: ArrayLike = (0,), known: np.ndarray | None = None
    ) -> Tensor:
        """Return a copy of `values` with target = loc + scale · innovation, along the neighbour graph, shift by shift.

        A shift may read what an earlier one wrote, but must not write what an earlier one read or wrote.
        Differentiable in `values`, `innovations`, the prior and the table.

        Args:
            values: (points, columns) table that holds the inputs that are not drawn.
            innovations: (P, shifts, columns).
            shifts: Row offsets at which the whole design is drawn, in turn.
            known: (P, shifts) booleans; True keeps the entry of `values`.
        """
        shifts = self._check_queries(values, shifts)
        shape = (len(self.design), len(shifts))
        self._check_tensor("innovations", innovations, (*shape, values.shape[1]))
        known = np.zeros(shape, bool) if known is None else np.asarray(known)
        if known.shape != shape or known.dtype != bool:
            raise ValueError(f"known must be booleans of shape {shape}, not {known.dtype} of shape {known.shape}.")
        self.design.dependencies(shifts)
        return self._engine.draw(values, innovations, shifts, known)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return the location and scale of each training row given the others, each (P, n); no gradients.

        a = G⁻¹e,   loc = y − a_r / G⁻¹_rr,   scale² = (rate' − a_r² / 2G⁻¹_rr) / ((shape − ½) G⁻¹_rr)
        """
        with torch.no_grad():
            return self._engine.leave_one_out()

    def _check_tensor(self, name: str, tensor: Tensor, shape: tuple[int | None, ...]) -> None:
        if tensor.dtype != torch.float64 or tensor.device != self.table.device:
            raise ValueError(f"{name} must be float64 on {self.table.device}, not {tensor.dtype} on {tensor.device}.")
        actual = tensor.shape
        if actual != shape and (
            len(actual) != len(shape) or any(want not in (None, got) for want, got in zip(shape, actual, strict=True))
        ):
            raise ValueError(f"{name} must have shape {str(shape).replace('None', 'any')}, not {tuple(actual)}.")

    def _check_reach(self, name: str, table: Tensor, shifts: np.ndarray) -> None:
        if len(self.design) and len(shifts):
            lowest, highest = self.design.span
            offsets = shifts.tolist()
            lowest, highest = lowest + min(offsets), highest + max(offsets)
            if lowest < 0 or highest >= len(table):
                raise ValueError(
                    f"The design and shifts reach rows {lowest} to {highest}, but {name} has {len(table)} rows."
                )

    def _check_table(self) -> None:
        n = self.table.shape[1]
        if n > MAX_ROWS:
            raise ValueError(
                f"{n:,} training rows per regression need about {128 * n**2 / 1e9:.1f} GB of work space per thread; "
                f"train on at most {MAX_ROWS:,} replicates (a few hundred are plenty)."
            )
        self._check_reach("the table", self.table, np.zeros(1, np.int64))

    def _check_queries(self, values: Tensor, shifts: ArrayLike) -> np.ndarray:
        shifts = as_indices("shifts", shifts, 1)
        self._check_tensor("values", values, (None, None))
        self._check_reach("values", values, shifts)
        return shifts


def _choose_engine(backend: str, device: torch.device) -> type[BatchedEngine | VectorEngine]:
    if backend not in ("auto", "simd", "torch"):
        raise ValueError(f"backend must be 'auto', 'simd' or 'torch', not {backend!r}.")
    if backend == "simd" and device.type != "cpu":
        raise ValueError(f"backend='simd' runs on the CPU, but the data are on {device}; use backend='torch'.")
    return VectorEngine if backend != "torch" and device.type == "cpu" else BatchedEngine
