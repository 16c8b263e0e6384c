"""The bounds that need no branching, on any number of boxes. Every search starts from them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..attack.region import Polytope
from ..branching.branch_and_bound import BranchAndBound
from ..branching.subproblems import has_few_inputs
from ..clock import Deadline
from ..kernels.running import compiled
from ..network.editing import with_constraints
from ..network.graph import Network
from ..numerics.interval import Interval
from ..progress import task
from ..propagation.backward import Objective, Slopes
from ..propagation.compiled import linear_bounds, one_pass
from ..propagation.methods import CROWN, THOROUGH, Method, bound_objective, loose_boxes, relax, with_semidefinite
from ..propagation.relaxation import Relaxation
from ..propagation.semidefinite import Quadratic, with_cuts
from ..settings import SETTINGS

_ROUND_COST = 2**26  # of the boxes in one call of a kernel: a fraction of a second


class Root(NamedTuple):
    """The network in ``relaxation`` ends with a node for the polytope, if there is one."""

    relaxation: Relaxation
    objective: Objective
    #: [box, spec] certified lower bounds.
    bound: Tensor
    quadratic: Quadratic | None


def open_root(
    network: Network,
    box: Interval,
    polytope: Polytope | None,
    specs: Tensor,
    method: Method,
    deadline: Deadline,
    whole: bool = True,
    goal: float = math.inf,
    outputs: Polytope | None = None,
) -> Root:
    """Bound ``specs @ y`` [box or 1, spec, outputs] from below. Unless ``whole``, the relaxation may lack nodes.

    Bounds above ``goal`` are good enough. Only the traces that end in ``outputs`` count.
    """
    objective = Objective(len(network.nodes) - 1, specs)
    if outputs is not None:
        inputs = polytope or Polytope(specs.new_zeros(0, network.inputs), specs.new_zeros(0))
        rows = torch.block_diag(inputs.matrix, outputs.matrix).split([network.inputs, network.outputs], 1)
        network = with_constraints(network, rows[0], rows[1], torch.cat([inputs.limit, outputs.limit]))
    elif polytope is not None:
        network = with_constraints(network, polytope.matrix, None, polytope.limit)
    count = len(network.nodes) if whole or polytope is not None else objective.node
    code = compiled(network, deadline) if method.linear and not deadline.passed else None
    if code is not None and (linear := linear_bounds(code, network, box, objective, method, count)) is not None:
        loose = linear.bound[:0, 0].long()
        if method.quadratic_steps and not (linear.bound > goal).all():
            loose = loose_boxes(network, box, objective, linear.inputs, linear.bound)
        relaxation = Relaxation(network, method.density)
        for bounds in linear.ranges if whole or len(loose) else ():
            relaxation.append(bounds)
        if not len(loose):
            return Root(relaxation, objective, linear.bound, None)
        found = with_semidefinite(relaxation, objective, linear.slopes, linear.bound, method, deadline, goal, loose)
        return Root(relaxation, objective, *found)
    known, bound = None, specs.new_full((1, 1), -torch.inf)
    if method.steps:  # a quick pass first, so that running out of time falls back on CROWN and not on intervals
        quick = relax(network, box, CROWN, count, deadline)
        known, bound = quick.ranges, bound_objective(quick, objective, CROWN, deadline)[0]
    relaxation = relax(network, box, method, count, deadline.share(0.7), known)
    better, quadratic = bound_objective(relaxation, objective, method, deadline, goal)
    return Root(relaxation, objective, better.maximum(bound), quadratic)


def relaxed(network: Network, box: Interval, method: Method, deadline: Deadline) -> Relaxation:
    """Every node's range and table."""
    if compiled(network, deadline) is None:
        return relax(network, box, method, len(network.nodes), deadline)
    nothing = box.lower.new_zeros(1, 1, network.outputs)
    return open_root(network, box, None, nothing, method._replace(steps=0, quadratic_steps=0), deadline).relaxation


def deepened(root: Root, cutoffs: Sequence[float], deadline: Deadline) -> Root:
    """For one box of many inputs, if quadratic inequalities pay: use them on hidden ranges too, and ascend for longer.

    That may take seconds, and most of the time. Bounds that reach ``cutoffs`` are good enough.
    """
    if has_few_inputs(root.relaxation.ranges[0]) or not _squares_pay(root, cutoffs):
        return root
    known, deadline = root.relaxation.ranges, deadline.share(0.9)
    relaxation = root.relaxation
    if not relaxation.network.has_wide_elementwise:  # there, splitting the statistics gains more in the same time
        relaxation = relax(relaxation.network, known[0], THOROUGH, len(known), deadline.share(0.8), known)
    found, quadratic = bound_objective(relaxation, root.objective, THOROUGH, deadline)
    if quadratic is None or quadratic.bound.sum() < root.bound.sum():
        return root._replace(bound=found.maximum(root.bound))
    return Root(relaxation, root.objective, found.maximum(root.bound), quadratic)


def tree_from(root: Root, cutoffs: Sequence[float], memory: int, deadline: Deadline) -> BranchAndBound:
    """For one box: a search that starts from the root's bounds, and uses its quadratic inequalities if they pay."""
    cuts, pays = cuts_of(root, cutoffs, deadline), _squares_pay(root, cutoffs)
    return BranchAndBound(root.relaxation, root.objective, root.bound[0].tolist(), memory, cuts, pays, deadline)


def cuts_of(root: Root, cutoffs: Sequence[float], deadline: Deadline) -> tuple[Relaxation, Slopes] | None:
    """For one box: the result of ``with_cuts``, if the inequalities are worth carrying through a search."""
    if root.quadratic is None or len(cutoffs) > SETTINGS.most_cuts or not _squares_pay(root, cutoffs):
        return None
    hidden, curves = root.quadratic.offsets.shape[-1], root.quadratic.curves.shape[:3].numel()
    if (
        deadline.passed
        or root.quadratic.lifting.roles.outer
        or hidden < SETTINGS.fewest_cut_neurons
        or curves > SETTINGS.most_cut_curves
    ):
        return None
    return with_cuts(root.relaxation, root.quadratic)


def _squares_pay(root: Root, cutoffs: Sequence[float]) -> bool:
    gap = float((root.bound.new_tensor(cutoffs) - root.bound).relu().sum())
    return root.quadratic is not None and root.quadratic.gain > SETTINGS.semidefinite_gain * gap > 0


def propagate(
    network: Network,
    box: Interval,
    polytope: Polytope | None,
    specs: Tensor,
    method: Method,
    deadline: Deadline,
    goal: float = math.inf,
) -> Tensor:
    """The same bounds [box, spec] for many boxes, a modest number at a time."""
    size = max(1, SETTINGS.batch_elements * (64 if box.lower.is_cuda else 1) // network.widest)
    code = compiled(network, deadline) if not method.steps and polytope is None else None
    size, parts = size if code is None else max(size, _ROUND_COST // code.cost), []
    with task("Bounding boxes", count := box.lower.shape[0]) as advance:
        for start in range(0, count, size):
            part = slice(start, start + size)
            boxes = box if count <= size else Interval(box.lower[part], box.upper[part])
            own = specs if specs.shape[0] == 1 else specs[part]
            bound = None if code is None else one_pass(code, boxes, own, method)
            if bound is None:
                bound = open_root(network, boxes, polytope, own, method, deadline, False, goal).bound
            parts.append(bound)
            advance(size)
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def output_range(network: Network, box: Interval, method: Method) -> Interval:
    """Bounds [box, outputs] on every output."""
    return relax(network, box, method, len(network.nodes)).ranges[-1]
