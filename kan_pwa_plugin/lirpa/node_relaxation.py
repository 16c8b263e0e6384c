"""One node of a network, cut out so that the native backward pass can relax it on bounds that come from the host.

The node is the last of a small network of its own: a spare input, then an empty layer in place of each source. The
multipliers that a backward pass leaves on those layers are the coefficients that the host carries on with.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..network.graph import Network
from ..network.nodes import Input, Layer, Linear
from ..numerics.interval import Interval
from ..propagation.backward import Objective, Slopes, SlopeSite, backward, least_of_line
from ..propagation.methods import CROWN
from ..propagation.relaxation import Relaxation
from .coarse_tables import CoarseTable
from .input_slopes import lossless_slopes
from .parts import Part, Planes

_STEP = 0.6  # of a site's height: how far an offset of 1 tilts its line. It suits auto_LiRPA's default learning rate.


class NodeRelaxation(Part):
    """A node and the sizes of its sources. Its tables are ``coarse`` if it is being trained."""

    first_source = 1

    def __init__(self, network: Network, index: int, coarse: bool = False) -> None:
        node = network.nodes[index]
        if not node.sources:  # the host needs every operator to be fed
            layer = network.layers[index]
            node = replace(layer, linear=(Linear(0, layer.bias.new_zeros(node.size, network.inputs)),))
        self.index, self._coarse = index, coarse
        # The input comes last: α,β-CROWN takes the sources that it may split to be the first ones.
        self.sources = sorted(set(node.sources), key=lambda source: source or index)
        position = [1 + self.sources.index(i) if i in self.sources else 0 for i in range(index)]
        stand_ins = [
            Layer(torch.zeros(network.nodes[i].size, dtype=torch.float64, device=network.device), label=name)
            for i, name in zip(self.sources, map(network.describe, self.sources), strict=True)
        ]
        self.network = Network((Input((1,)), *stand_ins, node.renumbered(position)))
        # The host adds up the nodes' biases, evaluates the coefficients on the input, and applies its specification.
        self.host_terms = 8 + len(network.nodes) + network.inputs * (0 in self.sources)
        self.host_terms += node.size * (index == len(network.nodes) - 1)
        self._last, self.is_layer = len(self.sources) + 1, node.is_affine
        if node.factors:
            self._sites = {SlopeSite(self._last, k): node.size for k in range(len(node.factors))}
        else:
            self._sites = {SlopeSite(i): layer.size for i, layer in enumerate(stand_ins, 1)}
        self.free_slopes = sum(self._sites.values())

    def relax(self, ranges: list[Interval], dtype: torch.dtype) -> Relaxation:
        self.network = network = self.network.to(ranges[0].lower.device)
        relaxation, spare = Relaxation(network, CROWN.density), torch.zeros_like(ranges[0].lower[:, :1])
        relaxation.rounding += torch.finfo(dtype).eps * self.host_terms
        for index, bounds in enumerate([Interval(spare, spare), *ranges]):
            edges = network.outgoing.get(index) if self._coarse else None
            relaxation.append(
                bounds, None if edges is None else CoarseTable.over(edges, bounds, network.describe(index))
            )
        return relaxation

    def interval(self, relaxation: Relaxation) -> Interval:
        """By the node's interval rule and its limits."""
        return relaxation.interval(self._last)

    def least(self, relaxation: Relaxation, specs: Tensor) -> Tensor:
        return backward(relaxation, Objective(self._last, specs), Slopes(start_node=self._last)).bound

    def planes(
        self, relaxation: Relaxation, specs: Tensor, cuts: list[Tensor], offsets: Tensor | None, tilted: bool = False
    ) -> Planes:
        objective = Objective(self._last, specs)
        shifts: dict[SlopeSite, Tensor] = {}
        trust = {}
        for source, cut in enumerate(cuts if self.is_layer else [], 1):
            if cut.any():
                trust[source] = (~cut).unsqueeze(1).double()
                linear = [t.operator.rmatvec(specs) for t in self.network.nodes[-1].linear if t.source == source]
                if linear:
                    shifts[SlopeSite(source)] = -sum(linear[1:], linear[0]) * cut.unsqueeze(1)
        if offsets is not None:
            with torch.no_grad():
                units = [self._unit(relaxation, specs, site, cuts) for site in self._sites]
            for site, offset, unit in zip(self._sites, offsets.split([*self._sites.values()], -1), units, strict=True):
                shifts[site] = shifts.get(site, 0.0) + offset * unit
        found = backward(relaxation, objective, Slopes(shifts, trust))
        if tilted and (slopes := lossless_slopes(relaxation, found, 1)) is not None:
            noise = relaxation.rounding * (slopes.abs() * relaxation.ranges[1].magnitude.unsqueeze(1)).sum(-1)
            return Planes([slopes], found.bound - least_of_line(slopes, relaxation.ranges[1]).sum(-1) - noise)
        unused = {i: specs.new_zeros(*specs.shape[:2], self.network.nodes[i].size) for i in range(1, self._last)}
        return Planes([found.multipliers.get(source, zeros) for source, zeros in unused.items()], found.bound)

    def neuron_planes(self, relaxation: Relaxation, specs: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """For each source, its coefficients and each neuron's share of the bias, both [box, spec, size].

        The host compares these before and after a split, to choose one. They prove nothing.
        """
        found, node = backward(relaxation, Objective(self._last, specs)), self.network.nodes[-1]
        coefficients, biases = [], []
        for source, bounds in enumerate(self.source_ranges(relaxation), 1):
            zeros = specs.new_zeros(*specs.shape[:2], bounds.lower.shape[1])
            coefficients.append(found.multipliers.get(source, zeros))
            term = found.terms.get(SlopeSite(source))
            if term is not None and term.coefficients is not None:
                biases.append(relaxation.tables[source].minima(term.coefficients, term.slopes))
            elif node.is_affine:
                biases.append(zeros)
            else:
                loss = specs.abs() * node.spread(relaxation.ranges).unsqueeze(1)
                loss = loss if loss.shape == zeros.shape else loss.sum(-1, keepdim=True) / zeros.shape[-1]
                biases.append(-loss - coefficients[-1] * bounds.middle.unsqueeze(1))
        return coefficients, biases

    def _unit(self, relaxation: Relaxation, specs: Tensor, site: SlopeSite, cuts: list[Tensor]) -> Tensor:
        """[box, spec, size] the change of slope that matters at a site: how far it strays from its line, per width."""
        if site.factor is not None:
            other = relaxation.ranges[self.network.nodes[-1].factors[1 - site.factor]]
            return _STEP * specs.abs() * other.width.unsqueeze(1) / 2
        unit = specs.new_zeros(*specs.shape[:2], self._sites[site])
        cut = cuts[site.node - 1].unsqueeze(1)
        for term in self.network.nodes[-1].linear:
            if term.source == site.node:
                unit += term.operator.rmatvec(specs).abs() * cut
        if site.node in relaxation.tables:
            table, operator = relaxation.tables[site.node], self.network.incoming[-1][site.node]
            merged = operator.rmatvec(specs).unflatten(-1, table.chords.shape[1:])
            slopes = (merged * table.chords.unsqueeze(1)).sum(-1) * ~cut
            unit += table.heights(merged, slopes) / relaxation.ranges[site.node].width.unsqueeze(1)
        return _STEP * unit.nan_to_num(0, 0, 0)
