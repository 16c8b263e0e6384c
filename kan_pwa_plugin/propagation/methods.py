"""IBP, CROWN and α-CROWN: settle the nodes' ranges in order, then bound the objective."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..bases.elementary import Square
from ..clock import NEVER, Deadline
from ..network.graph import Network
from ..numerics.interval import Interval
from .ascent import ascend
from .backward import CHORDS, Objective, Slopes, SlopeSite, backward
from .grids import Spacing
from .patches import patch_range
from .relaxation import Relaxation
from .semidefinite import Quadratic, tighten
from .supergradient import supergradient
from .zonotopes import Zonotopes

#: It runs where the linear bound may be loose by this share of its distance from the value at the box's middle.
_SEMIDEFINITE_GAP = 0.01


class Method(NamedTuple):
    """How hard to work."""

    density: float
    linear: bool = True
    #: Steps of ascent for each hidden node, and for the objective.
    hidden_steps: int = 0
    steps: int = 0
    #: The same for the quadratic inequalities.
    hidden_quadratic_steps: int = 0
    quadratic_steps: int = 0


IBP = Method(density=24, linear=False)
CROWN = Method(density=24)
ALPHA_CROWN = Method(density=24, hidden_steps=15, steps=30, quadratic_steps=48)
THOROUGH = ALPHA_CROWN._replace(hidden_steps=0, hidden_quadratic_steps=16, quadratic_steps=96)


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
    zonotopes = Zonotopes(relaxation)
    for index in range(1, count):
        tightened = method.linear and network.worth_tightening(index)
        costly = network.nodes[index].size * network.widest > tuning.COSTLY_NODE
        patched = method.linear and network.is_wide_sparse(index) and not network.is_separable(index)
        if patched:  # the patches, or the backward passes through this node, see each curve whole
            coarse = index not in network.relaxed_nodes or _are_short(relaxation, index)
        else:
            coarse = tightened and costly and bool(zonotopes.suit(index).all())
        bounds = relaxation.interval(index, coarse)
        if known is not None:
            bounds = bounds.meet(known[index])
        elif patched and index in network.relaxed_nodes:
            bounds = bounds.meet(patch_range(relaxation, index, bounds, deadline))
        if tightened:
            steps = 0 if costly else method.hidden_steps
            bounds = bounds.meet(linear_range(relaxation, index, bounds, steps, deadline, None if steps else zonotopes))
            steps = method.quadratic_steps if _is_a_variance(network, index) else method.hidden_quadratic_steps
            if steps and not deadline.passed:
                bounds = bounds.meet(_quadratic_range(relaxation, index, steps, deadline))
        relaxation.append(bounds if known is None else relaxation.uncrossed(bounds, known[index]))
    return relaxation


def bound_objective(
    relaxation: Relaxation, objective: Objective, method: Method, deadline: Deadline = NEVER, goal: float = math.inf
) -> tuple[Tensor, Quadratic | None]:
    """Certified [box, spec] lower bounds, and the quadratic inequalities behind them if one ascent found them all.

    Even IBP merges the last layer's curves, and even past the deadline. Bounds above ``goal`` are good enough.
    """
    parts, bounds, quadratic = in_parts(relaxation, objective), [], None
    for part in parts:
        bound = backward(relaxation, part, Slopes(start_node=objective.node)).bound
        if method.linear and not deadline.passed:
            # With a slope for each of hundreds of neurons, the ascent costs as much as the semidefinite bound.
            skipped = relaxation.network.has_wide_elementwise and relaxation.network.nodes[-1].limits is None
            linear, slopes = best_slopes(relaxation, part, 0 if skipped else method.steps, deadline)
            bound, quadratic = with_semidefinite(
                relaxation, part, slopes, bound.maximum(linear), method, deadline, goal
            )
        bounds.append(bound)
    return torch.cat(bounds, 1), quadratic if len(parts) == 1 else None


def with_semidefinite(
    relaxation: Relaxation,
    objective: Objective,
    slopes: Slopes,
    bound: Tensor,
    method: Method,
    deadline: Deadline,
    goal: float,
    boxes: Tensor | None = None,
) -> tuple[Tensor, Quadratic | None]:
    """Improve on the linear ``bound`` of ``slopes``, on the boxes where it seems loose, or on those given."""
    if not method.quadratic_steps or (bound > goal).all() or deadline.passed:
        return bound, None
    if boxes is None:
        x = supergradient(relaxation, slopes, backward(relaxation, objective, slopes, certified=False)).chosen[
            SlopeSite(0)
        ]
        boxes = loose_boxes(relaxation.network, relaxation.ranges[0], objective, x, bound)
    found, quadratic = tighten(relaxation, objective, slopes, method.quadratic_steps, deadline, boxes, goal)
    return bound.maximum(found), quadratic and quadratic._replace(gain=float((found - bound).relu().sum()))


def tight_range(relaxation: Relaxation, method: Method = CROWN, deadline: Deadline = NEVER) -> Interval:
    """[box, size] bounds on the last node of a relaxation that has every node's range."""
    last = len(relaxation.ranges) - 1
    return as_range(bound_objective(relaxation, both_sides(relaxation, last), method, deadline)[0]).meet(
        relaxation.ranges[last]
    )


def _are_short(relaxation: Relaxation, index: int) -> bool:
    """Whether a node's curves are single functions, or are on ranges so short that chords follow them well."""
    edges = relaxation.network.outgoing
    return all(
        edges[source].size == 1
        or bool((Spacing(edges[source], relaxation.ranges[source]).lengths <= tuning.COSTLY_SHORT_RANGE).all())
        for source in relaxation.network.incoming[index]
    )


