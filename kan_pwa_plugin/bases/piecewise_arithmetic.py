"""Evaluating an expression in the arithmetic of piecewise polynomials, with a running bound on the rounding.

K breaks cut the line into 2K + 1 pieces: even ones are open intervals, odd ones the breaks themselves. A comparison
or a kink is taken only of functions that are linear on each piece. If one changes sign inside a piece, its root
must become a break, and the evaluation must start again.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics.interval_arithmetic import ARITHMETIC
from .expression import OPERATORS, Expr

_MAX_DEGREE = 12
_FINITE, _NOT_FINITE, _NAN = 0, 1, 2
COMPARISONS = ("Less", "LessOrEqual", "Greater", "GreaterOrEqual", "Equal")
#: The operators at which breaks arise.
BREAKING = (*COMPARISONS, "Relu", "Abs", "Min", "Max")


class Pieces(NamedTuple):
    """Polynomials, [neuron or 1, basis or 1, piece or 1, power].

    Up to degree 1 they are in powers of z, which keeps the root of z − knot exact. Above, they are in powers of the
    distance from the piece's anchor, which avoids cancellation.
    """

    coefficients: Tensor
    #: Bounds on the coefficients' errors.
    radius: Tensor
    #: [..., 1] _FINITE, or else _NAN or _NOT_FINITE in some other way, and then the coefficients mean nothing.
    state: Tensor

    @property
    def degree(self) -> int:
        return self.coefficients.shape[-1] - 1

    def raised(self, degree: int) -> "Pieces":
        if degree == self.degree:
            return self
        extra = (0, degree - self.degree)
        return Pieces(pad(self.coefficients, extra), pad(self.radius, extra), self.state)


class NewBreaks(Exception):
    """``roots`` [neuron or 1, any] fall inside pieces. Infinite entries stand for none."""

    def __init__(self, roots: Tensor) -> None:
        self.roots = roots


class Partition:
    """Sorted ``breaks`` [neuron or 1, break], in which a neuron with fewer repeats its last, and arithmetic on them."""

    def __init__(self, breaks: Tensor) -> None:
        self.breaks, self.count = breaks, 2 * breaks.shape[1] + 1
        doubled = breaks.repeat_interleave(2, -1)[:, None, :, None]
        self.lower = pad(doubled, (0, 0, 1, 0), value=-math.inf)
        self.upper = pad(doubled, (0, 0, 0, 1), value=math.inf)
        self.anchors = self.lower.where(self.lower.isfinite(), self.upper).nan_to_num(posinf=0.0)
        self.is_point = (torch.arange(self.count, device=breaks.device) % 2 == 1)[:, None]
        #: How far a true sign change may be from the break that stands for it.
        self.blur = 0.0

    def local(self, x: Pieces) -> Pieces:
        """The same polynomials in powers of the distance from the anchors."""
        if x.degree != 1:
            return x
        (c0, c1), (r0, r1) = x.coefficients.split(1, -1), x.radius.split(1, -1)
        moved = c1 * self.anchors
        error = r0 + r1 * self.anchors.abs() + ARITHMETIC * (moved.abs() + c0.abs() * (moved != 0))
        return Pieces(_side_by_side(c0 + moved, c1), _side_by_side(error, r1), x.state)

    def aligned(self, x: Pieces, y: Pieces) -> tuple[Pieces, Pieces]:
        degree = max(x.degree, y.degree)
        x, y = (x, y) if degree <= 1 else (self.local(x), self.local(y))
        return x.raised(degree), y.raised(degree)

    def add(self, x: Pieces, y: Pieces) -> Pieces:
        x, y = self.aligned(x, y)
        total = x.coefficients + y.coefficients
        rounding = ARITHMETIC * total.abs() * ((x.coefficients != 0) & (y.coefficients != 0))
        return Pieces(total, x.radius + y.radius + rounding, torch.maximum(x.state, y.state))

    def multiply(self, x: Pieces, y: Pieces) -> Pieces | None:
        if x.degree + y.degree > _MAX_DEGREE:
            return None
        x, y = (x, y) if x.degree + y.degree <= 1 else (self.local(x), self.local(y))
        x, y = (x, y) if x.degree >= y.degree else (y, x)
        size = y.coefficients.abs()
        radius = _convolve(x.coefficients.abs(), y.radius + ARITHMETIC * (y.degree + 1) * size)
        radius = radius + _convolve(x.radius, size + y.radius)
        state = torch.maximum(x.state, y.state)
        if state.any():
            state = state.where((state == _FINITE) | ~(_is_zero(x) | _is_zero(y)), _NAN)
        return Pieces(_convolve(x.coefficients, y.coefficients), radius, state)

    def divide(self, x: Pieces, y: Pieces) -> Pieces | None:
        if y.degree or y.state.any() or (y.radius > 1e-9 * y.coefficients.abs()).any():
            return None
        zero = y.coefficients == 0
        inverse = (1 / y.coefficients).where(~zero, 0.0)
        radius = inverse.abs() * (ARITHMETIC + 2 * y.radius * inverse.abs())
        return self.multiply(x, Pieces(inverse, radius, zero * _NOT_FINITE))

    def power(self, x: Pieces, exponent: Expr) -> Pieces | None:
        if exponent.value is None or exponent.value.numel() > 1 or exponent.value.item() not in range(1, _MAX_DEGREE):
            return None
        factors: list[Pieces | None] = [x] * int(exponent.value.item())
        return reduce(lambda product, _: product and self.multiply(product, x), factors)

    def sign(self, x: Pieces) -> Tensor | None:
        """The sign [..., piece, 1] of a function that is linear on each piece, or None if that cannot be told."""
        if x.degree > 1 or x.state.any():
            return None
        x = x.raised(1)
        (c0, c1), (r0, r1) = x.coefficients.split(1, -1), x.radius.split(1, -1)
        flat = c1 == 0
        if (flat & ((r1 > 0) | ((r0 > 0) & (c0.abs() <= r0)))).any() or (r1 > 1e-9 * c1.abs()).any():
            return None
        root = (-c0 / c1).where(~flat, math.nan) + 0.0
        inside = (root > self.lower) & (root < self.upper)
        if inside.any():
            raise NewBreaks(root.where(inside, math.inf).flatten(1))
        division = ARITHMETIC * root.abs() * (c1.abs() != 1)
        self.allow_for(root, (2 * (r0 + r1 * root.abs()) / c1.abs() + division).nan_to_num(0.0))
        side = torch.where(self.is_point, (self.lower - root).sign(), torch.where(root <= self.lower, 1.0, -1.0))
        return torch.where(flat, c0.sign(), side * c1.sign())

    def allow_for(self, root: Tensor, blur: Tensor) -> None:
        """Note that each piece's true root is within ``blur`` of ``root``."""
        near = (root >= self.lower - blur) & (root <= self.upper + blur)
        self.blur = max(self.blur, float(blur.where(near, 0).max()))

    def choose(self, condition: Tensor, x: Pieces, y: Pieces) -> Pieces:
        return Pieces(*(a.where(condition, b) for a, b in zip(*self.aligned(x, y), strict=True)))

    def maximum(self, x: Pieces, y: Pieces) -> Pieces | None:
        sign = self.sign(self.add(x, _negate(y)))
        return None if sign is None else self.choose(sign >= 0, x, y)

    def compare(self, op: str, x: Pieces, y: Pieces) -> Pieces | None:
        sign = self.sign(self.add(x, _negate(y)))
        return None if sign is None else _exact(OPERATORS[op].function(sign, torch.zeros_like(sign)))

    def truth(self, x: Pieces | None) -> Tensor | None:
        sign = None if x is None else self.sign(x)
        return None if sign is None else sign != 0

    def visit(self, node: Expr, operands: list[Pieces | None]) -> Pieces | None:
        """A node's pieces, or None if it is not known to be a piecewise polynomial."""
        if node.value is not None:
            return _exact(node.value[..., None, None])
        if not operands:
            return _exact(self.breaks.new_tensor([[[[0.0, 1.0]]]]))
        known = [operand for operand in operands if operand is not None]
        if len(known) == len(operands) and (result := self._of_known(node, known)) is not None:
            return result
        # nan_to_num is written with tests that need not be decided for its result to be known.
        if node.op == "Where" and (truth := self.truth(operands[0])) is not None:
            return operands[1] if truth.all() else None if truth.any() else operands[2]
        if node.op == "And" and any(operand.degree == 0 and _is_zero(operand).all() for operand in known):
            return _exact(self.breaks.new_zeros(1, 1, 1, 1))
        return None

    def _of_known(self, node: Expr, operands: list[Pieces]) -> Pieces | None:
        op, x, y = node.op, operands[0], operands[-1]
        if op in _ARITHMETIC:
            return _ARITHMETIC[op](self, x, y)
        if op == "Pow":
            return self.power(x, node.args[1])
        if op in COMPARISONS:
            bound = node.args[1].value
            if bound is not None and bound.isinf().all() and not x.state.any():
                return _exact(OPERATORS[op].function(torch.zeros_like(bound), bound)[..., None, None])
            return self.compare(op, x, y)
        if op in ("IsNaN", "IsInf") and not (x.state == _NOT_FINITE).any():
            return _exact(((x.state == _NAN) & (op == "IsNaN")).double())
        if op == "Where" and (truth := self.truth(x)) is not None and truth.any() and not truth.all():
            return self.choose(truth, operands[1], y)
        if op in ("Sign", "Not", "And", "Or", "Xor"):
            signs = [sign for operand in operands if (sign := self.sign(operand)) is not None]
            return _exact(OPERATORS[op].function(*signs)) if len(signs) == len(operands) else None
        return None


