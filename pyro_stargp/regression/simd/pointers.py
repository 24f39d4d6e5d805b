"""Arrays that a kernel reaches by their address, and the lanes of a block. Nothing here checks bounds.

A table of addresses has one Numba type however many arrays it describes, so one compiled kernel serves every model.

    numbers(address, i)       a pointer to a float64 array from entry i on; likewise integers (int32) and codes (int8)
    vectors(address)          a cursor
    pick(p, indices)          p[indices[lane]] in each lane, as float64
    put(p, indices, block)    the reverse
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from .blocks import LANES, VECTOR, Block, from_scalars, pack, unpack
from .cursors import CURSOR, INDEX, LANE_INDICES, Values
from .lanes import Lanes, any_lane
from .target import WIDTH, intrinsic


class Addresses:
    """Keeps alive the arrays whose addresses it has given out."""

    def __init__(self) -> None:
        self._arrays: list[np.ndarray] = []

    def of(self, array: np.ndarray, dtype: type = np.float64) -> int:
        """The address of an array or, unless it is C-ordered and of this dtype, of a copy."""
        self._arrays.append(np.require(array, dtype, ["C", "A"]))
        return self._arrays[-1].ctypes.data


def plain(values: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """A writable C-ordered array, since Numba compiles anew for any other kind."""
    return np.require(values, dtype, ["C", "W", "A", "E"])


def aligned(rows: int, vectors: int, alignment: int = 64) -> np.ndarray:
    """Return an uninitialised (rows, vectors · WIDTH) array that starts at a multiple of `alignment` bytes."""
    size = rows * vectors * WIDTH
    memory = np.empty(size + alignment // 8)
    start = -memory.ctypes.data % alignment // 8
    return memory[start : start + size].reshape(rows, vectors * WIDTH)


def as_vectors(array: np.ndarray) -> np.ndarray:
    """An aligned copy of an array whose last axis has WIDTH entries."""
    copy = aligned(array.size // WIDTH, 1).reshape(array.shape)
    copy[...] = array
    return copy


def _pointer_to(dtype: types.Type) -> Callable:
    @intrinsic
    def pointer(typing: Any, address: types.Integer, offset: types.Integer) -> tuple:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Values) -> ir.Value:
            return builder.gep(builder.inttoptr(values[0], context.get_value_type(signature.return_type)), [values[1]])

        return types.CPointer(dtype)(types.int64, types.int64), generate

    return pointer


numbers, integers, codes = _pointer_to(types.float64), _pointer_to(types.int32), _pointer_to(types.int8)


@intrinsic
def vectors(typing: Any, address: types.Integer) -> tuple:
    return CURSOR(types.int64), lambda context, builder, _, values: builder.inttoptr(values[0], VECTOR.as_pointer())


def _entries(builder: ir.IRBuilder, kind: Any, p: ir.Value, indices: ir.Value) -> tuple[types.Type, Values]:
    """The dtype, and each lane's address. A cursor is read as the numbers that it holds."""
    dtype, start = (
        (types.float64, builder.bitcast(p, ir.DoubleType().as_pointer())) if kind == CURSOR else (kind.dtype, p)
    )
    return dtype, [builder.gep(start, [index]) for index in cgutils.unpack_tuple(builder, indices, WIDTH)]


@intrinsic
def pick(typing: Any, p: types.Type, indices: types.UniTuple) -> tuple:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Values) -> ir.Value:
        dtype, entries = _entries(builder, p, *values)
        found = [context.cast(builder, builder.load(entry), dtype, types.float64) for entry in entries]
        return pack(builder, [from_scalars(builder, found)])

    return LANES(p, LANE_INDICES), generate


@intrinsic
def put(typing: Any, p: types.Type, indices: types.UniTuple, block: Any) -> tuple:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Values) -> None:
        dtype, entries = _entries(builder, p, *values[:2])
        (vector,) = unpack(context, builder, values[2], block, LANES)
        for lane, entry in enumerate(entries):
            number = builder.extract_element(vector, INDEX(lane))
            builder.store(context.cast(builder, number, types.float64, dtype), entry)

    return types.none(p, LANE_INDICES, block), generate


@intrinsic
def lane_numbers(typing: Any) -> tuple:
    """0, 1, 2, … in the lanes."""
    return LANES(), lambda context, builder, *_: pack(builder, [ir.Constant(VECTOR, list(map(float, range(WIDTH))))])


@intrinsic
def any_equal(typing: Any, a: Block, b: Any) -> tuple:
    """Whether a = b in some lane."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Values) -> ir.Value:
        (left,), (right,) = (unpack(context, builder, *pair, LANES) for pair in zip(values, (a, b), strict=True))
        return any_lane(builder, builder.fcmp_ordered("==", left, right))

    return types.boolean(a, b), generate


@intrinsic
def weighted_sum(typing: Any, weights: Block, p: types.Type) -> tuple:
    """Σ_k (lane k of the weights) · p[k], over the WIDTH vectors at a cursor."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Values) -> ir.Value:
        (vector,) = unpack(context, builder, values[0], weights, LANES)
        spread = (from_scalars(builder, [builder.extract_element(vector, INDEX(k))] * WIDTH) for k in range(WIDTH))
        terms = [Lanes(builder, own, builder.load(builder.gep(values[1], [INDEX(k)]))) for k, own in enumerate(spread)]
        return pack(builder, [sum(terms[1:], terms[0]).value])

    return LANES(weights, CURSOR), generate
