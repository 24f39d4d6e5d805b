"""The one way this package compiles a function with Numba."""

import hashlib
import logging
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib.util import resolve_name
from typing import Any, overload

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler import Compiler

# Compiled code passes vector types and Numba scalars that Python's annotations cannot describe.
Kernel = Callable[..., Any]

_RELATIVE_IMPORT = re.compile(r"^from (\.[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@overload
def kernel(function: Kernel, /, **options: Any) -> Kernel: ...
@overload
def kernel(**options: Any) -> Callable[[Kernel], Kernel]: ...
def kernel(function: Kernel | None = None, /, **options: Any) -> Any:
    """Compile a function that releases the GIL, divides as NumPy does, and is cached on disk where possible.

    Use it bare, or with options of `numba.njit`, as in `@kernel(inline="always")`. The cached code is renewed when
    the kernel's file changes, or any file of the package that it imports.
    """
    if function is None:
        return partial(kernel, **options)
    # No kernel is passed around as a C function pointer, and that wrapper costs compile time.
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    compiled = numba.njit(pipeline_class=_AnnouncingCompiler, **options)(function)
    # Without a writable folder, or with a Numba whose cache is built otherwise, each process compiles anew.
    with suppress(RuntimeError, OSError, ValueError, AttributeError):
        compiled._cache = _Cache(function)
    return compiled


class _AnnouncingCompiler(Compiler):
    """Numba's compiler, which runs only where the cache has failed, and says why the user waits."""

    def compile_extra(self, func: Kernel) -> Any:
        package, *parts = func.__module__.split(".")
        if package == __package__:
            _announce(parts[0])
        return super().compile_extra(func)


@cache
def _announce(part: str) -> None:
    """Once for each part of the package. Unless logging is set up otherwise, this is one line on standard error."""
    logging.getLogger(__package__).warning(
        "stargp: compiling the %s kernels for this CPU; it takes seconds, and later runs reuse them", part
    )


class _Cache(FunctionCache):
    """Numba's cache, which by itself watches only the kernel's own file and tries no folder for a zipped one."""

    def __init__(self, function: Kernel) -> None:
        super().__init__(function)
        self._impl.locator.ensure_cache_path()
        self._cache_file._source_stamp = self._cache_file._source_stamp, _digest(function.__module__)


@cache
def _digest(module: str) -> str:
    """Return a hash of a module's source, and of all that it imports from the package however indirectly."""
    sources: dict[str, str] = {}
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) in sources or name not in sys.modules:
            continue
        sources[name] = _source(name)
        for target, names in _RELATIVE_IMPORT.findall(sources[name]):
            imported = resolve_name(target, sys.modules[name].__package__)
            waiting += [imported, *(f"{imported}.{word}" for word in re.findall(r"\w+", names))]
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()


@cache
def _source(module: str) -> str:
    return getattr(sys.modules[module].__loader__, "get_source", lambda _: "")(module) or ""
