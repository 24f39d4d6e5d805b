"""The shape of the CPU's vector registers, and the decorators that compile for it."""

import platform
from collections.abc import Callable
from typing import Any

from numba import extending
from numba.core import codegen, config

from ..._jit import Kernel, kernel


def register_shape(machine: str, features: str) -> tuple[int, int]:
    """Return the doubles in a vector register, and the side T of the largest tile whose T² + T + 1 operands fit."""
    flags = features.split(",")
    if "+avx512f" in flags:
        return 8, 5
    if "+avx" in flags:
        return 4, 3
    return (2, 5) if machine.lower() in ("arm64", "aarch64") else (2, 3)


# These are the features that Numba compiles for. They are part of its cache key, so one disk can serve several CPUs.
_FEATURES = vars(config)["CPU_FEATURES"]
WIDTH, TILE = register_shape(platform.machine(), codegen.get_host_cpu_features() if _FEATURES is None else _FEATURES)


def entry(function: Callable, **options: bool) -> Kernel:
    """Compile a kernel that Python calls. It may not allocate, which spares all reference counting."""
    return kernel(function, _nrt=False, **options)


def step(function: Callable) -> Kernel:
    """Compile a function that only other kernels call."""
    return entry(function, no_cpython_wrapper=True)


def formula(function: Callable) -> Any:
    """Compile a few lines that become part of their caller, so that their operands stay in registers."""
    return entry(function, no_cpython_wrapper=True, forceinline=True)


def intrinsic(function: Callable) -> Kernel:
    """Define an operation in LLVM: `function` maps a typing context and types to a signature and a code generator."""
    return extending.intrinsic(function)
