"""One node of a network as rows of the host's Gurobi model."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..abstraction.building import univariate
from ..abstraction.certificates import Pieces, compact, interpolate
from ..abstraction.knapsack import knapsack
from ..abstraction.planning import Plan, table_length
from ..milp.encoding import encode, exact_pieces
from ..milp.gurobi import add_to
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING
from ..propagation.relaxation import Relaxation
from .node_relaxation import NodeRelaxation

_NEGLIGIBLE = 1e-9  # a quantity with a smaller range is left free in it, since Gurobi might drop the coefficient


def add_part(
    target: Any,
    part: NodeRelaxation,
    pieces: int,
    ranges: list[Interval],
    sources: list[list[Any]],
    integral: bool,
    name: str,
) -> list[Any]:
    """Tie new variables, which are returned, to the variables ``sources``, which lie in ``ranges`` [1, size]."""
    nodes = list(part.network.nodes)
    for index, (lower, upper) in enumerate(ranges, 1):  # an empty layer with an error takes any value in it
        nodes[index] = replace(part.network.layers[index], error=Interval(lower[0], upper[0]))
    spare = torch.zeros_like(ranges[0].lower[:, :1])
    relaxation = univariate(part.network.with_nodes(nodes), Interval(spare, spare))
    model, quantities = encode(relaxation.network, relaxation.ranges, _pieces(relaxation, pieces))
    if not integral:
        model = replace(model, binary=np.zeros_like(model.binary))
    variables = add_to(target, model).tolist()
    _, middle, radius = quantities[-1]
    radius = radius + ROUNDING * (np.abs(middle) + radius)
    outputs = target.addMVar(part.size, lb=middle - radius, ub=middle + radius, name=name).tolist()
    for theirs, ours in (*zip(sources, quantities[1:], strict=False), (outputs, quantities[-1])):
        for variable, column, offset, scale in zip(theirs, *(array.tolist() for array in ours), strict=True):
            if scale >= _NEGLIGIBLE:
                target.addConstr(variable == offset + scale * variables[column])
    return outputs


def _pieces(relaxation: Relaxation, average: int) -> dict[int, Pieces]:
    network = relaxation.network
    if network.piecewise_linear:
        return exact_pieces(network, relaxation.ranges)
    weights = torch.ones_like(relaxation.ranges[-1].lower[0])
    plan = Plan(relaxation, "neuron", "lipschitz", weights, table_length("neuron", average))
    chosen = plan.breakpoints(knapsack(plan.costs, average * len(plan.costs)))
    return {
        source: interpolate(network.outgoing[source], compact(points, keep[:, 0])[0], network.describe(source))
        for source, (points, _, keep) in chosen.items()
    }
