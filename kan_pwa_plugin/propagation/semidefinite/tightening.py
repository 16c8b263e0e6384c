"""Lift, choose and certify, for as many boxes and specs at a time as fit in modest memory."""

import math

import torch
from torch import Tensor

from ...clock import Deadline
from ...numerics.rounding import UNDERFLOW
from ..backward import Objective, Slopes, SlopeSite, least_of_line
from ..relaxation import Relaxation
from .choosing import choose
from .inequality import Quadratic, certify
from .lifting import Image, Lifting, lift
from .roles import Roles, roles_of

#: The most hidden neurons with which it runs.
_SEMIDEFINITE_MOST_HIDDEN = 512
#: The most numbers in one box's lifting, and how many to aim for in a batch of them.
_LARGEST_LIFTING = 2**25
_LIFTING_ELEMENTS = 2**23


def tighten(
    relaxation: Relaxation,
    objective: Objective,
    start: Slopes,
    steps: int,
    deadline: Deadline,
    only: Tensor | None = None,
    goal: float = math.inf,
) -> tuple[Tensor, Quadratic | None]:
    """[box, spec] certified lower bounds, infinite where none was found; and the inequalities, if found all at once.

    Of ``start``, only the offsets that enforce limits from the objective's node on are used, as they are.
    ``only`` lists the boxes to work on. Bounds above a finite ``goal`` are good enough, and a short ascent is tried
    first.
    """
    count = max(len(relaxation.ranges), objective.node + 1)
    specs = objective.specs.expand(len(relaxation.ranges[0].lower), -1, -1)
    bound, found = specs.new_full(specs.shape[:2], -torch.inf), None
    roles = roles_of(relaxation, range(objective.node, count))
    if (sizes := _sizes(relaxation, roles)) is None:
        return bound, None
    width = max(1, min(specs.shape[1], _LIFTING_ELEMENTS // sizes[1]))
    height = max(1, _LIFTING_ELEMENTS // (sizes[0] + width * sizes[1]))
    for boxes in (torch.arange(len(specs), device=specs.device) if only is None else only).split(height):
        if deadline.passed or not len(boxes):
            break
        some = relaxation.of_boxes(boxes)
        lifting = lift(some, roles)
        for length in [steps] if math.isinf(goal) else [steps // 4, steps]:
            for part in (~(bound[boxes] > goal)).any(0).nonzero()[:, 0].split(width):
                if deadline.passed or not len(part):
                    break
                at = boxes.unsqueeze(1), part
                offsets = {site: own[at] for site, own in start.offsets.items()}
                found = _tighten(some, lifting, Objective(objective.node, specs[at]), offsets, length, deadline)
                bound[at] = bound[at].maximum(found.bound)
    return bound, found if found is not None and found.bound.shape == bound.shape else None


def _sizes(relaxation: Relaxation, roles: Roles) -> tuple[int, int] | None:
    """About how many numbers a box's lifting takes, and then each spec. None if the method does not suit."""
    network, lifted = relaxation.network, [*roles.released, *roles.hidden]
    hidden, neurons = (sum(network.nodes[index].size for index in nodes) for nodes in (roles.hidden, lifted))
    tables = [relaxation.tables[index].rows for index in lifted if index in relaxation.tables]
    if not 0 < hidden <= _SEMIDEFINITE_MOST_HIDDEN or not tables or roles.outer.intersection(roles.targets):
        return None
    points, residuals = (
        max(rows.shape[-1] for rows in tables),
        neurons * (1 + max(rows.shape[2] for rows in tables) // 2),
    )
    symbols = sum(rows.shape[1] * (1 + rows.shape[2] // 2) for rows in tables)
    symbols += 3 * sum(network.nodes[index].size for index in roles.outer)
    lifting = 4 * residuals * points + symbols * sum(network.nodes[i].size for i in roles.needed - roles.outer - {0})
    return (lifting, 4 * hidden**2 + 2 * neurons * points + 16 * residuals) if lifting <= _LARGEST_LIFTING else None


def _tighten(
    relaxation: Relaxation,
    lifting: Lifting,
    objective: Objective,
    start: dict[SlopeSite, Tensor],
    steps: int,
    deadline: Deadline,
) -> Quadratic:
    specs = objective.specs
    terms, base = [(specs, lifting.images[objective.node])], specs.new_zeros(specs.shape[:2])
    fixed = {
        site: offsets
        for site, offsets in start.items()
        if site.node >= objective.node and site.factor is None and site.node not in lifting.parts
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
