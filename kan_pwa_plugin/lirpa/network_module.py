"""A network as a module with one operator for each node, or with one for all."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..formats.modules.live import LiveReader
from ..network.graph import Network
from ..network.plain_torch import untraced
from .identity import check_state, identity_buffer, identity_of
from .node_relaxation import NodeRelaxation
from .parts import Part
from .tensors import Affine, anchor, flat, outside_inference_mode
from .whole_network import NativeRanges, WholeNetwork


class Plan:
    """The parts of one module, which its operators share."""

    def __init__(
        self,
        network: Network,
        milp_pieces: int,
        native: str | None = None,
        reader: LiveReader | None = None,
        fed: int = 1,
    ) -> None:
        """The first ``fed`` nodes are given to the module. With a ``reader``, the weights follow its module."""
        self.milp_pieces, self.reader, self.fed = milp_pieces, reader, fed
        #: A hash of the weights, if they are fixed and the module is the user's to save.
        self.identity = identity_of(network.fingerprint or network.nodes) if reader is None and fed == 1 else None
        self.whole, self.ranges = native == "bounds", NativeRanges(network) if native == "ranges" else None
        self._parts, self._stale = self._cut(network), reader is not None
        self._versions: list[int] = []
        #: For each part, how many entries the parts before it have.
        self.entries_before = list(accumulate((part.size for part in self._parts), initial=0))

    def __getstate__(self) -> dict[str, Any]:
        """Weights that are part of a graph of gradients cannot be copied, so a copy reads its own."""
        if self.reader is None:
            return vars(self)
        with torch.no_grad():
            return vars(self) | {"_parts": self._cut(self.reader.read()), "_stale": True}

    def _cut(self, network: Network) -> list[Part]:
        if self.whole:
            return [WholeNetwork(network)]
        return [NodeRelaxation(network, i, self.reader is not None) for i in range(self.fed, len(network.nodes))]

    def expire(self) -> None:
        """The parameters may have changed, and a backward pass may have used up the graph of their gradients."""
        self._stale = self.reader is not None

    @property
    def parts(self) -> list[Part]:
        if self._stale and self.reader is not None:
            check_unperturbed(self.reader.module)
            with outside_inference_mode(), torch.enable_grad():
                parts = self._cut(self.reader.read())
            if [(part.size, part.sources) for part in parts] != [(part.size, part.sources) for part in self._parts]:
                raise InputError("the module's layers have changed since it was converted; call to_module again")
            self._parts, self._stale, self._versions = parts, False, self.reader.versions()
        elif self.reader is not None and self._versions != self.reader.versions():
            raise InputError("the module's weights have changed since the host was given its input; pass x= again")
        return self._parts

    def run(self, given: dict[int, Tensor], constants: Sequence[Tensor]) -> Tensor:
        """The last node's value. In a trace, each part is marked as an operator that also reads the ``constants``."""
        tracing = torch.jit.is_tracing()
        values = {index: x if tracing else x.double() for index, x in given.items()}
        TRACED[id(self)] = self
        for place, part in enumerate(self._parts if tracing else self.parts):
            sources = [values[source] for source in part.sources]
            values[part.index] = (
                _Node.apply(id(self), place, *sources, *constants) if tracing else part.evaluate(sources)
            )
        return values[part.index] if tracing else values[part.index].to(given[0].dtype)


def check_unperturbed(module: nn.Module) -> None:
    for name, value in (*module.named_parameters(), *module.named_buffers()):
        if getattr(value, "ptb", None) is not None:
            raise InputError(
                f"'{name}' is a {type(value).__name__}, but a KAN module's bounds do not cover perturbed weights; "
                "keep that layer outside to_module, where auto_LiRPA bounds it"
            )


#: A trace carries only numbers, so an operator finds its plan here, by the key that it has as an attribute.
TRACED: WeakValueDictionary[int, Plan] = WeakValueDictionary()


class NetworkModule(nn.Module):
    """The weights stay in float64 whatever the module's type, and follow the input to its device."""

    def __init__(self, network: Network, dtype: torch.dtype, plan: Plan) -> None:
        super().__init__()
        self._inputs, self._plan = network.inputs, plan
        #: The user's own module, if it is trainable.
        self.module = None if plan.reader is None else plan.reader.module
        # Every operator's last input. auto_LiRPA 0.7 merges activations that have the same single input.
        self.anchor = anchor(dtype, network.device)
        self.output = Affine.identity(network.outputs, dtype, network.device)
        if plan.identity is not None:
            self.identity = identity_buffer(plan.identity, network.device)

    def forward(self, x: Tensor) -> Tensor:
        self._plan.expire()
        # The host takes for its own the parameters that an operator reads, and marks them all as trainable.
        state = [self.identity] if self.module is None else [p for p in self.module.parameters() if p.requires_grad]
        y = self._plan.run({0: flat(x, self._inputs)}, [*state, self.anchor])
        return _Output.apply(y, self.output.weight, self.output.bias) if torch.jit.is_tracing() else y

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        if self.module is None:
            check_state(state_dict, prefix, self.identity)
        super()._load_from_state_dict(state_dict, prefix, *others)


class _Node(torch.autograd.Function):
    """Marks one part in a trace."""

    @staticmethod
    def forward(_context: Any, key: int, place: int, *inputs: Tensor) -> Tensor:
        with untraced():  # the tracer would follow the bases' arithmetic too, and leak casts into the graph
            part = TRACED[key].parts[place]
            value = part.evaluate(inputs[: len(part.sources)])
        return value.clone()

    @staticmethod
    def symbolic(graph: Any, key: int, place: int, *inputs: Any) -> Any:
        shape = inputs[0].type().with_sizes([None, TRACED[key].parts[place].size])
        return graph.op("kan_pwa::Node", *inputs, key_i=key, place_i=place).setType(shape)


class _Output(torch.autograd.Function):
    """Marks the identity that ends a module, which the host merges with its specification."""

    @staticmethod
    def forward(_context: Any, y: Tensor, _weight: Tensor, _bias: Tensor) -> Tensor:
        return y.clone()

    @staticmethod
    def symbolic(graph: Any, y: Any, weight: Any, bias: Any) -> Any:
        return graph.op("kan_pwa::Output", y, weight, bias, transB_i=1, alpha_f=1.0, beta_f=1.0).setType(y.type())
