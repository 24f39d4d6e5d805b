"""A Numba type for small matrices that live in vector registers, and arithmetic on it.

Each entry of a `Block` is one vector, with one regression in each of its WIDTH lanes. Four shapes occur: *lanes*
(1 × 1), a *row* (1 × TILE), a *column* (TILE × 1) and a *tile* (TILE × TILE). They broadcast with each other and with
numbers as in NumPy, so `column * row` is an outer product. Every operation unrolls into plain vector instructions.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.polynomial import Chebyshev, Polynomial

from .target import TILE, WIDTH

VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)


class Block(types.Type):
    def __init__(self, rows: int, columns: int) -> None:
        self.rows, self.columns = rows, columns
        super().__init__(f"Block{rows}x{columns}")


LANES, ROW, COLUMN, SQUARE = Block(1, 1), Block(1, TILE), Block(TILE, 1), Block(TILE, TILE)


@register_model(Block)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block: Block) -> None:
        super().__init__(manager, block, ir.ArrayType(VECTOR, block.rows * block.columns))


def pack(builder: ir.IRBuilder, vectors: Sequence[ir.Value]) -> ir.Value:
    return cgutils.pack_array(builder, vectors, VECTOR)


def from_scalars(builder: ir.IRBuilder, scalars: Sequence[ir.Value]) -> ir.Value:
    vector = ir.Constant(ir.VectorType(scalars[0].type, WIDTH), None)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, ir.IntType(32)(lane))
    return vector


def unpack(context: Any, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, shape: Block) -> list[ir.Value]:
    """Return the vectors of a block or a number, broadcast to `shape`, row by row."""
    if not isinstance(kind, Block):
        number = context.cast(builder, value, kind, types.float64)
        return [from_scalars(builder, [number] * WIDTH)] * (shape.rows * shape.columns)
    vectors = cgutils.unpack_tuple(builder, value, kind.rows * kind.columns)
    return [
        vectors[i % kind.rows * kind.columns + j % kind.columns]
        for i in range(shape.rows)
        for j in range(shape.columns)
    ]


def _broadcast(*kinds: types.Type) -> Block | None:
    blocks = [kind for kind in kinds if isinstance(kind, Block)]
    if not blocks or not all(isinstance(kind, Block | types.Number) for kind in kinds):
        return None
    return Block(max(block.rows for block in blocks), max(block.columns for block in blocks))


def _entrywise(emit: Callable) -> Callable:
    """Turn `emit(builder, *vectors) -> vector` into a code generator for blocks."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        arguments = zip(values, signature.args, strict=True)
        operands = [unpack(context, builder, value, kind, signature.return_type) for value, kind in arguments]
        return pack(builder, [emit(builder, *vectors) for vectors in zip(*operands, strict=True)])

    return generate


def _define_operator(instruction: str, *functions: Callable) -> None:
    # "contract" lets a product and a sum fuse. Nothing is reordered, and NaN and inf keep their meaning.
    generate = _entrywise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    for function in functions:
        type_callable(function)(lambda context: lambda a, b: _broadcast(a, b))
        for kinds in [(Block, Block), (Block, types.Number), (types.Number, Block)]:
            lower_builtin(function, *kinds)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def _call(builder: ir.IRBuilder, name: str, *vectors: ir.Value) -> ir.Value:
    signature = ir.FunctionType(VECTOR, [VECTOR] * len(vectors))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64"), vectors)


def _constant(number: float) -> ir.Constant:
    return ir.Constant(VECTOR, [float(number)] * WIDTH)


# 2^f for |f| ≤ ½, to about one rounding error: the Taylor series, economised to degree 10.
_TAYLOR = Polynomial([math.log(2) ** k / math.factorial(k) for k in range(18)])
_EXP2 = _TAYLOR.convert(domain=[-0.5, 0.5], kind=Chebyshev).cutdeg(10).convert(kind=Polynomial).coef


def _emit_exp2(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    # Adding 1.5 · 2^52 rounds x to an integer k and leaves it in the low bits, from where it moves into the exponent.
    rounder = _constant(1.5 * 2**52)
    shifted = builder.fadd(x, rounder)
    fraction = builder.fsub(x, builder.fsub(shifted, rounder))
    power = _constant(_EXP2[-1])
    for coefficient in [*_EXP2[-2:0:-1], 1.0]:
        power = _call(builder, "fmuladd", power, fraction, _constant(coefficient))
    exponent = builder.shl(builder.bitcast(shifted, INTEGERS), ir.Constant(INTEGERS, [52] * WIDTH))
    return builder.bitcast(builder.add(builder.bitcast(power, INTEGERS), exponent), VECTOR)


@intrinsic
def exp2(typing: Any, x: Block) -> tuple:
    """2^x, for |x| ≤ 1000."""
    return x(x), _entrywise(_emit_exp2)


@intrinsic
def sqrt(typing: Any, x: Block) -> tuple:
    return x(x), _entrywise(lambda builder, vector: _call(builder, "sqrt", vector))


@intrinsic
def log(typing: Any, x: Block) -> tuple:
    return x(x), _entrywise(lambda builder, vector: _call(builder, "log", vector))


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> tuple | None:
    """`then` where a < b, and `otherwise` elsewhere, which includes NaN."""
    shape = _broadcast(a, b, then, otherwise)
    generate = _entrywise(lambda builder, a, b, x, y: builder.select(builder.fcmp_ordered("<", a, b), x, y))
    return shape and (shape(a, b, then, otherwise), generate)


@intrinsic
def total(typing: Any, block: Block) -> tuple:
    """The sum of all entries, lane by lane."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        vectors = unpack(context, builder, values[0], block, block)
        return pack(builder, [reduce(lambda a, b: builder.fadd(a, b, flags=["contract"]), vectors)])

    return LANES(block), generate


def _zeros(shape: Block) -> Callable:
    @intrinsic
    def zeros(typing: Any) -> tuple:
        return shape(), lambda context, *_: context.get_constant_null(shape)

    return zeros


zero_lanes, zero_row, zero_tile = _zeros(LANES), _zeros(ROW), _zeros(SQUARE)
