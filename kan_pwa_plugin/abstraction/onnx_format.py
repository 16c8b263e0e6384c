"""The saved form of an abstraction: an ONNX graph that is its own data, and a JSON record beside it.

Version 2. Node j is the tensor ``n{j}``, except that the input is ``x`` and the last node ``y``:

    relu{s} = Relu(Gather(n{s}, neurons{s}) − knots{s})
    n{j}    = BoundedError(Σ Gemm(n{s}, linear{j}_{k}_{s}) + Σ Gemm(relu{s}, hinges{j}_{s}) + bias{j}, radius{j})
    n0      = Domain(x, lower, upper)

The two operators are those of ``network.marks``, so the graph is whole without the record. Version 1 has no ``Domain``.
With the errors as inputs, ``x`` is the
network's input followed by the errors, and Gemm does the gathering, so that only Gemm, Relu and Add appear.
"""

import json
import re
from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper
from torch import Tensor

from ..bases.elementary import Hinges
from ..errors import InputError, ModelError
from ..formats.onnx.abstractions import define
from ..network.graph import Network
from ..network.marks import DOMAIN, ERROR, NAMESPACE
from ..network.nodes import Curves, Input, Layer, Linear, Node
from ..numerics.interval import Interval
from .relu_form import gates

FORMAT_VERSION = 2
_KEY = "kan_pwa"
_MOST_NUMBERS = 4 * 10**8  # protobuf stops at 2 GB


def is_abstraction(model: onnx.ModelProto) -> bool:
    return any(entry.key == _KEY for entry in model.metadata_props)


def error_radii(network: Network) -> dict[int, Tensor]:
    """The layers that have an error, in the order in which their errors follow the input."""
    errors = {index: layer.error for index, layer in network.layers.items()}
    return {index: error.upper for index, error in errors.items() if error is not None and error.upper.any()}


