"""A network: nodes in order, from the input to the output."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import tuning
from ..errors import InputError, ModelError
from ..escaping import counted
from ..numerics.rounding import ROUNDING
from .edges import OutgoingEdges
from .nodes import Input, Layer, Node
from .operators import Operator
from .plain_torch import evaluate_plainly, reading
from .sparse import Sparse

#: Above this, a convolution's range comes from patches, and no dense form of it is made.
_COSTLY_SPARSE_NODE = 2**25
_EVALUATION_ELEMENTS = 2**22
_LARGEST_WEIGHT, LARGEST_INPUT = 1e100, 1e30


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A model as it was understood, which is the function that bounds are certified for.

    Get one from ``load``. Calling it maps one input, or a batch of them, to the outputs, computed in float64. A tensor
    gives a tensor; anything else gives an array.

    Attributes:
        inputs: The number of inputs.
        outputs: The number of outputs.
        input_shape: The shape of one input, without the batch axis.
        assumptions: What the file did not record and had to be assumed, one sentence each.
        nodes: The graph, in order from the input to the output. Its classes are internal.
        original: The self-contained ONNX model that this was read from, if any. Counterexamples are replayed on it.
        logits: If the model ends in a softmax or a log-softmax of all its outputs, the network up to there.
        fingerprint: A hash of what ``load`` was given. A network derived from this one has none.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> net = kp.load("examples/demo.onnx")
        >>> net([[0.0, 0.0], [0.5, -0.5], [1.0, 1.0]]).shape
        (3, 1)
    """

    nodes: tuple[Node, ...]
    assumptions: tuple[str, ...] = ()
    original: bytes | None = None
    fingerprint: str | None = field(default=None, init=False)
    logits: "Network | None" = field(default=None, init=False)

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
        if reading.get() and isinstance(x, Tensor):
            return evaluate_plainly(self.nodes, x.reshape(-1, self.inputs))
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
        sizes = counted(self.inputs, "input"), counted(self.outputs, "output"), counted(len(self.nodes) - 1, "node")
        return f"Network({', '.join(sizes)})"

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
        terms = [(index, term) for index, node in enumerate(self.nodes) for term in node.curves]
        sources = sorted({term.source for _, term in terms})
        return {source: OutgoingEdges([pair for pair in terms if pair[1].source == source]) for source in sources}

    @cached_property
    def incoming(self) -> list[dict[int, Operator]]:
        """For each node: the sources of its curves, each with its operator on that source's joint basis."""
        return [
            {source: edges.operators[index] for source, edges in self.outgoing.items() if index in edges.operators}
            for index in range(len(self.nodes))
        ]

    def relaxed_sources(self, index: int) -> set[int]:
        """The sources whose ranges matter to a node's bounds: what it is relaxed on, and a
        statistic that it spreads.
        """
        node = self.nodes[index]
        statistics = {source for source in node.sources if self.nodes[source].size == 1 < node.size}
        return statistics.union(self.incoming[index] if node.is_affine else node.sources)

    @cached_property
    def relaxed_nodes(self) -> set[int]:
        return set().union(*map(self.relaxed_sources, range(len(self.nodes))))

    @cached_property
    def after_products(self) -> list[int]:
        """The nodes with curves that are products, or linear in one."""
        tainted: set[int] = set()
        for index, node in enumerate(self.nodes):
            if node.factors or any(term.source in tainted - self.outgoing.keys() for term in node.linear):
                tainted.add(index)
        return sorted(tainted & self.outgoing.keys())

    def worth_tightening(self, index: int) -> bool:
        """Whether something is relaxed on this node's range, and a backward pass could beat its interval."""
        spared = self.is_wide_elementwise(index) or self.is_wide_sparse(index)
        return index > 0 and not self.is_separable(index) and not spared and index in self.relaxed_nodes

    def is_separable(self, index: int) -> bool:
        """Whether a node is a sum of curves of the inputs, or of one neuron, so that its interval is
        as good as exact.
        """
        node = self.nodes[index]
        return node.is_affine and (node.sources == (0,) or sum(self.nodes[i].size for i in node.sources) == 1)

    @cached_property
    def rounding(self) -> float:
        """A relative error that covers any one sum in this network, forward or backward, in any order.

        A sum of n products, in float64, is off by at most about n · 2⁻⁵³ times the sum of their magnitudes.
        """
        curves = sum(self.nodes[source].size * edges.size for source, edges in self.outgoing.items())
        return 4 * ROUNDING + 2.0**-51 * (curves + sum(node.size for node in self.nodes))

    def is_wide_elementwise(self, index: int) -> bool:
        """Whether a node is wide, and has only a few weights for each entry, like the parts of a LayerNorm on an image.

        Its interval is then about as good as any bound, and nothing that grows as its size squared is computed for it.
        """
        node = self.nodes[index]
        sparse = not node.curves and all(term.operator.weight.numel() <= node.size for term in node.linear)
        return index > 0 and node.size > tuning.WIDEST_FORM and sparse

    def is_wide_sparse(self, index: int) -> bool:
        """Whether a node is so large a convolution, or the like, that it cannot afford a dense backward pass for each
        entry. Its range comes from ``propagation.patches``.
        """
        node = self.nodes[index]
        sparse = any(isinstance(term.operator, Sparse) for term in (*node.linear, *node.curves))
        return sparse and node.size * self.widest > _COSTLY_SPARSE_NODE

    @cached_property
    def has_wide_sparse(self) -> bool:
        return any(map(self.is_wide_sparse, range(len(self.nodes))))

    @property
    def has_wide_elementwise(self) -> bool:
        return any(map(self.is_wide_elementwise, range(len(self.nodes))))

    @property
    def only_layers(self) -> bool:
        """Whether every function in it has one variable, as abstractions and MILPs need."""
        return len(self.layers) == len(self.nodes) - 1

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

    def assuming(self, note: str) -> "Network":
        """The same network, with one more assumption."""
        noted = replace(self, assumptions=(*self.assumptions, note))
        object.__setattr__(noted, "logits", self.logits)
        return noted

    def with_nodes(self, nodes: Sequence[Node]) -> "Network":
        return replace(self, nodes=tuple(nodes))

    def check_finite(self) -> None:
        """Refuse NaN, infinite and absurdly large weights."""
        for index, layer in self.layers.items():
            tensors = [layer.bias, *(term.operator.weight for term in (*layer.linear, *layer.curves))]
            if not all(tensor.isfinite().all() for tensor in tensors):
                raise ModelError(f"{self.describe(index)} has NaN or infinite weights")
            if any((tensor.abs() > _LARGEST_WEIGHT).any() for tensor in tensors):
                raise ModelError(f"{self.describe(index)} has weights beyond ±{_LARGEST_WEIGHT:g}")
