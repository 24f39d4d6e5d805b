"""The `stargp` command: arguments in, one call, text out.

The layers beneath are imported inside the commands, so that `--help` does not wait for torch.
"""

import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib import import_module
from typing import Any

from .parser import BAD_INPUT, build_parser

SYSTEM_FAILURE = 1
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    arguments = build_parser().parse_args(argv)
    try:
        with _terminate_as_interrupt(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", UserWarning)
            if argv is None:
                _import_for_good()
            with _connect(arguments.scheduler) as arguments.client:
                text = arguments.run(arguments)
    except ValueError as error:
        return _fail(error, BAD_INPUT)
    except OSError as error:
        return _fail(error, SYSTEM_FAILURE)
    except MemoryError:
        return _fail("out of memory; use fewer members or a smaller region", SYSTEM_FAILURE)
    except KeyboardInterrupt:
        _fail("interrupted", INTERRUPTED)
        if argv is None:  # all is cleaned up by now, and unloading torch would take another second
            os._exit(INTERRUPTED)
        return INTERRUPTED
    for message in dict.fromkeys(_one_line(warning.message) for warning in caught):
        print(f"stargp: warning: {message}", file=sys.stderr)
    # A terminal without Greek letters still gets the rest.
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))
    return 0


def _import_for_good() -> None:
    """In a process of our own, spare the garbage collector the libraries' objects, which last as long as it does."""
    gc.disable()
    try:
        import_module("..fields", __name__)
        gc.freeze()
    finally:
        gc.enable()


def _connect(scheduler: str | None) -> AbstractContextManager[Any]:
    if scheduler is None:
        return nullcontext()
    from ..cluster import connect

    return connect(scheduler)


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    """Treat a scheduler's SIGTERM like Ctrl-C, so that partial output is removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _one_line(message: object) -> str:
    return " ".join(str(message).splitlines())


def _fail(message: object, status: int) -> int:
    print(f"stargp: error: {_one_line(message)}", file=sys.stderr, flush=True)
    return status