_ARITHMETIC: dict[str, Callable[[Partition, Pieces, Pieces], Pieces | None]] = {
    "Add": Partition.add,
    "Mul": Partition.multiply,
    "Div": Partition.divide,
    "Max": Partition.maximum,
    "Neg": lambda _on, x, _: _negate(x),
    "Sub": lambda on, x, y: on.add(x, _negate(y)),
    "Min": lambda on, x, y: (most := on.maximum(_negate(x), _negate(y))) and _negate(most),
    "Abs": lambda on, x, _: on.maximum(x, _negate(x)),
    "Relu": lambda on, x, _: on.maximum(x, _exact(x.radius.new_zeros(1, 1, 1, 1))),
}


def _exact(coefficients: Tensor) -> Pieces:
    state = (~coefficients[..., :1].isfinite()).long() + coefficients[..., :1].isnan()
    return Pieces(coefficients.nan_to_num(0.0, 0.0, 0.0), torch.zeros_like(coefficients), state)


def _negate(x: Pieces) -> Pieces:
    return x._replace(coefficients=-x.coefficients)


def _is_zero(x: Pieces) -> Tensor:
    return ((x.coefficients == 0) & (x.radius == 0) & (x.state == _FINITE)).all(-1, keepdim=True)


def _side_by_side(a: Tensor, b: Tensor) -> Tensor:
    return torch.cat(torch.broadcast_tensors(a, b), -1)


def _convolve(a: Tensor, b: Tensor) -> Tensor:
    total = a * b[..., :1]
    if b.shape[-1] > 1:
        total = pad(total, (0, b.shape[-1] - 1))
    for k in range(1, b.shape[-1]):
        total[..., k : k + a.shape[-1]].addcmul_(a, b[..., k : k + 1])
    return total
