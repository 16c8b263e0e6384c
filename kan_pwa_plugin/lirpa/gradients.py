"""The modules that auto_LiRPA chains together for its ``JacobianOP``. They are made of our own operators again."""

import torch
from torch import Tensor, nn

from ..network.derivatives import Builder, Sum
from ..network.graph import Network
from ..network.nodes import Input, Layer, Linear
from ..network.operators import Selection
from .network_module import Plan
from .parts import Part
from .tensors import anchor


class Pullback(nn.Module):
    """From the gradient [batch, row, size] at a part, and the sources that it ``needs``, to the gradient at one
    ``source``.
    """

    def __init__(self, part: Part, source: int, gradient: Tensor, milp_pieces: int) -> None:
        super().__init__()
        network, rows, count = part.network.to(torch.device("cpu")), gradient.shape[1], len(part.sources)
        first = part.first_source
        # The gradient is the input, the sources follow it as empty layers, and then comes the part itself.
        stand_ins = [
            Layer(torch.zeros(node.size, dtype=torch.float64)) for node in network.nodes[first : first + count]
        ]
        position = range(1 - first, len(network.nodes) + 1)
        own = [node.renumbered(position) for node in network.nodes[first + count :]]
        builder = Builder(Network((Input((rows * part.size,)), *stand_ins, *own)))
        self._shape = rows, stand_ins[source].size
        total = Sum(rows * stand_ins[source].size)
        for taken, placed in zip(
            torch.arange(rows * part.size).chunk(rows), torch.arange(total.size).chunk(rows), strict=True
        ):
            seed = Sum(part.size, None, [Linear(0, Selection(taken, rows * part.size))])
            found = builder.sweep({count + len(own): seed}, forward=False)[1 + source]
            total += builder.mapped(Selection(placed, total.size).transposed(), found)
        self._plan = Plan(builder.finish(total, "a gradient", kept=1 + count), milp_pieces, fed=1 + count)
        #: Which sources it takes. The host drops an unused argument from a trace, and then mistakes the later ones.
        self.needs = sorted({i - 1 for own in self._plan.parts for i in own.sources if 0 < i <= count})
        self.anchor = anchor(gradient.dtype, gradient.device)

    def forward(self, gradient: Tensor, *sources: Tensor) -> Tensor:
        result = self._plan.run(
            {0: gradient.flatten(1)} | dict(zip((1 + k for k in self.needs), sources, strict=True)), [self.anchor]
        )
        return result.reshape(-1, *self._shape)
