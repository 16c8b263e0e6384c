"""How much each neuron matters to the nodes after it. This guides splits and grids, and proves nothing."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..network.graph import Network
from ..network.nodes import Linear
from ..numerics.interval import Interval
from ..propagation.backward import Objective
from ..propagation.relaxation import Relaxation


def pass_blame(
    network: Network, index: int, ranges: Sequence[Interval], curves: list[tuple[Linear, Tensor]], scores: list[Tensor]
) -> None:
    """Divide a node's score [box, size] among its sources' neurons, by how far each can move it, and add it to theirs.

    ``curves`` has, for each source of the node's curves, a map with no negative entry and [box, neuron] what it maps.
    """
    own = network.nodes[index].sensitivities(ranges)
    effects = [(term.changed(operator=term.operator.absolute), ranges[term.source].width) for term in own] + curves
    share = (scores[index] / sum(term.operator.apply(moved) for term, moved in effects)).nan_to_num(0, 0, 0)
    for term, moved in effects:
        scores[term.source] += term.operator.rmatvec(share) * moved


def weighted_edges(root: Relaxation, objective: Objective) -> dict[int, Tensor]:
    """[edge, neuron, basis] for each node's outgoing curves: their weights times their readers' typical sensitivities.

    That is the root mean square of the objectives' slopes, were all slopes independent. Readers without any are left
    out.
    """
    network = root.network
    squares = [torch.zeros_like(bounds.lower) for bounds in root.ranges]
    squares[objective.node] += objective.specs[0].square().mean(0)
    for index in range(len(squares) - 1, 0, -1):
        for term in network.nodes[index].sensitivities(root.ranges):
            squares[term.source] += term.operator.power(2).rmatvec(squares[index])
        for source in network.incoming[index].keys() - {0}:
            table = root.tables[source]
            slopes = (table.values[0].diff() / table.points[0].diff().unsqueeze(1)).nan_to_num(0, 0, 0)
            edges = network.outgoing[source]
            each = edges.operators[index].edges(edges.neurons).transpose(0, 1) @ slopes
            squares[source] += (each.square().mean(-1) * squares[index][0, edges.rows[index]]).sum(-1)
    found = {}
    for source, edges in network.outgoing.items():
        factor = edges.spread(squares)[0].sqrt().T
        found[source] = (edges.by_edge.transpose(0, 1) * factor.unsqueeze(-1))[(factor > 0).any(1)]
    return found
