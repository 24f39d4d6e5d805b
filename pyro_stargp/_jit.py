"""The one way this package compiles a function with Numba."""

from collections.abc import Callable
from functools import partial
from typing import Any, overload

import numba

# Compiled code passes vector types and Numba scalars that Python's annotations cannot describe.
Kernel = Callable[..., Any]


@overload
def kernel(function: Kernel, /, **options: Any) -> Kernel: ...
@overload
def kernel(**options: Any) -> Callable[[Kernel], Kernel]: ...
def kernel(function: Kernel | None = None, /, **options: Any) -> Any:
    """Compile a function that releases the GIL, divides as NumPy does, and is cached on disk where possible.

    Use it bare, or with options of `numba.njit`, as in `@kernel(inline="always")`. Numba's cache watches only the
    file that defines a kernel: after editing a callee in another file, delete the caller's `__pycache__`.
    """
    if function is None:
        return partial(kernel, **options)
    # No kernel is passed around as a C function pointer, and that wrapper costs compile time.
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Numba found no writable folder.
        return numba.njit(**options)(function)
