"""Formulas without loops, written as for a tensor and turned straight into vector instructions.

    @traced
    def hypotenuse(a: Lanes, b: Lanes) -> Lanes:
        return (a.square() + b.square()).sqrt()

A kernel calls such a function with 1 × 1 blocks or numbers. Python runs it once for each call in the source, and each
operation emits its instruction. Numba has nothing to infer, so this adds almost nothing to the time of compilation.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, get_args

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from ..._jit import Kernel
from .blocks import INTEGERS, LANES, VECTOR, Term, add_terms, call_llvm, evaluate_term, pack, subtract_terms, unpack
from .functions import EXP2, LOG2_E, constant
from .target import WIDTH

Operand: TypeAlias = "Lanes | float"

# Adding this rounds a number to an integer, and leaves that in the low bits.
_ROUNDER = 1.5 * 2**52
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
# Powers of two up to this size are normal numbers.
_LARGEST_POWER = 1000.0


class Lanes:
    """One float64 in each lane, while code is being emitted. A comparison gives a mask for `where`."""

    def __init__(self, builder: ir.IRBuilder, *term: ir.Value) -> None:
        self.builder, self.term = builder, term

    @property
    def value(self) -> ir.Value:
        return evaluate_term(self.builder, self.term)

    def like(self, other: Operand) -> "Lanes":
        return other if isinstance(other, Lanes) else self._new(constant(other))

    def __add__(self, other: Operand) -> "Lanes":
        return self._new(add_terms(self.builder, self.term, self._term(other)))

    def __sub__(self, other: Operand) -> "Lanes":
        return self._new(subtract_terms(self.builder, self.term, self._term(other)))

    def __mul__(self, other: Operand) -> "Lanes":
        return self._new(self.value, self.like(other).value)

    def __truediv__(self, other: Operand) -> "Lanes":
        if not isinstance(other, Lanes):
            return self * (1 / other)
        return self._new(self.builder.fdiv(self.value, other.value))

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Lanes":
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> "Lanes":
        return self.like(other) / self

    def __neg__(self) -> "Lanes":
        return self._new(self.builder.fneg(self.term[0]), *self.term[1:])

    def __lt__(self, other: Operand) -> ir.Value:
        return self.builder.fcmp_ordered("<", self.value, self.like(other).value)

    def __gt__(self, other: Operand) -> ir.Value:
        return self.like(other) < self

    def equals(self, other: Operand) -> ir.Value:
        return self.builder.fcmp_ordered("==", self.value, self.like(other).value)

    def where(self, mask: ir.Value, otherwise: Operand) -> "Lanes":
        return self._new(self.builder.select(mask, self.value, self.like(otherwise).value))

    def masked_fill(self, mask: ir.Value, value: Operand) -> "Lanes":
        return self.like(value).where(mask, self)

    def patched(self, mask: ir.Value, rare: Callable[[], "Lanes"]) -> "Lanes":
        """`masked_fill` with a value that is computed only if some lane needs it."""
        builder, usual, before = self.builder, self.value, self.builder.block
        with builder.if_then(any_lane(builder, mask), likely=False):
            mixed, inside = self.masked_fill(mask, rare()).value, builder.block
        result = builder.phi(VECTOR)
        result.add_incoming(usual, before)
        result.add_incoming(mixed, inside)
        return self._new(result)

    def clamp(self, min: float | None = None, max: float | None = None) -> "Lanes":
        """NaN stays NaN."""
        raised = self if min is None else self.masked_fill(self < min, min)
        return raised if max is None else raised.masked_fill(raised > max, max)

    def abs(self) -> "Lanes":
        return self._new(call_llvm(self.builder, "fabs", self.value))

    def round(self) -> "Lanes":
        """To the nearest integer, below 2^51."""
        return self + _ROUNDER - _ROUNDER

    def square(self) -> "Lanes":
        return self * self

    def sqrt(self) -> "Lanes":
        return self._new(call_llvm(self.builder, "sqrt", self.value))

    def polynomial(self, coefficients: Sequence[float]) -> "Lanes":
        """Σ coefficients[k] · x^k, summed in pairs (Estrin's scheme) so that few steps wait for each other."""
        terms, power = [self.like(coefficient) for coefficient in coefficients], self
        while len(terms) > 1:
            pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
            terms, power = pairs + terms[2 * len(pairs) :], power.square()
        return terms[0]

    def exp(self) -> "Lanes":
        """It levels off at 2^±1000."""
        power = (self * LOG2_E).clamp(-_LARGEST_POWER, _LARGEST_POWER)
        rounded = power + _ROUNDER
        fraction = (power - (rounded - _ROUNDER)).polynomial([1.0, *EXP2[1:]])
        exponent = self.builder.shl(rounded._bits, _integers(_MANTISSA_BITS))
        return self._from_bits(self.builder.add(fraction._bits, exponent))

    def frexp(self) -> tuple["Lanes", "Lanes"]:
        """m from 1 to 2 and the integer e with x = m · 2^e, for a positive normal x."""
        builder, bits = self.builder, self._bits
        mantissa = builder.or_(builder.and_(bits, _integers(2**_MANTISSA_BITS - 1)), self.like(1.0)._bits)
        exponent = builder.or_(builder.lshr(bits, _integers(_MANTISSA_BITS)), self.like(_ROUNDER)._bits)
        return self._from_bits(mantissa), self._from_bits(exponent) - (_ROUNDER + _EXPONENT_BIAS)

    def nan_unless(self, mask: ir.Value) -> "Lanes":
        return self.where(mask, math.nan)

    @property
    def _bits(self) -> ir.Value:
        return self.builder.bitcast(self.value, INTEGERS)

    def _from_bits(self, bits: ir.Value) -> "Lanes":
        return self._new(self.builder.bitcast(bits, VECTOR))

    def _term(self, other: Operand) -> Term:
        return self.like(other).term

    def _new(self, *term: ir.Value) -> "Lanes":
        return Lanes(self.builder, *term)


def any_lane(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    bits = ir.IntType(WIDTH)
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


def traced(function: Callable) -> Kernel:
    """Let kernels call a function of `Lanes`. Its annotation says if it returns a tuple; Python can still call it."""
    count = len(get_args(function.__annotations__["return"]))
    result = types.UniTuple(LANES, count) if count else LANES
    type_callable(function)(lambda context: functools.wraps(function)(lambda *arguments: result))

    @lower_builtin(function, types.VarArg(types.Any))
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        pairs = zip(values, signature.args, strict=True)
        found = function(*(Lanes(builder, *unpack(context, builder, value, kind, LANES)) for value, kind in pairs))
        blocks = [pack(builder, [own.value]) for own in (found if count else [found])]
        return context.make_tuple(builder, result, blocks) if count else blocks[0]

    return function


def _integers(number: int) -> ir.Constant:
    return ir.Constant(INTEGERS, [number] * WIDTH)
