"""The backward pass: a lower bound on linear functions of a node, for any choice of slopes.

Give each node a multiplier μ, and add μ · (what the node's definition says − its value z), which is zero on every real
trace, to the objective. The sum falls apart by neuron. The curves that leave neuron i merge into the single curve
g_i = Σ_j μ_j ψ_ji, its linear readers into a coefficient a_i, and with ν_i = μ_i − a_i

    objective  ≥  Σ_nodes (μ · constant + min μ · deviation)  +  Σ_neurons min over z in its range of (g_i(z) − ν_i z).

The constant and the deviation are those of each node's linearisation. The input has no definition, so its μ is 0, and
its minimum is exact. Elsewhere ν is the slope of g_i's chord, which is CROWN (Zhang et al., 2018), plus an offset that
``ascent`` may choose. The bound is then the Lagrangian dual of Dvijotham et al. (2018).
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.nodes.node import LeastDeviation
from ..numerics.interval import Interval
from ..numerics.rounding import UNDERFLOW
from .relaxation import Relaxation


class Objective(NamedTuple):
    """The functions ``specs @ z`` of one node, with ``specs`` [box or 1, spec, size]."""

    node: int
    specs: Tensor


class SlopeSite(NamedTuple):
    """A place with free slopes: a node's own neurons, or (``factor`` 0 or 1) one factor of a product."""

    node: int
    factor: int | None = None


@dataclass(frozen=True)
class Slopes:
    """How a backward pass departs from chord slopes."""

    #: [box, spec, size] added to the slopes at each site.
    offsets: dict[SlopeSite, Tensor] = field(default_factory=dict)
    #: [box or 1, spec or 1, 1] the weight of the chord at a node, 1 if absent. With 0, only its range is used.
    chord_weight: dict[int, Tensor] = field(default_factory=dict)
    #: Nodes before this one are treated as inputs: only their ranges are used.
    start_node: int = 1
    #: Whether a piecewise linear curve that sags gets its slope at the middle of its range, and not its chord's. For a
    #: ReLU that is CROWN's adaptive choice.
    tangents: bool = False


class SiteTerm(NamedTuple):
    """What one site contributed to the bound."""

    #: [box, spec, size] ν at a node, or the offset at a factor.
    slopes: Tensor
    #: [box, spec, neuron, basis] of the merged curves, if the node has any.
    coefficients: Tensor | None = None


@dataclass
class Backward:
    """One backward pass."""

    #: [box, spec] lower bounds. They hold only if the pass was ``certified``.
    bound: Tensor
    multipliers: dict[int, Tensor] = field(default_factory=dict)
    terms: dict[SlopeSite, SiteTerm] = field(default_factory=dict)
    #: Of an uncertified pass, where each minimum was reached: [box, neuron, spec] grid points, and the nodes'
    #: deviations.
    minimisers: dict[int, Tensor] = field(default_factory=dict)
    deviations: dict[int, LeastDeviation] = field(default_factory=dict)


CHORDS = Slopes()


def backward(relaxation: Relaxation, objective: Objective, slopes: Slopes = CHORDS, certified: bool = True) -> Backward:
    """Bound ``objective`` from below. A pass that is not ``certified`` finds the minimisers, and makes no allowance for
    rounding.
    """
    specs = objective.specs.expand(len(relaxation.ranges[0].lower), -1, -1)
    result = Backward(specs.new_zeros(specs.shape[:2]))
    pending = {objective.node: specs}
    for index in range(max([objective.node, *(site.node for site in slopes.offsets)]), -1, -1):
        multiplier = _neurons(relaxation, index, pending.get(index), slopes, result, certified)
        if multiplier is None and SlopeSite(index, 0) in slopes.offsets:  # a product that the objective does not need
            multiplier = torch.zeros_like(slopes.offsets[SlopeSite(index, 0)])
        if multiplier is None or index < slopes.start_node:
            continue
        result.multipliers[index] = multiplier
        for source, coefficient in _definition(relaxation, index, slopes, result, certified):
            pending[source] = pending[source] + coefficient if source in pending else coefficient
    if certified:
        result.bound = (result.bound - _rounding(relaxation, result)).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return result


