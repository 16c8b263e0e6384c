"""Integer arithmetic on values that depend on the input. Forms are real, so division and wrapping need saying."""

import numpy as np
import onnx

from .call import Call, Handler
from .forms import Unreadable, is_traced
from .lookup import floor
from .ranges import TRUTHS

REAL = np.dtype(np.float64)


def result_type(op: str, node: onnx.NodeProto, operands: list[np.dtype]) -> np.dtype:
    """The type that the model gives a result. A constant of whole numbers shows its own."""
    if op == "Cast":
        return onnx.helper.tensor_dtype_to_np_dtype(onnx.helper.get_node_attr_value(node, "to"))
    if op in ("Constant", "ConstantOfShape"):
        stored = (attribute.t.data_type for attribute in node.attribute if attribute.name == "value")
        return onnx.helper.tensor_dtype_to_np_dtype(next(stored, onnx.TensorProto.FLOAT))
    return np.dtype(bool) if op in TRUTHS else operands[op in ("Where", "CastLike")] if operands else REAL


def check_fits(call: Call, result: np.ndarray) -> None:
    """Refuse a narrow or unsigned integer that may wrap around. Of a wide one, note that it must not."""
    lower, upper = call.atoms.range(result)
    if (lower <= np.iinfo(call.dtype).min - 0.5).any() or (upper >= np.iinfo(call.dtype).max + 0.5).any():
        if call.dtype.kind == "u" or call.dtype.itemsize < 4:
            raise Unreadable(f"its result may not fit in {call.dtype}; clamp the value first, or use int64")
        call.atoms.assumptions.add(f"Integers that depend on the input are taken to fit in {call.dtype}.")


def _quotient(call: Call, x: np.ndarray, y: np.ndarray, truncated: bool) -> np.ndarray:
    """Half a unit keeps an exact multiple clear of the jump, where rounding would decide."""
    if is_traced(y) or not y.all():
        raise Unreadable("it divides integers by zero or by a value that depends on the input; divide in a float type")
    x, y = call("Mul", x, np.sign(y)), np.abs(y)
    down = floor(call, call("Div", call("Add", x, 0.5), y))
    if not truncated or (call.atoms.range(x)[0] > -0.5).all():
        return down
    return call("Where", call("Less", x, -0.5), call("Ceil", call("Div", call("Sub", x, 0.5), y)), down)


def _remainder(call: Call) -> np.ndarray:
    x, y = call.inputs
    return call("Sub", x, call("Mul", _quotient(call, x, y, bool(call.get("fmod"))), y))


def _power(call: Call) -> np.ndarray:
    exponent = call.constant(1)
    if (exponent < 0).any() or (exponent % 1).any():
        _refuse(call)
    return call("Pow", *call.inputs)


def _refuse(call: Call) -> np.ndarray:
    raise Unreadable("it rounds its result to an integer; cast its operands to a float type")


#: These take the place of the usual handlers where the result is an integer that depends on the input.
HANDLERS: dict[str, Handler] = {
    "Div": lambda c: _quotient(c, c.x, c.inputs[1], True),
    "Mod": _remainder,
    "Pow": _power,
    **dict.fromkeys(("ReduceMean", "ReduceL2", "Gemm"), _refuse),
}
