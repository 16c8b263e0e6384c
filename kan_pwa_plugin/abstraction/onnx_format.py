"""The saved form of an abstraction: an ONNX graph that is its own data, and a JSON record beside it."""

import json
import re
from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper
from torch import Tensor

from ..bases.elementary import Hinges
from ..bases.piecewise_linear import PiecewiseLinear
from ..errors import ModelError
from ..formats.onnx.abstractions import define
from ..network.graph import Network
from ..network.nodes import Curves, Input, Layer, Linear, Node, Normalisation, Product, append_normalisation
from ..network.operators import Operator
from ..network.sparse import rank_in_group
from ..numerics.interval import Interval
from .onnx_graph import Graph, error_radii
from .onnx_operators import Stored, operator_of
from .relu_form import from_hinges, pieces_of

FORMAT_VERSION = 2
_KEY = "kan_pwa"
_SMALL_LAYER = 2**17  # weights on ReLUs, up to which a layer is multiplied out even if that makes it larger


def is_abstraction(model: onnx.ModelProto) -> bool:
    return any(entry.key == _KEY for entry in model.metadata_props)


def small_sources(form: Network) -> set[int]:
    """The nodes whose outgoing curves are saved as dense weights on their ReLUs."""
    return {
        source
        for source, (basis, edges) in pieces_of(form).items()
        if edges.outputs * max(int(basis.used.sum()), edges.neurons)
        <= max(_SMALL_LAYER, basis.hinges.numel() + sum(own.weight.numel() for own in edges.operators.values()))
    }