def least_of_line(slopes: Tensor, bounds: Interval) -> Tensor:
    """min of slope · z over ``bounds`` [box, size], for ``slopes`` [box, spec, size]."""
    return torch.minimum(slopes * bounds.lower.unsqueeze(1), slopes * bounds.upper.unsqueeze(1))


def _neurons(
    relaxation: Relaxation, index: int, linear: Tensor | None, slopes: Slopes, result: Backward, certified: bool
) -> Tensor | None:
    """Add the minima over one node's neurons to the bound, and return the node's multiplier."""
    site, edges = SlopeSite(index), relaxation.network.outgoing.get(index)
    readers = {} if edges is None else edges.operators
    merged = [operator.rmatvec(result.multipliers[j]) for j, operator in readers.items() if j in result.multipliers]
    slope = slopes.offsets.get(site)
    if index < slopes.start_node and linear is not None:
        slope = -linear
    elif index == 0 and not certified:
        slope = result.bound.new_zeros(*result.bound.shape, relaxation.network.inputs)
    if merged:
        table = relaxation.tables[index]
        coefficients = sum(merged[1:], merged[0]).unflatten(-1, (table.rows.shape[1], -1))
        if index >= slopes.start_node:
            chord = (coefficients * table.chords.unsqueeze(1)).sum(-1)
            if slopes.tangents and edges is not None and edges.kinked:
                tangent, sag = ((coefficients * part.unsqueeze(1)).sum(-1) for part in table.middles)
                chord = tangent.where(sag > 0, chord)
            chord = chord * slopes.chord_weight[index] if index in slopes.chord_weight else chord
            slope = chord if slope is None else chord + slope
        elif slope is None:
            slope = coefficients.new_zeros(coefficients.shape[:-1])
        if not certified:
            least, result.minimisers[index] = table.minimisers(coefficients, slope)
            result.bound += least.sum(1)
        else:
            result.bound += table.minima(coefficients, slope).sum(-1)
        result.terms[site] = SiteTerm(slope, coefficients)
    elif slope is not None:
        result.bound += least_of_line(-slope, relaxation.ranges[index]).sum(-1)
        result.terms[site] = SiteTerm(slope)
    if slope is None or linear is None:
        return linear if slope is None else slope
    return linear + slope


def _definition(
    relaxation: Relaxation, index: int, slopes: Slopes, result: Backward, certified: bool
) -> list[tuple[int, Tensor]]:
    """Add a node's own part to the bound, and return the coefficients that it passes to its sources."""
    node, multiplier = relaxation.network.nodes[index], result.multipliers[index]
    constant, terms, deviation = relaxation.linearised(index)
    sites = [SlopeSite(index, k) for k in range(len(node.factors)) if SlopeSite(index, k) in slopes.offsets]
    offsets = [slopes.offsets[site] for site in sites]
    result.bound += multiplier @ constant[0] if len(constant) == 1 else (multiplier * constant.unsqueeze(1)).sum(-1)
    if deviation is not None:
        result.deviations[index] = node.least_deviation(
            multiplier, offsets, deviation, relaxation.ranges, not certified
        )
        result.bound += result.deviations[index].value.sum(-1)
    result.terms.update(zip(sites, map(SiteTerm, offsets), strict=True))
    return [(term.source, term.operator.rmatvec(multiplier)) for term in terms] + [
        (source, offset.sum_to_size(*offset.shape[:2], relaxation.network.nodes[source].size))
        for source, offset in zip(node.factors, offsets, strict=False)
    ]


def _rounding(relaxation: Relaxation, result: Backward) -> Tensor:
    """[box, spec] more than the pass can have lost: every number it summed is at most one of these products."""
    pairs = [(multiplier, relaxation.size_of_terms(index)) for index, multiplier in result.multipliers.items()]
    pairs += [(term.slopes, site_range(relaxation, site).magnitude) for site, term in result.terms.items()]
    sizes = ((own.abs() * size.unsqueeze(1)).sum(-1) for own, size in pairs)
    return relaxation.rounding * sum(sizes, torch.zeros_like(result.bound)) + UNDERFLOW


def site_range(relaxation: Relaxation, site: SlopeSite) -> Interval:
    """Bounds [box, size or 1] on what a site's slopes multiply."""
    factors = relaxation.network.nodes[site.node].factors
    return relaxation.ranges[site.node if site.factor is None else factors[site.factor]]
