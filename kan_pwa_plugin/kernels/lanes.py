"""Vectors of eight float64 numbers for Numba. LLVM maps them to whatever instructions the processor has.

Every operation rounds as IEEE 754 says, and a multiply-add may be fused. No fast-math flag is set.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from .layout import LANES

Function = TypeVar("Function", bound=Callable[..., Any])

_DOUBLES, _INDICES, _LONGS = (ir.VectorType(kind, LANES) for kind in (ir.DoubleType(), ir.IntType(32), ir.IntType(64)))
#: No allocation and no exception inside a kernel: a division by zero gives an infinity, as in torch.
OPTIONS = {"_nrt": False, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    compiled: Function = njit(no_cpython_wrapper=True, **OPTIONS)(function)
    return compiled


def inlined(function: Function) -> Function:
    """The same for a small function in an inner loop."""
    compiled: Function = njit(no_cpython_wrapper=True, forceinline=True, **OPTIONS)(function)
    return compiled


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("kan_pwa_lanes")


_VECTOR = _Lanes()
register_model(_Lanes)(
    type(
        "_Model",
        (models.PrimitiveModel,),
        {"__init__": lambda self, manager, kind: models.PrimitiveModel.__init__(self, manager, kind, _DOUBLES)},
    )
)


def _spread(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    one = builder.insert_element(ir.Constant(_DOUBLES, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.Constant(_INDICES, None))


def _call(builder: Any, name: str, *operands: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(operands))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), operands)


def _lanewise(emit: Callable[..., Any], arity: int, result: Any = _VECTOR) -> Any:
    """An intrinsic whose operands are vectors, or numbers that stand for eight copies."""

    def typed(*kinds: Any) -> tuple[Any, Any]:
        signature = result(*(kind if kind == _VECTOR else types.float64 for kind in kinds))
        return signature, lambda _context, builder, _signature, values: emit(
            builder, *(_spread(builder, v) for v in values)
        )

    forms = [
        lambda _, a: typed(a),
        lambda _, a, b: typed(a, b),
        lambda _, a, b, c: typed(a, b, c),
        lambda _, a, b, c, d: typed(a, b, c, d),
    ]
    return intrinsic(forms[arity - 1])


def _picking(order: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(order, a, b), a, b)


def _across(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        for step in (4, 2, 1):
            swapped = builder.shuffle_vector(value, value, ir.Constant(_INDICES, [i ^ step for i in range(LANES)]))
            value = combine(builder, value, swapped)
        return builder.extract_element(value, ir.IntType(32)(0))

    return emit


def _power_of_two(builder: Any, shifted: Any) -> Any:
    bits = builder.add(builder.bitcast(shifted, _LONGS), ir.Constant(_LONGS, [1023] * LANES))
    return builder.bitcast(builder.shl(bits, ir.Constant(_LONGS, [52] * LANES)), _DOUBLES)


splat = _lanewise(lambda _builder, a: a, 1)
absolute = _lanewise(lambda builder, a: _call(builder, "fabs", a), 1)
#: a · b + c.
fused = _lanewise(lambda builder, a, b, c: _call(builder, "fmuladd", a, b, c), 3)
#: These two may drop a NaN. A kernel's allowance for rounding is not finite wherever one can arise.
smaller, larger = _lanewise(_picking("<"), 2), _lanewise(_picking(">"), 2)
#: c where a < b, and otherwise d.
if_less = _lanewise(lambda builder, a, b, c, d: builder.select(builder.fcmp_ordered("<", a, b), c, d), 4)
least_of, most_of = (_lanewise(_across(_picking(order)), 1, types.float64) for order in "<>")
sum_of = _lanewise(_across(lambda builder, a, b: builder.fadd(a, b)), 1, types.float64)
#: 0, 1, … 7 plus a number.
counting = _lanewise(lambda builder, a: builder.fadd(a, ir.Constant(_DOUBLES, list(map(float, range(LANES))))), 1)
_two_to = _lanewise(_power_of_two, 1)


def _arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    own = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b), 2)
    overload(operation, inline="always")(lambda a, b: (lambda a, b: own(a, b)) if _VECTOR in (a, b) else None)


for _operation, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _arithmetic(_operation, _instruction)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.bitcast(
        builder.gep(context.make_array(kind)(context, builder, array).data, [index]), _DOUBLES.as_pointer()
    )


def _load(_context: Any, array: Any, _index: Any) -> tuple[Any, Any]:
    return _VECTOR(array, types.int64), lambda c, builder, _, values: builder.load(
        _address(c, builder, array, *values), align=8
    )


def _store(_context: Any, array: Any, _index: Any, _value: Any) -> tuple[Any, Any]:
    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return types.void(array, types.int64, _VECTOR), emit


#: Eight consecutive numbers of a contiguous array, from a flat index on. Nothing is checked.
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)

_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the low bits
_LOG2_E, _LN2_HIGH, _LN2_LOW = 1.4426950408889634, 0.6931471803691238, 1.9082149292705877e-10


@inlined
def exp(x: Any) -> Any:
    """eˣ for |x| ≤ 700, within 2⁻⁵⁰ of its size: 2ᵏ times Taylor's polynomial of degree 12 at |r| ≤ ln(2)/2."""
    shifted = fused(x, _LOG2_E, _ROUNDER)
    k = shifted - _ROUNDER
    r = fused(k, -_LN2_LOW, fused(k, -_LN2_HIGH, x))
    r2 = r * r
    even = fused(fused(fused(r2, 1 / 479001600, 1 / 3628800), r2, 1 / 40320), r2, 1 / 720)
    odd = fused(fused(fused(r2, 1 / 39916800, 1 / 362880), r2, 1 / 5040), r2, 1 / 120)
    even, odd = fused(fused(even, r2, 1 / 24), r2, 0.5), fused(fused(odd, r2, 1 / 6), r2, 1.0)
    return (fused(odd, r, even * r2) + 1.0) * _two_to(shifted)


@inlined
def fill(array: Any, start: int, end: int, value: float) -> None:
    """Set whole vectors, from ``start`` to at least ``end``."""
    for index in range(start, end, LANES):
        store(array, index, splat(value))


@inlined
def copy(target: Any, to: int, source: Any, start: int, length: int) -> None:
    for index in range(0, length, LANES):
        store(target, to + index, load(source, start + index))


@inlined
def dot(first: Any, start: int, second: Any, other: int, length: int) -> float:
    total = splat(0.0)
    for index in range(0, length, LANES):
        total = fused(load(first, start + index), load(second, other + index), total)
    result: float = sum_of(total)
    return result


@inlined
def absolute_dot(first: Any, start: int, second: Any, other: int, length: int) -> float:
    """Σ |first| · second."""
    total = splat(0.0)
    for index in range(0, length, LANES):
        total = fused(absolute(load(first, start + index)), load(second, other + index), total)
    result: float = sum_of(total)
    return result
