"""A term with weight zero is dropped, but a runtime computes 0 · NaN = NaN. Note it, or refuse if a test could tell."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from onnx import NodeProto

from ...errors import ModelError
from ...numerics.rounding import ROUNDING
from .atoms import Atoms
from .forms import as_forms, is_traced

_PARTIAL = {"Sqrt", "Log", "Reciprocal", "Pow", "Asin", "Acos", "Acosh", "Atanh"}
_WEIGHTING = {"Mul", "MatMul", "Gemm", "Einsum", "BatchNormalization", "LayerNormalization"}


class Undefined:
    """Follows which values may be undefined, and which of those have since met a zero weight."""

    def __init__(self, atoms: Atoms) -> None:
        self._atoms = atoms
        #: Those of the possibly undefined values that the ranges of their operands do not clear.
        self._suspect: set[str] = set()
        self._possibly: set[str] = set()
        self._dropped: set[str] = set()

    def follow(self, node: NodeProto, reads: Sequence[str], values: dict[str, Any]) -> None:
        """``reads`` are the names that ``node`` and its branches read."""
        op, arrays = node.op_type, {name: values[name] for name in node.input if isinstance(values[name], np.ndarray)}
        varying = [name for name, value in arrays.items() if is_traced(value)]
        if op in ("Shape", "Size") or not (varying or op == "If"):
            return
        if op in ("IsNaN", "IsInf") and self._dropped.intersection(reads):
            raise ModelError(
                f"the operator {op} (node {node.name or node.output[0]!r}) tests a value in which a term that may be "
                "undefined has weight zero; leave out that term, or the isnan or nan_to_num"
            )
        inherited = bool(self._possibly.intersection(reads))
        if inherited or op in _PARTIAL or (op in ("Div", "Mod") and node.input[1] in varying):
            self._possibly.update(node.output)
        zeros = op in _WEIGHTING and any(not value.all() for name, value in arrays.items() if name not in varying)
        if (inherited and zeros) or self._dropped.intersection(reads):
            self._dropped.update(node.output)
        if self._suspect.intersection(reads):
            self._suspect.update(node.output)
            if zeros:
                self._atoms.assumptions.add("A term with weight zero is taken as zero, even where it is undefined.")
        elif (op in _PARTIAL or op in ("Div", "Mod")) and not self._defined(op, [values[n] for n in node.input]):
            self._suspect.update(node.output)

    def _defined(self, op: str, operands: list[np.ndarray]) -> bool:
        """Whether an operator is evidently defined for every input."""
        last = operands[-1]
        if op in ("Div", "Mod", "Pow") and not is_traced(last):
            return op != "Pow" or bool(((last >= 0) & (last % 1 == 0)).all()) or self._defined("Log", operands[:1])
        lower, upper = self._atoms.range(as_forms(last))
        if op in ("Div", "Mod", "Reciprocal"):
            return bool(((lower > 0) | (upper < 0)).all())
        if op in ("Asin", "Acos"):
            return bool((np.maximum(-lower, upper) <= 1 + 2 * ROUNDING).all())
        return bool((lower >= 0).all() if op == "Sqrt" else op == "Log" and (lower > 0).all())
