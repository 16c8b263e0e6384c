"""How a change at one node of a form reaches the later ones.

By the mean value theorem, a function of one neuron changes by the neuron's change times a mean of its slopes in
between. That mean is the same for all the curves that leave the neuron. So they are merged before their slopes are
bounded, as they are before they are relaxed in ``propagation.backward``.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..bases.basis import Basis
from ..bases.piecewise_linear import PiecewiseLinear
from ..bases.slopes import slopes_of
from ..errors import DomainError
from ..network.edges import OutgoingEdges
from ..network.graph import Network
from ..network.nodes import Layer, Node, Product
from ..numerics.interval import Interval
from ..numerics.range_max import count_below, run_between
from ..propagation.grids import grid
from ..propagation.tables import Table
from .residuals import Sheet

SAFETY = 1 + 1e-9  # far above the relative rounding of these sums


class Multiplier(NamedTuple):
    """[box, spec, size] each spec's derivatives by a node are within ``radius`` of ``middle``."""

    middle: Tensor
    radius: Tensor

    @property
    def magnitude(self) -> Tensor:
        return self.middle.abs() + self.radius

    def plus(self, middle: Tensor, radius: Tensor) -> "Multiplier":
        return Multiplier(self.middle + middle, (self.radius + radius) * SAFETY + (SAFETY - 1) * middle.abs())


def error_radius(node: Node, like: Tensor) -> Tensor:
    return node.error.magnitude if isinstance(node, Layer) and node.error is not None else like.new_zeros(node.size)


class FormSlopes:
    """Of a network of piecewise linear curves, products and normalisations."""

    def __init__(self, form: Network) -> None:
        self.form = form
        terms = [(index, term) for index, node in enumerate(form.nodes) for term in node.curves]
        self._edges: dict[int, list[OutgoingEdges]] = {source: [] for source in range(len(form.nodes))}
        for source, basis in dict.fromkeys((term.source, term.basis) for _, term in terms):
            own = [(index, term) for index, term in terms if term.source == source and term.basis is basis]
            self._edges[source].append(OutgoingEdges(own))

    @property
    def cost(self) -> int:
        """About the operations for one spec and one box."""
        edges = [own for each in self._edges.values() for own in each]
        pieces = [own.bases[0].knots.shape[1] + 1 if isinstance(own.bases[0], PiecewiseLinear) else 1 for own in edges]
        linear = sum(term.operator.weight.numel() + node.size for node in self.form.nodes for term in node.linear)
        return linear + sum(own.by_edge.shape[:2].numel() * count for own, count in zip(edges, pieces, strict=True))

    def forward(
        self, radii: Sequence[Tensor], inner: Sequence[Interval], outer: Sequence[Interval]
    ) -> tuple[list[Tensor], list[Interval]]:
        """Take two traces of one input, one of them in ``inner`` and with errors up to ``radii`` [size], and the other
        without errors. Both are in ``outer``. Return how far apart they are at each node, and ranges that hold both.
        """
        nodes, boxes = self.form.nodes, len(inner[0].lower)
        reach, ranges = [radius.expand(boxes, -1) for radius in radii], list[Interval]()
        for index, node in enumerate(nodes):
            total = reach[index]
            for term in node.linear:
                total = total + term.operator.absolute.apply(reach[term.source])
            if isinstance(node, Product):
                left, right = node.sources
                total = ranges[left].magnitude * reach[right] + ranges[right].magnitude * reach[left]
            reach[index] = total = (total.fmin(outer[index].width) * SAFETY).nan_to_num(torch.inf, torch.inf)
            margin = total + (total > 0) * 2.0**-51 * inner[index].magnitude
            ranges.append(Interval(inner[index].lower - margin, inner[index].upper + margin).meet(outer[index]))
            for edges in self._edges[index] if total.any() else ():
                steepest = total.new_empty(boxes, *edges.by_edge.shape[:2])
                for part, slopes, slack in self._slopes(edges, ranges[index]):
                    steepest[:, part] = slopes.abs().add_(slack).amax(-1)
                for reader, moved in edges.collect(steepest * total.unsqueeze(-1)).items():
                    reach[reader] = reach[reader] + moved
        return reach, ranges

    def backward(self, seed: Multiplier, ranges: Sequence[Interval]) -> list[Multiplier]:
        """Every node's multiplier between any two traces in ``ranges``, given the last one's. The input's is left 0."""
        nodes, shape = self.form.nodes, (len(ranges[0].lower), seed.middle.shape[1])
        found = [Multiplier(*seed.middle.new_zeros(2, 1, 1, 1).expand(2, *shape, node.size)) for node in nodes]
        found[-1] = found[-1].plus(*seed)
        for index in range(len(nodes) - 1, 0, -1):
            for edges in self._edges[index]:
                sums = weighted_sums(edges, found, self._slopes(edges, ranges[index], shape[1]))
                found[index] = found[index].plus(sums.middle, sums.width / 2)
            node, own = nodes[index], found[index]
            padded = own.radius + (SAFETY - 1) * own.middle.abs()
            for term in (term for term in node.linear if term.source):
                pulled = term.operator.rmatvec(own.middle), term.operator.absolute.rmatvec(padded)
                found[term.source] = found[term.source].plus(*pulled)
            for source, other in (node.sources, node.sources[::-1]) if isinstance(node, Product) else ():
                middle, radius = ranges[other].middle.unsqueeze(1), ranges[other].width.unsqueeze(1) / 2
                parts = own.middle * middle, own.magnitude * radius + padded * middle.abs()
                found[source] = found[source].plus(*(part.sum_to_size(*shape, nodes[source].size) for part in parts))
        return found

    def _slopes(self, edges: OutgoingEdges, bounds: Interval, specs: int = 1) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """The edges' slopes [box, neuron, edge, piece] on ``bounds``, and how far they may be off."""
        (basis,) = edges.bases
        if isinstance(basis, PiecewiseLinear):
            first = count_below(basis.knots, bounds.lower.unsqueeze(-1), right=True)
            last = count_below(basis.knots, bounds.upper.unsqueeze(-1), right=False).maximum(first)
            sheet = Sheet(basis.slopes.mT, basis.slope_noise.unsqueeze(-1).expand_as(basis.slopes.mT))
            yield from windows(sheet, edges.by_edge, run_between(first, last), specs)
            return
        each, weights = _exact_slopes(basis, edges, bounds), edges.by_edge
        slack = each.width / 2 + (SAFETY - 1) * each.magnitude
        yield slice(None), weights @ each.middle.unsqueeze(-1), weights.abs() @ slack.unsqueeze(-1)


