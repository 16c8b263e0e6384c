"""Ranges and tables of a network's nodes over a batch of boxes, and interval propagation."""

from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from ..network.graph import Network
from ..network.nodes import Layer, Product
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING, UNDERFLOW
from .grids import grid
from .tables import Table

#: From so many basis functions on one node's neurons on, arithmetic costs more than the calls that do it.
WIDE = 256
_WIDE_DENSITY = 0.5  # relaxing many hidden neurons loses far more than their interpolation error does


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
    delivered: dict[int, Tensor] = field(default_factory=dict)
    _sizes: dict[int, Tensor] = field(default_factory=dict)

    @cached_property
    def rounding(self) -> float:
        """A relative error that covers any one sum in this network, forward or backward, in any order.

        A sum of n products, in float64, is off by at most about n · 2⁻⁵³ times the sum of their magnitudes.
        """
        curves = sum(self.network.nodes[source].size * edges.size for source, edges in self.network.outgoing.items())
        return 4 * ROUNDING + 2.0**-51 * (curves + sum(node.size for node in self.network.nodes))

    def append(self, bounds: Interval, table: Table | None = None) -> None:
        """Settle the next node's range, and tabulate the curves that leave it unless their ``table`` is given."""
        index = len(self.ranges)
        self.ranges.append(bounds)
        if index in self.network.outgoing:
            edges = self.network.outgoing[index]
            wide = index > 0 and bounds.lower.shape[1] * edges.size >= WIDE
            density = self.density * (_WIDE_DENSITY if wide else 1)
            self.tables[index] = table or Table.on(edges, grid(edges, bounds, density), self.network.describe(index))

    def of_boxes(self, boxes: Tensor) -> "Relaxation":
        """The same for the boxes at some positions. No table may be shared."""
        ranges = [Interval(bounds.lower[boxes], bounds.upper[boxes]) for bounds in self.ranges]
        tables = {index: Table(table.rows[boxes]) for index, table in self.tables.items()}
        return Relaxation(self.network, self.density, ranges, tables)

    def interval(self, index: int) -> Interval:
        """Bounds [box, size] on a node from the ranges of its sources, each curve taken whole, and from its limits."""
        bounds, limits = self.unlimited_interval(index), self.network.nodes[index].limits
        self.delivered[index] = bounds.width
        return bounds if limits is None else bounds.meet(limits)

    def unlimited_interval(self, index: int) -> Interval:
        node = self.network.nodes[index]
        if isinstance(node, Product):
            return node.interval(self.ranges[node.left], self.ranges[node.right])
        return self._layer_interval(index, self.network.layers[index])

    def size_of_terms(self, index: int) -> Tensor:
        """[box, out] the sum of the magnitudes of all that a layer adds up, which its rounding is relative to."""
        if index not in self._sizes:
            layer = self.network.layers[index]
            total = layer.bias.abs() if layer.error is None else layer.bias.abs() + layer.error.magnitude
            total = total + UNDERFLOW / ROUNDING
            for term in layer.linear:
                total = total + self.ranges[term.source].magnitude @ term.weight.abs().T
            for source, weight in self.curves_into(index):
                total = total + self.tables[source].peak.flatten(1) @ weight.flatten(1).abs().T
            self._sizes[index] = total.expand(len(self.ranges[0].lower), -1)
        return self._sizes[index]

    def curves_into(self, index: int) -> list[tuple[int, Tensor]]:
        """The sources of a layer's curves, each with its weights [out, neuron, basis] over that
        source's joint basis.
        """
        return [
            (source, edges.weights[index]) for source, edges in self.network.outgoing.items() if index in edges.weights
        ]

    def _layer_interval(self, index: int, layer: Layer) -> Interval:
        noise = self.rounding * self.size_of_terms(index)
        parts = [] if layer.error is None else [layer.error]
        curves = dict(self.curves_into(index))
        for term in (term for term in layer.linear if term.source not in curves):
            source = self.ranges[term.source]
            middle, radius = source.middle @ term.weight.T, source.width / 2 @ term.weight.abs().T
            parts.append(Interval(middle - radius, middle + radius))
        for origin, weight in curves.items():
            alongside = (term.weight for term in layer.linear if term.source == origin)
            parts.append(self.tables[origin].curve_ranges(weight, sum(alongside, weight.new_zeros(weight.shape[:2]))))
        return Interval(
            sum((part.lower for part in parts), layer.bias - noise),
            sum((part.upper for part in parts), layer.bias + noise),
        )
