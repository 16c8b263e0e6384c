"""The values at which clamps hold a tensor, followed through the arithmetic after them without any folding.

Forms cannot tell these exactly: 0.3 / 0.1 is under 3, and 0.3 times the folded scale 1 / 0.1 is not.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from onnx import NodeProto, TensorProto, helper

from .atoms import Atoms
from .forms import is_traced

_OPERATIONS: dict[str, np.ufunc] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mul": np.multiply,
    "Div": np.true_divide,
    "Min": np.minimum,
    "Max": np.maximum,
}
#: Operators whose results are among the elements of their first operand.
MOVING = {"Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Expand", "Tile", "Slice", "Split", "Gather"}
_BOUNDED = {"Sigmoid": (0, 1), **dict.fromkeys(("Tanh", "Sin", "Cos", "Erf"), (-1, 1))}
_as_fractions = np.frompyfunc(lambda value: Fraction(value) if math.isfinite(value) else value, 1, 1)


class Ends(NamedTuple):
    """The least and greatest values [..., 2] of a tensor, against which they broadcast. They may be infinite."""

    #: As fractions, over the real numbers.
    exact: np.ndarray
    #: As a runtime computes them, in the model's own type.
    rounded: np.ndarray


class Clamps:
    """Remembers how each value was made, and works out its ends only when asked."""

    def __init__(self, atoms: Atoms) -> None:
        self._atoms = atoms
        self._makers: dict[str, tuple[NodeProto, np.dtype]] = {}

    def follow(self, node: NodeProto, dtype: np.dtype) -> None:
        self._makers.update(dict.fromkeys(node.output, (node, dtype)))

    def ends(self, name: str, values: dict[str, Any]) -> Ends | None:
        """None if a clamp reaches the value by a route that is not followed here."""
        node, dtype = self._makers.get(name, (NodeProto(), np.dtype(float)))
        if dtype.kind not in "iub" and all(operand in values for operand in node.input):
            if node.op_type in _BOUNDED:
                return self._constant(np.array(_BOUNDED[node.op_type], float))
            if (steps := _steps(node, values)) is not None:
                varying = next(operand for operand in node.input if _varies(values[operand]))
                ends = self.ends(varying, values)
                if ends is None or (node.op_type in MOVING and ends.exact.size > 2):
                    return None
                if node.op_type in MOVING:
                    return Ends(*(side.reshape(2) for side in ends))
                for op, number in steps:
                    operand = self._constant(np.asarray(number, float)[..., None])
                    ends = Ends(*(_ordered(_OPERATIONS[op](*pair)) for pair in zip(ends, operand, strict=True)))
                return ends
        clamped = self._atoms.made_by(values[name]["atom"], "Min", "Max").any()
        return None if clamped else self._constant(np.array([-np.inf, np.inf]))

    def _constant(self, numbers: np.ndarray) -> Ends:
        return Ends(_as_fractions(numbers), numbers.astype(self._atoms.precision))


def _varies(value: Any) -> bool:
    return isinstance(value, np.ndarray) and is_traced(value)


def _ordered(ends: np.ndarray) -> np.ndarray:
    return np.sort(ends, -1)


def _steps(node: NodeProto, values: dict[str, Any]) -> list[tuple[str, Any]] | None:
    """A node with one varying operand as monotone operations with constants, or None if it is anything else."""
    op, operands = node.op_type, [values[name] for name in node.input]
    if sum(map(_varies, operands)) != 1:
        return None
    settings = {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}
    first, constants = _varies(operands[0]), [operand for operand in operands if not _varies(operand)]
    if op in ("Mul", "Div") and not constants[0].all():
        return None
    if op in _OPERATIONS and (first or op not in ("Sub", "Div")):
        return [(op, number) for number in constants]
    if op == "Sub":
        return [("Mul", -1), ("Add", constants[0])]
    if not first:
        return None
    if op == "Clip":
        least, most = [*constants, None, None][:2] if constants else (settings.get("min"), settings.get("max"))
        return [(side, limit) for side, limit in (("Max", least), ("Min", most)) if limit is not None]
    if op in MOVING or op == "Identity" or (op == "Cast" and settings["to"] in (TensorProto.FLOAT, TensorProto.DOUBLE)):
        return []
    return {"Neg": [("Mul", -1)], "Relu": [("Max", 0)]}.get(op)
