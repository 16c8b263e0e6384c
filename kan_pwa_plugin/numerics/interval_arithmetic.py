"""Interval arithmetic, rounded outward.

A result encloses both the exact value and the one that float64 computes, for all operands in the given intervals.
An infinite end means overflow. A NaN end means that nothing is known: the operation may be undefined, or have a pole.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .interval import Interval

#: Relative allowances for one arithmetic operation, and for one call to the maths library.
ARITHMETIC, LIBRARY = 2.0**-51, 2.0**-49
#: Covers underflow. Its square is still a normal number, which keeps arithmetic fast.
TINY = 1e-150
_HUGE = 1e308


def exactly(value: Tensor) -> Interval:
    return Interval(value, value)


def rounded(lower: Tensor, upper: Tensor, relative: float = ARITHMETIC) -> Interval:
    lower, upper = lower.clamp(max=_HUGE), upper.clamp(min=-_HUGE)
    return Interval(lower.sub(lower.abs(), alpha=relative), upper.add(upper.abs(), alpha=relative))


def padded(x: Interval, amount: Tensor | float = TINY) -> Interval:
    return Interval(x.lower - amount, x.upper + amount)


def clamped(x: Interval, least: float, most: float = math.inf) -> Interval:
    return Interval(x.lower.clamp(least, most), x.upper.clamp(least, most))


def select(condition: Tensor, x: Interval, y: Interval) -> Interval:
    return Interval(x.lower.where(condition, y.lower), x.upper.where(condition, y.upper))


def undefined_where(condition: Tensor, x: Interval) -> Interval:
    return Interval(torch.where(condition, math.nan, x.lower), torch.where(condition, math.nan, x.upper))


def hull(x: Interval, y: Interval) -> Interval:
    return Interval(torch.minimum(x.lower, y.lower), torch.maximum(x.upper, y.upper))


def ordered(a: Tensor, b: Tensor) -> Interval:
    return Interval(torch.minimum(a, b), torch.maximum(a, b))


def negate(x: Interval) -> Interval:
    return exactly(-x.lower) if x.lower is x.upper else Interval(-x.upper, -x.lower)


def absolute(x: Interval) -> Interval:
    return Interval(torch.maximum(x.lower, -x.upper).clamp(min=0), torch.maximum(-x.lower, x.upper))


def add(x: Interval, y: Interval) -> Interval:
    return rounded(x.lower + y.lower, x.upper + y.upper)


def shift(x: Interval, amount: float) -> Interval:
    return rounded(x.lower + amount, x.upper + amount)


def scale(x: Interval, factor: float) -> Interval:
    """``factor`` may itself be rounded."""
    lower, upper = x if factor > 0 else reversed(x)
    return padded(rounded(lower * factor, upper * factor))


def multiply(x: Interval, y: Interval) -> Interval:
    return padded(_product(x, y))


def multiply_keeping_sign(x: Interval, y: Interval) -> Interval:
    """As :func:`multiply`, but an end at exactly zero stays there, so that a square root may follow."""
    product = _product(x, y)
    x_down, x_up, y_down, y_up = x.lower < 0, x.upper > 0, y.lower < 0, y.upper > 0
    return _allow_underflow(product, (x_down & y_up) | (x_up & y_down), (x_up & y_up) | (x_down & y_down))


def _product(x: Interval, y: Interval) -> Interval:
    if x.lower is x.upper:
        x, y = y, x
    corners = ordered(x.lower * y.lower, x.upper * y.lower)
    if y.lower is not y.upper:
        corners = hull(corners, ordered(x.lower * y.upper, x.upper * y.upper))
    return rounded(*corners)


def _allow_underflow(x: Interval, may_be_negative: Tensor, may_be_positive: Tensor) -> Interval:
    wide = padded(x)
    lower = wide.lower.where(may_be_negative, wide.lower.clamp(min=0))
    return Interval(lower, wide.upper.where(may_be_positive, wide.upper.clamp(max=0)))


def square(x: Interval) -> Interval:
    least, most = absolute(x)
    result = clamped(padded(rounded(least * least, most * most)), 0)
    return Interval(result.lower, torch.where(most <= 1, torch.minimum(result.upper, most), result.upper))


def cube(x: Interval) -> Interval:
    return monotone(lambda t: t * t * t, x)


def reciprocal(x: Interval) -> Interval:
    inverse = _allow_underflow(rounded(1 / x.upper, 1 / x.lower), x.lower < 0, x.upper > 0)
    return undefined_where(~((x.lower > 0) | (x.upper < 0)), inverse)


def power(x: Interval, exponent: Tensor) -> Interval:
    """x to a fixed power, which is monotone on either side of zero."""
    ends = ordered(x.lower**exponent, x.upper**exponent)
    has_zero = (x.lower <= 0) & (x.upper >= 0)
    ends = select(has_zero & (exponent > 0), hull(ends, exactly(ends.lower.new_zeros(()))), ends)
    odd = exponent % 2 == 1
    result = _allow_underflow(rounded(*ends, LIBRARY), odd & (x.lower < 0), ~odd | (x.upper > 0))
    return undefined_where((has_zero & (exponent < 0)) | ((x.lower < 0) & (exponent % 1 != 0)), result)


def monotone(function: Callable[[Tensor], Tensor], x: Interval) -> Interval:
    """A monotone function from the maths library. Outside its domain it gives NaN, which spreads to both ends."""
    return padded(rounded(*ordered(function(x.lower), function(x.upper)), LIBRARY))


def _meets(x: Interval, phase: float, period: float) -> Tensor:
    """Whether x may contain phase + k · period for an integer k."""
    lower, upper = (x.lower - phase) / period, (x.upper - phase) / period
    turns = padded(rounded(lower, upper, LIBRARY), LIBRARY)
    return turns.lower.ceil() <= turns.upper


def _wave(function: Callable[[Tensor], Tensor], x: Interval, crest: float) -> Interval:
    ends = padded(ordered(function(x.lower), function(x.upper)), LIBRARY)
    lower = torch.where(_meets(x, crest + math.pi, math.tau), -1.0, ends.lower)
    upper = torch.where(_meets(x, crest, math.tau), 1.0, ends.upper)
    return undefined_where(ends.lower.isnan(), clamped(Interval(lower, upper), -1, 1))


def sin(x: Interval) -> Interval:
    return _wave(torch.sin, x, math.pi / 2)


def cos(x: Interval) -> Interval:
    return _wave(torch.cos, x, 0.0)


def tan(x: Interval) -> Interval:
    return undefined_where(_meets(x, math.pi / 2, math.pi), monotone(torch.tan, x))
