"""The bounds that need no branching, on any number of boxes. Every search starts from them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..clock import Deadline
from ..network.basis import Interval
from ..network.editing import with_constraints
from ..network.graph import Network
from ..progress import task
from ..propagation.backward import Objective
from ..propagation.methods import CROWN, Method, bound_objective, relax
from ..propagation.quadratic import Quadratic
from ..propagation.relaxation import Relaxation
from .region import Polytope

_BASIS_VALUES = 2**15  # at a point of all the boxes that are relaxed together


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
) -> Root:
    """Bound ``specs @ y`` [box or 1, spec, outputs] from below. Unless ``whole``, the output's range is left out."""
    objective = Objective(len(network.nodes) - 1, specs)
    if polytope is not None:
        network = with_constraints(network, polytope.matrix, None, polytope.limit)
    count = len(network.nodes) if whole or polytope is not None else objective.node
    known, bound = None, specs.new_full((1, 1), -torch.inf)
    if method.steps:  # a quick pass first, so that running out of time falls back on CROWN and not on intervals
        quick = relax(network, box, CROWN, count, deadline)
        known, bound = quick.ranges, bound_objective(quick, objective, CROWN, deadline)[0]
    relaxation = relax(network, box, method, count, deadline.share(0.7), known)
    found, quadratic = bound_objective(relaxation, objective, method, deadline)
    return Root(relaxation, objective, found.maximum(bound), quadratic)


def propagate(
    network: Network, box: Interval, polytope: Polytope | None, specs: Tensor, method: Method, deadline: Deadline
) -> Tensor:
    """The same bounds [box, spec] for many boxes, a modest number at a time."""
    size = max(1, _BASIS_VALUES * (64 if box.lower.is_cuda else 1) // network.widest)
    parts = []
    with task("Bounding boxes", len(box.lower)) as advance:
        for start in range(0, len(box.lower), size):
            part = slice(start, start + size)
            boxes, own = Interval(box.lower[part], box.upper[part]), specs if len(specs) == 1 else specs[part]
            parts.append(open_root(network, boxes, polytope, own, method, deadline, whole=False).bound)
            advance(len(boxes.lower))
    return torch.cat(parts)
