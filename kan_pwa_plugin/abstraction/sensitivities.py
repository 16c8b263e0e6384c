"""How much an error at each neuron may move the outputs."""

import torch
from torch import Tensor

from ..network.graph import Network
from ..propagation.backward import Objective, backward
from ..propagation.methods import best_slopes
from ..propagation.relaxation import Relaxation

_CAUTION = 0.05
_STEPS = 15
_MOST_OUTPUTS = 16


def lipschitz_sensitivities(network: Network, slopes: dict[int, Tensor], weights: Tensor) -> list[Tensor]:
    """The paper's Theorem 1: [size] for each node, for the outputs weighted by ``weights`` [outputs].

    ``slopes`` [neuron, edge] bounds |ψ'| for the curves that leave each node. The network has no products.
    """
    result = [weights.new_zeros(node.size) for node in network.nodes]
    result[-1] += weights
    for index in reversed(range(len(result))):
        if index in network.outgoing:
            result[index] += (slopes[index] * network.outgoing[index].spread(result)).sum(1)
        for term in network.nodes[index].linear:
            result[term.source] += term.operator.absolute.rmatvec(result[index])
    return result


def backward_sensitivities(relaxation: Relaxation, weights: Tensor, worst: list[Tensor]) -> list[Tensor]:
    """The size of the multipliers that bound the outputs on this box, where signs cancel as they do in the query.

    An error e at a neuron with multiplier μ loosens the backward bound by |μ|e. Multipliers vanish where a later
    curve is flat at its extreme, though a large error would be felt there, so a little of the Lipschitz sensitivities
    ``worst`` is mixed in.
    """
    heaviest = weights.argsort(descending=True, stable=True)[:_MOST_OUTPUTS]
    specs = torch.diag(weights)[heaviest]
    objective = Objective(len(worst) - 1, torch.cat([specs, -specs])[None])
    multipliers = backward(relaxation, objective, best_slopes(relaxation, objective, _STEPS)[1]).multipliers
    result = list(worst)
    for index, multiplier in multipliers.items():
        if index != objective.node:
            signed = multiplier[0].abs().sum(0) / 2 * (weights.sum() / weights[heaviest].sum())
            result[index] = torch.lerp(signed.nan_to_num(0, 0, 0), worst[index], _CAUTION)
    return result
