"""One node of a network, cut out so that the native backward pass can relax it on bounds that come from the host.

The node is the last of a small network of its own: a spare input, then an empty layer in place of each source. The
multipliers that a backward pass leaves on those layers are the coefficients that the host carries on with.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.graph import Network
from ..network.nodes import Input, Layer, Linear
from ..numerics.interval import Interval
from ..propagation.backward import Objective, Site, Slopes, backward
from ..propagation.methods import CROWN
from ..propagation.relaxation import Relaxation

_STEP = 0.6  # of a site's height: how far an offset of 1 tilts its line. It suits auto_LiRPA's default learning rate.


class Planes(NamedTuple):
    """specs @ node ≥ Σ coefficients · source + bias."""

    #: For each source, [box, spec, size].
    coefficients: list[Tensor]
    #: [box, spec].
    bias: Tensor


class NodeRelaxation:
    """A node and the sizes of its sources."""

    def __init__(self, network: Network, index: int, milp_pieces: int) -> None:
        node = network.nodes[index]
        if not node.sources:  # the host needs every operator to be fed
            layer = network.layers[index]
            node = replace(layer, linear=(Linear(0, layer.bias.new_zeros(node.size, network.inputs)),))
        self.sources, self.size, self.milp_pieces = sorted(set(node.sources)), node.size, milp_pieces
        position = [1 + self.sources.index(i) if i in self.sources else 0 for i in range(index)]
        stand_ins = [
            Layer(torch.zeros(network.nodes[i].size, dtype=torch.float64, device=network.device), label=name)
            for i, name in zip(self.sources, map(network.describe, self.sources), strict=True)
        ]
        self.network = Network((Input((1,)), *stand_ins, node.renumbered(position)))
        # The most terms in a sum that the host makes of our results: it adds up the nodes' biases, evaluates the
        # coefficients on the input, and applies its specification to the output.
        self.host_terms = 8 + len(network.nodes) + network.inputs * (0 in self.sources)
        self.host_terms += node.size * (index == len(network.nodes) - 1)
        self._last, self.is_layer = len(self.sources) + 1, node.is_affine
        if node.factors:
            self._sites = {Site(self._last, k): node.size for k in range(len(node.factors))}
        else:
            self._sites = {Site(i): layer.size for i, layer in enumerate(stand_ins, 1)}

    @property
    def free_slopes(self) -> int:
        return sum(self._sites.values())

    def evaluate(self, sources: Sequence[Tensor]) -> Tensor:
        """[batch, size] in the sources' type."""
        self.network = self.network.to(sources[0].device)
        return self.network.nodes[-1].evaluate([sources[0], *(x.double() for x in sources)]).to(sources[0].dtype)

    def relax(self, ranges: list[Interval], dtype: torch.dtype) -> Relaxation:
        """Tabulate on the sources' ``ranges`` [box, size], for a host that computes in ``dtype``."""
        self.network = self.network.to(ranges[0].lower.device)
        relaxation, spare = Relaxation(self.network, CROWN.density), torch.zeros_like(ranges[0].lower[:, :1])
        relaxation.rounding += torch.finfo(dtype).eps * self.host_terms
        for bounds in Interval(spare, spare), *ranges:
            relaxation.append(bounds)
        return relaxation

    def interval(self, relaxation: Relaxation) -> Interval:
        """[box, size] by the node's interval rule and its limits."""
        return relaxation.interval(self._last)

    def planes(self, relaxation: Relaxation, specs: Tensor, cuts: list[Tensor], offsets: Tensor | None) -> Planes:
        """Bound ``specs`` [box, spec, size] from below, with chord slopes plus ``offsets`` [box, spec, free_slopes].

        A layer's coefficients start at zero on the neurons in ``cuts``, one [box, size] mask for each source: there
        it takes its least value over the neuron's range.
        """
        objective = Objective(self._last, specs)
        shifts: dict[Site, Tensor] = {}
        trust = {}
        for source, cut in enumerate(cuts if self.is_layer else [], 1):
            if cut.any():
                trust[source] = (~cut).unsqueeze(1).double()
                linear = [t.operator.pull(specs) for t in self.network.nodes[-1].linear if t.source == source]
                if linear:
                    shifts[Site(source)] = -sum(linear[1:], linear[0]) * cut.unsqueeze(1)
        if offsets is not None:
            with torch.no_grad():
                units = [self._unit(relaxation, specs, site, cuts) for site in self._sites]
            for site, offset, unit in zip(self._sites, offsets.split([*self._sites.values()], -1), units, strict=True):
                shifts[site] = shifts.get(site, 0.0) + offset * unit
        found = backward(relaxation, objective, Slopes(shifts, trust))
        unused = {i: specs.new_zeros(*specs.shape[:2], self.network.nodes[i].size) for i in range(1, self._last)}
        return Planes([found.multipliers.get(source, zeros) for source, zeros in unused.items()], found.bound)

    def _unit(self, relaxation: Relaxation, specs: Tensor, site: Site, cuts: list[Tensor]) -> Tensor:
        """[box, spec, size] the change of slope that matters at a site: how far it strays from its line, per width."""
        if site.factor is not None:
            other = relaxation.ranges[self.network.nodes[-1].factors[1 - site.factor]]
            return _STEP * specs.abs() * other.width.unsqueeze(1) / 2
        unit = specs.new_zeros(*specs.shape[:2], self._sites[site])
        cut = cuts[site.node - 1].unsqueeze(1)
        for term in self.network.nodes[-1].linear:
            if term.source == site.node:
                unit += term.operator.pull(specs).abs() * cut
        if site.node in relaxation.tables:
            table, operator = relaxation.tables[site.node], self.network.incoming[-1][site.node]
            merged = operator.pull(specs).unflatten(-1, table.chords.shape[1:])
            slopes = (merged * table.chords.unsqueeze(1)).sum(-1) * ~cut
            unit += table.heights(merged, slopes) / relaxation.ranges[site.node].width.unsqueeze(1)
        return _STEP * unit.nan_to_num(0, 0, 0)
