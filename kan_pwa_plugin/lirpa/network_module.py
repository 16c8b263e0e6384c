"""A network as a module with one operator for each node."""

from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

from ..network.graph import Network
from .node_relaxation import NodeRelaxation
from .tensors import Affine, anchor, flat

#: A trace carries only numbers, so an operator finds its part here, by the key that it has as an attribute.
TRACED: WeakValueDictionary[int, NodeRelaxation] = WeakValueDictionary()


class NetworkModule(nn.Module):
    """The weights stay in float64 whatever the module's type, and follow the input to its device."""

    def __init__(self, network: Network, dtype: torch.dtype, milp_pieces: int) -> None:
        super().__init__()
        self._inputs = network.inputs
        self._parts = [NodeRelaxation(network, index, milp_pieces) for index in range(1, len(network.nodes))]
        # Every operator's last input. auto_LiRPA 0.7 merges activations that have the same single input.
        self.anchor = anchor(dtype, network.device)
        self.output = Affine.identity(network.outputs, dtype, network.device)

    def forward(self, x: Tensor) -> Tensor:
        x = flat(x, self._inputs)
        tracing = torch.jit.is_tracing()
        values = [x if tracing else x.double()]
        for part in self._parts:
            sources = [values[source] for source in part.sources]
            if tracing:
                TRACED[id(part)] = part
            values.append(_Node.apply(id(part), *sources, self.anchor) if tracing else part.evaluate(sources))
        return self.output(values[-1] if tracing else values[-1].to(x.dtype))


class _Node(torch.autograd.Function):
    """Marks one node in a trace."""

    @staticmethod
    def forward(_context: Any, key: int, *inputs: Tensor) -> Tensor:
        # The tracer would follow the bases' arithmetic too, warn about it, and leak casts into the graph.
        state = torch._C._get_tracing_state()
        torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
        try:
            value = TRACED[key].evaluate(inputs[:-1])
        finally:
            torch._C._set_tracing_state(state)  # type: ignore[attr-defined]
        return value.clone()

    @staticmethod
    def symbolic(graph: Any, key: int, *inputs: Any) -> Any:
        shape = inputs[0].type().with_sizes([None, TRACED[key].size])
        return graph.op("kan_pwa::Node", *inputs, key_i=key).setType(shape)
