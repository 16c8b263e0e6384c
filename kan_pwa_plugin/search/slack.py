"""How much the seams of a network's curves can add to what its slopes account for.

On its range, a curve is a continuous one with the same slopes, plus a staircase that varies by at most the sum of its
seams. So at any input the network equals a continuous network whose nodes are off by errors of half that sum. Between
two inputs, the output changes by what the slopes give, plus the change in the errors times the derivatives by them.
Both kinds of derivative are bounded with the errors in place, so it does not matter how often a knot is crossed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..clock import Deadline
from ..errors import DomainError
from ..network.derivatives import with_adjoints
from ..network.graph import Network
from ..network.terms import seams_of
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING
from ..propagation.methods import CROWN, IBP, relax
from ..search.poles import parts_without_poles


class Slack(NamedTuple):
    #: Certified, in the units of the output.
    amount: float
    #: For each node with seams on the box, the errors [size] that bounds on the slopes must allow for.
    errors: dict[int, Tensor]
    #: The width of a bound on the output, for comparison.
    variation: float = math.inf


@torch.no_grad()
def slack_of(network: Network, output: int, box: Interval, deadline: Deadline) -> Slack:
    """For one output of a network on the CPU, and one ``box`` [1, inputs]."""

    def everywhere(source: int) -> Interval:
        far = box.lower.new_full((1, network.nodes[source].size), math.inf)
        return Interval(-far, far)

    if not (largest := _errors(network, everywhere)):
        return Slack(0.0, {})
    extended = with_adjoints(network, output, largest)
    try:
        parts = relax(extended, box, IBP, len(extended.nodes), deadline).ranges
    except DomainError:
        parts = relax(extended, parts_without_poles(extended, box, deadline), CROWN, len(extended.nodes)).ranges
    ranges = [Interval(own.lower.amin(0, keepdim=True), own.upper.amax(0, keepdim=True)) for own in parts]
    errors = _errors(network, ranges.__getitem__)
    effects = ranges[-1].magnitude[0] * torch.cat(list(errors.values()))
    amount = float(effects.sum()) * (1 + ROUNDING * len(effects))
    return Slack(amount, errors, float(ranges[len(network.nodes) - 1].width[0, output]))


def _errors(network: Network, range_of: Callable[[int], Interval]) -> dict[int, Tensor]:
    seams = (seams_of((node.as_layer() or node).curves, range_of) for node in network.nodes)
    return {index: own[0] for index, own in enumerate(seams) if isinstance(own, Tensor)}
