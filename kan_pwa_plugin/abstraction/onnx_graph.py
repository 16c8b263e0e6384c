"""The nodes and constants of a saved abstraction.

The file's node j is the tensor ``n{j}``, except that the input is ``x`` and the last node ``y``:

    n0      = Domain(x, lower, upper)
    relu{s} = Relu(Gather(n{s}, neurons{s}) − knots{s})
    n{j}    = BoundedError(Σ linear{j}_{k}_{s} · n{s} + Σ hinges{j}_{s} · relu{s} + Σ curves{j}_{s} · features{s}
                           + bias{j}, radius{j})

Small layers have dense ``hinges``. A large one keeps the original's weights as ``curves``, and ``features{s}`` are its
piecewise linear basis functions, each a sum of its neuron's own value and ReLUs. ``onnx_operators`` has the products.
A node that stayed exact is ONNX's Mul, or a normalisation, whose inner nodes are not counted.

The two custom operators are those of ``network.marks``, so the graph is whole without the record. With the errors as
inputs, ``x`` is the network's input followed by the errors, every layer is dense, and Gemm does the gathering.

Version 1 has only dense layers with ``hinges``, and no ``Domain``.
"""

from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper
from torch import Tensor

from ..bases.piecewise_linear import PiecewiseLinear
from ..errors import InputError
from ..network.graph import Network
from ..network.marks import DOMAIN, ERROR, NAMESPACE
from ..network.nodes import Layer
from ..network.nodes.normalisation import normalisations
from ..network.sparse import rank_in_group
from .onnx_operators import Stored, stored
from .relu_form import gates, pieces_of

_MOST_NUMBERS = 4 * 10**8  # protobuf stops at 2 GB


def error_radii(network: Network) -> dict[int, Tensor]:
    """The layers that have an error, in the order in which their errors follow the input."""
    errors = {index: layer.error for index, layer in network.layers.items()}
    return {index: error.upper for index, error in errors.items() if error is not None and error.upper.any()}