def windows(sheet: Sheet, weights: Tensor, places: Tensor, specs: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """``Sheet.on_edges`` at the ``places`` [box, neuron, place] of each box: [box, neuron, edge, place]."""
    (boxes, _, count), edges = places.shape, weights.shape[1]
    narrowed = boxes == 1
    if narrowed:
        index = places[0].unsqueeze(1).expand(-1, weights.shape[2], -1)
        sheet = Sheet(*(field.gather(2, index) for field in sheet))
    for part, *fields in sheet.on_edges(weights, boxes * max(edges * count, specs * edges, specs * count)):
        index = places[:, part].unsqueeze(2).expand(-1, -1, edges, -1)
        values, slack = (own[None] if narrowed else own.expand(boxes, -1, -1, -1).gather(3, index) for own in fields)
        yield part, values, slack


def weighted_sums(
    edges: OutgoingEdges, multipliers: Sequence[Multiplier], parts: Iterator[tuple[slice, Tensor, Tensor]]
) -> Interval:
    """[box, spec, neuron] bounds at all places on the sum over a neuron's edges of multiplier × value."""
    lower, upper = [], []
    for part, values, slack in parts:
        middle, radius = (edges.spread(own, part).transpose(1, 2) for own in zip(*multipliers, strict=True))
        sizes = values.abs()
        centre, spread = middle @ values, radius @ (sizes + slack) + middle.abs() @ slack.add(sizes, alpha=SAFETY - 1)
        lower.append((centre - spread).amin(-1))
        upper.append(centre.add_(spread).amax(-1))
    return Interval(torch.cat(lower, 1).mT, torch.cat(upper, 1).mT)


def _exact_slopes(basis: Basis, edges: OutgoingEdges, bounds: Interval) -> Interval:
    """[box, neuron, basis] for one of a normalisation's own functions."""
    derived = edges.with_basis(slopes_of(basis).to(bounds.lower.device) if bounds.lower.is_cuda else slopes_of(basis))
    try:
        return Table.on(derived, grid(derived, bounds, 8), "").each
    except DomainError:
        far = bounds.lower.new_full((*bounds.lower.shape, basis.size), torch.inf)
        return Interval(-far, far)
