"""Warnings that point at the user's own line."""

import inspect
import warnings


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the caller of this package's outermost frame, however deep the cause lies."""
    frame, level, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        module = frame.f_globals.get("__name__", "").partition(".")[0]
        # A decorator's frame lies between a public function and its caller.
        if module == __package__ or (level == outermost + 1 and module in ("contextlib", "torch")):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=outermost + 1)
