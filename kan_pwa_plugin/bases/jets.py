"""Enclosing an expression, its first two derivatives and its rounding error on cells.

A derivative is NaN where it may not exist inside the cell: the second across a kink, and both across a jump.
Across a kink the first derivative encloses every mean slope.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import interval_arithmetic as iv
from ..numerics.interval import Interval
from .derivatives import SMOOTH, Enclosures, power
from .expression import OPERATORS, Expr, fold


class Jet(NamedTuple):
    """Enclosures that broadcast to [..., neuron, basis, cell]. None stands for exactly zero."""

    value: Interval
    first: Interval | None = None
    second: Interval | None = None
    #: Bounds |computed − exact| at any point of the cell.
    error: Tensor | None = None


def enclose(expr: Expr, cells: Interval, neurons: Tensor | None = None, *, centred: bool = False) -> Jet:
    """The jet of ``expr`` on ``cells`` [..., neuron, cell]. ``neurons`` picks the constants' row for each neuron.

    With ``centred``, at twice the cost, sums are also bounded by the mean value theorem. That removes most of the
    overestimate that comes from taking their terms as independent.
    """

    def sweep(z: Interval, refine: Callable[[Expr, Jet], Jet]) -> Jet:
        variable = Jet(z, iv.exactly(z.lower.new_ones(())))

        def visit(node: Expr, operands: list[Jet]) -> Jet:
            if node.value is not None:
                rows = node.value if neurons is None or len(node.value) == 1 else node.value[neurons]
                return Jet(iv.exactly(rows.unsqueeze(-1)))
            if not operands:
                return variable
            jet = _RULES[node.op](*operands) if node.op in _RULES else _compose(operands[0], SMOOTH[node.op])
            return refine(node, jet) if node in sums else jet

        return fold(expr, visit)

    cells = Interval(cells.lower.unsqueeze(-2), cells.upper.unsqueeze(-2))
    sums = {n for n in expr.nodes if centred and n.op in ("Add", "Sub") and all(arg.value is None for arg in n.args)}
    if not sums:
        return sweep(cells, lambda _node, jet: jet)
    middle = cells.middle
    at_middle: dict[Expr, Jet] = {}
    offset = iv.add(cells, iv.exactly(-middle))

    def mean_value(node: Expr, jet: Jet) -> Jet:
        assert jet.first is not None and jet.error is not None
        exact = iv.add(at_middle[node].value, iv.multiply(jet.first, offset))
        both = iv.add(exact, Interval(-jet.error, jet.error))
        return jet._replace(value=iv.undefined_where(jet.value.magnitude.isnan(), jet.value.meet(both)))

    sweep(iv.exactly(middle), lambda node, jet: at_middle.setdefault(node, jet))
    return sweep(cells, mean_value)


def _plus(x: Interval | None, y: Interval | None) -> Interval | None:
    return y if x is None else x if y is None else iv.add(x, y)


def _times(x: Interval | None, y: Interval | None) -> Interval | None:
    return None if x is None or y is None else iv.multiply(x, y)


def _or_zero(x: Interval | None, like: Jet) -> Interval:
    return iv.exactly(like.value.lower.new_zeros(())) if x is None else x


def _error(value: Interval, inherited: list[Tensor], relative: float) -> Tensor:
    # The exact and the computed value both lie in the enclosure, so its width is a bound too.
    total = sum(inherited, value.magnitude * relative + iv.TINY)
    return torch.fmin(total, value.width) * (1 + iv.LIBRARY)


def _compose(x: Jet, rule: Callable[[Interval], Enclosures]) -> Jet:
    value, first, second = rule(x.value)
    bend = None if x.first is None else iv.multiply(second, iv.square(x.first))
    inherited = [] if x.error is None else [first.magnitude * x.error]
    error = _error(value, inherited, iv.LIBRARY)
    return Jet(value, _times(first, x.first), _plus(bend, _times(first, x.second)), error)


def _negate(x: Jet) -> Jet:
    first, second = (None if part is None else iv.negate(part) for part in (x.first, x.second))
    return Jet(iv.negate(x.value), first, second, x.error)


def _add(x: Jet, y: Jet) -> Jet:
    value = iv.add(x.value, y.value)
    error = _error(value, [part.error for part in (x, y) if part.error is not None], iv.ARITHMETIC)
    return Jet(value, _plus(x.first, y.first), _plus(x.second, y.second), error)


def _square(x: Interval) -> Enclosures:
    return iv.square(x), iv.scale(x, 2), iv.exactly(x.lower.new_full((), 2.0))


def _multiply(x: Jet, y: Jet) -> Jet:
    if x is y:
        return _compose(x, _square)
    value = iv.multiply_keeping_sign(x.value, y.value)
    cross = _times(x.first, y.first)
    second = _plus(_plus(_times(x.second, y.value), _times(x.value, y.second)), _plus(cross, cross))
    inherited = [a.error * b.value.magnitude for a, b in ((x, y), (y, x)) if a.error is not None]
    first = _plus(_times(x.first, y.value), _times(x.value, y.first))
    return Jet(value, first, second, _error(value, inherited, iv.ARITHMETIC))


def _power(x: Jet, y: Jet) -> Jet:
    if y.first is not None:
        return _compose(_multiply(y, _compose(x, SMOOTH["Log"])), SMOOTH["Exp"])
    exponent = y.value.lower
    return _compose(x, _square if (exponent == 2).all() else lambda base: power(base, exponent))


def _branch(take_x: Tensor, take_y: Tensor, x: Jet, y: Jet, between: Jet) -> Jet:
    """``x`` or ``y`` on the cells where one of them holds throughout, and ``between`` on the others."""

    def pick(a: Interval | None, b: Interval | None, c: Interval | None) -> Interval:
        return iv.select(take_x, _or_zero(a, x), iv.select(take_y, _or_zero(b, x), _or_zero(c, x)))

    errors = (None if jet.error is None else iv.exactly(jet.error) for jet in (x, y, between))
    return Jet(
        pick(x.value, y.value, between.value),
        pick(x.first, y.first, between.first),
        pick(x.second, y.second, between.second),
        pick(*errors).upper,
    )


def _unknown(like: Jet) -> Interval:
    return iv.exactly(like.value.lower.new_full((), math.nan))


def _maximum(x: Jet, y: Jet) -> Jet:
    value = Interval(torch.maximum(x.value.lower, y.value.lower), torch.maximum(x.value.upper, y.value.upper))
    errors = [jet.error for jet in (x, y) if jet.error is not None]
    error = torch.maximum(errors[0], errors[-1]) if errors else None
    kink = Jet(value, iv.hull(_or_zero(x.first, x), _or_zero(y.first, x)), _unknown(x), error)
    return _branch(x.value.lower >= y.value.upper, y.value.lower >= x.value.upper, x, y, kink)._replace(value=value)


def _where(condition: Jet, x: Jet, y: Jet) -> Jet:
    value = iv.hull(x.value, y.value)
    jump = Jet(value, _unknown(x), _unknown(x), value.width * (1 + iv.ARITHMETIC))
    return _branch(*_truth(condition), x, y, jump)


def _steps(value: Interval) -> Jet:
    """A piecewise constant function with these values."""
    flat = torch.where(value.lower == value.upper, value.lower.new_zeros(()), math.nan)
    return Jet(value, iv.exactly(flat), iv.exactly(flat), value.width)


def _staircase(op: str) -> Callable[[Jet], Jet]:
    step = OPERATORS[op].function
    return lambda x: _steps(iv.undefined_where(x.value.magnitude.isnan(), Interval(*map(step, x.value))))


def _truth(x: Jet) -> tuple[Tensor, Tensor]:
    """Where a value is surely true, and where surely false."""
    return (x.value.lower > 0) | (x.value.upper < 0), x.value.magnitude == 0


def _decision(true: Tensor, false: Tensor) -> Jet:
    return _steps(Interval(true.double(), (~false).double()))


def _less(x: Jet, y: Jet) -> Jet:
    known = ~(x.value.magnitude.isnan() | y.value.magnitude.isnan())
    return _decision(known & (x.value.upper < y.value.lower), known & (x.value.lower >= y.value.upper))


def _not(x: Jet) -> Jet:
    true, false = _truth(x)
    return _decision(false, true)


def _and(x: Jet, y: Jet) -> Jet:
    (x_true, x_false), (y_true, y_false) = _truth(x), _truth(y)
    return _decision(x_true & y_true, x_false | y_false)


def _or(x: Jet, y: Jet) -> Jet:
    return _not(_and(_not(x), _not(y)))


def _never(surely_not: Tensor) -> Jet:
    return _decision(torch.zeros_like(surely_not), surely_not)


def _absolute(x: Jet) -> Jet:
    return _maximum(x, _negate(x))._replace(value=iv.absolute(x.value))


_RULES: dict[str, Callable[..., Jet]] = {
    "Neg": _negate,
    "Add": _add,
    "Sub": lambda x, y: _add(x, _negate(y)),
    "Mul": _multiply,
    "Div": lambda x, y: _multiply(x, _compose(y, SMOOTH["Reciprocal"])),
    "Pow": _power,
    "Max": _maximum,
    "Min": lambda x, y: _negate(_maximum(_negate(x), _negate(y))),
    "Relu": lambda x: _maximum(x, Jet(_or_zero(None, x))),
    "Abs": _absolute,
    **{op: _staircase(op) for op in ("Sign", "Floor", "Ceil", "Round")},
    "Less": _less,
    "Greater": lambda x, y: _less(y, x),
    "LessOrEqual": lambda x, y: _not(_less(y, x)),
    "GreaterOrEqual": lambda x, y: _not(_less(x, y)),
    "Equal": lambda x, y: _not(_or(_less(x, y), _less(y, x))),
    "Not": _not,
    "And": _and,
    "Or": _or,
    "Xor": lambda x, y: _and(_or(x, y), _not(_and(x, y))),
    "IsNaN": lambda x: _never(x.value.magnitude.isfinite()),
    "IsInf": lambda x: _never(x.value.magnitude.isfinite()),
    "Where": _where,
}
