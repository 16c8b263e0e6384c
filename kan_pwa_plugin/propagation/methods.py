"""IBP, CROWN and α-CROWN: settle the nodes' ranges in order, then bound the objective."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..clock import NEVER, Deadline
from ..network.basis import Interval
from ..network.graph import Network
from ..network.nodes import Layer, Product
from .ascent import ascend
from .backward import CHORDS, Objective, Slopes, backward
from .ellipsoids import MOST_NEURONS
from .quadratic import Quadratic, tighten
from .relaxation import Relaxation
from .zonotopes import Zonotopes

_COEFFICIENTS = 2**20  # the most merged coefficients to hold at once


class Method(NamedTuple):
    """How hard to work."""

    density: float
    linear: bool = True
    #: Steps of ascent for each hidden node, and for the objective.
    hidden_steps: int = 0
    steps: int = 0


IBP = Method(density=24, linear=False)
CROWN = Method(density=24)
ALPHA_CROWN = Method(density=24, hidden_steps=15, steps=30)


def relax(
    network: Network,
    box: Interval,
    method: Method,
    count: int,
    deadline: Deadline = NEVER,
    known: list[Interval] | None = None,
) -> Relaxation:
    """Bound the first ``count`` nodes over the boxes ``box`` [box, inputs]. Past the deadline, intervals finish."""
    relaxation = Relaxation(network, method.density)
    relaxation.append(box)
    zonotopes = None if method.hidden_steps else Zonotopes(relaxation)
    for index in range(1, count):
        bounds = relaxation.interval(index)
        if known is not None:
            bounds = bounds.meet(known[index])
        if method.linear and worth_tightening(network, index):
            bounds = bounds.meet(linear_range(relaxation, index, method.hidden_steps, deadline, zonotopes))
        relaxation.append(bounds)
    return relaxation


def bound_objective(
    relaxation: Relaxation, objective: Objective, method: Method, deadline: Deadline = NEVER
) -> tuple[Tensor, Quadratic | None]:
    """Certified [box, spec] lower bounds, and the quadratic inequalities behind them if one ascent found them all.

    Even IBP merges the last layer's curves, and even past the deadline.
    """
    parts, bounds, quadratic = _in_parts(relaxation, objective, bool(method.steps)), [], None
    for part in parts:
        bound = backward(relaxation, part, Slopes(horizon=objective.node)).bound
        if method.linear and not deadline.passed:
            linear, slopes = best_slopes(relaxation, part, method.steps, deadline)
            quadratic = tighten(relaxation, part, slopes, deadline)
            bound = bound.maximum(linear if quadratic is None else linear.maximum(quadratic.bound))
        bounds.append(bound)
    return torch.cat(bounds, 1), quadratic if len(parts) == 1 else None


def worth_tightening(network: Network, index: int) -> bool:
    """Whether something is relaxed on this node's range, and a backward pass could beat its interval."""
    node = network.nodes[index]
    factor = any(isinstance(other, Product) and index in other.sources for other in network.nodes)
    # A sum of curves of the inputs, or of one neuron, has nothing to gain over its interval.
    separable = isinstance(node, Layer) and (
        node.sources == (0,) or sum(network.nodes[i].size for i in node.sources) == 1
    )
    return (factor or index in network.fans) and not separable


def linear_range(
    relaxation: Relaxation, index: int, steps: int = 0, deadline: Deadline = NEVER, zonotopes: Zonotopes | None = None
) -> Interval:
    """Bounds [box, size] on every entry of a node by backward passes; infinite where the deadline cut them off."""
    short = None if zonotopes is None or deadline.passed else zonotopes.suit(index).unsqueeze(1)
    if zonotopes is not None and short is not None and short.any():
        quick = zonotopes.range(index)
        if short.all():
            return quick
        slow = linear_range(relaxation, index, steps, deadline)
        return Interval(quick.lower.where(short, slow.lower), quick.upper.where(short, slow.upper))
    size = relaxation.network.nodes[index].size
    identity = torch.eye(size, dtype=torch.float64, device=relaxation.ranges[0].lower.device)
    parts = [
        part.specs.new_full((len(relaxation.ranges[0].lower), part.specs.shape[1]), -torch.inf)
        if deadline.passed
        else best_slopes(relaxation, part, steps, deadline)[0]
        for part in _in_parts(relaxation, Objective(index, torch.cat([identity, -identity])[None]))
    ]
    lower, minus_upper = torch.cat(parts, 1).chunk(2, 1)
    return Interval(lower, -minus_upper)


def best_slopes(
    relaxation: Relaxation, objective: Objective, steps: int, deadline: Deadline = NEVER
) -> tuple[Tensor, Slopes]:
    """Certified [box, spec] lower bounds, and slopes that are worth starting from again."""
    bound, slopes = backward(relaxation, objective).bound, CHORDS
    # Where a variance can vanish, the planes around a product are far wider than its range. Try the ranges alone,
    # behind ever later products.
    cuts = [index for index in _after_products(relaxation.network) if index < objective.node]
    if cuts and not _has_wide_product(relaxation):
        cuts = []
    chosen = torch.zeros_like(bound)
    for count in range(1, len(cuts) + 1):
        other = backward(relaxation, objective, Slopes(trust=dict.fromkeys(cuts[:count], bound.new_zeros(1, 1, 1))))
        chosen = torch.where(other.bound > bound, count, chosen)
        bound = torch.maximum(bound, other.bound)
    if cuts:
        slopes = Slopes(trust={index: (chosen <= rank).double().unsqueeze(-1) for rank, index in enumerate(cuts)})
    if steps and not deadline.passed:
        slopes = ascend(relaxation, objective, slopes, steps, deadline).slopes
        bound = torch.maximum(bound, backward(relaxation, objective, slopes).bound)
    return bound, slopes


def _after_products(network: Network) -> list[int]:
    """The nodes with curves that are products, or linear in one."""
    tainted: set[int] = set()
    for index, node in enumerate(network.nodes):
        linear = network.layers[index].linear if index in network.layers else ()
        if isinstance(node, Product) or any(term.source in tainted - network.fans.keys() for term in linear):
            tainted.add(index)
    return sorted(tainted & network.fans.keys())


def _has_wide_product(relaxation: Relaxation) -> bool:
    """Whether some product's planes miss it by a fair part of its range."""
    ranges = relaxation.ranges
    return any(
        bool((ranges[node.left].width * ranges[node.right].width > bounds.width / 4).any())
        for node, bounds in zip(relaxation.network.nodes, ranges, strict=False)
        if isinstance(node, Product)
    )


def _in_parts(relaxation: Relaxation, objective: Objective, ellipsoids: bool = False) -> list[Objective]:
    network = relaxation.network
    sizes = [network.nodes[index].size for index in network.fans if index > 0 and ellipsoids]
    widest = max([network.widest, *(min(size, MOST_NEURONS) ** 2 // 4 for size in sizes)])
    size = max(1, _COEFFICIENTS // (len(relaxation.ranges[0].lower) * widest))
    return [Objective(objective.node, specs) for specs in objective.specs.split(size, 1)]
