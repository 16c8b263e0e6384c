"""A network: nodes in order, from the input to the output."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..bases.basis import Basis
from ..errors import InputError, ModelError
from .nodes import Input, Layer, Node, Product

_EVALUATION_ELEMENTS = 2**22
_LARGEST_WEIGHT, LARGEST_INPUT = 1e100, 1e30


@dataclass(frozen=True, eq=False)
class OutgoingEdges:
    """All the curves that leave one node, over one joint basis, so that a neuron's curves can be merged."""

    bases: tuple[Basis, ...]
    #: For each layer that reads the node: [out, neuron, basis], the bases side by side.
    weights: dict[int, Tensor]

    @property
    def size(self) -> int:
        return sum(basis.size for basis in self.bases)

    def values(self, z: Tensor) -> Tensor:
        """[..., neuron, point] -> [..., neuron, basis, point]."""
        return torch.cat([basis.values(z) for basis in self.bases], -2)


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A model as it was understood. Calling it maps [batch, inputs] to [batch, outputs], computed in float64."""

    nodes: tuple[Node, ...]
    #: What the file did not record and had to be assumed, one sentence each.
    assumptions: tuple[str, ...] = ()
    #: The self-contained ONNX model that this was read from, if any. Counterexamples are replayed on it.
    original: bytes | None = None
    #: A hash of what ``load`` was given. It is no argument, so that a network derived from this one has none.
    fingerprint: str | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        for index, node in enumerate(self.nodes):
            if isinstance(node, Input) != (index == 0) or any(source >= index for source in node.sources):
                raise ValueError(f"node {index} is out of order")

    @property
    def input_shape(self) -> tuple[int, ...]:
        first = self.nodes[0]
        assert isinstance(first, Input)
        return first.shape

    @property
    def inputs(self) -> int:
        return self.nodes[0].size

    @property
    def outputs(self) -> int:
        return self.nodes[-1].size

    def __call__(self, x: Any) -> Any:
        """A tensor gives a tensor of its own floating type; anything else gives a float64 array."""
        points = x if isinstance(x, Tensor) else torch.from_numpy(np.array(x, dtype=np.float64))
        single = tuple(points.shape) in (self.input_shape, (self.inputs,))
        if not single and (points.ndim < 2 or math.prod(points.shape[1:]) != self.inputs):
            raise InputError(f"the network takes [batch, {self.inputs}] inputs, not {list(points.shape)}")
        rows = points.reshape(-1, self.inputs).to(self.device, torch.float64)
        y = torch.cat([self.trace(part)[-1] for part in rows.split(self.batch_size)]).to(points.device)
        y = y[0] if single else y
        if isinstance(x, Tensor):
            return y.to(x.dtype) if x.is_floating_point() else y
        return y.numpy()

    def __repr__(self) -> str:
        return f"Network({self.inputs} inputs, {self.outputs} outputs, {len(self.nodes) - 1} nodes)"

    def trace(self, x: Tensor) -> list[Tensor]:
        """Every node's values [batch, size] at the inputs ``x`` [batch, inputs]."""
        values = [x]
        for node in self.nodes[1:]:
            values.append(node.evaluate(values))
        return values

    def describe(self, index: int) -> str:
        """A node's name in messages."""
        return self.nodes[index].label or ("the input" if index == 0 else f"node {index}")

    @cached_property
    def layers(self) -> dict[int, Layer]:
        return {index: node for index, node in enumerate(self.nodes) if isinstance(node, Layer)}

    @cached_property
    def device(self) -> torch.device:
        return next((layer.bias.device for layer in self.layers.values()), torch.device("cpu"))

    @cached_property
    def outgoing(self) -> dict[int, OutgoingEdges]:
        """The curves leaving each node that has any."""
        sources = sorted({term.source for layer in self.layers.values() for term in layer.curves})
        return {source: outgoing_edges(self.layers, source) for source in sources}

    @property
    def has_products(self) -> bool:
        return any(isinstance(node, Product) for node in self.nodes)

    @property
    def piecewise_linear(self) -> bool:
        """Whether every curve is."""
        return all(basis.piecewise_linear for edges in self.outgoing.values() for basis in edges.bases)

    @cached_property
    def widest(self) -> int:
        """The most numbers that one input makes at any node, counting each basis function."""
        return max(
            node.size * (self.outgoing[i].size if i in self.outgoing else 1) for i, node in enumerate(self.nodes)
        )

    @cached_property
    def batch_size(self) -> int:
        """How many inputs to evaluate at once within a modest amount of memory."""
        return max(1, _EVALUATION_ELEMENTS // self.widest)

    def to(self, device: torch.device) -> "Network":
        return self if device == self.device else self.with_nodes([node.to(device) for node in self.nodes])

    def with_nodes(self, nodes: Sequence[Node]) -> "Network":
        return replace(self, nodes=tuple(nodes))

    def check_finite(self) -> None:
        """Refuse NaN, infinite and absurdly large weights."""
        for index, layer in self.layers.items():
            tensors = [layer.bias, *(term.weight for term in layer.linear), *(term.weight for term in layer.curves)]
            if not all(tensor.isfinite().all() for tensor in tensors):
                raise ModelError(f"{self.describe(index)} has NaN or infinite weights")
            if any((tensor.abs() > _LARGEST_WEIGHT).any() for tensor in tensors):
                raise ModelError(f"{self.describe(index)} has weights beyond ±{_LARGEST_WEIGHT:g}")


def outgoing_edges(layers: dict[int, Layer], source: int) -> OutgoingEdges:
    """Gather the curves by which ``layers`` read the node ``source``."""
    terms = [(index, term) for index, layer in layers.items() for term in layer.curves if term.source == source]
    bases = tuple(dict.fromkeys(term.basis for _, term in terms))
    if len(terms) == 1:
        return OutgoingEdges(bases, {terms[0][0]: terms[0][1].weight.contiguous()})
    starts = dict(zip(bases, np.cumsum([0] + [basis.size for basis in bases]), strict=False))
    size = sum(basis.size for basis in bases)
    weights = {index: term.weight.new_zeros(*term.weight.shape[:2], size) for index, term in terms}
    for index, term in terms:
        weights[index][..., starts[term.basis] : starts[term.basis] + term.basis.size] += term.weight
    return OutgoingEdges(bases, weights)
