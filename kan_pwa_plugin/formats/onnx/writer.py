"""Write a network as an ordinary float32 ONNX model."""

from contextlib import suppress
from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper
from torch import Tensor

from ... import __version__
from ...bases.expression import Expr, fold
from ...bases.recognise import expression_of
from ...errors import ModelError
from ...files import PathLike, write_bytes
from ...network.graph import Network
from ...network.marks import Restricted
from ...network.nodes import Curves
from .check import compare
from .file import ASSUMPTIONS, serialise
from .ranges import TRUTHS
from .replay import Session
from .signature import signature_of
from .trace import check_rows

#: The first opset with LayerNormalization, and the IR version that came with it.
OPSET, IR_VERSION = 17, 8

#: How many of an operator's leading operands ONNX wants as booleans.
_TRUTH_OPERANDS = {"Not": 1, "And": 2, "Or": 2, "Xor": 2, "Where": 1}


def export(network: Network, path: PathLike) -> None:
    """Write :func:`to_onnx` to ``path``, or nothing unless onnxruntime reproduces the network from it."""
    data = serialise(_as_read(network) if isinstance(network, Restricted) else to_onnx(network))
    try:
        compare(network, Session(data))
    except ModelError as error:
        raise ModelError(
            f"{path} was not written, because float32 ONNX does not reproduce the network: {error}"
        ) from error
    write_bytes(path, data)


def _as_read(network: Restricted) -> onnx.ModelProto:
    """The graph that was read, since an abstraction's errors would not cover the rounding of folded weights.

    It takes a batch of any size, unless the size that it was traced with is built in.
    """
    assert network.original is not None
    model, free = (onnx.ModelProto.FromString(network.original) for _ in range(2))
    free.graph.ClearField("value_info")
    if signature_of(model).batched:
        with suppress(ModelError, IndexError):
            for value in next(v for v in free.graph.input if v.name == signature_of(model).name), *free.graph.output:
                value.type.tensor_type.shape.dim[0].dim_param = "batch"
            if check_rows(free, signature_of(free)):
                model = free
    return _with_assumptions(model, network)


def _with_assumptions(model: onnx.ModelProto, network: Network) -> onnx.ModelProto:
    if network.assumptions:
        lines = (f"Before export: {line}" for line in network.assumptions)
        helper.set_model_props(model, {ASSUMPTIONS: "\n".join(lines)})
    return model


def to_onnx(network: Network) -> onnx.ModelProto:
    """A model from ``x`` [batch, *input_shape] to ``y`` [batch, outputs]. Like a call, it takes any error as zero."""
    network.check_finite()
    writer = _Writer(network)
    writer.nodes.append(helper.make_node("Identity", [writer.write()], ["y"], name="output"))
    graph = helper.make_graph(
        writer.nodes,
        "kan",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, ["batch", *network.input_shape])],
        [helper.make_tensor_value_info("y", TensorProto.FLOAT, ["batch", network.outputs])],
        writer.weights,
    )
    model = helper.make_model(
        graph,
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="kan-pwa-plugin",
        producer_version=__version__,
    )
    return _with_assumptions(model, network)


class _Writer:
    """Collects operators and weights. Methods return the name of the tensor they make."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.nodes: list[onnx.NodeProto] = []
        self.weights: list[TensorProto] = []
        self._place = "input"
        self._tensors = {0: "x" if len(network.input_shape) == 1 else self.operator("Flatten", "x")}
        self._features: dict[tuple[int, object], str] = {}

    def write(self) -> str:
        nodes = self.network.nodes
        needed = {len(nodes) - 1}
        for index in reversed(range(len(nodes))):
            if index in needed:
                needed.update(nodes[index].written_from(nodes))
        for index in sorted(needed - {0}):
            self._place = self.network.describe(index)
            self._tensors[index] = nodes[index].write(
                self, [self._tensors[i] for i in nodes[index].written_from(nodes)]
            )
        return self._tensors[len(nodes) - 1]

    def tensor(self, index: int) -> str:
        return self._tensors[index]

    def curves(self, term: Curves) -> tuple[str, Tensor]:
        """The features [batch, neuron · basis] of a term, and their weights [out, neuron · basis]."""
        expr = expression_of(term.basis)
        if expr is None:
            raise ModelError(
                f"cannot write {self._place} as ONNX: the basis {term.basis.name} has no formula; "
                "give it an attribute `expr`, or export the original module with torch.onnx.export"
            )
        key = (term.source, term.basis)
        if key not in self._features:
            z = self.operator("Unsqueeze", self._tensors[term.source], self._stored(np.array([2], np.int64)))
            if expr.value is not None:
                values = self.operator("Add", self.operator("Mul", z, self.weight(0.0)), self.weight(expr.value))
            else:
                values = self._expression(expr, z)
            self._features[key] = self.operator("Flatten", values)
        weight = term.weight.sum(-1) if expr.shape[1] == 1 else term.weight
        return self._features[key], weight.flatten(1)

    def _expression(self, expr: Expr, z: str) -> str:
        """[batch, neuron, 1] -> [batch, neuron, basis]."""
        truths: set[str] = set()

        def typed(name: str, truth: bool) -> str:
            if (name in truths) == truth:
                return name
            return self.operator("Cast", name, to=TensorProto.BOOL if truth else TensorProto.FLOAT)

        def visit(node: Expr, operands: list[str]) -> str:
            if not operands:
                return z if node.value is None else self.weight(node.value)
            booleans = _TRUTH_OPERANDS.get(node.op, 0)
            result = self.operator(node.op, *(typed(name, place < booleans) for place, name in enumerate(operands)))
            if node.op in TRUTHS:
                truths.add(result)
            return result

        return typed(fold(expr, visit), False)

    def operator(self, op: str, *inputs: str, **attributes: Any) -> str:
        name = f"{self._place}/{op}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(op, inputs, [name], name=name, **attributes))
        return name

    def weight(self, value: Tensor | float) -> str:
        exact = torch.as_tensor(value).detach().cpu()
        if (exact.float().isinf() & exact.isfinite()).any():
            raise ModelError(f"cannot write {self._place} as ONNX: it has weights too large for float32")
        return self._stored(exact.float().numpy())

    def _stored(self, value: np.ndarray) -> str:
        self.weights.append(numpy_helper.from_array(value, f"{self._place}/weight_{len(self.weights)}"))
        return self.weights[-1].name
