"""A Numba type for small matrices that live in vector registers, and arithmetic on it.

Each entry of a `Block` is one vector, with one regression in each of its WIDTH lanes. Four shapes occur: *lanes*
(1 × 1), a *row* (1 × TILE), a *column* (TILE × 1) and a *tile* (TILE × TILE). They broadcast with each other and with
numbers as in NumPy, so `column * row` is an outer product. Every operation unrolls into plain vector instructions.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from .target import TILE, WIDTH, intrinsic

VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
Term = tuple[ir.Value, ...]  # one vector, or two that are yet to be multiplied


class Block(types.Type):
    def __init__(self, rows: int, columns: int) -> None:
        self.rows, self.columns = rows, columns
        super().__init__(f"{type(self).__name__}{rows}x{columns}")

    @property
    def plain(self) -> "Block":
        return Block(self.rows, self.columns)

    def unify(self, context: Any, other: types.Type) -> "Block | None":
        return self.plain if isinstance(other, Block) and other.plain == self.plain else None


class Product(Block):
    """The result of `a * b`, kept as its two factors so that a sum can take it in one fused multiply-add.

    Left to LLVM, the choice of what to fuse would vary with inlining, and results with what was compiled first.
    """


LANES, ROW, COLUMN, SQUARE = Block(1, 1), Block(1, TILE), Block(TILE, 1), Block(TILE, TILE)


@register_model(Block)
@register_model(Product)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block: Block) -> None:
        factors = 2 if isinstance(block, Product) else 1
        super().__init__(manager, block, ir.ArrayType(VECTOR, factors * block.rows * block.columns))


def pack(builder: ir.IRBuilder, vectors: Sequence[ir.Value]) -> ir.Value:
    return cgutils.pack_array(builder, vectors, VECTOR)


def from_scalars(builder: ir.IRBuilder, scalars: Sequence[ir.Value]) -> ir.Value:
    vector = ir.Constant(ir.VectorType(scalars[0].type, WIDTH), None)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, ir.IntType(32)(lane))
    return vector


def _terms(context: Any, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, shape: Block) -> list[Term]:
    """Return the entries of a block or a number, broadcast to `shape`, row by row."""
    if not isinstance(kind, Block):
        number = context.cast(builder, value, kind, types.float64)
        return [(from_scalars(builder, [number] * WIDTH),)] * (shape.rows * shape.columns)
    vectors, size = cgutils.unpack_tuple(builder, value), kind.rows * kind.columns
    return [
        tuple(vectors[i % kind.rows * kind.columns + j % kind.columns :: size])
        for i in range(shape.rows)
        for j in range(shape.columns)
    ]


def evaluate_term(builder: ir.IRBuilder, term: Term) -> ir.Value:
    return builder.fmul(*term) if len(term) == 2 else term[0]


def unpack(context: Any, builder: ir.IRBuilder, value: ir.Value, kind: types.Type, shape: Block) -> list[ir.Value]:
    """Return the vectors of a block or a number, broadcast to `shape`, row by row."""
    return [evaluate_term(builder, term) for term in _terms(context, builder, value, kind, shape)]


@lower_cast(Product, Block)
def _multiply_out(context: Any, builder: ir.IRBuilder, product: Product, block: Block, value: ir.Value) -> ir.Value:
    return pack(builder, unpack(context, builder, value, product, block))


def call_llvm(builder: ir.IRBuilder, name: str, *vectors: ir.Value) -> ir.Value:
    signature = ir.FunctionType(VECTOR, [VECTOR] * len(vectors))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64"), vectors)


def add_terms(builder: ir.IRBuilder, a: Term, b: Term) -> ir.Value:
    if len(b) == 2:
        return call_llvm(builder, "fmuladd", *b, evaluate_term(builder, a))
    return call_llvm(builder, "fmuladd", *a, *b) if len(a) == 2 else builder.fadd(*a, *b)


def subtract_terms(builder: ir.IRBuilder, a: Term, b: Term) -> ir.Value:
    return add_terms(builder, a, (builder.fneg(b[0]), *b[1:]))


def broadcast(*kinds: types.Type, result: type[Block] = Block) -> Block | None:
    blocks = [kind for kind in kinds if isinstance(kind, Block)]
    if not blocks or not all(isinstance(kind, Block | types.Number) for kind in kinds):
        return None
    return result(max(block.rows for block in blocks), max(block.columns for block in blocks))


def entrywise(emit: Callable, operands: Callable = unpack) -> Callable:
    """Turn `emit(builder, *entries) -> vector` into a code generator for blocks."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        arguments = zip(values, signature.args, strict=True)
        blocks = [operands(context, builder, value, kind, signature.return_type) for value, kind in arguments]
        return pack(builder, [emit(builder, *entries) for entries in zip(*blocks, strict=True)])

    return generate


def _pair_factors(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
    a, b = (unpack(context, builder, *pair, signature.return_type) for pair in zip(values, signature.args, strict=True))
    return pack(builder, a + b)


def _define(functions: list[Callable], generate: Callable, result: type[Block] = Block) -> None:
    for function in functions:
        type_callable(function)(lambda context: lambda a, b: broadcast(a, b, result=result))
        for kinds in [(Block, Block), (Block, types.Number), (types.Number, Block)]:
            lower_builtin(function, *kinds)(generate)


_define([operator.add, operator.iadd], entrywise(add_terms, _terms))
_define([operator.sub, operator.isub], entrywise(subtract_terms, _terms))
_define([operator.mul, operator.imul], _pair_factors, Product)
_define([operator.truediv], entrywise(lambda builder, a, b: builder.fdiv(a, b)))


@intrinsic
def total(typing: Any, block: Block) -> tuple:
    """The sum of all entries, lane by lane."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        first, *others = _terms(context, builder, values[0], block, block)
        return pack(builder, [reduce(lambda a, b: add_terms(builder, (a,), b), others, evaluate_term(builder, first))])

    return LANES(block), generate


def _zeros(shape: Block) -> Callable:
    @intrinsic
    def zeros(typing: Any) -> tuple:
        return shape(), lambda context, *_: context.get_constant_null(shape)

    return zeros


zero_lanes, zero_row, zero_tile = _zeros(LANES), _zeros(ROW), _zeros(SQUARE)
