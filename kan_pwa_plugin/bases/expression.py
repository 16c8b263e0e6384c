"""Elementwise expressions in one variable, with constants that may differ by neuron and by basis function.

    >>> t = (Z - constant(centres)) / width          # centres: [neuron or 1, basis]
    >>> evaluate(apply("Exp", -t * t), z)            # [..., neuron, point] -> [..., neuron, basis, point]

Operators have ONNX's names and meanings. Truth values are the numbers 0 and 1, and any nonzero number is true.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
Operand: TypeAlias = "Expr | Tensor | float"


class Operator(NamedTuple):
    arity: int
    function: Callable[..., Tensor]


def _test(arity: int, predicate: Callable[..., Tensor]) -> Operator:
    return Operator(arity, lambda *operands: predicate(*operands).to(operands[0].dtype))


_SAME_IN_TORCH = "Neg Abs Sign Floor Ceil Round Reciprocal Sqrt Exp Log Erf Sigmoid Relu"
_TRIGONOMETRIC = "Sin Cos Tan Asin Acos Atan Sinh Cosh Tanh Asinh Acosh Atanh"

OPERATORS: dict[str, Operator] = {
    **{name: Operator(1, getattr(torch, name.lower())) for name in f"{_SAME_IN_TORCH} {_TRIGONOMETRIC}".split()},
    **{name: Operator(2, getattr(torch, name.lower())) for name in ("Add", "Sub", "Mul", "Div", "Pow")},
    "Softplus": Operator(1, lambda x: torch.logaddexp(x, x.new_zeros(()))),
    "Min": Operator(2, torch.minimum),
    "Max": Operator(2, torch.maximum),
    "Less": _test(2, torch.lt),
    "LessOrEqual": _test(2, torch.le),
    "Greater": _test(2, torch.gt),
    "GreaterOrEqual": _test(2, torch.ge),
    "Equal": _test(2, torch.eq),
    "Not": _test(1, torch.logical_not),
    "And": _test(2, torch.logical_and),
    "Or": _test(2, torch.logical_or),
    "Xor": _test(2, torch.logical_xor),
    "IsNaN": _test(1, torch.isnan),
    "IsInf": _test(1, torch.isinf),
    "Where": Operator(3, lambda condition, x, y: torch.where(condition != 0, x, y)),
}


def _method(op: str, reflected: bool = False) -> Callable[["Expr", Operand], "Expr"]:
    return lambda self, other: apply(op, other, self) if reflected else apply(op, self, other)


@dataclass(frozen=True, eq=False, repr=False)
class Expr:
    """A node of an expression, compared by identity. Build one from :data:`Z`, :func:`constant` and :func:`apply`."""

    #: "Variable", "Constant", or a key of :data:`OPERATORS`.
    op: str
    args: tuple["Expr", ...] = ()
    #: A constant's value, [neuron or 1, basis or 1]. None for every other node.
    value: Tensor | None = None
    #: The [neuron or 1, basis or 1] that the constants below this node broadcast to.
    shape: tuple[int, int] = (1, 1)

    __add__, __radd__ = _method("Add"), _method("Add", True)
    __sub__, __rsub__ = _method("Sub"), _method("Sub", True)
    __mul__, __rmul__ = _method("Mul"), _method("Mul", True)
    __truediv__, __rtruediv__ = _method("Div"), _method("Div", True)
    __pow__, __rpow__ = _method("Pow"), _method("Pow", True)
    __lt__, __le__ = _method("Less"), _method("LessOrEqual")
    __gt__, __ge__ = _method("Greater"), _method("GreaterOrEqual")
    __and__, __or__, __xor__ = _method("And"), _method("Or"), _method("Xor")

    def __neg__(self) -> "Expr":
        return apply("Neg", self)

    def __abs__(self) -> "Expr":
        return apply("Abs", self)

    def __invert__(self) -> "Expr":
        return apply("Not", self)

    def __repr__(self) -> str:
        return f"Expr({self.op}, {len(self.nodes)} nodes, shape {list(self.shape)})"

    @cached_property
    def nodes(self) -> tuple["Expr", ...]:
        """Every node once, operands before their users, this one last."""
        done: dict[Expr, None] = {}
        stack = [self]
        while stack:
            waiting = [arg for arg in stack[-1].args if arg not in done]
            if waiting:
                stack += reversed(waiting)
            else:
                done[stack.pop()] = None
        return tuple(done)

    @cached_property
    def uses(self) -> Counter["Expr"]:
        """How often each node is an operand."""
        return Counter(arg for node in self.nodes for arg in node.args)


#: The variable.
Z = Expr("Variable")


def constant(value: Tensor | float) -> Expr:
    """A number, a vector [basis], or a matrix [neuron or 1, basis or 1]."""
    matrix = torch.atleast_2d(torch.as_tensor(value, dtype=torch.float64).detach())
    neurons, size = matrix.shape
    return Expr("Constant", value=matrix, shape=(neurons, size))


def apply(op: str, *operands: Operand) -> Expr:
    """An operator's result, computed at once if all its operands are constant. Min and Max take any number."""
    args = tuple(operand if isinstance(operand, Expr) else constant(operand) for operand in operands)
    if op in ("Min", "Max") and len(args) != 2:
        return reduce(lambda left, right: apply(op, left, right), args)
    if len(args) != OPERATORS[op].arity:
        raise ValueError(f"{op} takes {OPERATORS[op].arity} operands, not {len(args)}")
    values = [arg.value for arg in args if arg.value is not None]
    if len(values) == len(args):
        return constant(OPERATORS[op].function(*values))
    neurons, size = (_broadcast({arg.shape[axis] for arg in args}) for axis in (0, 1))
    return Expr(op, args, shape=(neurons, size))


