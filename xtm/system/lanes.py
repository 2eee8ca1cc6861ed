"""Sixteen numbers that compiled loops treat as one, with arithmetic by vector instructions.

numba vectorizes long loops only, and never a logarithm. Each lane's result is its own, whatever
the others hold. The arithmetic works in compiled code alone.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, models, overload, register_model

from xtm.system.compiled import compiled

WIDTH = 16
_REALS = ir.VectorType(ir.DoubleType(), WIDTH)
_WORDS, _INDICES = (ir.VectorType(ir.IntType(bits), WIDTH) for bits in (64, 32))
_MANTISSA, _BITS_OF_ROOT_HALF = 52, 0x3FE6A09E667F3BCD
_LOG_2 = math.log(2)
_OF_ATANH = tuple(2 / k for k in range(19, 0, -2))
_OF_EXP = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


def aligned(rows: int, width: int) -> np.ndarray:
    """An empty table that starts with a line of the cache, so that no lanes straddle two."""
    room = np.empty(rows * width + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + rows * width].reshape(rows, width)


class _Lanes(types.Type):
    pass


_LANES = _Lanes("lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _REALS)


def _operation(build: Callable[..., Any]) -> Any:
    """`build(builder, a, b)` on two lanes, of which either may be given as one number."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            def widened(value: Any, kind: Any) -> Any:
                if kind == _LANES:
                    return value
                number = context.cast(builder, value, kind, types.float64)
                first = builder.insert_element(_REALS(None), number, ir.IntType(32)(0))
                return builder.shuffle_vector(first, first, _INDICES(0))

            return build(builder, *map(widened, arguments, signature.args))

        return _LANES(a, b), code

    return apply


def _overload(instruction: str, *operators: Any) -> None:
    apply = _operation(lambda builder, a, b: getattr(builder, instruction)(a, b, "", ["contract"]))
    for each in operators:
        overload(each)(lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None)


_overload("fadd", operator.add, operator.iadd)
_overload("fsub", operator.sub, operator.isub)
_overload("fmul", operator.mul, operator.imul)
_overload("fdiv", operator.truediv, operator.itruediv)


def _call(builder: Any, name: str, x: Any) -> Any:
    kind = ir.FunctionType(_REALS, [_REALS])
    function = get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, [x])


def _function(build: Callable[..., Any]) -> Any:
    @intrinsic
    def apply(_: Any, x: Any) -> Any:
        return _LANES(_LANES), lambda _, builder, __, arguments: build(builder, *arguments)

    return apply


def _exponent(builder: Any, x: Any) -> Any:
    """The k for which x / 2^k lies between √½ and √2."""
    above = builder.sub(builder.bitcast(x, _WORDS), _WORDS(_BITS_OF_ROOT_HALF))
    return builder.sitofp(builder.trunc(builder.ashr(above, _WORDS(_MANTISSA)), _INDICES), _REALS)


def _times_power(builder: Any, x: Any, k: Any) -> Any:
    """x · 2^k, for whole k."""
    shift = builder.shl(builder.sext(builder.fptosi(k, _INDICES), _WORDS), _WORDS(_MANTISSA))
    return builder.bitcast(builder.add(builder.bitcast(x, _WORDS), shift), _REALS)


every = _operation(lambda _, number, __: number)
at_least = _operation(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), y, x))
at_most = _operation(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), y, x))
sqrt = _function(lambda builder, x: _call(builder, "sqrt", x))
absolute = _function(lambda builder, x: _call(builder, "fabs", x))
_rounded = _function(lambda builder, x: _call(builder, "rint", x))
_exponent_of, _ldexp = _function(_exponent), _operation(_times_power)


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [start])
    lanes = ir.VectorType(context.get_data_type(kind.dtype), WIDTH)
    return builder.bitcast(first, lanes.as_pointer())


def _is_plain(array: Any, *dtypes: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype in dtypes


@intrinsic
def _load(_: Any, array: Any, start: Any) -> Any:
    """From a contiguous array of floats, as if it were flat. Nothing checks the bounds."""

    def code(context: Any, builder: Any, __: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments)
        return builder.fpext(builder.load(address, align=array.dtype.bitwidth // 8), _REALS)

    is_plain = _is_plain(array, types.float64, types.float32)
    return (_LANES(array, types.intp), code) if is_plain else None


@intrinsic
def _gather(_: Any, array: Any, indices: Any, start: Any) -> Any:
    """At the `indices` from `start` on. One by one, which beats the instruction for it."""

    def code(context: Any, builder: Any, __: Any, arguments: Any) -> Any:
        values = context.make_array(array)(context, builder, arguments[0]).data
        places = context.make_array(indices)(context, builder, arguments[1]).data
        first, found = builder.gep(places, arguments[2:]), _REALS(None)
        for lane in map(ir.IntType(32), range(WIDTH)):
            place = builder.zext(builder.load(builder.gep(first, [lane])), ir.IntType(64))
            found = builder.insert_element(found, builder.load(builder.gep(values, [place])), lane)
        return found

    is_plain = _is_plain(array, types.float64) and _is_plain(indices, types.uint32)
    return (_LANES(array, indices, types.intp), code) if is_plain else None


@intrinsic
def _store(_: Any, array: Any, start: Any, value: Any) -> Any:
    """The reverse of `load`, into float64."""

    def code(context: Any, builder: Any, __: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=8)

    is_plain = _is_plain(array, types.float64)
    return (types.void(array, types.intp, _LANES), code) if is_plain else None


@intrinsic
def _summed(_: Any, x: Any) -> Any:
    """Over the lanes."""

    def code(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        (total,), half = arguments, WIDTH
        while half := half // 2:
            moved = _INDICES([(lane + half) % WIDTH for lane in range(WIDTH)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, moved))
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float64(_LANES), code


@intrinsic
def _if_above(_: Any, x: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane. NaN is not above."""

    def code(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return _LANES(_LANES, _LANES, _LANES, _LANES), code


load: Any = _load  # callers leave out the first argument
gather: Any = _gather
if_above: Any = _if_above
store: Any = _store
summed: Any = _summed


@compiled(forceinline=True)
def zero() -> Any:
    return every(0.0, 0.0)


@compiled(forceinline=True)
def log(x: Any) -> Any:
    """Of positive, finite numbers."""
    k = _exponent_of(x)
    near_one = _ldexp(x, 0.0 - k)
    ratio, series = (near_one - 1.0) / (near_one + 1.0), zero()
    for coefficient in _OF_ATANH:
        series = series * (ratio * ratio) + coefficient
    return k * _LOG_2 + ratio * series


@compiled(forceinline=True)
def exp(x: Any) -> Any:
    """Beyond ±700 it goes no further."""
    x = at_most(at_least(x, -700.0), 700.0)
    k, series = _rounded(x * (1 / _LOG_2)), zero()
    for coefficient in _OF_EXP:
        series = series * (x - k * _LOG_2) + coefficient
    return _ldexp(series, k)


@compiled(nogil=True)
def put_lanes(values: np.ndarray, rows: np.ndarray, fields: np.ndarray) -> None:
    """Fill `fields` (lanes, cells) from the `values` (rows, lanes) at the cells' `rows`."""
    for start in range(0, len(rows), 64):
        some = rows[start : start + 64]
        for lane in range(len(fields)):
            field = fields[lane, start:]
            for cell in range(len(some)):
                field[cell] = values[np.uint32(some[cell]), lane]
