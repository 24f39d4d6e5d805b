"""What happens on a worker: a task runs some parts of a call, keeps their warnings, and stops when it is told to."""

import os
import socket
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from distributed import get_worker

from .._threads import serial_libraries
from .parcels import Parcel, dumps
from .tables import LEAST_SLACK, SCRATCH_REMEDY, shedding_pages, synchronize

# The share of a worker's memory that pages of tables may take. Dask pauses a worker at 0.8.
_PAGE_SHARE = 1 / 16


@dataclass
class Outcome:
    """What a task sends back. Bad input is no failure of the worker, so its error travels as a value."""

    results: list[bytes] = field(default_factory=list)  # pickled
    warnings: dict[tuple[str, type[Warning]], None] = field(default_factory=dict)
    refusal: ValueError | None = None


@dataclass
class _Running:
    call: Path
    outcome: Outcome
    is_stopped: bool = False


class _Stopped(Exception):
    """The client no longer waits for this task."""


_running: dict[int, _Running] = {}  # by thread


@dataclass(frozen=True, eq=False)
class Task:
    """`function(part)` for some parts. It is one object, so that Dask does not search it for tasks of its own."""

    function: Parcel[Callable[[Any], Any]]
    parts: Parcel[Sequence[Any]]
    client: tuple[str, int] = field(default_factory=lambda: _this_process())

    def __call__(self) -> Outcome:
        outcome = Outcome()
        _running[threading.get_ident()] = _Running(self.function.folder.path, outcome)
        # A worker in the client's own process warns the client as it is.
        listening = nullcontext() if self.client == _this_process() else _listener.listening()
        slack = max(int((get_worker().memory_manager.memory_limit or 0) * _PAGE_SHARE), LEAST_SLACK)
        try:
            with suppress(_Stopped), listening, shedding_pages(slack), serial_libraries(), torch.no_grad():
                self._run(outcome)
        except ValueError as error:
            outcome.refusal = error
        finally:
            synchronize()
            del _running[threading.get_ident()]
        return outcome

    def _run(self, outcome: Outcome) -> None:
        try:
            function, parts = self.function.open(), self.parts.open()
        except FileNotFoundError as error:
            raise ValueError(f"a worker cannot read {error.filename}; {SCRATCH_REMEDY}") from None
        synchronize()
        for part in parts:
            check_wanted()
            outcome.results.append(dumps(function(part)))


def check_wanted() -> None:
    """End the calling task if its client has given it up."""
    if _running[threading.get_ident()].is_stopped:
        raise _Stopped


def stop(call: Path) -> bool:
    """Tell this process's tasks of a call to end, and return whether any is still running."""
    tasks = [task for task in list(_running.values()) if task.call == call]
    for task in tasks:
        task.is_stopped = True
    return bool(tasks)


class _Listener:
    """Gives each task the warnings of its thread. Filters are the whole process's, so the last task restores them."""

    def __init__(self) -> None:
        self.lock, self.users, self.undo = threading.Lock(), 0, ExitStack()

    @contextmanager
    def listening(self) -> Iterator[None]:
        with self.lock:
            if not self.users:
                self.undo.enter_context(warnings.catch_warnings(action="always"))
                self.show, warnings.showwarning = warnings.showwarning, self._route
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.undo.close()

    def _route(self, message: Warning | str, category: type[Warning], *where: Any, **options: Any) -> None:
        if (task := _running.get(threading.get_ident())) is None:
            self.show(message, category, *where, **options)
        else:
            task.outcome.warnings[str(message), category] = None


_listener = _Listener()


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
