"""Eight float32 values in one SIMD register, as a type for numba kernels. It has +, - and *.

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
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
_FLOAT_BIAS, _MANTISSA_BITS = 127, 23
# exp(-30) is nothing beside 1, and far from the denormal numbers that slow a CPU down.
_LEAST_EXPONENT = -30.0
# Callers leave out an intrinsic's first argument, which numba's own annotations overlook.
intrinsic: Any = extending.intrinsic


class _Lanes(types.Type):
    pass


_lanes = _Lanes("lanes")
register_model(_Lanes)(lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, _FLOATS))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: _lanes if a == b == _lanes else None)
    lower_builtin(operation, _Lanes, _Lanes)(
        lambda _, builder, __, values: getattr(builder, instruction)(*values, flags=["contract"])
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _FLOATS.as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, _INTEGERS(order))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        (vector,) = values
        for distance in (4, 2, 1):
            vector = combine(builder, vector, _shuffled(builder, vector, [lane ^ distance for lane in range(WIDTH)]))
        return vector

    return _lanes(_lanes), emit


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return _lanes(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return types.void(array, types.intp, _lanes), emit


@intrinsic
def full(_: Any, number: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _shuffled(builder, builder.insert_element(_FLOATS(None), values[0], ir.IntType(32)(0)), [0] * WIDTH)

    return _lanes(types.float32), emit


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger of `a` and `b` in each lane, or `b` where either is NaN."""
    return _lanes(_lanes, _lanes), lambda _, builder, __, values: _larger(builder, *values)


@intrinsic
def reciprocal(_: Any, vector: Any) -> Any:
    return _lanes(_lanes), lambda _, builder, __, values: builder.fdiv(_FLOATS([1.0] * WIDTH), values[0])


@intrinsic
def greatest(_: Any, vector: Any) -> Any:
    """The greatest lane, in every lane."""
    return _reduction(_larger)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes, in every lane."""
    return _reduction(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def _rounded(_: Any, vector: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        rint = get_or_insert_function(builder.module, ir.FunctionType(_FLOATS, [_FLOATS]), f"llvm.rint.v{WIDTH}f32")
        return builder.call(rint, values)

    return _lanes(_lanes), emit


@intrinsic
def _two_to_the(_: Any, whole: Any) -> Any:
    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        exponent = builder.add(builder.fptosi(values[0], _INTEGERS), _INTEGERS([_FLOAT_BIAS] * WIDTH))
        return builder.bitcast(builder.shl(exponent, _INTEGERS([_MANTISSA_BITS] * WIDTH)), _FLOATS)

    return _lanes(_lanes), emit


@register_jitable
def exp(x: Any) -> Any:
    """The exponential of x ≤ 0, to six digits. NaN and anything under -30 count as -30."""
    x = maximum(x, full(_LEAST_EXPONENT))
    whole = _rounded(x * full(1 / np.log(2)))
    rest = x - whole * full(np.log(2))
    series = ((full(1 / 120) * rest + full(1 / 24)) * rest + full(1 / 6)) * rest + full(1 / 2)
    return ((series * rest + full(1)) * rest + full(1)) * _two_to_the(whole)
