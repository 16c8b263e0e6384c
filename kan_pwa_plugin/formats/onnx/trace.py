"""Run a graph on forms, folding everything that does not depend on the input."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeGuard

import numpy as np
import onnx
import onnx.inliner
from onnx import GraphProto, NodeProto, TensorProto, numpy_helper

from ...errors import ModelError
from ...network.marks import DOMAIN, NAMESPACE
from . import abstractions, elementwise, integers, linear, movement, normalisation, recurrent, softmax, windows
from .atoms import Atoms
from .call import Call, Handler
from .clamps import MOVING, Clamps
from .forms import Unreadable, as_forms, checked_shape, is_traced, make
from .ranges import TRUTHS
from .rows import MixedRows, Rows
from .signature import Signature
from .sums import absorb
from .undefined import Undefined

HANDLERS: dict[str, Handler] = elementwise.HANDLERS | linear.HANDLERS | movement.HANDLERS | normalisation.HANDLERS
HANDLERS |= windows.HANDLERS | softmax.HANDLERS | recurrent.HANDLERS | abstractions.HANDLERS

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
    rows: Rows
    #: The types that the model gives its results, since forms do not show them.
    types: dict[str, np.dtype] = field(default_factory=dict)
    #: Constants as a runtime computes them in those types, where float64 gives something else.
    rounded: dict[str, np.ndarray] = field(default_factory=dict)
    #: The values whose constants may have been rounded on the way.
    folded: set[str] = field(default_factory=set)
    #: The first row of each softmax's operand, and of its result.
    softmaxes: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    #: What each abstraction is given, and for each value the position here of the latest one before it.
    abstracted: list[np.ndarray] = field(default_factory=list)
    latest: dict[str, int] = field(default_factory=dict)


def trace(model: onnx.ModelProto, signature: Signature) -> tuple[Atoms, np.ndarray, np.ndarray | None]:
    """The atoms of a model, the forms [output] of its result for one sample, and their logits if they are a softmax.

    Every row of a fixed batch is given the same sample, and must be shown to give the same forms from itself alone.
    """
    state, output = _trace(model, signature, signature.rows or 1)
    if signature.rows is None:
        check_rows(model, signature)
    same = (z for z, y in state.softmaxes if y.shape == output.shape and (y == output).all())
    return state.atoms, output, next(same, None)


def check_rows(model: onnx.ModelProto, signature: Signature) -> bool:
    """Refuse a model that mixes the rows of a batch. False if it cannot be read with more than one row."""
    try:
        _trace(model, signature, signature.rows or 2)
    except MixedRows:
        raise
    except ModelError:
        return False
    return True


def _trace(model: onnx.ModelProto, signature: Signature, rows: int) -> tuple[_State, np.ndarray]:
    opset = max((entry.version for entry in model.opset_import if entry.domain in _STANDARD), default=0)
    if opset < _OLDEST_OPSET:
        raise ModelError(f"the model uses opset {opset}; export it with opset 13 or later")
    model = abstractions.opaque(model)
    try:
        graph = (onnx.inliner.inline_local_functions(model) if model.functions else model).graph
    except (*_MALFORMED, onnx.checker.ValidationError) as error:
        raise ModelError(f"the model's functions are malformed: {error}") from error
    abstractions.check_not_stripped(graph)
    inputs = math.prod(signature.shape)
    try:
        shape = checked_shape(signature.shape_for(rows))
    except (Unreadable, ValueError) as error:
        raise ModelError(f"cannot read the input {signature.name!r}: {error}") from error
    sample = make(np.arange(1, inputs + 1)).reshape(signature.shape)
    atoms = Atoms(inputs, signature.dtype)
    atoms.computes_after_softmax = _computes_after_softmax(graph, set())
    state = _State(atoms, opset, Undefined(atoms), Clamps(atoms), Rows(signature.name, shape, rows))
    state.types[signature.name] = np.dtype(signature.dtype)
    (output,) = _run(graph, {signature.name: np.broadcast_to(sample, shape)}, state)
    if not isinstance(output, np.ndarray) or not output.size or output.size % rows:
        raise ModelError("the model mixes the rows of a batch, or its output is not a tensor with one row for each")
    output = as_forms(output).reshape(rows, -1)
    state.rows.check(graph.output[0].name, output)
    return state, output[0]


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
            state.types[tensor.name] = onnx.helper.tensor_dtype_to_np_dtype(tensor.data_type)
    for node in nodes:
        cancellations = atoms.cancellations
        results = _results(node, values, state)
        state.undefined.follow(node, list(_names_read(node)), values, atoms.cancellations > cancellations)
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
        dtype = integers.result_type(op, node, operands)
        if _tests(op, dtype):  # which side of a jump a constant is on depends on its last digit
            inputs = [state.rounded.get(name, value) for name, value in zip(node.input, inputs, strict=True)]
        outputs, ends = len(node.output), lambda: state.clamps.ends(node.input[0], values)
        call = Call(op, inputs, attributes, outputs, state.opset, state.atoms, dtype, ends)
        call = _after_abstraction(node, call, state)
        state.clamps.follow(node, dtype)
        _follow_folding(node, call, state)
        if op == "If":
            branch = attributes["then_branch" if call.constant(0) else "else_branch"]
            chosen = _run(branch, values, state)
            for name, output in zip(node.output, branch.output, strict=True):
                types[name] = types.get(output.name, integers.REAL)
                state.rows.alias(name, output.name)
                state.undefined.alias(name, output.name)
                if output.name in state.rounded:
                    state.rounded[name] = state.rounded[output.name]
            return chosen
        types.update(dict.fromkeys(node.output, dtype))
        whole = dtype.kind in "iu" and any(map(_varies, inputs))
        handler = (whole and integers.HANDLERS.get(op)) or HANDLERS.get(op) or partial(_fold, node, types)
        results = handler(call)
        if op in softmax.HANDLERS and _varies(results):
            pair = softmax.logits_of(call), softmax.logits_of(replace(call, inputs=[results]))
            state.softmaxes.append(
                (pair[0].reshape(-1, pair[0].shape[-1])[0], pair[1].reshape(-1, pair[1].shape[-1])[0])
            )
        if whole and _varies(results):
            integers.check_fits(call, results)
        results = _listed(results)
        _follow_rounding(node, call, handler, results, state)
        state.rows.follow(node, call, results)
    except Unreadable as error:
        raise ModelError(f"cannot read the operator {where}: {error}") from error
    except _MALFORMED as error:
        raise ModelError(f"the operator {where} is malformed: {error}") from error
    return results


def _listed(results: Any) -> list[Any]:
    results = results if isinstance(results, tuple) else (results,)
    return [result if isinstance(result, list) else np.asarray(result) for result in results]


def _tests(op: str, dtype: np.dtype) -> bool:
    return op in _JUMPING or (dtype.kind in "iub" and op in ("Cast", "CastLike"))


def _follow_rounding(node: NodeProto, call: Call, handler: Handler, results: list[Any], state: _State) -> None:
    """Compute a constant once more, as a runtime does: from rounded operands, and rounded to its own type."""
    if call.op == "Constant" or not all(isinstance(r, np.ndarray) and r.dtype.kind == "f" for r in results):
        return
    again = results
    if not state.rounded.keys().isdisjoint(node.input):
        operands = [state.rounded.get(name, value) for name, value in zip(node.input, call.inputs, strict=True)]
        again = _listed(handler(replace(call, inputs=operands)))
    for name, exact, value in zip(node.output, results, again, strict=False):
        if not np.array_equal(value := value.astype(state.types[name]).astype(np.float64), exact, equal_nan=True):
            state.rounded[name] = value


def _after_abstraction(node: NodeProto, call: Call, state: _State) -> Call:
    latest = max((state.latest.get(name, -1) for name in _names_read(node)), default=-1)
    if call.op == f"{NAMESPACE}::{DOMAIN}":
        latest = len(state.abstracted)
        state.abstracted.append(call.x)
    if latest < 0:
        return call
    state.latest.update(dict.fromkeys(node.output, latest))
    return replace(call, abstracted=state.abstracted[latest])


def _follow_folding(node: NodeProto, call: Call, state: _State) -> None:
    whole, inherited = call.dtype.kind in "iub", bool(state.folded.intersection(node.input))
    if inherited or not (whole or call.op in _UNFOLDED):
        state.folded.update(node.output)
    if (
        _tests(call.op, call.dtype)
        and any(map(_varies, call.inputs))
        and (inherited or (call.op == "Mod" and not whole))
    ):
        state.atoms.folded_before_test = True


def _computes_after_softmax(graph: GraphProto, after: set[str]) -> bool:
    """Whether the result of a softmax goes into any arithmetic. ``after`` gets the values that depend on one."""
    for node in graph.node:
        branches = [attribute.g for attribute in node.attribute if attribute.HasField("g")]
        reads = not after.isdisjoint(_names_read(node)) and node.op_type not in ("Shape", "Size")
        if any(_computes_after_softmax(branch, after) for branch in branches):
            return True
        if reads and node.op_type not in (*MOVING, "Identity", "Concat"):
            return True
        if reads or node.op_type == "Softmax" or any(y.name in after for own in branches for y in own.output):
            after.update(node.output)
    return False


def _varies(value: Any) -> TypeGuard[np.ndarray]:
    return isinstance(value, np.ndarray) and is_traced(value)


def _type(name: str, values: dict[str, Any], types: dict[str, np.dtype]) -> np.dtype:
    value = values[name]
    whole = isinstance(value, np.ndarray) and value.dtype.kind in "iub"
    return value.dtype if whole else types.get(name, integers.REAL)


def _fold(node: NodeProto, types: dict[str, np.dtype], call: Call) -> tuple[np.ndarray, ...]:
    """Evaluate an operator without a handler, which is possible if it is deterministic and its inputs are constant."""
    given = {name: value for name, value in zip(node.input, call.inputs, strict=True) if name}
    constant = all(isinstance(value, np.ndarray) and not is_traced(value) for value in given.values())
    if call.op.startswith(("Random", "Bernoulli", "Multinomial")):
        raise Unreadable("it is random; export a deterministic model")
    if not constant or not onnx.defs.has(call.op) or call.op in ("Loop", "Scan"):
        raise Unreadable(f"it is not supported; {_ADVICE.get(call.op, _GENERAL_ADVICE)}")
    from onnx.reference import ReferenceEvaluator  # Slow to import, and seldom needed.

    typed = {name: value.astype(_type(name, given, types)) for name, value in given.items()}
    results = ReferenceEvaluator(node, opsets={"": call.opset}).run(None, typed)
    types.update((name, np.asarray(result).dtype) for name, result in zip(node.output, results, strict=False))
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
