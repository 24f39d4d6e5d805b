"""Elementary functions of blocks, entry by entry."""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

from .blocks import INTEGERS, VECTOR, Block, broadcast, call_llvm, entrywise, pack, unpack
from .target import WIDTH, intrinsic

LOG2_E = math.log2(math.e)


def constant(number: float) -> ir.Constant:
    return ir.Constant(VECTOR, [float(number)] * WIDTH)


# 2^f for |f| ≤ ½, to about one rounding error: the Taylor series, economised to degree 10.
_TAYLOR = Polynomial([math.log(2) ** k / math.factorial(k) for k in range(18)])
EXP2 = _TAYLOR.convert(domain=[-0.5, 0.5], kind=Chebyshev).cutdeg(10).convert(kind=Polynomial).coef


@intrinsic
def exp2(typing: Any, x: Block) -> tuple:
    """2^x, for |x| ≤ 1000."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        # Each stage is emitted for all vectors before the next, so that their long chains overlap.
        vectors = unpack(context, builder, values[0], x, x)
        # Adding 1.5 · 2^52 rounds x to an integer and leaves that in the low bits, from where it moves to the exponent.
        rounder, shift = constant(1.5 * 2**52), ir.Constant(INTEGERS, [52] * WIDTH)
        rounded = [builder.fadd(vector, rounder) for vector in vectors]
        fractions = [builder.fsub(vector, builder.fsub(r, rounder)) for vector, r in zip(vectors, rounded, strict=True)]
        powers = [constant(EXP2[-1])] * len(vectors)
        for coefficient in map(constant, [*EXP2[-2:0:-1], 1.0]):
            powers = [call_llvm(builder, "fmuladd", p, f, coefficient) for p, f in zip(powers, fractions, strict=True)]
        exponents = [builder.shl(builder.bitcast(r, INTEGERS), shift) for r in rounded]
        scaled = [builder.add(builder.bitcast(p, INTEGERS), e) for p, e in zip(powers, exponents, strict=True)]
        return pack(builder, [builder.bitcast(vector, VECTOR) for vector in scaled])

    return x.plain(x), generate


@intrinsic
def sqrt(typing: Any, x: Block) -> tuple:
    return x.plain(x), entrywise(lambda builder, vector: call_llvm(builder, "sqrt", vector))


@intrinsic
def log(typing: Any, x: Block) -> tuple:
    return x.plain(x), entrywise(lambda builder, vector: call_llvm(builder, "log", vector))


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> tuple | None:
    """`then` where a < b, and `otherwise` elsewhere, which includes NaN."""
    shape = broadcast(a, b, then, otherwise)
    generate = entrywise(lambda builder, a, b, x, y: builder.select(builder.fcmp_ordered("<", a, b), x, y))
    return None if shape is None else (shape(a, b, then, otherwise), generate)
