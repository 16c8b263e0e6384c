"""How far each edge's curve moves when its argument does: ψ(z + δ) − ψ(z).

By the mean value theorem that is δ times a slope of ψ between the two arguments. It is thus small where δ is, however
wide the range of z. ReluDiff (Paulsen et al., 2020) bounds the difference of two ReLU networks in the same way.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...bases.slopes import slopes_of
from ...errors import DomainError
from ...numerics.interval import Interval
from ...numerics.rounding import ROUNDING
from ..operators import Diagonal, Scaling, Selection
from ..terms import Curves, Linear
from .layer import Layer
from .node import GraphWriter, Linearisation, Node, Partial

_CELLS = 24


@dataclass(frozen=True, eq=False)
class Increments(Node):
    """Entry j · neurons + i belongs to the edge from neuron i to j. The nodes ``start`` and ``end`` hold z and z + δ,
    and ``step`` holds δ once for each j.
    """

    start: int
    end: int
    step: int
    #: Their operators are ``Diagonal``, with weights [out, neuron, basis], and their sources do not count.
    terms: tuple[Curves, ...]

    @property
    def size(self) -> int:
        return self.terms[0].operator.shape[0]

    @property
    def sources(self) -> tuple[int, ...]:
        return self.start, self.end, self.step

    def evaluate(self, earlier: Sequence[Tensor]) -> Tensor:
        return self.as_layer().evaluate(earlier)

    def as_layer(self) -> Layer:
        moved = [term.changed(self.end) for term in self.terms]
        still = [term.changed(self.start, Diagonal(-term.operator.weight)) for term in self.terms]
        return Layer(self.terms[0].operator.weight.new_zeros(self.size), curves=(*moved, *still), label=self.label)

    def linearise(self, ranges: Sequence[Interval]) -> Linearisation:
        z, moved, step = (ranges[source] for source in self.sources)
        lower, upper = z.lower.minimum(moved.lower).unsqueeze(-1), z.upper.maximum(moved.upper).unsqueeze(-1)
        shares = torch.arange(_CELLS, dtype=lower.dtype, device=lower.device) / _CELLS
        points = torch.cat([torch.addcmul(lower, upper - lower, shares).minimum(upper), upper], -1)
        slopes = errors = lower.new_zeros(())
        for term in self.terms:
            values, error = slopes_of(term.basis).to(lower.device).tabulate(points)
            error = error + ROUNDING * (1 + term.basis.size) * values.abs().amax(-1, keepdim=True)
            slopes = slopes + torch.einsum("onb,xnbp->xonp", term.operator.weight, values)
            errors = errors + torch.einsum("onb,xnbp->xonp", term.operator.weight.abs(), error)
        least = (slopes[..., 1:].minimum(slopes[..., :-1]) - errors).amin(-1).flatten(1)
        most = (slopes[..., 1:].maximum(slopes[..., :-1]) + errors).amax(-1).flatten(1)
        if not (most - least).isfinite().all():
            raise DomainError(
                f"an activation of {self.label} has a pole or no finite slope on its range; use a smaller box"
            )
        deviation = (most - least) / 2 * step.magnitude
        return Linearisation(
            0 * least, (Linear(self.step, Scaling((least + most) / 2, self.size)),), Interval(-deviation, deviation)
        )

    def partials(self, sizes: Sequence[int]) -> list[Partial]:
        neurons, found = sizes[self.start], []
        repeated = Selection(torch.arange(self.size) % neurons, neurons)
        for term in self.as_layer().curves:
            slopes = Curves(term.source, slopes_of(term.basis), term.operator)
            found.append(
                Partial(
                    term.source, None, Layer(torch.zeros(self.size, dtype=torch.float64), curves=(slopes,)), repeated
                )
            )
        return found

    def lowered(self, ranges: Sequence[Interval], position: Sequence[int], here: int) -> list[Layer]:
        return [self.as_layer().renumbered(position)]

    def renumbered(self, position: Sequence[int]) -> Self:
        return replace(self, start=position[self.start], end=position[self.end], step=position[self.step])

    def written_from(self, nodes: Sequence[Node]) -> tuple[int, ...]:
        return self.start, self.end

    def write(self, graph: GraphWriter, sources: Sequence[str]) -> str:
        return self.as_layer().write(graph, sources)

    def to(self, device: torch.device) -> Self:
        return replace(super().to(device), terms=tuple(term.to(device) for term in self.terms))
