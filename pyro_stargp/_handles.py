"""Files that a call opens are closed when it ends, so that the caller can replace them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

_Handle = TypeVar("_Handle", bound=Any)
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_OPEN: ContextVar[ExitStack | None] = ContextVar("open_inputs", default=None)


@contextmanager
def closing_inputs() -> Iterator[None]:
    """Close at the end whatever `close_later` was given meanwhile."""
    with ExitStack() as stack:
        token = _OPEN.set(stack)
        try:
            yield
        finally:
            _OPEN.reset(token)


def closes_inputs(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run a function in `closing_inputs`. With contextlib's own decorator, warnings would point at contextlib."""

    @wraps(function)
    def closing(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with closing_inputs():
            return function(*args, **kwargs)

    return closing


def close_later(handle: _Handle) -> _Handle:
    """Return an opened Dataset. What xarray derives from it keeps the file open, and cannot close it."""
    if (stack := _OPEN.get()) is not None:
        stack.callback(handle.close)
    return handle
