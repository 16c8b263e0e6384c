"""Elementwise arithmetic on tensors of forms and constants, with NumPy's broadcasting.

Affine steps only change a form's scale and offset. Other steps on one neuron extend its expression. Steps that combine
different neurons become sums and products, which are new neurons.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from ...bases.expression import OPERATORS
from .atoms import PRODUCT, SUM, Atoms
from .forms import FORM, NONE, Unreadable, affine, as_forms, checked_shape, compact, distinct, is_traced, make

Value = np.ndarray | float
#: Given operands [row, operand]: which rows the rule takes, and the resulting forms for those.
Outcome = tuple[np.ndarray, np.ndarray]

_ORDERINGS = ("Less", "LessOrEqual", "Greater", "GreaterOrEqual")
_GRID = 3  # The fewest thresholds that count as a grid.


def apply(atoms: Atoms, op: str, *values: Value) -> np.ndarray:
    """The result of one of the expression operators. Constants give a float64 constant."""
    arrays = [np.asarray(value) for value in values]
    shape = checked_shape(*(array.shape for array in arrays))
    if not any(map(is_traced, arrays)):
        return OPERATORS[op].function(*(torch.from_numpy(array.astype(np.float64)) for array in arrays)).numpy()
    if op == "Neg":
        return affine(arrays[0], -1.0)
    if op == "Sub":
        return apply(atoms, "Add", arrays[0], apply(atoms, "Neg", arrays[1]))
    operands = np.stack(np.broadcast_arrays(*(as_forms(compact(array)) for array in arrays)), -1)
    rows = operands.reshape(-1, len(arrays))
    if op in _ORDERINGS:
        _close_before_knots(atoms, rows)
    stand_ins = atoms["stand_in"][rows["atom"]]
    rows["atom"] = np.where(stand_ins == NONE, rows["atom"], stand_ins)
    result, pending = np.empty(len(rows), FORM), np.arange(len(rows))
    for rule in (_constant, *_SHORTCUTS.get(op, ()), _univariate, _mixed):
        if pending.size:
            taken, forms = rule(atoms, op, rows[pending])
            result[pending[taken]], pending = forms, pending[~taken]
    return np.broadcast_to(result.reshape(operands.shape[:-1]), shape)


def one_root(atoms: Atoms, rows: np.ndarray) -> np.ndarray:
    """[row] whether all the operands [row, operand] that are not constant are functions of the same neuron."""
    roots = atoms["root"][rows["atom"]]
    return ((roots == roots.max(1, keepdims=True)) | (roots == NONE)).all(1)


def _close_before_knots(atoms: Atoms, rows: np.ndarray) -> None:
    """Make a neuron of any curve that is compared with a whole grid, as where a spline follows tanh.

    As a function of that neuron the spline has known knots. As a function of the curve's root it would have none.
    """
    sources, counts = np.unique(rows[distinct(rows)[0]]["atom"], return_counts=True)
    sources = sources[(counts >= _GRID) & atoms["curved"][sources] & (atoms["stand_in"][sources] == NONE)]
    neurons = atoms.add(SUM, make(sources)[:, None], neurons=True)["atom"]
    atoms["stand_in"][sources], atoms["shared"][neurons] = neurons, True


def _constant(atoms: Atoms, op: str, rows: np.ndarray) -> Outcome:
    taken = (rows["atom"] == NONE).all(1)
    return taken, as_forms(apply(atoms, op, *rows["offset"][taken].T))


def _univariate(atoms: Atoms, op: str, rows: np.ndarray) -> Outcome:
    taken = one_root(atoms, rows)
    return taken, atoms.add(op, rows[taken])


def _mixed(atoms: Atoms, op: str, rows: np.ndarray) -> Outcome:
    everything = np.ones(len(rows), bool)
    if op in ("Add", "Mul"):
        return everything, atoms.add(SUM if op == "Add" else PRODUCT, rows, neurons=True)
    if op == "Where":
        condition, x, y = rows.T
        parts = _gated(atoms, condition, x), _gated(atoms, affine(condition, -1.0, 1.0), y)
        return everything, apply(atoms, "Add", *parts)
    if op not in _REWRITES:
        raise Unreadable("both of its operands vary, with different neurons; write it with sums and products")
    return everything, _REWRITES[op](partial(apply, atoms), *rows.T)


def _gated(atoms: Atoms, truth: np.ndarray, x: np.ndarray) -> np.ndarray:
    """truth · x. Within one neuron it stays a choice, since x may be undefined where it is not chosen."""
    result, same = np.empty(len(x), FORM), one_root(atoms, np.stack([truth, x], 1)) & (x["atom"] != NONE)
    result[same] = apply(atoms, "Where", truth[same], x[same], 0.0)
    result[~same] = apply(atoms, "Mul", truth[~same], x[~same])
    return result


def _finite(taken: np.ndarray, forms: np.ndarray) -> Outcome:
    taken = taken & np.isfinite(forms["scale"]) & np.isfinite(forms["offset"])
    return taken, forms[taken]


def _shifted(atoms: Atoms, op: str, rows: np.ndarray) -> Outcome:
    x, y = rows["atom"].T
    total = make(np.maximum(x, y), rows["scale"].sum(1), rows["offset"].sum(1))
    atoms.cancellations += bool(((x == y) & (total["atom"] != x)).any())
    return _finite((x == y) | (x == NONE) | (y == NONE), total)


def _summed(atoms: Atoms, op: str, rows: np.ndarray) -> Outcome:
    """Two functions of one neuron stay apart, as summands, unless adding them makes fewer functions to bound.

    The halves of a B-spline recursion are added. Features that many edges weigh differently are not, nor Gaussians.
    """
    sources, taken = rows["atom"], one_root(atoms, rows) & (rows["atom"] != NONE).all(1)
    curved = ((atoms["root"][sources] != sources) & ~atoms.made_by(sources, SUM, "Exp")).all(1) & taken
    if curved.any() and len(distinct(rows[curved])[0]) <= min(len(np.unique(side)) for side in sources[curved].T):
        taken &= ~curved
    return taken, atoms.add(SUM, rows[taken])


def _scaled(atoms: Atoms, op: str, rows: np.ndarray) -> Outcome:
    x, y = rows.T
    if op == "Div":
        # 49 · (1 / 49) is under 1, which would put a whole step of a staircase on the wrong side of a later jump.
        stepped = atoms.made_by(x["atom"], "Floor", "Ceil", "Round") & (np.abs(np.frexp(y["offset"])[0]) != 0.5)
        quotient = make(x["atom"], x["scale"] / y["offset"], x["offset"] / y["offset"])
        return _finite((y["atom"] == NONE) & ~stepped, quotient)
    x, y = np.where(x["atom"] == NONE, rows.T[::-1], rows.T)
    return _finite(y["atom"] == NONE, affine(x, y["offset"]))


def _squared(atoms: Atoms, op: str, rows: np.ndarray) -> Outcome:
    x, y = rows.T
    ratio = x["scale"] / y["scale"]
    taken = (x["atom"] == y["atom"]) & np.isclose(x["offset"], ratio * y["offset"], rtol=2.0**-51, atol=0)
    return taken, affine(apply(atoms, "Pow", y[taken], 2.0), ratio[taken])


def _trivial_power(atoms: Atoms, op: str, rows: np.ndarray) -> Outcome:
    x, exponent = rows.T
    taken = (exponent["atom"] == NONE) & np.isin(exponent["offset"], (0, 1))
    return taken, np.where(exponent["offset"] == 1, x, as_forms(1.0))[taken]


def _chosen(atoms: Atoms, op: str, rows: np.ndarray) -> Outcome:
    condition, x, y = rows.T
    taken = condition["atom"] == NONE
    return taken, np.where(condition["offset"] != 0, x, y)[taken]


def _unlimited(atoms: Atoms, op: str, rows: np.ndarray) -> Outcome:
    absent = rows["offset"] == (np.inf if op == "Min" else -np.inf)
    taken = absent.any(1)
    return taken, np.where(absent[:, 0], rows[:, 1], rows[:, 0])[taken]


_SHORTCUTS: dict[str, tuple[Callable[[Atoms, str, np.ndarray], Outcome], ...]] = {
    "Add": (_shifted, _summed),
    "Mul": (_scaled, _squared),
    "Div": (_scaled,),
    "Pow": (_trivial_power,),
    "Where": (_chosen,),
    "Min": (_unlimited,),
    "Max": (_unlimited,),
}


def _compared(op: str) -> Callable[..., np.ndarray]:
    return lambda f, x, y: f(op, f("Sub", x, y), 0.0)


#: Operators on different neurons, in terms of sums, products and functions of one neuron.
_REWRITES: dict[str, Callable[..., np.ndarray]] = {
    "Div": lambda f, x, y: f("Mul", x, f("Reciprocal", y)),
    "Max": lambda f, x, y: f("Add", y, f("Relu", f("Sub", x, y))),
    "Min": lambda f, x, y: f("Sub", x, f("Relu", f("Sub", x, y))),
    "And": lambda f, x, y: f("Mul", x, y),
    "Or": lambda f, x, y: f("Min", f("Add", x, y), 1.0),
    "Xor": lambda f, x, y: f("Abs", f("Sub", x, y)),
    **{op: _compared(op) for op in (*_ORDERINGS, "Equal")},
}
