"""How much each curve typically matters to some objectives: a guide for where the multipliers say nothing."""

import torch
from torch import Tensor

from ..network.nodes import Product
from ..propagation.backward import Objective
from ..propagation.relaxation import Relaxation


def weighted_edges(root: Relaxation, objective: Objective) -> dict[int, Tensor]:
    """[out, neuron, basis] for each node with outgoing curves: its weights times their readers' sensitivities, where
    those are not zero.
    """
    sensitivity = _typical_sensitivities(root, objective)
    return {
        source: torch.cat(
            [(weight * sensitivity[j][:, None, None])[sensitivity[j] > 0] for j, weight in edges.weights.items()]
        )
        for source, edges in root.network.outgoing.items()
    }


def _typical_sensitivities(root: Relaxation, objective: Objective) -> list[Tensor]:
    """[size] for each hidden node, the root mean square of the objectives' slopes, were all slopes independent."""
    network = root.network
    squares = [torch.zeros_like(bounds.lower[0]) for bounds in root.ranges]
    squares[objective.node] += objective.specs[0].square().mean(0)
    for index in range(len(squares) - 1, 0, -1):
        node = network.nodes[index]
        if isinstance(node, Product):
            for source, other in node.sources, node.sources[::-1]:
                squares[source] += (squares[index] * root.ranges[other].magnitude[0] ** 2).sum_to_size(
                    len(squares[source])
                )
            continue
        for term in network.layers[index].linear:
            squares[term.source] += squares[index] @ term.weight.square()
        for source, edges in network.outgoing.items():
            if index in edges.weights and source > 0:
                rises = root.tables[source].rows[0].diff()
                slopes = (rises[:, 1 : 1 + edges.size] / rises[:, :1]).nan_to_num(0, 0, 0)
                each = edges.weights[index].transpose(0, 1) @ slopes
                squares[source] += each.square().mean(-1) @ squares[index]
    return [square.sqrt() for square in squares]
