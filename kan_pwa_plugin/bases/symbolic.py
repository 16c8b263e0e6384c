"""The derivative of an expression, as an expression. It holds wherever the expression is differentiable."""

import math
from collections.abc import Callable

from .expression import Expr, apply, constant, fold

#: For each smooth operator of one operand x with the value y: dy/dx.
_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "Neg": lambda x, y: constant(-1.0),
    "Abs": lambda x, y: apply("Where", x < 0, -1.0, 1.0),
    "Relu": lambda x, y: x >= 0,
    "Reciprocal": lambda x, y: -(y * y),
    "Sqrt": lambda x, y: 0.5 / y,
    "Exp": lambda x, y: y,
    "Log": lambda x, y: 1 / x,
    "Erf": lambda x, y: 2 / math.sqrt(math.pi) * apply("Exp", -(x * x)),
    "Sigmoid": lambda x, y: y * apply("Sigmoid", -x),
    "Softplus": lambda x, y: apply("Sigmoid", x),
    "Sin": lambda x, y: apply("Cos", x),
    "Cos": lambda x, y: -apply("Sin", x),
    "Tan": lambda x, y: 1 + y * y,
    "Sinh": lambda x, y: apply("Cosh", x),
    "Cosh": lambda x, y: apply("Sinh", x),
    "Tanh": lambda x, y: 1 - y * y,
    "Asin": lambda x, y: _inverse_root(x),
    "Acos": lambda x, y: -_inverse_root(x),
    "Atan": lambda x, y: 1 / (1 + x * x),
    "Asinh": lambda x, y: 1 / apply("Sqrt", x * x + 1),
    "Acosh": lambda x, y: 1 / apply("Sqrt", x * x - 1),
    "Atanh": lambda x, y: 1 / (1 - x * x),
}


def differentiate(expr: Expr) -> Expr:
    """d expr / dz. Tests and staircases count as constant, so the caller must know where ``expr`` jumps."""
    return _or_zero(fold(expr, _rule))


def _rule(node: Expr, slopes: list[Expr | None]) -> Expr | None:
    """A node's derivative from those of its operands. None stands for zero."""
    if not node.args:
        return constant(1.0) if node.value is None else None
    if node.op == "Where":
        condition, slopes = node.args[0], slopes[1:]
    if all(slope is None for slope in slopes):
        return None
    (x, y), (dx, dy) = (node.args[0], node.args[-1]), (slopes[0], slopes[-1])
    if node.op in ("Asin", "Acos") and x.op == "Tanh":  # √(1 − tanh²) = 1 / cosh, and no 0 / 0 where tanh saturates
        return (1 if node.op == "Asin" else -1) * differentiate(x.args[0]) / apply("Cosh", x.args[0])
    if node.op in _SLOPES:
        return _times(_SLOPES[node.op](x, node), dx)
    match node.op:
        case "Add":
            return _plus(dx, dy)
        case "Sub":
            return _plus(dx, dy and -dy)
        case "Mul":
            return _times(2 * x, dx) if x is y else _plus(_times(y, dx), _times(x, dy))
        case "Div":
            return _or_zero(_plus(dx, dy and -(node * dy))) / y
        case "Pow" if y.value is not None:
            return _times(y * x ** constant((y.value - 1).where(y.value != 0, 0.0)), dx)
        case "Pow":
            return _times(node, _plus(_times(y / x, dx), _times(apply("Log", x), dy)))
        case "Min" | "Max":
            condition = x <= y if node.op == "Min" else x >= y
        case "Where":
            pass
        case _:
            return None
    return apply("Where", condition, _or_zero(dx), _or_zero(dy))


def _inverse_root(x: Expr) -> Expr:
    return 1 / apply("Sqrt", 1 - x * x)


def _plus(x: Expr | None, y: Expr | None) -> Expr | None:
    return y if x is None else x if y is None else x + y


def _times(factor: Expr, slope: Expr | None) -> Expr | None:
    return None if slope is None else factor * slope


def _or_zero(slope: Expr | None) -> Expr:
    return constant(0.0) if slope is None else slope