def to_model(network: Network, record: dict[str, Any], errors: str) -> onnx.ModelProto:
    """Write a form from ``in_float32``, with ``record`` as its metadata."""
    record = {**record, "format_version": FORMAT_VERSION, "errors": errors, "input_shape": network.input_shape}
    graph = Graph(network, record)
    shapes = {"x": graph.width, "y": network.outputs}
    ends = [[helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", size])] for name, size in shapes.items()]
    model = helper.make_model(
        helper.make_graph(graph.nodes, "abstraction", ends[0], ends[1], graph.constants),
        opset_imports=[helper.make_opsetid("", 17 if graph.exact else 13)],
        ir_version=8,
        producer_name="kan-pwa-plugin",
    )
    if errors == "node":
        define(model)
    else:
        record["radii"] = {index: radius.tolist() for index, radius in error_radii(network).items()}
    if graph.exact:
        record["exact"] = graph.exact
    helper.set_model_props(model, {_KEY: json.dumps(record)})
    return model


def from_model(model: onnx.ModelProto) -> tuple[Network, dict[str, Any]]:
    """Read a form and its record. The graph must be exactly what :func:`to_model` writes for them."""
    try:
        record = json.loads(next(entry.value for entry in model.metadata_props if entry.key == _KEY))
        if record["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise ModelError(
                f"this abstraction has format version {record['format_version']!r}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade kan-pwa-plugin"
            )
        constants = {entry.name: torch.tensor(numpy_helper.to_array(entry)) for entry in model.graph.initializer}
        network = _Reader(constants, record).network()
        network.check_finite()
        again = Graph(network, record)
        same = again.nodes == list(model.graph.node) and again.constants == list(model.graph.initializer)
        if not same or not all(tensor.isfinite().all() for tensor in constants.values()):
            raise ValueError("the graph is not the one that was saved")
        network = from_hinges(network)
        network(np.zeros((1, network.inputs)))
    except (KeyError, TypeError, ValueError, IndexError, RuntimeError, AttributeError) as error:
        raise ModelError(f"this abstraction is damaged or was edited ({error}); abstract the model again") from error
    return network, record


class _Reader:
    def __init__(self, constants: dict[str, Tensor], record: dict[str, Any]) -> None:
        self._constants = {name: own.double() if own.is_floating_point() else own for name, own in constants.items()}
        self._record = record
        self._nodes: list[Node] = [Input(tuple(int(size) for size in record["input_shape"]))]
        #: Of each of the file's nodes.
        self._positions = [0]
        self._bases: dict[int, Hinges | PiecewiseLinear] = {}

    def network(self) -> Network:
        nodes, positions = self._nodes, self._positions
        while True:
            exact = self._record.get("exact", {}).get(str(len(positions)))
            if exact is not None and "multiplies" in exact:
                left, right = (positions[number] for number in exact["multiplies"])
                nodes.append(Product(left, right, nodes[left].size))
            elif exact is not None:
                kind = Normalisation(*(exact[field] for field in Normalisation._fields))
                sizes = np.array([kind.epsilon, kind.floor**0.5, kind.guard])
                if (sizes < 0).any() or np.count_nonzero(sizes) != 1 or (sizes != sizes.astype(np.float32)).any():
                    raise ValueError("a normalisation's constants are not valid")
                append_normalisation(nodes, positions[exact["normalises"]], kind, f"normalisation {len(positions)}")
            elif f"bias{len(positions)}" in self._constants:
                nodes.append(self._layer(len(positions)))
            else:
                return Network(tuple(nodes))
            positions.append(len(nodes) - 1)

    def _layer(self, number: int) -> Layer:
        bias, linear, curves = self._constants[f"bias{number}"], [], []
        for name, weight in self._constants.items():
            if not (match := re.fullmatch(rf"(linear{number}_\d+|hinges{number}|curves{number})_(\d+)", name)):
                continue
            source = self._positions[int(match[2])]
            if name.startswith("linear"):
                linear.append(Linear(source, self._operator(name, source, 1)))
                continue
            neurons, slots, knots = self._gates(int(match[2]))
            if source not in self._bases:
                own = Hinges(knots) if name.startswith("hinges") else self._pieces(int(match[2]), knots)
                self._bases[source] = own
            basis = self._bases[source]
            if isinstance(basis, Hinges):
                dense = weight.new_zeros(len(bias), *knots.shape)
                dense[:, neurons, slots] = weight
                curves.append(Curves(source, basis, dense))
            else:
                curves.append(Curves(source, basis, self._operator(name, source, basis.size)))
        saved = self._constants.get(f"radius{number}", self._record.get("radii", {}).get(str(number), 0 * bias))
        radius = torch.as_tensor(saved, dtype=torch.float64)
        if radius.shape != bias.shape or not (radius.isfinite() & (radius >= 0)).all():
            raise ValueError(f"the errors of layer {number} are not sizes")
        return Layer(bias, tuple(linear), tuple(curves), Interval(-radius, radius))

    def _operator(self, name: str, source: int, block: int) -> Operator:
        positions, order = (self._constants.get(f"{name}_{part}") for part in ("positions", "order"))
        return operator_of(Stored(self._constants[name], positions, order), self._nodes[source].size, block)

    def _gates(self, number: int) -> tuple[Tensor, Tensor, Tensor]:
        """For a node's flat ReLUs: each one's neuron and its slot there, and their knots [neuron, slot]."""
        constants, size = self._constants, self._nodes[self._positions[number]].size
        if f"gates{number}_select" in constants:
            neurons, knots = constants[f"gates{number}_select"].argmax(1), -constants[f"gates{number}_bias"]
        else:
            neurons = constants.get(f"neurons{number}", torch.zeros(0)).long()
            knots = constants.get(f"knots{number}", torch.zeros(0, dtype=torch.float64))
        if ((neurons.diff() < 0) | ((neurons.diff() == 0) & (knots.diff() < 0))).any():
            raise ValueError("its knots are out of order")
        slots = rank_in_group(neurons)
        table = knots.new_full((size, int(slots.max()) + 1 if len(slots) else 1), -torch.inf)
        table[neurons, slots] = knots
        return neurons, slots, table.cummax(1).values.nan_to_num(neginf=0)

    def _pieces(self, number: int, knots: Tensor) -> PiecewiseLinear:
        weight = self._constants[f"pieces{number}"].mT
        hinges = weight[..., 1:] if weight.shape[-1] > 1 else torch.zeros_like(weight)
        return PiecewiseLinear(knots, self._constants[f"offsets{number}"].view(len(knots), -1), weight[..., 0], hinges)
