"""A vector of eight float32 lanes in one SIMD register, as a type for numba kernels. It supports +, - and *.

The compiler does not vectorise loops as short as a class count by itself. Offsets count the elements of a
contiguous array from its start, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.cgutils import get_or_insert_function
from numba.extending import lower_builtin, models, register_jitable, register_model, type_callable

WIDTH = 8
FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)
EXPONENT_BIAS = 127
MANTISSA_BITS = 23
MIN_EXPONENT = -30.0  # exp(-30) is nothing beside 1, and far from the denormal numbers that slow a CPU down
# Callers leave out an intrinsic's first argument, which numba's own annotations overlook.
intrinsic: Any = extending.intrinsic


class VectorType(types.Type):
    """The numba type of a vector."""


vector_type = VectorType("float32x8")
register_model(VectorType)(lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, FLOATS))


def _define_operator(operation: Callable[..., Any], instruction: str) -> None:
    """Implement a binary operator on two vectors by an LLVM instruction."""

    def infer_type(a: Any, b: Any) -> Any:
        return vector_type if a == b == vector_type else None

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=["contract"])

    type_callable(operation)(lambda context: infer_type)
    lower_builtin(operation, VectorType, VectorType)(codegen)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), FLOATS.as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, INTEGERS(order))


def _emit_maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector,) = values
        for distance in (4, 2, 1):
            swapped = _shuffle(builder, vector, [lane ^ distance for lane in range(WIDTH)])
            vector = combine(builder, vector, swapped)
        return vector

    return vector_type(vector_type), codegen


@intrinsic
def load(typing_context: Any, array: Any, offset: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return vector_type(array, types.intp), codegen


@intrinsic
def store(typing_context: Any, array: Any, offset: Any, vector: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return types.void(array, types.intp, vector_type), codegen


@intrinsic
def full(typing_context: Any, number: Any) -> Any:
    """Return a vector with `number` in every lane."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first_lane = builder.insert_element(FLOATS(None), values[0], ir.IntType(32)(0))
        return _shuffle(builder, first_lane, [0] * WIDTH)

    return vector_type(types.float32), codegen


@intrinsic
def maximum(typing_context: Any, a: Any, b: Any) -> Any:
    """Return the larger of `a` and `b` in each lane, or `b` where either is NaN."""
    return vector_type(vector_type, vector_type), lambda context, builder, signature, values: _emit_maximum(
        builder, *values
    )


@intrinsic
def reciprocal(typing_context: Any, vector: Any) -> Any:
    return vector_type(vector_type), lambda context, builder, signature, values: builder.fdiv(
        FLOATS([1.0] * WIDTH), values[0]
    )


@intrinsic
def reduce_max(typing_context: Any, vector: Any) -> Any:
    """Return the maximum of the lanes, in every lane."""
    return _reduction(_emit_maximum)


@intrinsic
def reduce_sum(typing_context: Any, vector: Any) -> Any:
    """Return the sum of the lanes, in every lane."""
    return _reduction(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def _round(typing_context: Any, vector: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rint = get_or_insert_function(builder.module, ir.FunctionType(FLOATS, [FLOATS]), f"llvm.rint.v{WIDTH}f32")
        return builder.call(rint, values)

    return vector_type(vector_type), codegen


@intrinsic
def _exp2(typing_context: Any, whole: Any) -> Any:
    """Return 2 to the power of whole numbers, by writing them into the floats' exponent bits."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        exponent = builder.add(builder.fptosi(values[0], INTEGERS), INTEGERS([EXPONENT_BIAS] * WIDTH))
        return builder.bitcast(builder.shl(exponent, INTEGERS([MANTISSA_BITS] * WIDTH)), FLOATS)

    return vector_type(vector_type), codegen


@register_jitable
def exp(x: Any) -> Any:
    """Return the exponential of x ≤ 0, to six digits. NaN and anything under -30 count as -30."""
    x = maximum(x, full(MIN_EXPONENT))
    # exp(x) = 2^whole · exp(rest), where the rest is small enough for a Taylor series.
    whole = _round(x * full(1 / np.log(2)))
    rest = x - whole * full(np.log(2))
    series = ((full(1 / 120) * rest + full(1 / 24)) * rest + full(1 / 6)) * rest + full(1 / 2)
    return ((series * rest + full(1)) * rest + full(1)) * _exp2(whole)
