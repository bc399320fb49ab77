"""Eight numbers that kernels handle as one, a number per outage case.

numba vectorises a loop over cases only when it can prove that arrays do not overlap, which sparse indexing
prevents. So `Lanes` is LLVM's own vector type, which becomes the widest instructions that the processor has.
It takes + - * / with its like or with a float, and `x[lane]`. A mask is an integer with a bit per lane.
Arrays of lanes are C-contiguous float64 with a last axis of `WIDTH`.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pp_security.solver import kernel

WIDTH = 8
ALL = (1 << WIDTH) - 1
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INT32 = ir.IntType(32)
_CACHE_LINE = 64


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def empty(*shape: int) -> np.ndarray:
    """An array of lanes that starts on a cache line, so that no load spans two."""
    size = math.prod(shape) * WIDTH
    room = np.empty(size + _CACHE_LINE)
    first = -room.ctypes.data % _CACHE_LINE // room.itemsize
    return room[first : first + size].reshape(*shape, WIDTH)


def zeros(*shape: int) -> np.ndarray:
    array = empty(*shape)
    array[:] = 0.0
    return array


def _vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float64)
    one = builder.insert_element(ir.Constant(_VECTOR, None), number, _INT32(0))
    return builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(_INT32, WIDTH), None))


def _vectors(context: Any, builder: Any, signature: Any, values: Any, first: int = 0) -> list[Any]:
    pairs = list(zip(values, signature.args, strict=True))[first:]
    return [_vector(context, builder, value, kind) for value, kind in pairs]


def _arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def result_type(context: Any) -> Any:
        return lambda a, b: _LANES if _LANES in (a, b) else None

    @lower_builtin(operation, _LanesType, _LanesType)
    @lower_builtin(operation, _LanesType, types.Number)
    @lower_builtin(operation, types.Number, _LanesType)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(
            *_vectors(context, builder, signature, values), flags=["contract"]
        )


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, f"i{_name}"), _instruction)


@type_callable(operator.getitem)
def _lane_type(context: Any) -> Any:
    return lambda x, lane: types.float64 if x == _LANES else None


@lower_builtin(operator.getitem, _LanesType, types.Integer)
def _lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_element(*values)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    place = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [place])


def _holds_lanes(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


@intrinsic
def load(typing: Any, array: Any, place: Any) -> Any:
    """The lanes at a flat place: `array[i, c]` of an (n, 2, WIDTH) array is at 2 i + c."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return (_LANES(array, place), generate) if _holds_lanes(array) else None


@intrinsic
def store(typing: Any, array: Any, place: Any, x: Any) -> Any:
    """Write lanes, or one number to all of them, at a flat place."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (value,) = _vectors(context, builder, signature, values, 2)
        builder.store(value, _address(context, builder, signature, values), align=8)

    return (types.none(array, place, x), generate) if _holds_lanes(array) else None


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """One number in every lane."""
    return _LANES(number), lambda *arguments: _vectors(*arguments)[0]


@intrinsic
def above(typing: Any, a: Any, b: Any) -> Any:
    """The mask of a > b. NaN is above nothing, and nothing is above NaN."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = builder.fcmp_ordered(">", *_vectors(context, builder, signature, values))
        return builder.zext(builder.bitcast(flags, ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(a, b), generate


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    """`a` in the lanes of the mask and `b` in the others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.trunc(values[0], ir.IntType(WIDTH))
        flags = builder.bitcast(bits, ir.VectorType(ir.IntType(1), WIDTH))
        return builder.select(flags, *_vectors(context, builder, signature, values, 1))

    return _LANES(types.int64, a, b), generate


@intrinsic
def larger(typing: Any, a: Any, b: Any) -> Any:
    """`a` where it is above `b`, and else `b`. So a NaN in `a` is passed over."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = _vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", first, second), first, second)

    return _LANES(a, b), generate


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64"), values
        )

    return _LANES(_LANES), generate


@kernel(allocates=False, inline=True)
def load_pair(array: np.ndarray, i: int) -> tuple[Any, Any]:
    """`array[i, 0]` and `array[i, 1]` of an (n, 2, WIDTH) array."""
    return load(array, 2 * np.int64(i)), load(array, 2 * np.int64(i) + 1)


@kernel(allocates=False, inline=True)
def store_pair(array: np.ndarray, i: int, first: Any, second: Any) -> None:
    store(array, 2 * np.int64(i), first)
    store(array, 2 * np.int64(i) + 1, second)


@kernel(allocates=False, inline=True)
def total(x: Any) -> float:
    """The sum over the lanes."""
    return ((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]))
