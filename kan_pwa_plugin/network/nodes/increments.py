"""How far each edge's curve moves when its argument does: ψ(z + δ) − ψ(z).

By the mean value theorem that is δ times a slope of ψ between the two arguments, plus the seams between them. It is
thus small where δ is, however wide the range of z. ReluDiff (Paulsen et al., 2020) bounds the difference of two ReLU
networks in the same way. That bound does not shrink with the box, so an edge takes the difference of two chords where
that is closer.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...bases.basis import Basis
from ...bases.slopes import slopes_of
from ...errors import DomainError
from ...numerics.interval import Interval
from ...numerics.rounding import ROUNDING
from ..operators import Diagonal, Scaling, Selection
from ..terms import Curves, Linear, seams_of
from .layer import Layer
from .node import GraphWriter, Linearisation, Node, Partial

_CELLS = 24


@dataclass(frozen=True, eq=False)
class Increments(Node):
    """Entry j · neurons + i belongs to the edge from neuron i to j. The nodes ``start`` and ``end`` hold z and z + δ,
    and ``step`` and ``base`` hold δ and z once for each j.
    """

    start: int
    end: int
    step: int
    base: int
    #: Their operators are ``Diagonal``, with weights [out, neuron, basis], and their sources do not count.
    terms: tuple[Curves, ...]
    #: As in a layer.
    error: Interval | None = None

    @property
    def size(self) -> int:
        return self.terms[0].operator.shape[0]

    @property
    def sources(self) -> tuple[int, ...]:
        return self.start, self.end, self.step, self.base

    def evaluate(self, earlier: Sequence[Tensor]) -> Tensor:
        return self.as_layer().evaluate(earlier)

    def as_layer(self) -> Layer:
        moved = [term.changed(self.end) for term in self.terms]
        still = [term.changed(self.start, Diagonal(-term.operator.weight)) for term in self.terms]
        zeros = self.terms[0].operator.weight.new_zeros(self.size)
        return Layer(zeros, curves=(*moved, *still), error=self.error, label=self.label)

    def linearise(self, ranges: Sequence[Interval]) -> Linearisation:
        z, moved, step, _ = (ranges[source] for source in self.sources)
        between = Interval(z.lower.minimum(moved.lower), z.upper.maximum(moved.upper))
        slopes = _hull(*self._table([slopes_of(term.basis) for term in self.terms], between)[1:])
        by_slopes = (slopes.width / 2 * step.magnitude + seams_of(self.terms, lambda _: between)).nan_to_num(
            torch.inf, torch.inf
        )
        (at_start, before), (at_end, after) = self._chords(z), self._chords(moved)
        by_chords = ((before.width + after.width) / 2).nan_to_num(torch.inf, torch.inf)
        deviation, mean_value = by_slopes.minimum(by_chords), by_slopes <= by_chords
        if not deviation.isfinite().all():
            raise DomainError(f"an activation of {self.label} has a pole on its range; use a smaller box")
        deviation = deviation if self.error is None else deviation + self.error.magnitude
        on_step, on_base = slopes.middle.where(mean_value, at_end), (at_end - at_start).masked_fill(mean_value, 0)
        return Linearisation(
            (after.middle - before.middle).masked_fill(mean_value, 0),
            (Linear(self.step, Scaling(on_step, self.size)), Linear(self.base, Scaling(on_base, self.size))),
            Interval(-deviation, deviation),
        )

    def _table(self, bases: Sequence[Basis], over: Interval) -> tuple[Tensor, Tensor, Tensor]:
        """Points [box, 1, neuron, point], each edge's values at them, and how far it is from each cell's chord."""
        lower, upper = (side.unsqueeze(-1) for side in over)
        shares = torch.arange(_CELLS, dtype=lower.dtype, device=lower.device) / _CELLS
        points = torch.cat([torch.addcmul(lower, upper - lower, shares).minimum(upper), upper], -1)
        totals = errors = lower.new_zeros(())
        for term, basis in zip(self.terms, bases, strict=True):
            values, error = basis.to(lower.device).tabulate(points)
            error = error + ROUNDING * (1 + basis.size) * values.abs().amax(-1, keepdim=True)
            totals = totals + torch.einsum("onb,xnbp->xonp", term.operator.weight, values)
            errors = errors + torch.einsum("onb,xnbp->xonp", term.operator.weight.abs(), error)
        return points.unsqueeze(1), totals, errors

    def _chords(self, over: Interval) -> tuple[Tensor, Interval]:
        """[box, edge] the slope a of each edge's chord, and the range of ψ(t) − a·t."""
        points, values, errors = self._table([term.basis for term in self.terms], over)
        slope = ((values[..., -1:] - values[..., :1]) / (points[..., -1:] - points[..., :1])).nan_to_num(0, 0, 0)
        line = slope * points
        return slope.flatten(1), _hull(values - line, errors + ROUNDING * line.abs().amax(-1, keepdim=True))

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
        start, end, step, base = (position[source] for source in self.sources)
        return replace(self, start=start, end=end, step=step, base=base)

    def written_from(self, nodes: Sequence[Node]) -> tuple[int, ...]:
        return self.start, self.end

    def write(self, graph: GraphWriter, sources: Sequence[str]) -> str:
        return self.as_layer().write(graph, sources)

    def to(self, device: torch.device) -> Self:
        terms = tuple(term.to(device) for term in self.terms)
        return replace(super().to(device), terms=terms, error=self.error and self.error.to(device))


def _hull(values: Tensor, errors: Tensor) -> Interval:
    """[box, edge] the range of a curve that is within ``errors`` of the chords between its ``values``."""
    return Interval(
        (values[..., 1:].minimum(values[..., :-1]) - errors).amin(-1).flatten(1),
        (values[..., 1:].maximum(values[..., :-1]) + errors).amax(-1).flatten(1),
    )
