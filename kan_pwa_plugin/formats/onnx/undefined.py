"""A term that cancels or has weight zero is dropped, but a runtime computes NaN − NaN = 0 · NaN = NaN.

That is noted, or refused if a test could tell.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from onnx import NodeProto

from ...errors import ModelError
from ...numerics.rounding import ROUNDING
from .atoms import SUM, Atoms
from .forms import NONE, as_forms, is_traced, make

_PARTIAL = {"Sqrt", "Log", "Reciprocal", "Pow", "Asin", "Acos", "Acosh", "Atanh"}
_WEIGHTING = {"Mul", "MatMul", "Gemm", "Einsum", "BatchNormalization", "LayerNormalization", "Conv", "PRelu"}
_WEIGHTING |= {"RMSNormalization", "GroupNormalization", "InstanceNormalization", "LSTM", "GRU", "RNN", "ReduceProd"}
_OVERFLOWING = {"Exp", "Sinh", "Cosh"}
#: Comparisons are false on NaN, so each can test for it.
_COMPARISONS = {"Equal", "Less", "LessOrEqual", "Greater", "GreaterOrEqual"}
#: Weights that add up to less than this share of their sizes may add up to zero in another order.
_CANCELLED = 2.0**-40


class Undefined:
    """Follows which values may be undefined, and which of those have since lost a term."""

    def __init__(self, atoms: Atoms) -> None:
        self._atoms = atoms
        #: Those of the possibly undefined values that the ranges of their operands do not clear.
        self._suspect: set[str] = set()
        self._possibly: set[str] = set()
        #: The values that may be infinite in the model's type for inputs of no great size.
        self._overflowing: set[str] = set()
        #: The values in which one of the above met a zero weight, and those in which one cancelled.
        self._dropped: set[str] = set()
        self._cancelled: set[str] = set()

    def alias(self, name: str, other: str) -> None:
        for names in self._suspect, self._possibly, self._overflowing, self._dropped, self._cancelled:
            if other in names:
                names.add(name)

    def follow(self, node: NodeProto, reads: Sequence[str], values: dict[str, Any], cancels: bool) -> None:
        """``reads`` are the names that ``node`` and its branches read, and ``cancels`` is whether terms did in it."""
        op, arrays = node.op_type, {name: values[name] for name in node.input if isinstance(values[name], np.ndarray)}
        varying = [name for name, value in arrays.items() if is_traced(value)]
        if op in ("Shape", "Size", "If") or not varying:
            return
        suspect, overflowing = (not names.isdisjoint(reads) for names in (self._suspect, self._overflowing))
        if self._tests_lost_term(op, varying, arrays):
            raise ModelError(
                f"the operator {op} (node {node.name or node.output[0]!r}) tests a value in which a term that may be "
                "undefined has weight zero or cancels; leave out that term, or test it by isnan directly"
            )
        inherited = bool(self._possibly.intersection(reads))
        if inherited or op in _PARTIAL or (op in ("Div", "Mod") and _may_be_zero(values[node.input[1]])):
            self._possibly.update(node.output)
        zeros = op in _WEIGHTING and any(map(_has_zero, arrays.values()))
        if (inherited and zeros) or self._dropped.intersection(reads):
            self._dropped.update(node.output)
        if overflowing or (op in _OVERFLOWING and not self._bounded(op, arrays[varying[0]])):
            self._overflowing.update(node.output)
        if (cancels and (suspect or overflowing)) or self._cancelled.intersection(reads):
            self._cancelled.update(node.output)
        if suspect:
            self._suspect.update(node.output)
            if zeros:
                self._atoms.assumptions.add("A term with weight zero is taken as zero, even where it is undefined.")
            if cancels:
                self._atoms.assumptions.add("Terms that cancel are taken as zero, even where they are undefined.")
        elif (op in _PARTIAL or op in ("Div", "Mod")) and not self._defined(op, [values[n] for n in node.input]):
            self._suspect.update(node.output)

    def _tests_lost_term(self, op: str, names: list[str], values: dict[str, np.ndarray]) -> bool:
        direct = op in ("IsNaN", "IsInf")
        doubtful = [name for name in names if name in self._suspect or (direct and name in self._overflowing)]
        if (direct and self._dropped.intersection(names)) or (op == "Equal" and self._dropped.intersection(doubtful)):
            return True
        return (direct or op in _COMPARISONS) and any(
            name in self._cancelled or self._sums_cancel(values[name]) for name in doubtful
        )

    def _sums_cancel(self, forms: np.ndarray) -> bool:
        """Whether, in some sum that ``forms`` are computed from, a function's weights add up to nothing."""
        atoms = self._atoms
        live, outermost = np.zeros((2, len(atoms)), bool)
        live[forms["atom"]] = outermost[forms["atom"]] = True
        for step in reversed(atoms.steps):
            members = step.atoms.start + np.flatnonzero(live[step.atoms.start : step.atoms.stop])
            if members.size:
                sources = atoms.operands(members)["atom"] if step.filters is None else step.filters.windows
                live[sources] = True
                outermost[sources] |= step.op != SUM
        sums = make(np.flatnonzero(outermost & atoms["is_sum"]))[:, None]
        left = abs(atoms.flatten(sums)) - _CANCELLED * atoms.flatten(sums, signed=False)
        return bool((left[:, NONE + 1 + atoms.steps[1].atoms[-1] :].data < 0).any())

    def _bounded(self, op: str, x: np.ndarray) -> bool:
        lower, upper = self._atoms.range(x)
        return bool(((upper if op == "Exp" else np.maximum(-lower, upper)) < np.log(np.finfo(np.float16).max)).all())

    def _defined(self, op: str, operands: list[np.ndarray]) -> bool:
        """Whether an operator is evidently defined for every input."""
        last = operands[-1]
        if op in ("Div", "Mod", "Pow") and not is_traced(last):
            if op != "Pow":
                return bool(last.all())
            return bool(((last >= 0) & (last % 1 == 0)).all()) or self._defined("Log", operands[:1])
        lower, upper = self._atoms.range(as_forms(last))
        if op in ("Div", "Mod", "Reciprocal"):
            return bool(((lower > 0) | (upper < 0)).all())
        if op in ("Asin", "Acos"):
            return bool((np.maximum(-lower, upper) <= 1 + 2 * ROUNDING).all())
        return bool((lower >= 0).all() if op == "Sqrt" else op == "Log" and (lower > 0).all())


def _may_be_zero(value: np.ndarray) -> bool:
    return is_traced(value) or not value.all()


def _has_zero(value: np.ndarray) -> bool:
    return bool(((value["atom"] == NONE) & (value["offset"] == 0)).any() if is_traced(value) else not value.all())
