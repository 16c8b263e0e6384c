"""Abstractions inside a model: the operators of ``network.marks`` become errors of layers, and a domain."""

import copy
import math
import re
from fractions import Fraction

import numpy as np
import onnx
import torch
from onnx import helper

from ...errors import ModelError
from ...network.graph import Network
from ...network.marks import DOMAIN, ERROR, NAMESPACE, Restricted
from ...numerics.interval import Interval
from .assemble import assemble
from .atoms import INEXACT, Atoms
from .call import Call, Handler
from .forms import NONE, Unreadable, as_forms, distinct

_OPERANDS = {ERROR: ["value", "radius"], DOMAIN: ["value", "lower", "upper"]}
_AGAIN = "use the file as it was saved, or abstract the model again"


def define(model: onnx.ModelProto) -> None:
    """Give ``model`` the functions by which a runtime evaluates the operators, in place of any that it has."""
    standard = [entry for entry in model.opset_import if entry.domain in ("", "ai.onnx")]
    body = [helper.make_node("Identity", ["value"], ["result"])]
    _undefine(model)
    for name, operands in _OPERANDS.items():
        attributes = ["assumptions"] * (name == DOMAIN)
        model.functions.append(helper.make_function(NAMESPACE, name, operands, ["result"], body, standard, attributes))
    if all(entry.domain != NAMESPACE for entry in model.opset_import):
        model.opset_import.append(helper.make_opsetid(NAMESPACE, 1))
    model.ir_version = max(model.ir_version, 8)


def _undefine(model: onnx.ModelProto) -> None:
    for index in reversed(range(len(model.functions))):
        if model.functions[index].domain == NAMESPACE:
            del model.functions[index]


def runnable(model: onnx.ModelProto) -> onnx.ModelProto:
    """``model``, or a copy that defines the operators if it imports them. PyTorch's exporters define none."""
    if all(entry.domain != NAMESPACE for entry in model.opset_import):
        return model
    define(model := copy.deepcopy(model))
    return model


def opaque(model: onnx.ModelProto) -> onnx.ModelProto:
    """``model``, or a copy without the operators' functions, so that inlining leaves the operators in place."""
    if any(function.domain == NAMESPACE for function in model.functions):
        _undefine(model := copy.deepcopy(model))
    return model


def check_not_stripped(graph: onnx.GraphProto) -> None:
    """Refuse a saved abstraction, known by the names of its weights, from which a tool took the operators."""
    names = "\n".join(tensor.name for tensor in graph.initializer)
    saved = re.search(r"(hinges\d+_\d+|curves\d+_\d+|linear\d+_\d+_\d+)$", names, re.MULTILINE) and re.search(
        r"bias\d", names
    )
    if saved and "n0_select" not in names and all(node.domain != NAMESPACE for node in graph.node):
        raise ModelError(f"this is an abstraction that has lost its errors, the {ERROR} operators; {_AGAIN}")


def _per_entry(call: Call, position: int) -> np.ndarray:
    return np.broadcast_to(call.constant(position).astype(np.float64), call.x.shape[-1:])


def _error(call: Call) -> np.ndarray:
    """Two rows share an error only if the abstraction was given the same values in both."""
    radius, rows = _per_entry(call, 1), as_forms(call.x).reshape(-1, call.x.shape[-1])
    if call.abstracted is None:
        raise Unreadable(f"it is the error of an abstraction that has lost its domain with its record; {_AGAIN}")
    if not (radius >= 0).all():
        raise Unreadable("its radius is negative")
    given = as_forms(call.abstracted).reshape(-1, call.abstracted.shape[-1])
    first, which = distinct(np.concatenate([rows, given], 1))
    made = [call.atoms.add(INEXACT, row[:, None], neurons=True, radius=radius) for row in rows[first]]
    return np.stack(made)[which].reshape(call.x.shape)


def _domain(call: Call) -> np.ndarray:
    rows = as_forms(call.x).reshape(-1, call.x.shape[-1])
    call.atoms.domains += [(row, _per_entry(call, 1), _per_entry(call, 2)) for row in rows[distinct(rows)[0]]]
    call.atoms.assumptions.update(call.get("assumptions", "").splitlines())
    return call.x


def restricted(network: Network, atoms: Atoms) -> Restricted:
    """``network`` with the domains that were met in reading it.

    Those that hold a multiple of an input, or a clamped or otherwise bounded value, are settled without rounding.
    """
    box, pending = np.tile([[-np.inf], [np.inf]], network.inputs), []
    forms, lower, upper = (np.concatenate(part) for part in zip(*atoms.domains, strict=True))
    for index, (atom, scale, offset) in enumerate(forms.tolist()):
        if atom == NONE:
            pending += [index] * (not lower[index] <= offset <= upper[index])
            continue
        ends = sorted((Fraction(end) - Fraction(offset)) / Fraction(scale) for end in (lower[index], upper[index]))
        least, most = _rounded(ends[0], math.inf), _rounded(ends[1], -math.inf)
        if atom <= network.inputs:
            box[:, atom - 1] = max(box[0, atom - 1], least), min(box[1, atom - 1], most)
        elif not least <= atoms["lower"][atom] <= atoms["upper"][atom] <= most:
            pending.append(index)
    return Restricted(
        network.nodes,
        network.assumptions,
        network.original,
        box=Interval(*torch.from_numpy(box).unsqueeze(1)),
        fed=Network(assemble(atoms, forms[pending], network.input_shape)) if pending else None,
        allowed=Interval(torch.from_numpy(lower[pending]), torch.from_numpy(upper[pending])),
    )


def _rounded(value: Fraction, towards: float) -> float:
    near = float(max(min(value, Fraction(1e300)), Fraction(-1e300)))
    return near if near == value or (near > value) == (towards > 0) else math.nextafter(near, towards)


HANDLERS: dict[str, Handler] = {f"{NAMESPACE}::{ERROR}": _error, f"{NAMESPACE}::{DOMAIN}": _domain}
