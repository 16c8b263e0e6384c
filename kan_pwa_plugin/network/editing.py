"""Networks derived from a network."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import torch
from torch import Tensor

from ..numerics.interval import Interval
from .graph import Network
from .nodes import Input, Layer, Linear, Node
from .nodes.layer import lowered
from .operators import Dense, Selection


def with_constraints(network: Network, on_inputs: Tensor, on_outputs: Tensor | None, limit: Tensor) -> Network:
    """Append the node on_inputs · x + on_outputs · y, limited from above. Traces beyond a limit are of no interest."""
    terms = [Linear(0, on_inputs)]
    if on_outputs is not None:
        terms.append(Linear(len(network.nodes) - 1, on_outputs))
    limits = Interval(torch.full_like(limit, -torch.inf), limit)
    node = Layer(torch.zeros_like(limit), linear=tuple(terms), limits=limits, label="the constraints")
    return network.with_nodes([*network.nodes, node])


def with_outputs(network: Network, ranges: list[Interval], index: int, specs: Tensor, noise: Tensor) -> Network:
    """Replace a node that nothing reads by ``specs`` [spec, size] times it, with its curves merged.

    The node must lower to one layer on one box's ``ranges``. ``noise`` [spec or 1] covers the rounding.
    """
    (layer,), noise = lowered(network.nodes[index], ranges, range(index), index), noise.expand(len(specs))
    middle, radius = 0 * noise, noise
    if layer.error is not None:
        middle, radius = specs @ layer.error.middle, noise + specs.abs() @ layer.error.width / 2
    merged = Layer(
        specs @ layer.bias,
        tuple(term.changed(operator=Dense(term.operator.rmatvec(specs))) for term in layer.linear),
        tuple(term.changed(operator=Dense(term.operator.rmatvec(specs))) for term in layer.curves),
        Interval(middle - radius, middle + radius),
        label=layer.label,
    )
    return network.with_nodes([*network.nodes[:index], merged, *network.nodes[index + 1 :]])


def as_layers(network: Network, ranges: list[Interval]) -> Network:
    """A network of layers that covers this one on the box where ``ranges`` [1, size] hold. They become its limits."""
    nodes: list[Node] = [network.nodes[0]]
    position = [0]
    for node, bounds in zip(network.nodes[1:], ranges[1:], strict=True):
        nodes += lowered(node, ranges, position, len(nodes))
        nodes[-1] = replace(nodes[-1], limits=Interval(bounds.lower[0], bounds.upper[0]))
        position.append(len(nodes) - 1)
    return network.with_nodes(nodes)


def errors_as_inputs(network: Network) -> tuple[Network, Interval | None]:
    """The same behaviours without errors: each becomes an input after the others, with the bounds [errors] returned."""
    errors = {index: layer.error for index, layer in network.layers.items() if layer.error is not None}
    if not errors:
        return network, None
    bounds = Interval(*(torch.cat(side) for side in zip(*errors.values(), strict=True)))
    width = network.inputs + len(bounds.lower)
    own, *rest = torch.arange(width, device=network.device).split(
        [network.inputs, *(len(e.lower) for e in errors.values())]
    )
    start = Layer(bounds.lower.new_zeros(network.inputs), linear=(Linear(0, Selection(own, width)),))
    nodes = [Input((width,)), start, *(node.renumbered(range(1, len(network.nodes))) for node in network.nodes[1:])]
    for index, picks in zip(errors, rest, strict=True):
        layer = network.layers[index].renumbered(range(1, len(network.nodes)))
        nodes[index + 1] = replace(layer, linear=(*layer.linear, Linear(0, Selection(picks, width))), error=None)
    return network.with_nodes(nodes), bounds


def without_unused(nodes: Sequence[Node], kept: int = 1) -> list[Node]:
    """The first ``kept`` nodes, the last one, and all that it is computed from."""
    used = {*range(kept), len(nodes) - 1}
    for index in reversed(range(len(nodes))):
        if index in used:
            used.update(nodes[index].sources)
    position = list(accumulate((index in used for index in range(len(nodes))), initial=0))
    return [nodes[0], *(nodes[index].renumbered(position) for index in sorted(used - {0}))]


def without_errors(network: Network) -> Network:
    """The function that an abstraction computes, on any input."""
    layers = {index: replace(layer, error=None, limits=None) for index, layer in network.layers.items()}
    return network.with_nodes([layers.get(index, node) for index, node in enumerate(network.nodes)])