def to_model(network: Network, record: dict[str, Any], errors: str) -> onnx.ModelProto:
    """Write a ReLU form whose numbers are all float32, with ``record`` as its metadata."""
    record = {**record, "format_version": FORMAT_VERSION, "errors": errors, "input_shape": network.input_shape}
    graph = _Graph(network, record)
    shapes = {"x": graph.width, "y": network.outputs}
    ends = [[helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", size])] for name, size in shapes.items()]
    standard = helper.make_opsetid("", 13)
    model = helper.make_model(
        helper.make_graph(graph.nodes, "abstraction", ends[0], ends[1], graph.constants),
        opset_imports=[standard],
        ir_version=8,
        producer_name="kan-pwa-plugin",
    )
    if errors == "node":
        define(model)
    else:
        record["radii"] = {index: radius.tolist() for index, radius in error_radii(network).items()}
    helper.set_model_props(model, {_KEY: json.dumps(record)})
    return model


def from_model(model: onnx.ModelProto) -> tuple[Network, dict[str, Any]]:
    """Read a ReLU form and its record. The graph must be exactly what :func:`to_model` writes for them."""
    try:
        record = json.loads(next(entry.value for entry in model.metadata_props if entry.key == _KEY))
        if record["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise ModelError(
                f"this abstraction has format version {record['format_version']!r}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade kan-pwa-plugin"
            )
        constants = {entry.name: torch.tensor(numpy_helper.to_array(entry)) for entry in model.graph.initializer}
        network = _network({name: tensor.double() for name, tensor in constants.items()}, record)
        network.check_finite()
        again = _Graph(network, record)
        same = again.nodes == list(model.graph.node) and again.constants == list(model.graph.initializer)
        if not same or not all(tensor.isfinite().all() for tensor in constants.values()):
            raise ValueError("the graph is not the one that was saved")
        network(np.zeros((1, network.inputs)))
    except (KeyError, TypeError, ValueError, IndexError, RuntimeError) as error:
        raise ModelError(f"this abstraction is damaged or was edited ({error}); abstract the model again") from error
    return network, record


class _Graph:
    """The ONNX nodes and constants of a ReLU form."""

    def __init__(self, network: Network, record: dict[str, Any]) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []
        self._plain, self._numbers = record["errors"] == "inputs", 0
        radii, relus = error_radii(network), gates(network)
        self.width = network.inputs + (sum(map(len, radii.values())) if self._plain else 0)
        names = [self._select("x", torch.arange(network.inputs), self.width, "n0") if self._plain else "x"]
        if not self._plain and record["format_version"] > 1:
            ends = ["lower", "upper"]
            self.constants += [numpy_helper.from_array(np.array(record[end], np.float64), end) for end in ends]
            assumed = "\n".join(record.get("assumptions", ()))
            names = [self._add(DOMAIN, ["x", *ends], "n0", domain=NAMESPACE, assumptions=assumed)]
        taken = network.inputs
        for index, node in enumerate(network.nodes):
            if index > 0:
                layer = network.layers[index]
                terms = [
                    (names[t.source], f"linear{index}_{k}_{t.source}", t.weight) for k, t in enumerate(layer.linear)
                ]
                terms += [
                    (f"relu{s}", f"hinges{index}_{s}", g.weights[index]) for s, g in relus.items() if index in g.weights
                ]
                total = self._sum(
                    index,
                    terms or [(names[0], f"linear{index}_0_0", torch.zeros(layer.size, network.inputs))],
                    layer.bias,
                )
                if index in radii and self._plain:
                    error = self._select("x", taken + torch.arange(layer.size), self.width, f"error{index}")
                    total, taken = self._add("Add", [total, error], f"n{index}"), taken + layer.size
                elif index in radii:
                    total = self._add(
                        ERROR,
                        [total, self._constant(f"radius{index}", radii[index])],
                        f"n{index}",
                        domain=NAMESPACE,
                    )
                names.append(total)
            if index in relus:
                self._relus(index, names[index], node.size, relus[index].neurons, relus[index].knots)
        self.nodes[-1].output[0] = "y"

    def _relus(self, index: int, source: str, size: int, neurons: Tensor, knots: Tensor) -> None:
        if self._plain:
            shifted = self._select(source, neurons, size, f"gates{index}", -knots)
        else:
            picked = self._add("Gather", [source, self._constant(f"neurons{index}", neurons)], f"picked{index}", axis=1)
            shifted = self._add("Sub", [picked, self._constant(f"knots{index}", knots)], f"gates{index}")
        self._add("Relu", [shifted], f"relu{index}")

    def _sum(self, index: int, terms: list[tuple[str, str, Tensor]], bias: Tensor) -> str:
        total = ""
        for source, name, weight in terms:
            offset = (
                self._constant(f"{name}_bias", torch.zeros(len(bias)))
                if total
                else self._constant(f"bias{index}", bias)
            )
            term = self._add("Gemm", [source, self._constant(name, weight), offset], f"{name}_term", transB=1)
            total = self._add("Add", [total, term], f"{name}_sum") if total else term
        return total

    def _select(self, source: str, entries: Tensor, size: int, name: str, bias: Tensor | None = None) -> str:
        self._count(len(entries) * size)
        matrix = torch.zeros(len(entries), size).scatter_(1, entries.cpu().unsqueeze(1), 1.0)
        offset = self._constant(f"{name}_bias", torch.zeros(len(entries)) if bias is None else bias)
        return self._add("Gemm", [source, self._constant(f"{name}_select", matrix), offset], name, transB=1)

    def _constant(self, name: str, tensor: Tensor) -> str:
        self._count(tensor.numel())
        self._numbers += tensor.numel()
        array = (tensor.float() + 0.0 if tensor.is_floating_point() else tensor).cpu().numpy()  # no negative zeros
        self.constants.append(numpy_helper.from_array(array, name))
        return name

    def _count(self, more: int) -> None:
        if self._numbers + more > _MOST_NUMBERS:
            raise InputError(
                'the abstraction is too large for one ONNX file; use fewer pieces, or breakpoints="neuron"'
            )

    def _add(self, operator: str, inputs: list[str], output: str, **attributes: Any) -> str:
        self.nodes.append(helper.make_node(operator, inputs, [output], name=output, **attributes))
        return output


def _network(constants: dict[str, Tensor], record: dict[str, Any]) -> Network:
    nodes: list[Node] = [Input(tuple(int(size) for size in record["input_shape"]))]
    layouts: dict[int, tuple[Hinges, Tensor, Tensor]] = {}
    while (bias := constants.get(f"bias{len(nodes)}")) is not None:
        index, linear, curves = len(nodes), [], []
        for name, weight in constants.items():
            if match := re.fullmatch(rf"linear{index}_\d+_(\d+)", name):
                linear.append(Linear(int(match[1]), weight))
            elif match := re.fullmatch(rf"hinges{index}_(\d+)", name):
                source = int(match[1])
                if source not in layouts:
                    layouts[source] = _layout(constants, source, nodes[source].size)
                basis, neurons, slots = layouts[source]
                dense = weight.new_zeros(len(bias), *basis.knots.shape)
                dense[:, neurons, slots] = weight
                curves.append(Curves(source, basis, dense))
        stored = constants.get(f"radius{index}", record.get("radii", {}).get(str(index), 0 * bias))
        radius = torch.as_tensor(stored, dtype=torch.float64)
        if radius.shape != bias.shape or not (radius.isfinite() & (radius >= 0)).all():
            raise ValueError(f"the errors of layer {index} are not sizes")
        nodes.append(Layer(bias, tuple(linear), tuple(curves), Interval(-radius, radius)))
    return Network(tuple(nodes))


def _layout(constants: dict[str, Tensor], source: int, size: int) -> tuple[Hinges, Tensor, Tensor]:
    """A node's flat ReLUs as a basis, with each one's neuron and its slot there."""
    if f"neurons{source}" in constants:
        neurons, knots = constants[f"neurons{source}"].long(), constants[f"knots{source}"]
    else:
        neurons, knots = constants[f"gates{source}_select"].argmax(1), -constants[f"gates{source}_bias"]
    if ((neurons.diff() < 0) | ((neurons.diff() == 0) & (knots.diff() < 0))).any():
        raise ValueError("its knots are out of order")
    slots = torch.arange(len(neurons)) - torch.searchsorted(neurons, neurons)
    table = knots.new_full((size, int(slots.max()) + 1), float(knots.max()))
    table[neurons, slots] = knots
    return Hinges(table), neurons, slots
