"""From atoms that are functions of a node's neurons to a basis."""

import numpy as np
import torch

from ...bases.basis import Basis
from ...bases.expression import Expr, Z, apply, constant, evaluate, substitute
from ...bases.expression_basis import ExpressionBasis
from ...bases.formulas import ACTIVATIONS
from ...bases.recognise import basis_for
from .atoms import CONSTANT, SUM, VARIABLE, Atoms
from .forms import NONE
from .ranges import TRUTHS

_PLAIN = ("Variable", "Constant", "Add", "Mul", "Abs", "Relu", "Min", "Max")
#: Operators that are finite, and far from overflow, wherever their operands are.
_HARMLESS = {*_PLAIN, "Sin", "Cos", "Tanh", "Sigmoid", "Erf"}
_ARITHMETIC = {*_PLAIN, *TRUTHS, "Div", "Reciprocal", "Pow", "Sign", "Where"}


def basis_of(atoms: Atoms, table: np.ndarray) -> Basis:
    """The basis whose functions are the atoms in ``table`` [neuron, basis], which share a template.

    Entries that are NONE get some function that is finite everywhere, to be given zero weight.
    """
    unused = table == NONE
    model = table[~unused][0]
    fullest = table[unused.sum(1).argmin()]
    expr = _expression(atoms, np.where(unused, fullest, table))
    name = _name(expr)
    basis = basis_for(_widened(expr, table.shape[1]), name)
    if not unused.any() or not isinstance(basis, ExpressionBasis) or all(node.op in _HARMLESS for node in expr.nodes):
        return basis
    # A logarithm on one edge must not be applied to the other neurons, so their argument is held where it is defined.
    point = _regular_point(_expression(atoms, np.array([[model]])))
    held = Z * _constant(~unused) + _constant(unused * point)
    expr = substitute(_expression(atoms, np.where(unused, model, table)), held)
    return basis_for(_widened(expr, table.shape[1]), name)


def _name(expr: Expr) -> str:
    """What to call an expression in messages. Empty for those that are named by their family."""
    functions = dict.fromkeys(node.op.lower() for node in expr.nodes if node.op not in _ARITHMETIC)
    if not functions:
        return (
            "rational"
            if any(node.op in ("Div", "Reciprocal") and node.args[-1].value is None for node in expr.nodes)
            else ""
        )
    if expr.shape == (1, 1):
        profile = _profile(expr)
        for name, known in ACTIVATIONS.items():
            if torch.allclose(profile, _profile(known)):
                return name
    return f"expression in {', '.join(functions)}"


def _profile(expr: Expr) -> torch.Tensor:
    """A few numbers that tell the usual activations apart, whatever their scale and shift."""
    rises = evaluate(expr, torch.tensor([[-2.7, -0.6, 0.3, 1.1, 1.9]], dtype=torch.float64)).diff()
    return rises / rises.sum()


def _expression(atoms: Atoms, table: np.ndarray) -> Expr:
    """Walk down from all the atoms in ``table`` at once. Equal subtables become one subexpression."""
    done: dict[bytes, Expr] = {}
    scaled: dict[bytes, Expr] = {}

    def operand(forms: np.ndarray) -> Expr:
        key = forms.tobytes()
        if atoms["template"][forms["atom"].flat[0]] == CONSTANT:
            return _constant(forms["offset"])
        if key not in scaled:
            result = done[forms["atom"].tobytes()]
            result = result if (forms["scale"] == 1).all() else result * _constant(forms["scale"])
            scaled[key] = result + _constant(forms["offset"]) if forms["offset"].any() else result
        return scaled[key]

    stack = [table]
    while stack:
        top = stack[-1]
        if atoms["template"][top.flat[0]] in (CONSTANT, VARIABLE):
            done[stack.pop().tobytes()] = Z
            continue
        operands = list(np.moveaxis(atoms.operands(top), -1, 0))
        if waiting := [forms["atom"] for forms in operands if forms["atom"].tobytes() not in done]:
            stack += waiting
        elif stack.pop().tobytes() not in done:
            op = atoms.steps[atoms["step"][top.flat[0]]].op
            args = [operand(forms) for forms in operands if op != SUM or forms["atom"].any() or forms["offset"].any()]
            done[top.tobytes()] = sum(args[1:], args[0]) if op == SUM else apply(op, *args)
    return done[table.tobytes()]


def _constant(values: np.ndarray) -> Expr:
    values = values[:1] if (values == values[:1]).all() else values
    values = values[:, :1] if (values == values[:, :1]).all() else values
    return constant(torch.from_numpy(values.astype(np.float64)))


def _widened(expr: Expr, size: int) -> Expr:
    """The same functions, ``size`` times over if they happen to be all the same."""
    return expr if expr.shape[1] == size else substitute(expr, Z * constant(torch.ones(size)))


def _regular_point(expr: Expr) -> float:
    """A point near which a single function is finite and as moderate as can be found."""
    sizes = torch.logspace(-8, 8, 321, dtype=torch.float64)
    points = torch.cat([-sizes.flip(0), sizes])
    badness = evaluate(expr, points[None]).flatten().abs().nan_to_num(torch.inf, torch.inf) + points.abs().log().abs()
    return float(points[1:-1][badness.unfold(0, 3, 1).amax(1).argmin()])
