"""Enclosures of f, f' and f'' on an interval, for each smooth operator of one operand."""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from ..numerics import interval_arithmetic as iv
from ..numerics.interval import Interval
from .expression import OPERATORS

Enclosures: TypeAlias = tuple[Interval, Interval, Interval]


def _exp(x: Interval) -> Enclosures:
    y = iv.clamped(iv.monotone(torch.exp, x), 0)
    return y, y, y


def _log(x: Interval) -> Enclosures:
    first = iv.reciprocal(x)
    return iv.undefined_where(x.lower <= 0, iv.monotone(torch.log, x)), first, iv.negate(iv.square(first))


def _sqrt(x: Interval) -> Enclosures:
    y = iv.clamped(iv.monotone(torch.sqrt, x), 0)
    first = iv.scale(iv.reciprocal(y), 0.5)
    return y, first, iv.scale(iv.cube(first), -2)


def _reciprocal(x: Interval) -> Enclosures:
    y = iv.reciprocal(x)
    return y, iv.negate(iv.square(y)), iv.scale(iv.cube(y), 2)


def _sin(x: Interval) -> Enclosures:
    y = iv.sin(x)
    return y, iv.cos(x), iv.negate(y)


def _cos(x: Interval) -> Enclosures:
    y = iv.cos(x)
    return y, iv.negate(iv.sin(x)), iv.negate(y)


def _tan(x: Interval) -> Enclosures:
    y = iv.tan(x)
    first = iv.shift(iv.square(y), 1)
    return y, first, iv.scale(iv.multiply(y, first), 2)


def _sinh_and_cosh(x: Interval) -> tuple[Interval, Interval]:
    return iv.monotone(torch.sinh, x), iv.clamped(iv.monotone(torch.cosh, iv.absolute(x)), 1)


def _sinh(x: Interval) -> Enclosures:
    sinh, cosh = _sinh_and_cosh(x)
    return sinh, cosh, sinh


def _cosh(x: Interval) -> Enclosures:
    sinh, cosh = _sinh_and_cosh(x)
    return cosh, sinh, cosh


def _logistic_slope(x: Interval) -> Interval:
    """σ(x)σ(−x), which falls with |x|."""
    return iv.monotone(lambda t: t.sigmoid() * t.neg().sigmoid(), iv.absolute(x))


def _tanh(x: Interval) -> Enclosures:
    y = iv.clamped(iv.monotone(torch.tanh, x), -1, 1)
    first = iv.scale(_logistic_slope(Interval(2 * x.lower, 2 * x.upper)), 4)
    return y, first, iv.scale(iv.multiply(y, first), -2)


def _sigmoid(x: Interval) -> Enclosures:
    y, first = iv.clamped(iv.monotone(torch.sigmoid, x), 0, 1), _logistic_slope(x)
    return y, first, iv.multiply(first, iv.shift(iv.scale(y, -2), 1))


def _softplus(x: Interval) -> Enclosures:
    y = iv.clamped(iv.monotone(OPERATORS["Softplus"].function, x), 0)
    return y, iv.monotone(torch.sigmoid, x), _logistic_slope(x)


def _erf(x: Interval) -> Enclosures:
    first = iv.scale(iv.monotone(torch.exp, iv.negate(iv.square(x))), 2 / math.sqrt(math.pi))
    return iv.clamped(iv.monotone(torch.erf, x), -1, 1), first, iv.scale(iv.multiply(x, first), -2)


def _inverse(
    function: Callable[[Tensor], Tensor], offset: int, sign: int, *, root: bool, falling: bool = False
) -> Callable[[Interval], Enclosures]:
    """An inverse function whose derivative is ±1/q or ±1/√q, with q = offset + sign · x²."""

    def rule(x: Interval) -> Enclosures:
        q = iv.shift(iv.scale(iv.square(x), sign), offset)
        y, first = iv.monotone(function, x), iv.reciprocal(iv.monotone(torch.sqrt, q) if root else q)
        if root:
            first = iv.negate(first) if falling else first
            return y, first, iv.scale(iv.multiply(x, iv.cube(first)), -sign)
        y = y if sign > 0 else iv.undefined_where(x.magnitude >= 1, y)
        return y, first, iv.scale(iv.multiply(x, iv.square(first)), -2 * sign)

    return rule


def power(x: Interval, exponent: Tensor) -> Enclosures:
    """x to a fixed power."""

    def derivative(factor: Tensor, order: int) -> Interval:
        lowered = iv.power(x, (exponent - order).where(factor != 0, 0.0))
        # Rounding the exponent changes a finite result by less than this.
        return iv.multiply(iv.rounded(*lowered, 2.0**-40), iv.exactly(factor))

    return iv.power(x, exponent), derivative(exponent, 1), derivative(exponent * (exponent - 1), 2)


SMOOTH: dict[str, Callable[[Interval], Enclosures]] = {
    "Exp": _exp,
    "Log": _log,
    "Sqrt": _sqrt,
    "Reciprocal": _reciprocal,
    "Sin": _sin,
    "Cos": _cos,
    "Tan": _tan,
    "Sinh": _sinh,
    "Cosh": _cosh,
    "Tanh": _tanh,
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
    "Erf": _erf,
    "Asin": _inverse(torch.asin, 1, -1, root=True),
    "Acos": _inverse(torch.acos, 1, -1, root=True, falling=True),
    "Asinh": _inverse(torch.asinh, 1, 1, root=True),
    "Acosh": _inverse(torch.acosh, -1, 1, root=True),
    "Atan": _inverse(torch.atan, 1, 1, root=False),
    "Atanh": _inverse(torch.atanh, 1, -1, root=False),
}
