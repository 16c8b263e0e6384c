"""Lift, choose and certify, for as many boxes and specs at a time as fit in modest memory."""

import torch
from torch import Tensor

from ...clock import Deadline
from ...numerics.rounding import UNDERFLOW
from ...settings import SETTINGS
from ..backward import Objective, Site, Slopes, least_of_line
from ..relaxation import Relaxation
from .choosing import choose
from .inequality import Quadratic, certify
from .lifting import Image, Lifting, hidden_nodes, lift


def tighten(
    relaxation: Relaxation,
    objective: Objective,
    start: Slopes,
    steps: int,
    deadline: Deadline,
    only: Tensor | None = None,
) -> tuple[Tensor, Quadratic | None]:
    """[box, spec] certified lower bounds, infinite where none was found; and the inequalities, if found all at once.

    Of ``start``, only the offsets that enforce limits from the objective's node on are used, as they are.
    ``only`` lists the boxes to work on.
    """
    count = max(len(relaxation.ranges), objective.node + 1)
    specs = objective.specs.expand(len(relaxation.ranges[0].lower), -1, -1)
    bound, found = specs.new_full(specs.shape[:2], -torch.inf), None
    if (sizes := _sizes(relaxation, count)) is None:
        return bound, None
    width = max(1, min(specs.shape[1], SETTINGS.lifting_elements // sizes[1]))
    height = max(1, SETTINGS.lifting_elements // (sizes[0] + width * sizes[1]))
    for boxes in (torch.arange(len(specs), device=specs.device) if only is None else only).split(height):
        if deadline.passed or not len(boxes):
            break
        some = relaxation.of_boxes(boxes)
        lifting = lift(some, count)
        for part in (slice(first, first + width) for first in range(0, specs.shape[1], width)):
            if deadline.passed:
                break
            offsets = {site: own[boxes, part] for site, own in start.offsets.items()}
            found = _tighten(some, lifting, Objective(objective.node, specs[boxes, part]), offsets, steps, deadline)
            bound[boxes, part] = found.bound
    return bound, found if found is not None and found.bound.shape == bound.shape else None


def _sizes(relaxation: Relaxation, count: int) -> tuple[int, int] | None:
    """About how many numbers a box's lifting takes, and then each spec. None if the method does not suit."""
    network, nodes = relaxation.network, hidden_nodes(relaxation, count)
    hidden = sum(network.nodes[index].size for index in nodes)
    if any(0 in node.factors for node in network.nodes) or not relaxation.tables:
        return None
    neurons, points = network.inputs + hidden, max(table.rows.shape[-1] for table in relaxation.tables.values())
    residuals = neurons * (1 + max(edges.size for edges in network.outgoing.values()))
    lifting = residuals * (4 * points + sum(node.size for node in network.nodes[1:count]))
    suited = 0 < hidden <= SETTINGS.semidefinite_most_hidden and lifting <= SETTINGS.largest_lifting
    return (lifting, 4 * hidden**2 + 2 * neurons * points + 16 * residuals) if suited else None


def _tighten(
    relaxation: Relaxation,
    lifting: Lifting,
    objective: Objective,
    start: dict[Site, Tensor],
    steps: int,
    deadline: Deadline,
) -> Quadratic:
    specs = objective.specs
    terms, base = [(specs, lifting.images[objective.node])], specs.new_zeros(specs.shape[:2])
    fixed = {
        site: offsets
        for site, offsets in start.items()
        if site.node >= objective.node and site.factor is None and site.node not in lifting.nodes
    }
    for site, offsets in fixed.items():
        ends = least_of_line(-offsets, relaxation.ranges[site.node])
        base = base + (ends - relaxation.rounding * ends.abs()).sum(-1)
        terms.append((offsets, lifting.images[site.node]))
    goal = Image(
        base + sum((weights @ image.centre.unsqueeze(-1))[..., 0] for weights, image in terms),
        sum((weights @ image.effects for weights, image in terms), specs.new_zeros(())),
        sum(((weights.abs() @ image.noise.unsqueeze(-1))[..., 0] for weights, image in terms), UNDERFLOW - 0 * base),
    )
    return certify(lifting, goal, choose(lifting, goal.effects, steps, deadline), fixed, relaxation.rounding)
