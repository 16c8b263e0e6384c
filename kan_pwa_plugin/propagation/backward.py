"""The backward pass: a lower bound on linear functions of a node, for any choice of slopes.

Give each node a multiplier μ, and add μ · (what the node's definition says − its value z), which is zero on every real
trace, to the objective. The sum falls apart by neuron. The curves that leave neuron i merge into the single curve
g_i = Σ_j μ_j ψ_ji, its linear readers into a coefficient a_i, and with ν_i = μ_i − a_i

    objective  ≥  Σ_layers μ · bias  +  Σ_neurons min over z in the neuron's range of (g_i(z) − ν_i z).

The input has no definition, so its μ is 0, and its minimum is exact. Elsewhere ν is the slope of g_i's chord, which is
CROWN, plus an offset that ``ascent`` may choose. A product contributes min (μ x y − α x − β y) over a rectangle, which
is reached at a corner; α and β start as the derivatives at the middle.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..network.nodes import Layer, Product
from ..numerics.interval import Interval
from ..numerics.rounding import UNDERFLOW
from .relaxation import Relaxation


class Objective(NamedTuple):
    """The functions ``specs @ z`` of one node, with ``specs`` [box or 1, spec, size]."""

    node: int
    specs: Tensor


class Site(NamedTuple):
    """A place with free slopes: a node's own neurons, or (``factor`` 0 or 1) one factor of a product."""

    node: int
    factor: int | None = None


@dataclass(frozen=True)
class Slopes:
    """How a backward pass departs from chord slopes."""

    #: [box, spec, size] added to the slopes at each site.
    offsets: dict[Site, Tensor] = field(default_factory=dict)
    #: [box or 1, spec or 1, 1] the weight of the chord at a node, 1 if absent. With 0, only its range is used.
    trust: dict[int, Tensor] = field(default_factory=dict)
    #: Nodes before this one are treated as inputs: only their ranges are used.
    horizon: int = 1


class Term(NamedTuple):
    """What one site contributed to the bound."""

    #: [box, spec, size] ν at a node; α or β at a factor.
    slopes: Tensor
    #: [box, spec, neuron, basis] of the merged curves, if the node has any.
    coefficients: Tensor | None = None


@dataclass
class Backward:
    """One backward pass."""

    #: [box, spec] lower bounds. They are certified unless the pass was ``rough``.
    bound: Tensor
    multipliers: dict[int, Tensor] = field(default_factory=dict)
    terms: dict[Site, Term] = field(default_factory=dict)
    #: Of a rough pass: where each minimum was reached. [box, neuron, spec] points, or [box, spec, size] corners.
    minimisers: dict[Site, Tensor] = field(default_factory=dict)


CHORDS = Slopes()


def backward(relaxation: Relaxation, objective: Objective, slopes: Slopes = CHORDS, rough: bool = False) -> Backward:
    """Bound ``objective`` from below. A ``rough`` pass finds the minimisers, and makes no allowance for rounding."""
    specs = objective.specs.expand(len(relaxation.ranges[0].lower), -1, -1)
    result = Backward(specs.new_zeros(specs.shape[:2]))
    pending = {objective.node: specs}
    for index in range(max([objective.node, *(site.node for site in slopes.offsets)]), -1, -1):
        multiplier = _neurons(relaxation, index, pending.get(index), slopes, result, rough)
        if multiplier is None and Site(index, 0) in slopes.offsets:  # a product that the objective does not need
            multiplier = torch.zeros_like(slopes.offsets[Site(index, 0)])
        if multiplier is None or index < slopes.horizon:
            continue
        result.multipliers[index] = multiplier
        node = relaxation.network.nodes[index]
        if isinstance(node, Product):
            passed = _product(relaxation, index, node, slopes, result, rough)
        else:
            passed = _layer(relaxation.network.layers[index], multiplier, result)
        for source, coefficient in passed:
            pending[source] = pending[source] + coefficient if source in pending else coefficient
    if not rough:
        result.bound = (result.bound - _rounding(relaxation, result)).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return result


def least_of_line(slopes: Tensor, bounds: Interval) -> Tensor:
    """min of slope · z over ``bounds`` [box, size], for ``slopes`` [box, spec, size]."""
    return torch.minimum(slopes * bounds.lower.unsqueeze(1), slopes * bounds.upper.unsqueeze(1))


