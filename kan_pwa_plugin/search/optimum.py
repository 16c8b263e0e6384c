"""The least value of one function of the outputs, or of several: a search on one side only."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..attack.feasible import FeasibleIncumbents
from ..attack.gradient_search import Incumbents
from ..attack.region import Polytope, Region
from ..branching.effort import Effort
from ..branching.subproblems import has_few_inputs
from ..errors import DomainError
from ..network.graph import Network
from ..numerics.interval import Interval
from ..progress import task
from ..propagation.methods import ALPHA_CROWN
from ..settings import SETTINGS
from .poles import parts_without_poles
from .root import deepened, open_root, tree_from

_UNREACHABLE = 1e300


class Optimum(NamedTuple):
    #: Certified, and infinite if no input meets the constraints.
    bound: float
    #: The least value found, and where. Infinite, and None, if no input that meets the constraints was found.
    value: float
    x: Tensor | None
    #: Whether the bound has reached what ``cutoff`` asked for.
    closed: bool


def least_value(
    network: Network,
    region: Region,
    specs: Tensor,
    outputs: Polytope | None,
    cutoff: Callable[[float], float],
    effort: Effort,
) -> Optimum:
    """The least of ``specs`` [spec, outputs] times the output. ``cutoff`` maps the best value to a
    bound that will do.
    """
    try:
        return _on_one_box(network, region, specs, outputs, cutoff, effort)
    except DomainError:
        if region.polytope is not None:
            raise
    parts, found = parts_without_poles(network, region.box, effort.deadline), list[Optimum]()

    def shared_cutoff(value: float) -> float:
        return cutoff(min([value, *(part.value for part in found)]))

    for box in map(Interval, parts.lower.split(1), parts.upper.split(1)):
        found.append(_on_one_box(network, replace(region, box=box), specs, outputs, shared_cutoff, effort))
    first = min(found, key=lambda part: part.value)
    return first._replace(bound=min(part.bound for part in found), closed=all(part.closed for part in found))


def _on_one_box(
    network: Network,
    region: Region,
    specs: Tensor,
    outputs: Polytope | None,
    cutoff: Callable[[float], float],
    effort: Effort,
) -> Optimum:
    deadline = effort.deadline
    found = (
        Incumbents(network, region, specs) if outputs is None else FeasibleIncumbents(network, region, specs, outputs)
    )
    found.explore(deadline.share(0.15))
    method = (
        ALPHA_CROWN._replace(quadratic_steps=0) if has_few_inputs(region.box) and network.only_layers else ALPHA_CROWN
    )
    root = open_root(network, region.box, region.polytope, specs[None], method, deadline, outputs=outputs)
    # A bound above every value of the objective shows that no input meets the constraints.
    beyond = 2 * float((specs.abs() @ root.relaxation.ranges[root.objective.node].magnitude[0]).max()) + 1

    def cutoffs() -> list[float]:
        value = float(found.values.min())
        return [min(cutoff(value) if math.isfinite(value) else beyond, _UNREACHABLE)] * len(specs)

    root = deepened(root, cutoffs(), deadline)
    tree = tree_from(root, cutoffs(), SETTINGS.search_memory, deadline)

    def attack(points: Tensor, owner: Tensor, thorough: bool) -> None:
        found.offer(points, owner, deadline, thorough)

    with task("Branch and bound") as advance:
        for _ in tree.rounds(cutoffs, attack, SETTINGS.attack_share, effort):
            advance(0, f"(gap {float(found.values.min()) - min(tree.bounds):.3g})")
    value, bound = float(found.values.min()), min(tree.bounds)
    x = found.inputs[found.values.argmin(), : network.inputs] if math.isfinite(value) else None
    return Optimum(math.inf if x is None and bound >= beyond else bound, value, x, bound >= cutoffs()[0])
