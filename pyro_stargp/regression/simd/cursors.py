"""A Numba type for a position in an array of vectors. Nothing here checks bounds.

p = cursor(array)         the start of a float64 array that is aligned to a vector
p + i                     i vectors further on
p[i], p[i, lane]          one vector, as a 1 × 1 block; one number in it
p[i] = block              stores all its vectors, row by row, from i on
row(p), tile(p)           load TILE or TILE² consecutive vectors
column(p, step)           loads TILE vectors that lie `step` apart
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .blocks import COLUMN, INTEGERS, LANES, ROW, SQUARE, VECTOR, Block, from_scalars, pack, unpack
from .target import WIDTH, intrinsic

INDEX = ir.IntType(64)
Values = Sequence[ir.Value]


class CursorType(types.Type):
    def __init__(self) -> None:
        super().__init__("Cursor")


CURSOR = CursorType()
LANE_INDICES = types.UniTuple(types.int64, WIDTH)


@register_model(CursorType)
class _CursorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: CursorType) -> None:
        super().__init__(manager, kind, VECTOR.as_pointer())


@intrinsic
def cursor(typing: Any, array: types.Array) -> tuple:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Values) -> ir.Value:
        return builder.bitcast(context.make_array(array)(context, builder, values[0]).data, VECTOR.as_pointer())

    return CURSOR(array), generate


@type_callable(operator.add)
def _type_advance(context: Any) -> Callable:
    return lambda p, count: CURSOR if p == CURSOR and isinstance(count, types.Integer) else None


@lower_builtin(operator.add, CursorType, types.Integer)
def _advance(context: Any, builder: ir.IRBuilder, signature: Any, values: Values) -> ir.Value:
    return builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.int64)], inbounds=True)


def _number_address(builder: ir.IRBuilder, p: ir.Value, index: ir.Value) -> ir.Value:
    vector, lane = cgutils.unpack_tuple(builder, index, 2)
    return builder.gep(builder.bitcast(builder.gep(p, [vector]), ir.DoubleType().as_pointer()), [lane])


@type_callable(operator.getitem)
def _type_load(context: Any) -> Callable:
    return lambda p, index: None if p != CURSOR else LANES if isinstance(index, types.Integer) else types.float64


@lower_builtin(operator.getitem, CursorType, types.Integer)
def _load_lanes(context: Any, builder: ir.IRBuilder, signature: Any, values: Values) -> ir.Value:
    return pack(builder, [builder.load(_advance(context, builder, signature, values))])


@lower_builtin(operator.getitem, CursorType, types.BaseTuple)
def _load_number(context: Any, builder: ir.IRBuilder, signature: Any, values: Values) -> ir.Value:
    return builder.load(_number_address(builder, *values))


@type_callable(operator.setitem)
def _type_store(context: Any) -> Callable:
    return lambda p, index, value: types.none if p == CURSOR else None


@lower_builtin(operator.setitem, CursorType, types.Integer, types.Any)
def _store_block(context: Any, builder: ir.IRBuilder, signature: Any, values: Values) -> None:
    start, kind = _advance(context, builder, signature, values), signature.args[2]
    for i, vector in enumerate(unpack(context, builder, values[2], kind, kind if isinstance(kind, Block) else LANES)):
        builder.store(vector, builder.gep(start, [INDEX(i)], inbounds=True))


@lower_builtin(operator.setitem, CursorType, types.BaseTuple, types.Float)
def _store_number(context: Any, builder: ir.IRBuilder, signature: Any, values: Values) -> None:
    builder.store(values[2], _number_address(builder, *values[:2]))


def _load(context: Any, builder: ir.IRBuilder, signature: Any, values: Values) -> ir.Value:
    shape, step = signature.return_type, values[1] if len(values) > 1 else INDEX(1)
    offsets = [builder.mul(step, INDEX(i)) for i in range(shape.rows * shape.columns)]
    return pack(builder, [builder.load(builder.gep(values[0], [offset], inbounds=True)) for offset in offsets])


@intrinsic
def row(typing: Any, p: CursorType) -> tuple:
    return ROW(CURSOR), _load


@intrinsic
def column(typing: Any, p: CursorType, step: types.Integer) -> tuple:
    return COLUMN(CURSOR, types.int64), _load


@intrinsic
def tile(typing: Any, p: CursorType) -> tuple:
    return SQUARE(CURSOR), _load


@intrinsic
def to_indices(typing: Any, numbers: Block) -> tuple:
    """The whole numbers in the lanes, as a tuple that can stay in integer registers."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Values) -> ir.Value:
        vector = builder.fptosi(*unpack(context, builder, values[0], numbers, LANES), INTEGERS)
        return cgutils.pack_array(builder, [builder.extract_element(vector, INDEX(lane)) for lane in range(WIDTH)])

    return LANE_INDICES(numbers), generate


@intrinsic
def gather(typing: Any, array: types.Array, indices: types.UniTuple, offset: types.Integer) -> tuple:
    """array[indices[lane] + offset] in each lane. Separate loads beat the gather instruction on most CPUs."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Values) -> ir.Value:
        start = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[2]])
        numbers = [builder.load(builder.gep(start, [i])) for i in cgutils.unpack_tuple(builder, values[1], WIDTH)]
        return pack(builder, [from_scalars(builder, numbers)])

    return LANES(array, LANE_INDICES, types.int64), generate


@intrinsic
def prefetch(typing: Any, array: types.Array, index: types.Integer) -> tuple:
    """Start to bring array.flat[index] into the CPU's cache. Any index is safe."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Values) -> None:
        _prefetch(builder, builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]]))

    return types.none(array, types.int64), generate


@intrinsic
def prefetch_vector(typing: Any, p: types.Type) -> tuple:
    """The same for the vector at a cursor."""
    return types.none(p), lambda context, builder, _, values: _prefetch(builder, values[0])


def _prefetch(builder: ir.IRBuilder, address: ir.Value) -> None:
    flags = [ir.IntType(32)(flag) for flag in (0, 2, 1)]  # for reading, into the second level, as data
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *(flag.type for flag in flags)])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *flags])