def _is_a_variance(network: Network, index: int) -> bool:
    """A backward pass takes all the squares of a variance at their largest, and all of LayerNorm rests on it."""
    node = network.nodes[index]
    squared = [term.source for term in node.curves if isinstance(term.basis, Square)]
    return node.size == 1 and any(not network.is_wide_elementwise(source) for source in squared)


def _quadratic_range(relaxation: Relaxation, index: int, steps: int, deadline: Deadline) -> Interval:
    return as_range(tighten(relaxation, both_sides(relaxation, index), CHORDS, steps, deadline)[0])


def both_sides(relaxation: Relaxation, index: int, entries: Tensor | None = None) -> Objective:
    """Every entry of a node, or the given ``entries``, and then the same negated."""
    every = torch.arange(relaxation.network.nodes[index].size, device=relaxation.ranges[0].lower.device)
    identity = ((every if entries is None else entries).unsqueeze(1) == every).double()
    return Objective(index, torch.cat([identity, -identity])[None])


def as_range(least: Tensor) -> Interval:
    """[box, size] from the lower bounds on :func:`both_sides`."""
    lower, minus_upper = least.chunk(2, 1)
    return Interval(lower, -minus_upper)


def loose_boxes(network: Network, box: Interval, objective: Objective, x: Tensor, bound: Tensor) -> Tensor:
    """The positions of the boxes where the network is well above ``bound``, at the inputs ``x``
    where that was found.
    """
    x = torch.stack([x, box.middle.unsqueeze(1).expand_as(x)])
    values = torch.cat([network.trace(part)[objective.node] for part in x.flatten(0, 2).split(network.batch_size)])
    there, middle = (values.unflatten(0, x.shape[:3]) * objective.specs).sum(-1) - bound
    return (there > _SEMIDEFINITE_GAP * middle).any(1).nonzero()[:, 0]


def linear_range(
    relaxation: Relaxation,
    index: int,
    known: Interval,
    steps: int = 0,
    deadline: Deadline = NEVER,
    zonotopes: Zonotopes | None = None,
) -> Interval:
    """Bounds [box, size] on a node by backward passes. They are infinite where there was nothing to gain over
    ``known``, or no time.
    """
    short = None if zonotopes is None or deadline.passed else zonotopes.suit(index).unsqueeze(1)
    if zonotopes is not None and short is not None and short.any():
        quick = zonotopes.range(index)
        if short.all():
            return quick
        slow = linear_range(relaxation, index, known, steps, deadline)
        return Interval(quick.lower.where(short, slow.lower), quick.upper.where(short, slow.upper))
    wanted = relaxation.worth_a_pass(index, known)
    entries = wanted.any(0).nonzero()[:, 0]
    least = known.lower.new_full((len(wanted), 2, wanted.shape[1]), -torch.inf)
    if len(entries):
        parts = [
            part.specs.new_full((len(wanted), part.specs.shape[1]), -torch.inf)
            if deadline.passed
            else best_slopes(relaxation, part, steps, deadline)[0]
            for part in in_parts(relaxation, both_sides(relaxation, index, entries))
        ]
        least = least.index_copy(2, entries, torch.cat(parts, 1).unflatten(1, (2, -1)))
    return as_range(least.masked_fill(~wanted.unsqueeze(1), -torch.inf).flatten(1))


def best_slopes(
    relaxation: Relaxation, objective: Objective, steps: int, deadline: Deadline = NEVER
) -> tuple[Tensor, Slopes]:
    """Certified [box, spec] lower bounds, and slopes that are worth starting from again."""
    bound, slopes = backward(relaxation, objective).bound, CHORDS
    # Where a variance can vanish, the planes around a product are far wider than its range. Try the ranges alone,
    # behind ever later products.
    cuts = [index for index in relaxation.network.after_products if index < objective.node]
    if cuts and not _has_wide_product(relaxation):
        cuts = []
    chosen = torch.zeros_like(bound)
    for count in range(1, len(cuts) + 1):
        other = backward(
            relaxation, objective, Slopes(chord_weight=dict.fromkeys(cuts[:count], bound.new_zeros(1, 1, 1)))
        )
        chosen = torch.where(other.bound > bound, count, chosen)
        bound = torch.maximum(bound, other.bound)
    if any(0 < index < objective.node and edges.kinked for index, edges in relaxation.network.outgoing.items()):
        bound = torch.maximum(bound, backward(relaxation, objective, Slopes(tangents=True)).bound)
    if cuts:
        slopes = Slopes(
            chord_weight={index: (chosen <= rank).double().unsqueeze(-1) for rank, index in enumerate(cuts)}
        )
    if steps and not deadline.passed:
        slopes = ascend(relaxation, objective, slopes, steps, deadline).slopes
        bound = torch.maximum(bound, backward(relaxation, objective, slopes).bound)
    return bound, slopes


def _has_wide_product(relaxation: Relaxation) -> bool:
    """Whether some product's planes miss it by a fair part of its range."""
    settled = zip(relaxation.network.nodes, relaxation.ranges, strict=False)
    return any(node.factors and (16 * node.spread(relaxation.ranges) > bounds.width).any() for node, bounds in settled)


def in_parts(relaxation: Relaxation, objective: Objective, factor: int = 1) -> list[Objective]:
    size = max(1, tuning.MERGED_ELEMENTS // (factor * len(relaxation.ranges[0].lower) * relaxation.network.widest))
    return [Objective(objective.node, specs) for specs in objective.specs.split(size, 1)]