def _broadcast(lengths: set[int]) -> int:
    if len(lengths - {1}) > 1:
        raise ValueError(f"axes of lengths {sorted(lengths)} do not broadcast")
    return math.prod(lengths)


def fold(expr: Expr, visit: Callable[[Expr, list[T]], T]) -> T:
    """Call ``visit(node, results for its operands)`` once per node, keeping a result only while it is needed."""
    results: dict[Expr, T] = {}
    remaining = dict(expr.uses)
    for node in expr.nodes:
        results[node] = visit(node, [results[arg] for arg in node.args])
        for arg in node.args:
            remaining[arg] -= 1
            if not remaining[arg]:
                del results[arg]
    return results[expr]


def evaluate(expr: Expr, z: Tensor, neurons: Tensor | None = None) -> Tensor:
    """[..., neuron, point] -> [..., neuron, basis, point], differentiable in ``z``.

    ``neurons`` picks the constants' row for each neuron, if they are not all there in order.
    """
    variable = z.unsqueeze(-2)

    def visit(node: Expr, operands: list[Tensor]) -> Tensor:
        if node.value is not None:
            return (node.value if neurons is None or len(node.value) == 1 else node.value[neurons]).unsqueeze(-1)
        return OPERATORS[node.op].function(*operands) if operands else variable

    return torch.broadcast_tensors(fold(expr, visit), variable)[0]


def map_constants(expr: Expr, change: Callable[[Tensor], Tensor]) -> Expr:
    """The same expression with each constant [neuron or 1, basis or 1] changed: sliced, say, or moved to a device."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.value is not None:
            value = change(node.value)
            return node if value is node.value else constant(value)
        return node if tuple(args) == node.args else apply(node.op, *args)

    return fold(expr, visit)


def structure_of(expr: Expr) -> Hashable:
    """Equal for expressions that are written alike, with the same numbers."""
    place = {node: index for index, node in enumerate(expr.nodes)}
    return tuple(
        (node.op, *map(place.get, node.args))
        if node.value is None
        else (node.shape, node.value.cpu().numpy().tobytes())
        for node in expr.nodes
    )


def substitute(expr: Expr, inner: Expr) -> Expr:
    """The composition expr(inner(z))."""
    return fold(expr, lambda node, args: apply(node.op, *args) if args else inner if node.value is None else node)


def simplify(expr: Expr) -> Expr:
    """Merge equal subexpressions, and shrink constants to one entry along each axis on which they do not vary.

    The result's ``shape`` may therefore be smaller. Operations that change nothing are dropped.
    """
    known: dict[object, Expr] = {}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.value is None:
            node = _rewritten(node.op, args) if args else Z
        if node.value is None:
            return known.setdefault((node.op, *node.args), node)
        value = node.value[:1] if (node.value == node.value[:1]).all() else node.value
        value = value[:, :1] if (value == value[:, :1]).all() else value
        return known.setdefault((value.shape, value.cpu().numpy().tobytes()), constant(value))

    return fold(expr, visit)


def _rewritten(op: str, args: list[Expr]) -> Expr:
    """The operator's result, in a form that interval arithmetic handles at least as well."""
    if op in ("Add", "Sub", "Mul", "Div", "Pow") and _equals(args[1], 0 if op in ("Add", "Sub") else 1):
        return args[0]
    if op in ("Add", "Mul") and _equals(args[0], 0 if op == "Add" else 1):
        return args[1]
    if op == "Log" and args[0].op == "Add":
        for one, power in (args[0].args, args[0].args[::-1]):
            if _equals(one, 1) and power.op == "Exp":
                return apply("Softplus", *power.args)
    return apply(op, *args)


def _equals(expr: Expr, number: float) -> bool:
    return expr.value is not None and bool((expr.value == number).all())
