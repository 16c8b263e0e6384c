"""Prove that some linear functions of the output are all positive on a box, or find an input where one is not."""

import math
from collections.abc import Callable

from torch import Tensor

from ..attack.gradient_search import Incumbents
from ..attack.region import Region
from ..branching.effort import Effort
from ..network.graph import Network
from ..numerics.interval import Interval
from ..propagation.backward import Objective
from ..propagation.methods import ALPHA_CROWN, bound_objective, relax
from ..settings import SETTINGS
from .root import Root, deepened, tree_from

_POSITIVE = math.ulp(0.0)


def prove_margins(
    network: Network,
    box: Interval,
    specs: Tensor,
    known: Tensor,
    refutes: Callable[[Tensor], bool],
    effort: Effort,
) -> Tensor:
    """Improve the lower bounds ``known`` [spec] on ``specs`` [spec, outputs], for ``box`` [1, inputs].

    The margins that α-CROWN leaves are searched one at a time, the hardest first, and the work ends at
    the first that cannot be proved. It also ends once ``refutes`` accepts one of some points [point, inputs].
    """
    bounds, deadline, node = known.clone(), effort.deadline, len(network.nodes) - 1
    unproved = (~(known > 0)).nonzero()[:, 0]
    incumbents = Incumbents(network, Region(box), specs[unproved])

    def refuted() -> bool:
        return bool((incumbents.values <= 0).any()) and refutes(incumbents.inputs[incumbents.values <= 0])

    incumbents.explore(deadline.share(0.15))
    if refuted() or deadline.passed:
        return bounds
    relaxation = relax(network, box, ALPHA_CROWN, node + 1, deadline.share(0.5))
    found = bound_objective(relaxation, Objective(node, specs[None, unproved]), ALPHA_CROWN, deadline, goal=0.0)[0]
    bounds[unproved] = bounds[unproved].maximum(found[0])
    for rank in bounds[unproved].argsort().tolist():
        if bounds[unproved[rank]] > 0 or effort.exhausted:
            break
        objective = Objective(node, specs[unproved[rank]][None, None])
        root = Root(relaxation, objective, *bound_objective(relaxation, objective, ALPHA_CROWN, deadline))
        root = deepened(root, [_POSITIVE], deadline.share(0.5))
        tree = tree_from(root, [_POSITIVE], SETTINGS.search_memory, deadline)

        def attack(points: Tensor, owner: Tensor, thorough: bool, rank: int = rank) -> None:
            incumbents.offer(points, owner + rank, deadline, thorough)

        stopped = any(
            refuted() for _ in tree.rounds(lambda: [_POSITIVE], attack, SETTINGS.verdict_attack_share, effort)
        )
        bounds[unproved[rank]] = max(tree.bounds[0], float(bounds[unproved[rank]]))
        if stopped or not bounds[unproved[rank]] > 0:
            break
    return bounds
