"""Run a graph on forms, folding everything that does not depend on the input."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeGuard

import numpy as np
import onnx
import onnx.inliner
from onnx import GraphProto, NodeProto, TensorProto, numpy_helper

from ...errors import ModelError
from . import elementwise, integers, linear, movement, normalisation, recurrent, softmax, windows
from .atoms import Atoms
from .call import Call, Handler
from .clamps import MOVING, Clamps
from .forms import Unreadable, as_forms, checked_shape, is_traced, make
from .ranges import TRUTHS
from .signature import Signature
from .sums import absorb
from .undefined import Undefined

HANDLERS: dict[str, Handler] = elementwise.HANDLERS | linear.HANDLERS | movement.HANDLERS | normalisation.HANDLERS
HANDLERS |= windows.HANDLERS | softmax.HANDLERS | recurrent.HANDLERS

_STANDARD = ("", "ai.onnx")
_OLDEST_OPSET = 7  # Broadcasting followed other rules before.
#: Operators for which an infinite scalar means "no limit" and is not a broken weight.
_TAKE_INFINITY = {"Clip", "Min", "Max", "Equal", "Less", "LessOrEqual", "Greater", "GreaterOrEqual", "Cast", "CastLike"}
_ADVICE = {
    **dict.fromkeys(("ArgMax", "ArgMin"), "export the model up to its logits"),
    "ConvTranspose": "replace it by the equivalent Linear layer",
    **dict.fromkeys(("Loop", "Scan"), "export with the loop unrolled"),
}
_GENERAL_ADVICE = "write that step with elementwise arithmetic, matrix products, sums and reshaping"
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError)
#: Operators that may jump, and with them the operators that are read without any arithmetic on constants.
_JUMPING = {*TRUTHS, "Floor", "Ceil", "Round", "Sign", "Mod", "ThresholdedRelu", "Shrink"}
_UNFOLDED = {*_JUMPING, *MOVING, "Constant", "Identity", "Concat", "Cast", "CastLike", "Where", "Shape"}
_UNFOLDED |= {"Clip", "Min", "Max", "Relu", "Abs", "Neg"}


@dataclass(frozen=True)
class _State:
    """What a graph shares with its branches."""

    atoms: Atoms
    opset: int
    undefined: Undefined
    clamps: Clamps
    #: The types that the model gives its results, since forms do not show them.
    types: dict[str, np.dtype] = field(default_factory=dict)
    #: The values whose constants may have been rounded on the way.
    folded: set[str] = field(default_factory=set)
    #: The values that depend on a softmax.
    after_softmax: set[str] = field(default_factory=set)
    #: The first row of each softmax's operand, and of its result.
    softmaxes: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)


def trace(model: onnx.ModelProto, signature: Signature) -> tuple[Atoms, np.ndarray, np.ndarray | None]:
    """The atoms of a model, the forms [output] of its result for one sample, and their logits if they are a softmax.

    Every row of a fixed batch is given the same sample. Whether rows are mixed is left to the final comparison.
    """
    opset = max((entry.version for entry in model.opset_import if entry.domain in _STANDARD), default=0)
    if opset < _OLDEST_OPSET:
        raise ModelError(f"the model uses opset {opset}; export it with opset 13 or later")
    try:
        graph = (onnx.inliner.inline_local_functions(model) if model.functions else model).graph
    except (*_MALFORMED, onnx.checker.ValidationError) as error:
        raise ModelError(f"the model's functions are malformed: {error}") from error
    inputs, rows = math.prod(signature.shape), signature.rows or 1
    try:
        shape = checked_shape(signature.shape_for(rows))
    except (Unreadable, ValueError) as error:
        raise ModelError(f"cannot read the input {signature.name!r}: {error}") from error
    sample = make(np.arange(1, inputs + 1)).reshape(signature.shape)
    for computes in False, True:  # that shows only after the softmax has been read
        atoms = Atoms(inputs, signature.dtype)
        atoms.computes_after_softmax, state = computes, _State(atoms, opset, Undefined(atoms), Clamps(atoms))
        (output,) = _run(graph, {signature.name: np.broadcast_to(sample, shape)}, state)
        if not atoms.computes_after_softmax:
            break
    if not isinstance(output, np.ndarray) or not output.size or output.size % rows:
        raise ModelError("the model mixes the rows of a batch, or its output is not a tensor with one row for each")
    output = as_forms(output).reshape(rows, -1)[0]
    same = (z for z, y in state.softmaxes if y.shape == output.shape and (y == output).all())
    return atoms, output, next(same, None)


def _run(graph: GraphProto, outer: dict[str, Any], state: _State) -> list[Any]:
    nodes, atoms = _needed_nodes(graph), state.atoms
    readers: dict[str, list[str]] = defaultdict(list)
    for node in nodes:
        for name in set(_names_read(node)):
            readers[name].append(node.op_type)
    values = outer | {"": None}
    for tensor in graph.initializer:
        if tensor.name in readers or any(tensor.name == output.name for output in graph.output):
            values[tensor.name] = _checked(tensor.name, _array(tensor), readers[tensor.name])
    for node in nodes:
        results = _results(node, values, state)
        state.undefined.follow(node, list(_names_read(node)), values)
        for name, value in zip(node.output, results, strict=False):
            if node.op_type == "Constant":
                _checked(name, value, readers[name])
            if _varies(value):
                value = absorb(atoms, value)
                if sum(op not in ("Shape", "Size") for op in readers[name]) > 1:
                    atoms["shared"][value["atom"]] = True
            if name:
                values[name] = value
    return [_value(values, output.name, "the graph's output") for output in graph.output]


def _results(node: NodeProto, values: dict[str, Any], state: _State) -> list[Any]:
    types = state.types
    op = node.op_type if node.domain in _STANDARD else f"{node.domain}::{node.op_type}"
    where = f"{op} (node {node.name or node.output[0]!r})"
    inputs = [_value(values, name, where) for name in node.input]
    try:
        attributes = {attribute.name: _attribute(attribute) for attribute in node.attribute}
        operands = [_type(name, values, types) for name in node.input]
        dtype = integers.result_type(op, attributes.get("to"), operands)
        outputs, ends = len(node.output), lambda: state.clamps.ends(node.input[0], values)
        call = Call(op, inputs, attributes, outputs, state.opset, state.atoms, dtype, ends)
        state.clamps.follow(node, dtype)
        _follow_folding(node, call, state)
        _follow_softmax(node, call, state)
        if op == "If":
            branch = attributes["then_branch" if call.constant(0) else "else_branch"]
            chosen = _run(branch, values, state)
            for name, output in zip(node.output, branch.output, strict=True):
                types[name] = types.get(output.name, integers.REAL)
            return chosen
        types.update(dict.fromkeys(node.output, dtype))
        whole = dtype.kind in "iu" and any(map(_varies, inputs))
        handler = (whole and integers.HANDLERS.get(op)) or HANDLERS.get(op)
        results = handler(call) if handler else _fold(node, call)
        if op in softmax.HANDLERS and _varies(results):
            pair = softmax.logits_of(call), softmax.logits_of(replace(call, inputs=[results]))
            state.softmaxes.append(
                (pair[0].reshape(-1, pair[0].shape[-1])[0], pair[1].reshape(-1, pair[1].shape[-1])[0])
            )
        if whole and _varies(results):
            integers.check_fits(call, results)
    except Unreadable as error:
        raise ModelError(f"cannot read the operator {where}: {error}") from error
    except _MALFORMED as error:
        raise ModelError(f"the operator {where} is malformed: {error}") from error
    results = results if isinstance(results, tuple) else (results,)
    return [result if isinstance(result, list) else np.asarray(result) for result in results]


def _follow_folding(node: NodeProto, call: Call, state: _State) -> None:
    whole, inherited = call.dtype.kind in "iub", bool(state.folded.intersection(node.input))
    if inherited or not (whole or call.op in _UNFOLDED):
        state.folded.update(node.output)
    tests = call.op in _JUMPING or (whole and call.op in ("Cast", "CastLike"))
    if tests and any(map(_varies, call.inputs)) and (inherited or (call.op == "Mod" and not whole)):
        state.atoms.folded_before_test = True


def _follow_softmax(node: NodeProto, call: Call, state: _State) -> None:
    reads = bool(state.after_softmax.intersection(_names_read(node))) and call.op not in ("Shape", "Size")
    if reads or call.op == "Softmax":
        state.after_softmax.update(node.output)
    if reads and call.op not in (*MOVING, "Identity", "Concat"):
        state.atoms.computes_after_softmax = True


def _varies(value: Any) -> TypeGuard[np.ndarray]:
    return isinstance(value, np.ndarray) and is_traced(value)


def _type(name: str, values: dict[str, Any], types: dict[str, np.dtype]) -> np.dtype:
    value = values[name]
    return value.dtype if isinstance(value, np.ndarray) and not is_traced(value) else types.get(name, integers.REAL)


def _fold(node: NodeProto, call: Call) -> tuple[np.ndarray, ...]:
    """Evaluate an operator without a handler, which is possible if it is deterministic and its inputs are constant."""
    given = {name: value for name, value in zip(node.input, call.inputs, strict=True) if name}
    constant = all(isinstance(value, np.ndarray) and not is_traced(value) for value in given.values())
    if call.op.startswith(("Random", "Bernoulli", "Multinomial")):
        raise Unreadable("it is random; export a deterministic model")
    if not constant or not onnx.defs.has(call.op) or call.op in ("Loop", "Scan"):
        raise Unreadable(f"it is not supported; {_ADVICE.get(call.op, _GENERAL_ADVICE)}")
    from onnx.reference import ReferenceEvaluator  # Slow to import, and seldom needed.

    results = ReferenceEvaluator(node, opsets={"": call.opset}).run(None, given)
    return tuple(_widened(np.asarray(result)) for result in results)


def _needed_nodes(graph: GraphProto) -> list[NodeProto]:
    names, nodes = {output.name for output in graph.output}, []
    for node in reversed(graph.node):
        if names.intersection(filter(None, node.output)):
            names.update(_names_read(node))
            nodes.append(node)
    return nodes[::-1]


def _names_read(node: NodeProto) -> Iterator[str]:
    yield from node.input
    for attribute in node.attribute:
        yield from (output.name for output in attribute.g.output)
        for inner in attribute.g.node:
            yield from _names_read(inner)


def _value(values: dict[str, Any], name: str, reader: str) -> Any:
    if name not in values:
        raise ModelError(f"{reader} needs {name!r}, which no earlier supported step provides")
    return values[name]


def _attribute(attribute: onnx.AttributeProto) -> Any:
    value = onnx.helper.get_attribute_value(attribute)
    return _array(value) if isinstance(value, TensorProto) else value.decode() if isinstance(value, bytes) else value


def _array(tensor: TensorProto) -> np.ndarray:
    try:
        return _widened(numpy_helper.to_array(tensor))
    except _MALFORMED as error:
        raise ModelError(f"the tensor {tensor.name!r} is damaged: {error}") from error


def _widened(value: np.ndarray) -> np.ndarray:
    return value if value.dtype.kind in "iub" else value.astype(np.float64)


def _checked(name: str, value: np.ndarray, readers: list[str]) -> np.ndarray:
    if np.isnan(value).any():
        raise ModelError(f"the weights {name!r} contain NaN; the model is damaged, or its training diverged")
    if np.isinf(value).any() and not (value.size == 1 and _TAKE_INFINITY.issuperset(readers)):
        raise ModelError(f"the weights {name!r} are infinite; the model is damaged, or its training diverged")
    return value
