"""Lets threads work through a list of dependent tasks without returning to Python.

Tasks are numbered so that each depends only on earlier ones, and threads claim them in that order. On a shared
*board* each thread posts its task and how far it has come. Whatever is unfinished is thus posted by someone, and a
thread need only watch the others. The thread with the earliest task never waits, so they cannot deadlock.
"""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..target import formula, intrinsic

STAGES = 2**30  # a post is ticket · STAGES + the stages done
IDLE = np.iinfo(np.int64).max
LINE = 16  # entries between posts, which keeps each in a cache line of its own
SPINS = 200  # looks at a post before the core is offered to others


def new_board(workers: int, first_ticket: int) -> np.ndarray:
    """The next ticket, then one post per worker."""
    board = np.full((workers + 1) * LINE, IDLE)
    board[0] = first_ticket
    return board


def _address(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


@intrinsic
def _load(typing: Any, board: types.Array, index: types.Integer) -> tuple:
    return types.int64(board, types.int64), lambda c, b, s, v: b.load_atomic(_address(c, b, s, v), "seq_cst", 8)


@intrinsic
def _swap(typing: Any, board: types.Array, index: types.Integer, value: types.Integer) -> tuple:
    signature = types.int64(board, types.int64, types.int64)
    return signature, lambda c, b, s, v: b.atomic_rmw("xchg", _address(c, b, s, v), v[2], "seq_cst")


@intrinsic
def _increment(typing: Any, board: types.Array, index: types.Integer) -> tuple:
    one = ir.IntType(64)(1)
    return types.int64(board, types.int64), lambda c, b, s, v: b.atomic_rmw("add", _address(c, b, s, v), one, "seq_cst")


@intrinsic
def _offer_core(typing: Any) -> tuple:
    name, kind = "SwitchToThread" if os.name == "nt" else "sched_yield", ir.FunctionType(ir.IntType(32), [])
    return types.int32(), lambda c, b, s, v: b.call(cgutils.get_or_insert_function(b.module, kind, name), [])


@formula
def post(board: np.ndarray, worker: int, ticket: int, stages_done: int) -> None:
    _swap(board, (worker + 1) * LINE, ticket * STAGES + stages_done)


@formula
def claim(board: np.ndarray, worker: int, stop: int) -> int:
    """Finish the worker's task and return the next one, or −1 if that would be `stop` or later."""
    # Post a lower bound first: no claimed ticket may ever be missing from the board.
    _swap(board, (worker + 1) * LINE, _load(board, 0) * STAGES)
    ticket = _increment(board, 0)
    _swap(board, (worker + 1) * LINE, ticket * STAGES if ticket < stop else IDLE)
    return ticket if ticket < stop else -1


@formula
def wait(board: np.ndarray, needed: int, stage: int) -> None:
    """Return once every task up to the ticket `needed` is past `stage`."""
    for index in range(LINE, len(board), LINE):
        looks = 0
        while True:
            posted = _load(board, index)
            if posted // STAGES > needed or posted % STAGES > stage:
                break
            looks += 1
            if looks > SPINS:
                _offer_core()
