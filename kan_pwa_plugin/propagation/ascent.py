"""Choose slopes by ascent on the backward bound, which is concave in them and sound for any of them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..clock import NEVER, Deadline
from ..network.graph import Network
from ..numerics.bundle import Bundle
from .backward import Backward, Objective, Slopes, SlopeSite, backward, site_range
from .relaxation import Relaxation
from .supergradient import supergradient

#: With a goal, the ascent stops after at least so many steps, once the last ``_ASCENT_WINDOW`` steps have closed less
#: than ``_ASCENT_PROGRESS`` of the gaps.
_ASCENT_FEWEST_STEPS = 6
_ASCENT_WINDOW = 3
_ASCENT_PROGRESS = 0.05
#: The first step for a quadratic cut's multiplier, relative to its size.
_CUT_STEP = 0.5


class Ascent(NamedTuple):
    """The best slopes found, and the point that goes with them."""

    slopes: Slopes
    #: The optimum of the convex relaxation is roughly a mixture of minimisers: its weights [box, spec, part] and,
    #: for the input and each node with curves, its parts [box, spec, part, size]. Kept only with a goal.
    weights: Tensor
    parts: dict[int, Tensor]
    steps: int

    def mean(self, index: int) -> Tensor:
        """[box, spec, size] where the mixture puts a node on average."""
        return (self.weights.unsqueeze(-2) @ self.parts[index]).squeeze(-2)


def free_sites(network: Network, count: int) -> list[SlopeSite]:
    """The sites among the first ``count`` nodes whose slopes can change a bound."""
    sites = []
    # The slopes at a factor enforce its range. Other sources that are relaxed on their range need their own.
    split = {
        source for node in network.nodes[:count] if not (node.is_affine or node.factors) for source in node.sources
    }
    for index, node in enumerate(network.nodes[:count]):
        if index > 0 and (index in network.outgoing or index in split or node.limits is not None):
            sites.append(SlopeSite(index))
        sites += [SlopeSite(index, k) for k in range(len(node.factors))]
    return sites


def ascend(
    relaxation: Relaxation,
    objective: Objective,
    start: Slopes,
    steps: int,
    deadline: Deadline = NEVER,
    goal: Tensor | None = None,
) -> Ascent:
    """Improve on the slopes ``start``, for every box and spec at once. Bounds of ``goal`` [box] would be enough."""
    network = relaxation.network
    sites = free_sites(network, len(relaxation.ranges))
    sizes = [network.nodes[site.node].size for site in sites]
    watched = [] if goal is None else sorted({0, *relaxation.tables})

    def slopes_at(offsets: Tensor) -> Slopes:
        return Slopes(dict(zip(sites, offsets.split(sizes, -1), strict=True)), start.chord_weight)

    def evaluate(slopes: Slopes) -> tuple[Backward, Tensor, Tensor]:
        found = backward(relaxation, objective, slopes, certified=False)
        chosen, mismatch = supergradient(relaxation, slopes, found)
        point = torch.cat([offsets[..., :0], *(chosen[SlopeSite(index)] for index in watched)], -1)
        return found, torch.cat([point[..., :0], *(mismatch[site] for site in sites)], -1), point

    offsets = objective.specs.new_zeros(len(relaxation.ranges[0].lower), objective.specs.shape[1], sum(sizes))
    slopes = start if start.offsets or not sites else slopes_at(offsets)
    found, gradient, point = evaluate(slopes)
    weights, points = torch.ones_like(found.bound).unsqueeze(-1), point.unsqueeze(-2)
    step = 0
    if sites:
        unit, height = _units(relaxation, objective, found, sites)
        value = found.bound.unsqueeze(-1)
        gain = 0.05 * height if goal is None else 0.2 * (goal.reshape(-1, 1, 1) - value).clamp(min=0)
        initial = torch.cat([slopes.offsets[site] for site in sites], -1)
        bundle = Bundle(offsets, value, gradient * unit, point, gain)
        gaps = []
        for step in range(steps):
            trial = bundle.next_point()
            if goal is not None:
                gaps.append((goal.reshape(-1, 1, 1) - bundle.best_value).clamp(min=0))
            if step == steps - 1 or deadline.passed or _stalled(gaps):
                break
            if step == 0 and start.offsets:  # inherited offsets may suit the new chords worse than none at all
                trial = (-initial / unit).nan_to_num(0, 0, 0)
            found, gradient, point = evaluate(slopes_at(torch.addcmul(initial, trial, unit)))
            bundle.add(trial, found.bound.unsqueeze(-1), gradient * unit, point)
        slopes, (weights, points) = slopes_at(torch.addcmul(initial, bundle.best_point, unit)), bundle.mixture()
    parts = points.split([network.nodes[index].size for index in watched], -1) if watched else ()
    return Ascent(slopes, weights, dict(zip(watched, parts, strict=True)), step + 1)


def site_heights(
    relaxation: Relaxation, objective: Objective, found: Backward, sites: list[SlopeSite]
) -> tuple[list[Tensor], list[Tensor]]:
    """For each site, how far it strays from its line [box, spec, size], and how large its mismatch is [box, 1, size].

    A mismatch goes with the site's range and with what its sources can deliver, which differ once a range is split.
    """
    network = relaxation.network
    heights, widths = [], []
    for site in sites:
        term, node = found.terms.get(site), network.nodes[site.node]
        height = found.bound.new_zeros(*found.bound.shape, node.size)
        if site.factor is not None:
            height = 2 * found.multipliers.get(site.node, height).abs() * node.spread(relaxation.ranges).unsqueeze(1)
            width = site_range(relaxation, site).width.expand(-1, node.size)
        elif term is not None and term.coefficients is not None:
            height = relaxation.tables[site.node].heights(term.coefficients, term.slopes)
            width = relaxation.ranges[site.node].width
            width = (width * relaxation.interval_width.get(site.node, width).maximum(width)).sqrt()
        elif site.node > objective.node and node.curves and term is not None:
            width = relaxation.ranges[site.node].width  # a quadratic cut, whose multiplier is about right already
            height = term.slopes.abs() * width.unsqueeze(1) * _CUT_STEP
        else:
            width = relaxation.interval_width.get(site.node, relaxation.ranges[site.node].width)
            if site.node >= objective.node:  # a constraint, which may cost the objective any part of its range
                height += objective.specs.abs() @ relaxation.ranges[objective.node].width.unsqueeze(-1)
        heights.append(height)
        widths.append(width.expand(len(height), -1).unsqueeze(1))
    return heights, widths


def _units(
    relaxation: Relaxation, objective: Objective, found: Backward, sites: list[SlopeSite]
) -> tuple[Tensor, Tensor]:
    """Scales [box, spec, Σ sizes] in which the bound is about equally curved, and [box, spec, 1] what it may gain."""
    height, width = (torch.cat(parts, -1) for parts in site_heights(relaxation, objective, found, sites))
    total = height.sum(-1, keepdim=True)
    # A site that is straight on its range still needs a slope, to enforce that range.
    share = (height / total).nan_to_num(0, 0, 0) + 0.3 / height.shape[-1]
    return (share.sqrt() / width).nan_to_num_(0, 0, 0), total


def _stalled(gaps: list[Tensor]) -> bool:
    """Whether the last few steps closed too little of the gaps that were open before them."""
    if gaps and not gaps[-1].any():
        return True
    if len(gaps) < _ASCENT_FEWEST_STEPS:
        return False
    before = gaps[-1 - _ASCENT_WINDOW]
    return float((1 - gaps[-1] / before)[before > 0].nan_to_num(0).sum() / len(before)) < _ASCENT_PROGRESS
