"""Handlers of the operators that work element by element."""

import math
from functools import reduce

import numpy as np

from ...bases.expression import OPERATORS
from .algebra import Value
from .call import Call, Handler
from .forms import Unreadable, is_traced
from .lookup import clamped_cell, floor, is_whole
from .normalisation import normalised_quotient
from .ranges import TRUTHS

_SLIGHT = 1e-9  # More than the margin on a range that starts at zero. It only chooses between two exact spellings.
_EXACT = {"Add": np.add, "Sub": np.subtract, "Mul": np.multiply, "Min": np.minimum, "Max": np.maximum}


def _primitive(call: Call) -> np.ndarray:
    inputs = call.inputs
    if call.op in ("Div", "Mul") and (normalised := normalised_quotient(call)) is not None:
        return normalised
    whole = not any(map(is_traced, inputs)) and inputs[-1].dtype.kind in "iub"
    if whole and call.op in _EXACT:  # Slices end at 2⁶³ − 1, which float64 cannot hold.
        return reduce(_EXACT[call.op], inputs)
    if whole and call.op == "Where":
        return np.where(*inputs)
    result = reduce(lambda x, y: call(call.op, x, y), inputs) if call.op in ("Min", "Max") else call(call.op, *inputs)
    if is_traced(result):
        return result
    return result.astype(bool if call.op in TRUTHS else float if call.op == "Where" else call.x.dtype)


def _cast(call: Call) -> np.ndarray:
    x, dtype = call.x, call.dtype
    if dtype.kind not in "iub":
        if dtype.name not in ("float64", "float32", "float16", "bfloat16"):
            raise Unreadable(f"it casts to {dtype.name}, and quantised models are not supported; export in float32")
        if is_traced(x) and dtype.itemsize < np.dtype(call.atoms.precision).itemsize and not _is_truth(call, x):
            call.atoms.assumptions.add(f"A cast to {dtype} is taken to change nothing, though it rounds.")
        return x if is_traced(x) else x.astype(dtype).astype(np.float64)
    if not is_traced(x):
        return x.astype(dtype)
    if dtype.kind == "b":
        return x if _is_truth(call, x) else call("Not", call("Equal", x, 0.0))
    if is_whole(call.atoms, x):
        return x
    if (call.atoms.range(x)[0] >= -_SLIGHT).all():
        return floor(call, x, call.ends(), truncated=True)
    return call("Where", call("Less", x, 0.0), call("Ceil", x), call("Floor", x))


def _is_truth(call: Call, x: np.ndarray) -> bool:
    return bool(call.atoms.made_by(x["atom"], *TRUTHS).all() and (x["scale"] == 1).all() and not x["offset"].any())


def _mod(call: Call) -> np.ndarray:
    x, y = call.inputs
    if not (is_traced(x) or is_traced(y)):
        return np.fmod(x, y) if call.get("fmod") else np.mod(x, y)
    ratio = call("Div", x, y)
    whole = call("Floor", ratio)
    if call.get("fmod"):
        whole = call("Where", call("Less", ratio, 0.0), call("Ceil", ratio), whole)
    return call("Sub", x, call("Mul", whole, y))


def _is_inf(call: Call) -> np.ndarray:
    result = call("IsInf", call.x)
    for attribute, test in (("detect_negative", "Greater"), ("detect_positive", "Less")):
        if not call.get(attribute, 1):
            result = call("And", result, call(test, call.x, 0.0))
    return result if is_traced(result) else result.astype(bool)


def _clipped(call: Call, x: np.ndarray, least: Value | None, most: Value | None) -> np.ndarray:
    limits = [np.asarray(limit) for limit in (least, most) if limit is not None]
    if is_traced(x) and len(limits) == 2 and not any(limit.size > 1 or is_traced(limit) for limit in limits):
        cell = clamped_cell(call, x, *(limit.reshape(()) for limit in limits))
        if cell is not None:
            return cell
    result = x if least is None else call("Max", x, least)
    result = result if most is None else call("Min", result, most)
    return result.astype(x.dtype) if x.dtype.kind in "iu" and not is_traced(result) else result


