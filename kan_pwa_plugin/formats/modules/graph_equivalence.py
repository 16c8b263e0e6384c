"""Whether a module's float64 export is its float32 export with more digits.

It need not be: a forward pass can ask for ``torch.finfo(x.dtype).eps``, and ``h.float()`` is ``h`` in one type only.
"""

from typing import Any

import numpy as np
import onnx
from onnx import numpy_helper

from ...network.marks import ERROR

# An operand of these is a threshold, where 1 − ε differs from 1.
_THRESHOLDS = ("Clip", "Min", "Max", "Less", "LessOrEqual", "Greater", "GreaterOrEqual", "Equal", "Where")
_TOLERANCE = 1e-4
_LARGEST = float(np.finfo(np.float32).max)

#: An operator with its attributes, and its operands: constants, or the positions of earlier results.
_Step = tuple[str, list[onnx.AttributeProto], list[Any]]


def alike(single: onnx.ModelProto, double: onnx.ModelProto) -> bool:
    first, second = _steps(single.graph), _steps(double.graph)
    return len(first) == len(second) and all(map(_same_step, first, second))


def _steps(graph: onnx.GraphProto) -> list[_Step]:
    """The graph without its copies and its casts to floating types."""
    values: dict[str, Any] = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    steps: list[_Step] = []
    for node in graph.node:
        # An abstraction widens its errors to suit the type.
        operands = [values.get(name) for name in node.input[: 1 if node.op_type == ERROR else None]]
        tensors = [numpy_helper.to_array(a.t) for a in node.attribute if a.type == a.TENSOR]
        if node.op_type == "Constant" and tensors:
            values[node.output[0]] = tensors[0]
        elif node.op_type == "Identity" or (
            node.op_type == "Cast" and node.attribute[0].i in (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE)
        ):
            values[node.output[0]] = operands[0]
        else:
            settings = [a for a in node.attribute if a.type not in (a.TENSOR, a.GRAPH)]
            values |= {name: (len(steps), place) for place, name in enumerate(node.output)}
            steps.append((node.op_type, settings, operands + tensors))
    return [*steps, ("", [], [values.get(output.name) for output in graph.output])]


def _same_step(first: _Step, second: _Step) -> bool:
    if first[:2] != second[:2] or len(first[2]) != len(second[2]):
        return False
    return all(_same_operand(*pair, first[0] in _THRESHOLDS) for pair in zip(first[2], second[2], strict=True))


def _same_operand(first: Any, second: Any, threshold: bool) -> bool:
    if not (isinstance(first, np.ndarray) and isinstance(second, np.ndarray)):
        return type(first) is type(second) and first == second
    if first.shape != second.shape:
        return False
    one, other = (np.clip(value.astype(np.float64), -_LARGEST, _LARGEST) for value in (first, second))
    if threshold and one.size == 1:
        return np.array_equal(one.astype(np.float32), other.astype(np.float32), equal_nan=True)
    return np.allclose(one, other, rtol=0, atol=_TOLERANCE * np.abs(one).max(initial=0), equal_nan=True)