def corner_values(multiplier: Tensor, slopes: tuple[Tensor, Tensor], left: Interval, right: Interval) -> Tensor:
    """μ x y − α x − β y at the corners, [4, box, spec, size]. Corner 2p + q takes end p of x and end q of y."""
    xs, ys = (tuple(end.unsqueeze(1) for end in factor) for factor in (left, right))
    return torch.stack([multiplier * (x * y) - slopes[0] * x - slopes[1] * y for x in xs for y in ys])


def _neurons(
    relaxation: Relaxation, index: int, linear: Tensor | None, slopes: Slopes, result: Backward, rough: bool
) -> Tensor | None:
    """Add the minima over one node's neurons to the bound, and return the node's multiplier."""
    site, edges = Site(index), relaxation.network.outgoing.get(index)
    readers = [] if edges is None else [(result.multipliers.get(j), weight) for j, weight in edges.weights.items()]
    merged = [multiplier @ weight.flatten(1) for multiplier, weight in readers if multiplier is not None]
    slope = slopes.offsets.get(site)
    if index < slopes.horizon and linear is not None:
        slope = -linear
    elif index == 0 and rough:
        slope = result.bound.new_zeros(*result.bound.shape, relaxation.network.inputs)
    if merged:
        table = relaxation.tables[index]
        coefficients = sum(merged[1:], merged[0]).unflatten(-1, (table.rows.shape[1], -1))
        if index >= slopes.horizon:
            chord = (coefficients * table.chords.unsqueeze(1)).sum(-1)
            chord = chord * slopes.trust[index] if index in slopes.trust else chord
            slope = chord if slope is None else chord + slope
        elif slope is None:
            slope = coefficients.new_zeros(coefficients.shape[:-1])
        if rough:
            least, result.minimisers[site] = table.minimisers(coefficients, slope)
            result.bound += least.sum(1)
        else:
            result.bound += table.minima(coefficients, slope).sum(-1)
        result.terms[site] = Term(slope, coefficients)
    elif slope is not None:
        result.bound += least_of_line(-slope, relaxation.ranges[index]).sum(-1)
        result.terms[site] = Term(slope)
    if slope is None or linear is None:
        return linear if slope is None else slope
    return linear + slope


def _layer(layer: Layer, multiplier: Tensor, result: Backward) -> list[tuple[int, Tensor]]:
    result.bound += multiplier @ layer.bias
    if layer.error is not None:
        result.bound += torch.minimum(multiplier * layer.error.lower, multiplier * layer.error.upper).sum(-1)
    return [(term.source, multiplier @ term.weight) for term in layer.linear]


def _product(
    relaxation: Relaxation, index: int, node: Product, slopes: Slopes, result: Backward, rough: bool
) -> list[tuple[int, Tensor]]:
    multiplier = result.multipliers[index]
    left, right = relaxation.ranges[node.left], relaxation.ranges[node.right]
    alpha = multiplier * right.middle.unsqueeze(1) + slopes.offsets.get(Site(index, 0), 0.0)
    beta = multiplier * left.middle.unsqueeze(1) + slopes.offsets.get(Site(index, 1), 0.0)
    result.terms[Site(index, 0)], result.terms[Site(index, 1)] = Term(alpha), Term(beta)
    values = corner_values(multiplier, (alpha, beta), left, right)
    if rough:
        least, result.minimisers[Site(index, 0)] = values.min(0)
    else:
        least = values.amin(0)
    result.bound += least.sum(-1)
    return [(node.left, alpha), (node.right, beta.sum_to_size(*beta.shape[:2], right.lower.shape[-1]))]


def _rounding(relaxation: Relaxation, result: Backward) -> Tensor:
    """[box, spec] more than the pass can have lost: every number it summed is at most one of these products."""
    pairs = []
    for index, multiplier in result.multipliers.items():
        node = relaxation.network.nodes[index]
        if isinstance(node, Product):
            terms = relaxation.ranges[node.left].magnitude * relaxation.ranges[node.right].magnitude
        else:
            terms = relaxation.size_of_terms(index)
        pairs.append((multiplier, terms))
    for site, term in result.terms.items():
        source = site.node if site.factor is None else relaxation.network.nodes[site.node].sources[site.factor]
        size = relaxation.ranges[source].magnitude
        pairs.append((term.slopes, size))
    total = torch.zeros_like(result.bound)
    for coefficient, size in pairs:
        total += (coefficient.abs() * size.unsqueeze(1)).sum(-1)
    return relaxation.rounding * total + UNDERFLOW
