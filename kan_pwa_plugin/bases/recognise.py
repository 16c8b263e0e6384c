"""From an expression to the family that bounds it best, and back."""

from typing import NamedTuple

import torch
from torch import Tensor

from .basis import Basis
from .breaks import as_pieces
from .elementary import FlooredInverseSquareRoot, Hinges, InverseSquareRoot, SmoothSign, Square
from .expression import Expr, Z, apply, constant, fold, simplify
from .expression_basis import ExpressionBasis
from .gaussian import Gaussian
from .piecewise import PiecewisePolynomial
from .piecewise_arithmetic import Partition


def basis_for(expr: Expr, name: str = "") -> Basis:
    """A basis of ``expr.shape[1]`` functions with the values of ``expr``, whichever way it is written.

    ``name`` is what messages call the result if it belongs to no known family.
    """
    simple, size = simplify(expr), expr.shape[1]
    if (known := _gaussian(simple, size) or _elementary(simple, size)) is not None:
        return known
    partition, pieces = as_pieces(simple)
    if pieces is not None and pieces.degree <= 1 and not partition.breaks.numel():
        partition = Partition(partition.breaks.new_zeros(1, 1))
    if pieces is not None and partition.breaks.numel():
        piecewise = PiecewisePolynomial(simple, size, partition, pieces, name)
        if piecewise.right_continuous:
            return piecewise
    return ExpressionBasis(expr, name, partition.breaks if partition.breaks.numel() else None)


def expression_of(basis: Basis) -> Expr | None:
    """A formula for a basis, for writing it to ONNX. None for a user's basis that has no attribute ``expr``.

    Its ``shape[1]`` is ``basis.size``, or 1 if all the functions are the same.
    """
    if type(basis) is Gaussian:
        t = (Z - basis.centres[..., 0]) / basis.widths[..., 0]
        return apply("Exp", -(t * t))
    if type(basis) is Hinges:
        return apply("Relu", Z - constant(basis.knots))
    if type(basis) is Square:
        return Z * Z
    if type(basis) is FlooredInverseSquareRoot:
        return 1 / (apply("Sqrt", apply("Max", Z, basis.floor)) + basis.guard)
    if type(basis) is InverseSquareRoot:
        return basis.factor * Z ** (-0.5 - basis.order) if basis.order else 1 / apply("Sqrt", Z)
    if type(basis) is SmoothSign:
        return Z * (Z * Z + basis.epsilon) ** -0.5
    expr = getattr(basis, "expr", None)
    return expr if isinstance(expr, Expr) else None


class _Monomial(NamedTuple):
    """factor · (z − root)^degree, or the same of |z − root| if ``unsigned``. This form keeps a centre exact."""

    factor: Tensor
    root: Tensor
    degree: int
    unsigned: bool = False


def _monomial(node: Expr, operands: list[_Monomial | None]) -> _Monomial | None:
    zero = torch.zeros(1, 1, dtype=torch.float64)
    if not operands:
        return _Monomial(zero + 1, zero, 1) if node.value is None else _Monomial(node.value, zero, 0)
    known = sorted((operand for operand in operands if operand is not None), key=lambda operand: -operand.degree)
    if len(known) < len(operands):
        return None
    x, y = known[0], known[-1]
    swapped = x is not operands[0]
    if node.op == "Neg":
        return x._replace(factor=-x.factor)
    if node.op == "Abs":
        return x._replace(factor=x.factor.abs(), unsigned=x.degree % 2 == 1)
    if node.op in ("Add", "Sub") and (x.degree, y.degree, x.unsigned) == (1, 0, False):
        root = x.root + (y.factor if node.op == "Sub" else -y.factor) / x.factor
        return _Monomial(-x.factor if swapped and node.op == "Sub" else x.factor, root, 1)
    if node.op == "Mul" and y.degree == 0:
        return x._replace(factor=x.factor * y.factor)
    if node.op == "Mul" and x.degree == y.degree == 1 and x.unsigned == y.unsigned and (x.root == y.root).all():
        return _Monomial(x.factor * y.factor, x.root, 2)
    if node.op == "Div" and y.degree == 0 and not swapped:
        return x._replace(factor=x.factor / y.factor)
    if node.op == "Pow" and (x.degree, y.degree) == (1, 0) and not swapped and (y.factor == 2).all():
        return _Monomial(x.factor.square(), x.root, 2)
    return None


def _gaussian(expr: Expr, size: int) -> Gaussian | None:
    exponent = fold(expr.args[0], _monomial) if expr.op == "Exp" else None
    if exponent is None or exponent.degree != 2:
        return None
    widths = exponent.factor.neg().rsqrt()
    if not (widths.isfinite().all() and (widths > 0).all() and exponent.root.isfinite().all()):
        return None
    return Gaussian(exponent.root.expand(-1, size), widths)


def _elementary(expr: Expr, size: int) -> Basis | None:
    inner = fold(expr.args[0] if expr.op == "Relu" else expr, _monomial)
    if inner is None or inner.unsigned or not (inner.factor == 1).all() or not inner.root.isfinite().all():
        return None
    if expr.op == "Relu":
        return Hinges(inner.root.expand(-1, size).clone()) if inner.degree == 1 else None
    return Square() if inner.degree == 2 and size == 1 and not inner.root.any() else None
