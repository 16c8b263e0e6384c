"""The slope of a ReLU: 0 or 1, and at the kink anything between (the subdifferential of Clarke, 1983)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...bases.expression import Z, apply
from ...bases.recognise import basis_for
from ...bases.slopes import slopes_of
from ...numerics.interval import Interval
from ..operators import Diagonal, Selection, Stack
from ..terms import Curves, Linear
from .layer import Layer
from .node import GraphWriter, Linearisation, Node, Partial


@dataclass(frozen=True, eq=False)
class Steps(Node):
    """For each neuron of ``source`` and each of its ``knots`` [neuron, knot]: whether the neuron is beyond the knot."""

    source: int
    knots: Tensor

    @property
    def size(self) -> int:
        return self.knots.numel()

    @property
    def sources(self) -> tuple[int, ...]:
        return (self.source,)

    def evaluate(self, earlier: Sequence[Tensor]) -> Tensor:
        z = earlier[self.source].unsqueeze(-1)
        return ((z >= self.knots) + 0 * z).flatten(1)

    def linearise(self, ranges: Sequence[Interval]) -> Linearisation:
        lower, upper = (side.unsqueeze(-1) for side in ranges[self.source])
        blur = 2.0**-44 * self.knots.abs()  # a knot may have been computed
        values = Interval(
            (lower > self.knots + blur).flatten(1).double(), (upper >= self.knots - blur).flatten(1).double()
        )
        return Linearisation(values.middle, (), Interval(-values.width / 2, values.width / 2))

    def sensitivities(self, ranges: Sequence[Interval]) -> tuple[Linear, ...]:
        open_steps = self.spread(ranges).unflatten(1, self.knots.shape) / ranges[self.source].width.unsqueeze(-1)
        neurons = torch.eye(len(self.knots), dtype=torch.float64, device=self.knots.device)
        rows = neurons.repeat_interleave(self.knots.shape[1], 0).unsqueeze(-1)
        return (Linear(self.source, Stack(rows * 2 * open_steps.nan_to_num(0, 0, 0).flatten(1).T.unsqueeze(1))),)

    def partials(self, sizes: Sequence[int]) -> list[Partial]:
        """Zero, as curves whose bounds are refused across a knot."""
        neurons, count = self.knots.shape
        flat = Curves(
            self.source,
            slopes_of(basis_for(apply("GreaterOrEqual", Z, self.knots), "step")),
            Diagonal(torch.ones_like(self.knots)),
        )
        repeated = Selection(torch.arange(neurons).repeat_interleave(count), neurons)
        return [Partial(self.source, repeated, Layer(0 * self.knots[:, 0], curves=(flat,), label=self.label))]

    def renumbered(self, position: Sequence[int]) -> Self:
        return replace(self, source=position[self.source])

    def write(self, graph: GraphWriter, sources: Sequence[str]) -> str:
        z = graph.operator("Unsqueeze", sources[0], graph.operator("Constant", value_ints=[2]))
        beyond = graph.operator("GreaterOrEqual", z, graph.weight(self.knots))
        return graph.operator("Flatten", graph.operator("Where", beyond, graph.weight(1.0), graph.weight(0.0)))

    def to(self, device: torch.device) -> Self:
        return replace(super().to(device), knots=self.knots.to(device))
