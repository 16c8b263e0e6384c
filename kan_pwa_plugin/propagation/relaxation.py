"""Ranges and tables of a network's nodes over a batch of boxes, and interval propagation."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from .. import tuning
from ..network.graph import Network
from ..network.nodes import Linearisation
from ..network.operators import Dense
from ..numerics.interval import Interval, total
from ..numerics.rounding import ROUNDING, UNDERFLOW
from .grids import grid
from .tables import Table

#: The grids of such hidden nodes are thinned by this factor: relaxing them loses far more than a coarse grid does.
_WIDE_DENSITY = 0.5


def varies(bounds: Interval) -> Tensor:
    """False for the entries whose range is as narrow as that of a constant."""
    return bounds.width > tuning.CONSTANT_WIDTH * bounds.magnitude.clamp(1e-100, 1e100)


@dataclass(eq=False)
class Relaxation:
    """What is known about a network over some boxes. It grows node by node, through :meth:`append`."""

    network: Network
    #: Grid points per feature length.
    density: float
    #: For each node so far, bounds [box, size].
    ranges: list[Interval] = field(default_factory=list)
    tables: dict[int, Table] = field(default_factory=dict)
    #: [box, size] how wide a node's interval came out, before limits and splits.
    interval_width: dict[int, Tensor] = field(default_factory=dict)
    _sizes: dict[int, Tensor] = field(default_factory=dict)
    _linearisations: dict[int, Linearisation] = field(default_factory=dict)

    @cached_property
    def rounding(self) -> float:
        """The network's allowance for rounding. A host with a shorter floating type adds to it."""
        return self.network.rounding

    def append(self, bounds: Interval, table: Table | None = None) -> None:
        """Settle the next node's range, and tabulate the curves that leave it unless their ``table`` is given."""
        index = len(self.ranges)
        self.ranges.append(bounds)
        if index in self.network.outgoing:
            edges = self.network.outgoing[index]
            wide = index > 0 and bounds.lower.shape[1] * edges.size >= tuning.WIDE_NODE
            density = self.density * (_WIDE_DENSITY if wide else 1)
            self.tables[index] = table or Table.on(edges, grid(edges, bounds, density), self.network.describe(index))

    def uncrossed(self, bounds: Interval, known: Interval) -> Interval:
        """``bounds`` [box, size], or ``known`` where its ends have crossed. Such a box is marked as :attr:`empty`."""
        crossed = bounds.lower > bounds.upper
        self.empty.logical_or_(crossed.any(-1))
        return Interval(known.lower.where(crossed, bounds.lower), known.upper.where(crossed, bounds.upper))

    @cached_property
    def empty(self) -> Tensor:
        """[box] whether the ranges were found to leave no trace. Any bound holds there."""
        return torch.zeros_like(self.ranges[0].lower[:, 0], dtype=torch.bool)

    def of_boxes(self, boxes: Tensor) -> "Relaxation":
        """The same for the boxes at some positions. No table may be shared."""
        ranges = [Interval(bounds.lower[boxes], bounds.upper[boxes]) for bounds in self.ranges]
        tables = {index: Table(table.rows[boxes]) for index, table in self.tables.items()}
        return Relaxation(self.network, self.density, ranges, tables)

    def interval(self, index: int, coarse: bool = False) -> Interval:
        """Bounds [box, size] on a node from the ranges of its sources, and from its limits.

        Each curve is taken whole, or to be ``coarse`` and quick, each basis function on its own.
        """
        bounds, limits = self._unlimited(index, coarse), self.network.nodes[index].limits
        self.interval_width[index] = bounds.width
        return bounds if limits is None else bounds.meet(limits)

    def _unlimited(self, index: int, coarse: bool) -> Interval:
        node, curves, merged = self.network.nodes[index], [], []
        for source, operator in self.network.incoming[index].items():
            if coarse:
                each = Interval(*(side.flatten(1) for side in self.tables[source].each))
                middle, radius = operator.apply(each.middle), operator.absolute.apply(each.width / 2)
                curves.append(Interval(middle - radius, middle + radius))
                continue
            weight = operator.edges(self.network.nodes[source].size)
            beside = weight.new_zeros(weight.shape[:2])
            if isinstance(operator, Dense):  # a linear term beside a curve is bounded with it, as one function
                merged += (terms := [term for term in node.linear if term.source == source])
                beside = sum((term.weight for term in terms), beside)
            curves.append(self.tables[source].sum_ranges(operator, weight, beside))
        return total(node.interval(self.ranges, self.rounding * self.size_of_terms(index), merged), *curves)

    def worth_a_pass(self, index: int, bounds: Interval) -> Tensor:
        """[box, size] False for the entries of a node that gain nothing from a range narrower than ``bounds``: those
        that the box leaves constant, and those whose curves are linear on all of it, like a stable ReLU.
        """
        edges = self.network.outgoing.get(index)
        if edges is None or not edges.kinked or any(index in n.sources and not n.is_affine for n in self.network.nodes):
            return varies(bounds)
        lower, upper = bounds.lower.unsqueeze(-1), bounds.upper.unsqueeze(-1)
        kinks = [basis.kinks for basis in edges.bases if basis.kinks is not None]
        return varies(bounds) & torch.stack([((lower < own) & (own < upper)).any(-1) for own in kinks]).any(0)

    def linearised(self, index: int) -> Linearisation:
        if index not in self._linearisations:
            self._linearisations[index] = self.network.nodes[index].linearise(self.ranges)
        return self._linearisations[index]

    def size_of_terms(self, index: int) -> Tensor:
        """[box, out] the sum of the magnitudes of all that a node adds up, which its rounding is relative to."""
        if index not in self._sizes:
            size = self.network.nodes[index].magnitude(self.ranges) + UNDERFLOW / ROUNDING
            for source, operator in self.network.incoming[index].items():
                size = size + operator.absolute.apply(self.tables[source].peak.flatten(1))
            self._sizes[index] = size.expand(len(self.ranges[0].lower), -1)
        return self._sizes[index]
