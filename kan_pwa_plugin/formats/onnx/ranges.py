"""Coarse ranges that hold for every input: enough to know that a sum of squares is not negative, or an index small."""

from collections.abc import Callable

import numpy as np

from ...numerics.rounding import ROUNDING

Range = tuple[np.ndarray | float, np.ndarray | float]

TRUTHS = ("Less", "LessOrEqual", "Greater", "GreaterOrEqual", "Equal", "Not", "And", "Or", "Xor", "IsNaN", "IsInf")


def total(lower: np.ndarray, upper: np.ndarray) -> Range:
    """The range of a sum along the last axis, rounded outward."""
    margin = ROUNDING * lower.shape[-1]
    return lower.sum(-1) - margin * np.abs(lower).sum(-1), upper.sum(-1) + margin * np.abs(upper).sum(-1)


def _power(lower: np.ndarray, upper: np.ndarray) -> Range:
    even = (lower[:, 1] == upper[:, 1]) & (lower[:, 1] % 2 == 0)
    return np.where(even | (lower[:, 0] >= 0), 0, -np.inf), np.inf


def _sign(lower: np.ndarray, upper: np.ndarray) -> Range:
    return np.where((lower >= 0).all(1), 0, -np.inf), np.inf


def _fixed(least: float, most: float) -> Callable[[np.ndarray, np.ndarray], Range]:
    return lambda lower, upper: (least, most)


#: From the ranges [atom, operand] of the operands to the range [atom] of the result.
_RULES: dict[str, Callable[[np.ndarray, np.ndarray], Range]] = {
    **dict.fromkeys(("Abs", "Exp", "Sqrt", "Softplus", "Cosh", "Acos", "Acosh"), _fixed(0, np.inf)),
    **dict.fromkeys(("Sin", "Cos", "Tanh", "Erf", "Sign"), _fixed(-1, 1)),
    **dict.fromkeys(("Sigmoid", *TRUTHS), _fixed(0, 1)),
    **dict.fromkeys(("Floor", "Ceil", "Round"), lambda lower, upper: (np.floor(lower[:, 0]), np.ceil(upper[:, 0]))),
    **dict.fromkeys(("Mul", "Div", "Reciprocal", "Product"), _sign),
    **dict.fromkeys(("Add", "Sum"), total),
    "Pow": _power,
    "Relu": lambda lower, upper: (lower[:, 0].clip(0), upper[:, 0].clip(0)),
    "Min": lambda lower, upper: (lower.min(1), upper.min(1)),
    "Max": lambda lower, upper: (lower.max(1), upper.max(1)),
    "Where": lambda lower, upper: (lower[:, 1:].min(1), upper[:, 1:].max(1)),
}


def range_of(op: str, lower: np.ndarray, upper: np.ndarray) -> Range:
    """The range of ``op``, given its operands' [atom, operand]."""
    least, most = _RULES.get(op, _fixed(-np.inf, np.inf))(lower, upper)
    return np.fmax(least, -np.inf), np.fmin(most, np.inf)