def _leaky(call: Call, slope: Value) -> np.ndarray:
    return call("Where", call("Less", call.x, 0.0), call("Mul", call.x, slope), call.x)


def _exponential_unit(call: Call, alpha: float, rate: float = 1.0) -> np.ndarray:
    tail = call("Mul", call("Sub", call("Exp", call("Div", call("Min", call.x, 0.0), rate)), 1.0), alpha)
    return call("Where", call("Greater", call.x, 0.0), call.x, tail)


def _hard_sigmoid(call: Call, alpha: float, beta: float) -> np.ndarray:
    return _clipped(call, call("Add", call("Mul", call.x, alpha), beta), 0.0, 1.0)


def _gelu(call: Call) -> np.ndarray:
    x = call.x
    if call.get("approximate") == "tanh":
        cubic = call("Add", x, call("Mul", call("Pow", x, 3.0), 0.044715))
        step = call("Tanh", call("Mul", cubic, math.sqrt(2 / math.pi)))
    else:
        step = call("Erf", call("Div", x, math.sqrt(2)))
    return call("Mul", call("Mul", x, call("Add", step, 1.0)), 0.5)


def _shrink(call: Call) -> np.ndarray:
    x, threshold = call.x, call.get("lambd", 0.5)
    moved = call("Sub", x, call("Mul", call("Sign", x), call.get("bias", 0.0)))
    return call("Where", call("Greater", call("Abs", x), threshold), moved, 0.0)


def _dropout(call: Call) -> tuple[np.ndarray, np.ndarray]:
    if call.constant(2, default=False) and call.constant(1, "ratio", 0.5):
        raise Unreadable("it is in training mode; call eval() before exporting")
    return call.x, np.ones(call.x.shape, bool)


def _sum(call: Call) -> np.ndarray:
    return reduce(lambda x, y: call("Add", x, y), call.inputs)


HANDLERS: dict[str, Handler] = {
    **dict.fromkeys(OPERATORS, _primitive),
    "Floor": lambda c: floor(c, c.x, c.ends()) if is_traced(c.x) else _primitive(c),
    "Cast": _cast,
    "CastLike": _cast,
    "Mod": _mod,
    "IsInf": _is_inf,
    "Dropout": _dropout,
    "Sum": _sum,
    "Mean": lambda c: c("Div", _sum(c), len(c.inputs)),
    "Clip": lambda c: _clipped(c, c.x, c.input(1, c.get("min")), c.input(2, c.get("max"))),
    "LeakyRelu": lambda c: _leaky(c, c.get("alpha", np.float32(0.01).item())),
    "PRelu": lambda c: _leaky(c, c.constant(1)),
    "ThresholdedRelu": lambda c: c("Where", c("Greater", c.x, c.get("alpha", 1.0)), c.x, 0.0),
    "Shrink": _shrink,
    "Elu": lambda c: _exponential_unit(c, c.get("alpha", 1.0)),
    "Celu": lambda c: _exponential_unit(c, c.get("alpha", 1.0), c.get("alpha", 1.0)),
    "Selu": lambda c: c(
        "Mul",
        _exponential_unit(c, c.get("alpha", 1.67326319217681884765625)),
        c.get("gamma", 1.05070102214813232421875),
    ),
    "HardSigmoid": lambda c: _hard_sigmoid(c, c.get("alpha", np.float32(0.2).item()), c.get("beta", 0.5)),
    "HardSwish": lambda c: c("Mul", c.x, _hard_sigmoid(c, 1 / 6, 0.5)),
    "Softsign": lambda c: c("Div", c.x, c("Add", c("Abs", c.x), 1.0)),
    "Swish": lambda c: c("Mul", c.x, c("Sigmoid", c("Mul", c.x, c.get("alpha", 1.0)))),
    "Mish": lambda c: c("Mul", c.x, c("Tanh", c("Softplus", c.x))),
    "Gelu": _gelu,
}