class Graph:
    """Of a form from ``in_float32``."""

    def __init__(self, network: Network, record: dict[str, Any]) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[TensorProto] = []
        #: For the record: what each exact node is.
        self.exact: dict[str, dict[str, Any]] = {}
        self._network, self._plain, self._numbers = network, record["errors"] == "inputs", 0
        self._radii, self._gates, self._pieces = error_radii(network), gates(network), pieces_of(network)
        self.width = network.inputs + (sum(map(len, self._radii.values())) if self._plain else 0)
        self._taken = network.inputs
        found = normalisations(network.nodes)
        inner = {part for _, _, parts in found.values() for part in parts}
        written = [index for index in range(len(network.nodes)) if index not in inner]
        self._number = {index: number for number, index in enumerate(written)}
        self._names: dict[int, str] = {}
        for index, number in self._number.items():
            node = network.nodes[index]
            if index == 0:
                name = self._input(record)
            elif index in found:
                source, kind, _ = found[index]
                self.exact[str(number)] = {"normalises": self._number[source], **kind._asdict()}
                name = kind.write(self, self._names[source], node.size)
            elif isinstance(node, Layer):
                name = self._layer(index, node)
            else:
                self.exact[str(number)] = {"multiplies": [self._number[source] for source in node.sources]}
                name = self.operator("Mul", *(self._names[source] for source in node.sources))
            self._names[index] = name
            if index in self._gates:
                self._relus(index, self._gates[index].neurons, self._gates[index].knots)
            if index in self._pieces:
                self._features(index, self._pieces[index][0])
        self.nodes[-1].output[0] = "y"

    def operator(self, op: str, *inputs: str, **attributes: Any) -> str:
        return self._add(op, list(inputs), f"exact{len(self.nodes)}", **attributes)

    def weight(self, value: Tensor | float) -> str:
        return self._constant(f"exact{len(self.constants)}_constant", torch.as_tensor(value))

    def _input(self, record: dict[str, Any]) -> str:
        if self._plain:
            return self._select("x", torch.arange(self._network.inputs), self.width, "n0")
        if record["format_version"] == 1:
            return "x"
        ends = ["lower", "upper"]
        self.constants += [numpy_helper.from_array(np.array(record[end], np.float64), end) for end in ends]
        assumed = "\n".join(record.get("assumptions", ()))
        return self._add(DOMAIN, ["x", *ends], "n0", domain=NAMESPACE, assumptions=assumed)

    def _layer(self, index: int, layer: Layer) -> str:
        j, number, nodes = self._number[index], self._number, self._network.nodes
        terms = [
            (self._names[t.source], f"linear{j}_{k}_{number[t.source]}", stored(t.operator, nodes[t.source].size))
            for k, t in enumerate(layer.linear)
        ]
        for source, own in self._gates.items():
            if index in own.weights:
                terms.append((f"relu{number[source]}", f"hinges{j}_{number[source]}", Stored(own.weights[index])))
        for source, (_, edges) in self._pieces.items():
            if index in edges.operators:
                weights = stored(edges.operators[index], edges.neurons)
                terms.append((f"features{number[source]}", f"curves{j}_{number[source]}", weights))
        total = ""
        for source_name, name, weights in terms or [
            (self._names[0], f"linear{j}_0_0", Stored(torch.zeros(layer.size, self._network.inputs)))
        ]:
            bias = (f"{name}_bias", torch.zeros(layer.size)) if total else (f"bias{j}", layer.bias)
            term = self._product(source_name, name, weights, self._constant(*bias))
            total = self._add("Add", [total, term], f"{name}_sum") if total else term
        if index not in self._radii:
            return total
        if not self._plain:
            return self._add(
                ERROR, [total, self._constant(f"radius{j}", self._radii[index])], f"n{j}", domain=NAMESPACE
            )
        error = self._select("x", self._taken + torch.arange(layer.size), self.width, f"error{j}")
        self._taken += layer.size
        return self._add("Add", [total, error], f"n{j}")

    def _product(self, source: str, name: str, own: Stored, bias: str, output: str = "") -> str:
        weight, output = self._constant(name, own.weight), output or f"{name}_term"
        if own.positions is None:
            return self._add("Gemm", [source, weight, bias], output, transB=1)
        if own.order is not None:
            pads = self._constant(f"{name}_pads", torch.tensor([0, 0, 0, 1]))
            source = self._add("Pad", [source, pads], f"{name}_padded")
        positions = self._constant(f"{name}_positions", own.positions)
        groups = self._add("Gather", [source, positions], f"{name}_groups", axis=1)
        flat = self._add("Flatten", [self._add("MatMul", [groups, weight], f"{name}_results")], f"{name}_flat")
        if own.order is not None:
            flat = self._add("Gather", [flat, self._constant(f"{name}_order", own.order)], f"{name}_ordered", axis=1)
        return self._add("Add", [flat, bias], output)

    def _relus(self, index: int, neurons: Tensor, knots: Tensor) -> str:
        source, s = self._names[index], self._number[index]
        if self._plain:
            shifted = self._select(source, neurons, self._network.nodes[index].size, f"gates{s}", -knots)
        else:
            picked = self._add("Gather", [source, self._constant(f"neurons{s}", neurons)], f"picked{s}", axis=1)
            shifted = self._add("Sub", [picked, self._constant(f"knots{s}", knots)], f"gates{s}")
        return self._add("Relu", [shifted], f"relu{s}")

    def _features(self, index: int, basis: PiecewiseLinear) -> None:
        """A neuron's first slot reads its own value, and so does its padding."""
        source, s, count = self._names[index], self._number[index], len(basis.knots)
        neurons = basis.used.nonzero()[:, 0]
        slots, width = 1 + rank_in_group(neurons), 1 + int(basis.used.sum(1).max())
        positions = torch.arange(count).unsqueeze(1).repeat(1, width)
        positions[neurons, slots] = count + torch.arange(len(neurons))
        weight = basis.slope.new_zeros(count, width, basis.size)
        weight[:, 0], weight[neurons, slots] = basis.slope, basis.hinges.mT[basis.used]
        if len(neurons):
            source = self._add(
                "Concat", [source, self._relus(index, neurons, basis.knots[basis.used])], f"all{s}", axis=1
            )
        offset = self._constant(f"offsets{s}", basis.offset.flatten())
        self._product(source, f"pieces{s}", Stored(weight, positions.unsqueeze(1).int()), offset, f"features{s}")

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
            raise InputError("the abstraction is too large for one ONNX file; use fewer pieces, or restrict it")

    def _add(self, operator: str, inputs: list[str], output: str, **attributes: Any) -> str:
        self.nodes.append(helper.make_node(operator, inputs, [output], name=output, **attributes))
        return output
