"""Networks derived from a network."""

from dataclasses import replace

import torch
from torch import Tensor

from ..numerics.interval import Interval
from .graph import Network
from .nodes import Curves, Input, Layer, Linear, Node, Product


def with_constraints(network: Network, on_inputs: Tensor, on_outputs: Tensor | None, limit: Tensor) -> Network:
    """Append the node on_inputs · x + on_outputs · y, limited from above. Traces beyond a limit are of no interest."""
    terms = [Linear(0, on_inputs)]
    if on_outputs is not None:
        terms.append(Linear(len(network.nodes) - 1, on_outputs))
    limits = Interval(torch.full_like(limit, -torch.inf), limit)
    node = Layer(torch.zeros_like(limit), linear=tuple(terms), limits=limits, label="the constraints")
    return network.with_nodes([*network.nodes, node])


def merged(layer: Layer, specs: Tensor, noise: Tensor) -> Layer:
    """The layer ``specs`` [spec, out] times ``layer``, its curves merged. ``noise`` [spec] covers the rounding."""
    middle, radius = 0 * noise, noise
    if layer.error is not None:
        middle, radius = specs @ layer.error.middle, noise + specs.abs() @ layer.error.width / 2
    return Layer(
        specs @ layer.bias,
        tuple(Linear(term.source, specs @ term.weight) for term in layer.linear),
        tuple(Curves(term.source, term.basis, torch.tensordot(specs, term.weight, 1)) for term in layer.curves),
        Interval(middle - radius, middle + radius),
        label=layer.label,
    )


def renumbered(node: Node, position: list[int]) -> Node:
    """``node``, reading ``position[s]`` wherever it read s."""
    if isinstance(node, Product):
        return replace(node, left=position[node.left], right=position[node.right])
    assert isinstance(node, Layer)
    return replace(
        node,
        linear=tuple(replace(term, source=position[term.source]) for term in node.linear),
        curves=tuple(replace(term, source=position[term.source]) for term in node.curves),
    )


def errors_as_inputs(network: Network) -> tuple[Network, Interval | None]:
    """The same behaviours without errors: each becomes an input after the others, with the bounds [errors] returned."""
    errors = {index: layer.error for index, layer in network.layers.items() if layer.error is not None}
    if not errors:
        return network, None
    bounds = Interval(*(torch.cat(side) for side in zip(*errors.values(), strict=True)))
    picks = torch.eye(network.inputs + len(bounds.lower), dtype=torch.float64, device=network.device)
    own, *rest = picks.split([network.inputs, *(len(error.lower) for error in errors.values())])
    terms = {index: (Linear(0, pick),) for index, pick in zip(errors, rest, strict=True)}
    nodes: list[Node] = [Input((len(picks),)), Layer(0 * own[:, 0], linear=(Linear(0, own),))]
    for index, node in enumerate(network.nodes[1:], 1):
        node = renumbered(node, list(range(1, index + 1)))
        if isinstance(node, Layer):
            node = replace(node, linear=node.linear + terms.get(index, ()), error=None)
        nodes.append(node)
    return network.with_nodes(nodes), bounds
