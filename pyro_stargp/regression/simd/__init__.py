"""The vector engine: Numba kernels that work on one regression per lane of the CPU's vector registers."""

from .engine import VectorEngine

__all__ = ["VectorEngine"]
