"""Constant folding: where a box fixes many inputs, most of a network may be constant, and its products linear."""

from itertools import accumulate

import torch
from torch import Tensor

from .. import tuning
from ..bases.basis import Basis
from ..bases.recognise import expression_of
from ..errors import DomainError
from ..network.editing import without_unused
from ..network.graph import Network
from ..network.nodes import Curves, Layer, Linear
from ..network.nodes.layer import linearised_layer
from ..numerics.interval import Interval
from ..propagation.methods import IBP, relax
from ..propagation.relaxation import Relaxation, varies

#: Constants are folded in a network of at least so many neurons, whose dense layers have at most so many weights.
_FEWEST_FOLDED = 512
_LARGEST_FOLDED = 2**25


def folded(network: Network, box: Interval) -> Network:
    """A smaller network of layers, with the same inputs and outputs, that covers this one on ``box`` [1, inputs].

    It is the network itself if that is small or huge, or if little would go. What was dropped is in the layers' errors.
    """
    neurons = sum(node.size for node in network.nodes[1:])
    if varies(box).all() or neurons < _FEWEST_FOLDED or network.widest**2 > _LARGEST_FOLDED:
        return network
    try:
        relaxation = relax(network, box, IBP, len(network.nodes))
    except DomainError:
        return network
    ranges, last = relaxation.ranges, len(network.nodes) - 1
    # An entry that is zero but for rounding has no size of its own to be compared with.
    noise = [tuning.CONSTANT_WIDTH * bounds.magnitude.max() for bounds in ranges]
    live = [(bounds.width[0] > noise[index]) | (index in (0, last)) for index, bounds in enumerate(ranges)]
    for own in live:
        own[0] |= ~own.any()  # no node is empty
    if 2 * sum(int(own.sum()) for own in live[1:]) > neurons:
        return network
    layers = dict(network.layers)
    for index in set(range(1, last + 1)) - layers.keys():
        node = network.nodes[index]
        if node.curves or (node.spread(ranges) > noise[index]).any():
            return network
        layers[index] = linearised_layer(node, ranges)
    for source, edges in network.outgoing.items():
        used = (weight[:, live[source]].any((0, 1)).split(_sizes(edges.bases)) for weight in edges.weights.values())
        if any(
            part.any() and not _is_shared(basis)
            for parts in used
            for part, basis in zip(parts, edges.bases, strict=True)
        ):
            live[source] = torch.ones_like(live[source])
    smaller = [_on_live_neurons(relaxation, index, layers[index], live) for index in range(1, last + 1)]
    return Network(tuple(without_unused([network.nodes[0], *smaller])))


def _sizes(bases: tuple[Basis, ...]) -> list[int]:
    return [basis.size for basis in bases]


def _is_shared(basis: Basis) -> bool:
    """Whether all neurons have the same functions, so that some neurons can be left out."""
    return (expr := expression_of(basis)) is not None and expr.shape[0] == 1


def _on_live_neurons(relaxation: Relaxation, index: int, layer: Layer, live: list[Tensor]) -> Layer:
    rows, network = live[index], relaxation.network
    middle, radius = layer.bias[rows], relaxation.rounding * relaxation.size_of_terms(index)[0, rows]
    if layer.error is not None:
        middle, radius = middle + layer.error.middle[rows], radius + layer.error.width[rows] / 2

    def fold(weight: Tensor, values: Interval, kept: Tensor) -> Tensor:
        """Add the part of ``weight`` [out, neuron, basis] that is not ``kept`` to the constant, and return the rest."""
        nonlocal middle, radius
        dropped = weight[:, ~kept].flatten(1)
        middle = middle + dropped @ values.middle[~kept].flatten()
        radius = radius + dropped.abs() @ values.width[~kept].flatten() / 2
        return weight[:, kept]

    linear, curves = [], []
    for term in layer.linear:
        values = Interval(*(side.T for side in relaxation.ranges[term.source]))
        if (weight := fold(term.weight[rows].unsqueeze(-1), values, live[term.source])).any():
            linear.append(Linear(term.source, weight))
    for source in network.incoming[index]:
        edges, values = network.outgoing[source], Interval(*(side[0] for side in relaxation.tables[source].each))
        weight = fold(edges.weights[index][rows], values, live[source])
        for basis, start in zip(edges.bases, accumulate(_sizes(edges.bases), initial=0), strict=False):
            if (own := weight[..., start : start + basis.size]).any():
                curves.append(Curves(source, basis, own))
    limits = layer.limits and Interval(*(side[rows] for side in layer.limits))
    error = Interval(-radius, radius)
    return Layer(middle, tuple(linear), tuple(curves), error, label=layer.label, limits=limits)
