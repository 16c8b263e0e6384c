"""Prove that some linear functions of the output are all positive on boxes, or find inputs where one is not."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .. import tuning
from ..attack.balls import attack_ball
from ..attack.gradient_search import attack_margins
from ..attack.region import Region
from ..branching.effort import Effort
from ..network.graph import Network
from ..numerics.interval import Interval
from ..propagation.backward import Objective
from ..propagation.balls import Ball, bound_on_ball
from ..propagation.methods import ALPHA_CROWN, CROWN, IBP, bound_objective
from .backends import Backend, Root, backend_for
from .driver import Problem, Search, strengthened

#: The passes over a batch, each on the samples that the last one left. ``bab`` then searches those one by one.
PASSES = {"ibp": (IBP,), "crown": (CROWN,), "alpha-crown": (CROWN, ALPHA_CROWN), "bab": (CROWN,)}
_POSITIVE = math.ulp(0.0)

#: Given a sample's position and points [point, inputs], says whether one of them is a counterexample.
Refutes = Callable[[int, Tensor], bool]


def margins_on_boxes(
    network: Network, boxes: Interval, specs: Tensor, method: str, refutes: Refutes, effort: Effort
) -> Tensor:
    """[sample, spec] lower bounds on ``specs`` [sample, spec, outputs]. A sample's work ends once it is decided."""
    backend, deadline = backend_for(network, effort, len(specs)), effort.deadline
    margins, left = torch.full_like(specs[..., 0], -torch.inf), torch.arange(len(specs), device=specs.device)
    for own in PASSES[method]:
        if len(left):
            found = backend.propagate(network, boxes.rows(left), specs[left], own, deadline, goal=0.0)
            margins[left] = margins[left].fmax(found)
            left = left[~(margins[left].amin(1) > 0)]
        if own is not ALPHA_CROWN and len(left):
            attacks = zip(left.tolist(), *attack_margins(network, boxes.rows(left), specs[left], deadline), strict=True)
            left = left.new_tensor([i for i, points, values in attacks if not refutes(i, points[values <= 0])])
    for i in left.tolist() if method == "bab" else ():
        unproved = ~(margins[i] > 0)
        problem = Problem(network, Region(boxes.rows(slice(i, i + 1))), specs[i, unproved])
        found = margins.new_tensor(_branch(problem, partial(refutes, i), backend, effort))
        margins[i, unproved] = margins[i, unproved].fmax(found)
    return margins


def margins_on_ball(
    network: Network,
    box: Interval,
    ball: Ball,
    specs: Tensor,
    method: str,
    refutes: Callable[[Tensor], bool],
    effort: Effort,
) -> Tensor:
    """[spec] for one L1 or L2 ball. Every method is CROWN, and the two dearer ones add an ascent."""
    steps = ALPHA_CROWN.steps if method in ("alpha-crown", "bab") else 0
    wider = ball._replace(radius=math.nextafter(ball.radius, math.inf))
    margins = bound_on_ball(network, box, wider, specs[None], steps, effort.deadline)[0]
    if not margins.min() > 0:
        refutes(attack_ball(network, box, ball.centre, ball.radius, ball.norm, specs, effort.deadline))
    return margins


def _branch(problem: Problem, refutes: Callable[[Tensor], bool], backend: Backend, effort: Effort) -> list[float]:
    """The margins are searched one at a time, the hardest first, up to the first that cannot be proved."""
    search, deadline = Search(problem, backend, effort), effort.deadline

    def refuted() -> bool:
        broken = search.incumbents.values <= 0
        return bool(broken.any()) and refutes(search.incumbents.inputs[broken])

    if refuted() or deadline.passed:
        return search.bounds
    relaxation, (node, specs), *_ = search.open(goal=0.0)
    for rank in sorted(range(len(search.bounds)), key=search.bounds.__getitem__):
        if search.bounds[rank] > 0 or effort.exhausted:
            break
        objective = Objective(node, specs[:, rank, None])
        root = Root(relaxation, objective, *bound_objective(relaxation, objective, ALPHA_CROWN, deadline))
        root = strengthened(root, [_POSITIVE], deadline.share(0.5))
        search.run(root, lambda: [_POSITIVE], tuning.VERDICT_ATTACK_SHARE, rank, refuted)
        if not search.bounds[rank] > 0:
            break
    return search.bounds
