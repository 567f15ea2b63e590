"""Sixteen single-precision numbers as one numba value.

Pools are too short for the loop vectoriser to pay, so the scan names its vectors itself. LLVM maps
them to whatever registers the processor has.
"""

import math
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

intrinsic: Any = extending.intrinsic  # whose type hints count the typing context as an argument

LANES = 16
EXP_LIMIT = 75.0  # a pool of exp(75)s still sums to a finite float32
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)
_FUSED = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _constant(value: float, kind: Any = _FLOATS) -> Any:
    return ir.Constant(kind, [value] * LANES)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=_FUSED), c, flags=_FUSED)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(cgutils.gep(builder, data, arguments[1]), _FLOATS.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """array[start : start + LANES] of a contiguous float32 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _lanes(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, _lanes), generate


@intrinsic
def splat(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_constant(0.0), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _constant(0, _INTS))

    return _lanes(types.float32), generate


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _multiply_add(builder, *arguments)

    return _lanes(_lanes, _lanes, _lanes), generate


@intrinsic
def exp_of_minus(_: Any, value: Any) -> Any:
    """exp(-value) to a relative 1e-5, saturating at exp(+-EXP_LIMIT)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x = arguments[0]
        for comparison, limit in (("<", _constant(EXP_LIMIT)), (">", _constant(-EXP_LIMIT))):
            x = builder.select(builder.fcmp_ordered(comparison, x, limit), x, limit)
        # exp(-x) = 2^whole * 2^part. Adding 1.5 * 2^23 leaves the nearest integer in the low bits.
        power = builder.fmul(x, _constant(-1 / math.log(2)))
        rounder = _constant(1.5 * 2**23)
        whole = builder.fadd(power, rounder)
        part = builder.fsub(power, builder.fsub(whole, rounder))
        series = _constant(math.log(2) ** 5 / 120)
        for order in range(4, -1, -1):
            series = _multiply_add(
                builder, series, part, _constant(math.log(2) ** order / math.factorial(order))
            )
        exponent = builder.shl(builder.bitcast(whole, _INTS), _constant(23, _INTS))
        return builder.bitcast(builder.add(builder.bitcast(series, _INTS), exponent), _FLOATS)

    return _lanes(_lanes), generate
