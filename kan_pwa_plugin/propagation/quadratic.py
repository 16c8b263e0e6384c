"""Tighten a backward bound with the quadratic inequalities of ``ellipsoids``.

Adding Σ d_i (z_i − c_i)² − limit(d), which is never positive, to the objective cancels some of the concavity of each
neuron's curve, and concavity is what the backward pass pays for. The weights d are chosen by ascent with the slopes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..clock import Deadline
from ..network.basis import Interval
from ..network.elementary import Square
from ..network.nodes import Curves, Layer, Linear
from .ascent import free_sites, site_heights
from .backward import Objective, Site, Slopes, backward
from .ellipsoids import Ellipsoid, useful_ellipsoids
from .forward import forward
from .relaxation import Relaxation

_STEPS = 50
_FIRST_RATE, _LAST_RATE = 0.2, 0.02
_WEIGHT_RATE = 3  # for log d, relative to the slopes'
_MOMENTUM, _MEMORY = 0.6, 0.9
_SQUARE = Square()


class Quadratic(NamedTuple):
    #: [box, spec] certified lower bounds.
    bound: Tensor
    #: What they add to the bounds without ellipsoids, in all.
    gain: float
    #: The slopes that gave them, and for each ellipsoid the weights [box, spec, size].
    slopes: Slopes
    weights: list[tuple[Ellipsoid, Tensor]]


def tighten(relaxation: Relaxation, objective: Objective, start: Slopes, deadline: Deadline) -> Quadratic | None:
    """Ascend from the slopes ``start`` by Adam. None if no ellipsoid could help."""
    ellipsoids = [] if deadline.passed or not start.offsets else useful_ellipsoids(relaxation, objective.node)
    if not ellipsoids:
        return None
    # For each ellipsoid a node (z², z), of range zero, whose slopes are then just the coefficients of z² and z.
    sites = free_sites(relaxation.network, len(relaxation.ranges))
    count = max(len(relaxation.ranges), objective.node + 1)
    lifted = _extended(relaxation, count, [_powers(ellipsoid) for ellipsoid in ellipsoids], zero=True)
    added = [Site(count + k) for k in range(len(ellipsoids))]
    plain = backward(relaxation, objective, start)
    heights, widths = site_heights(relaxation, objective, plain, sites)
    floor = torch.cat(heights, -1).mean(-1, keepdim=True)
    units = [((height + floor / 4) / width).nan_to_num(0, 0, 0) for height, width in zip(heights, widths, strict=True)]
    logs = []
    for ellipsoid in ellipsoids:
        own = sites.index(Site(ellipsoid.node))
        first = (heights[own] + floor / 4) / widths[own].square() / 2
        logs.append(first.nan_to_num(0, 0, 0).clamp(1e-100, 1e100).log())
    sizes = [part.shape[-1] for part in (*units, *logs)]
    unit = torch.cat([*units, *(torch.full_like(part, _WEIGHT_RATE) for part in logs)], -1)

    def unpack(point: Tensor) -> tuple[Slopes, list[Tensor]]:
        parts = point.split(sizes, -1)
        weights = [part.exp() for part in parts[len(sites) :]]
        offsets = dict(zip(sites, parts, strict=False))
        for site, ellipsoid, d in zip(added, ellipsoids, weights, strict=True):
            offsets[site] = torch.cat([d, -2 * d * ellipsoid.centre.unsqueeze(1)], -1)
        return Slopes(offsets, start.trust), weights

    point = best_point = torch.cat([*(start.offsets[site] for site in sites), *logs], -1)
    best, momentum, power = torch.full_like(point[..., 0], -torch.inf), 0 * point, 0 * point
    for step in range(_STEPS):
        slopes, weights = unpack(point)
        found = backward(lifted, objective, slopes, rough=True)
        mismatch = forward(lifted, slopes, found).mismatch
        value, gradients = found.bound, [mismatch[site] for site in sites]
        for site, ellipsoid, d in zip(added, ellipsoids, weights, strict=True):
            (square, z), centre = mismatch[site].chunk(2, -1), ellipsoid.centre.unsqueeze(1)
            limit, growth = ellipsoid.smooth_limit(d)
            value = value + (d * centre.square()).sum(-1) - limit
            gradients.append(d * (square - 2 * centre * z + centre.square()) - growth)
        best_point, best = torch.where((value > best).unsqueeze(-1), point, best_point), torch.fmax(value, best)
        if deadline.passed:
            break
        gradient = torch.cat(gradients, -1)
        momentum.lerp_(gradient, 1 - _MOMENTUM)
        power.lerp_(gradient.square(), 1 - _MEMORY)
        rate = _FIRST_RATE * (_LAST_RATE / _FIRST_RATE) ** (step / _STEPS)
        point = torch.addcmul(point, unit, (momentum / power.sqrt()).nan_to_num_(0, 0, 0), value=rate)

    slopes, weights = unpack(best_point)
    bound = backward(lifted, objective, slopes).bound
    for ellipsoid, d in zip(ellipsoids, weights, strict=True):
        bound = bound - _allowance(lifted, ellipsoid, d)
    own_slopes = Slopes({site: slopes.offsets[site] for site in sites}, start.trust)
    bound = bound.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return Quadratic(
        bound, float((bound - plain.bound).relu().sum()), own_slopes, list(zip(ellipsoids, weights, strict=True))
    )


def with_cuts(relaxation: Relaxation, quadratic: Quadratic) -> tuple[Relaxation, Slopes]:
    """For one box: the inequalities as limited nodes, a row for each spec, and the slopes that use each spec's own."""
    cuts: list[Layer] = []
    offsets = dict(quadratic.slopes.offsets)
    for ellipsoid, d in quadratic.weights:
        limit = _allowance(relaxation, ellipsoid, d)[0].nan_to_num(torch.inf, torch.inf)
        offsets[Site(len(relaxation.network.nodes) + len(cuts))] = torch.diag_embed(torch.ones_like(limit))[None]
        cuts.append(
            Layer(
                torch.zeros_like(limit),
                linear=(Linear(ellipsoid.node, -2 * d[0] * ellipsoid.centre),),
                curves=(Curves(ellipsoid.node, _SQUARE, d[0].unsqueeze(-1)),),
                limits=Interval(torch.full_like(limit, -torch.inf), limit),
            )
        )
    return _extended(relaxation, len(relaxation.ranges), cuts, zero=False), Slopes(offsets)


def _allowance(relaxation: Relaxation, ellipsoid: Ellipsoid, weights: Tensor) -> Tensor:
    """[box, spec] an upper bound on Σ d (z² − 2cz), with the coefficients as they are rounded."""
    size = relaxation.ranges[ellipsoid.node].magnitude + ellipsoid.centre.abs()
    constant = relaxation.rounding * size.square() - ellipsoid.centre.square()
    return ellipsoid.limit(weights) + (weights * constant.unsqueeze(1)).sum(-1)


def _powers(ellipsoid: Ellipsoid) -> Layer:
    identity = torch.diag(torch.ones_like(ellipsoid.centre[0]))
    return Layer(
        identity.new_zeros(2 * len(identity)),
        linear=(Linear(ellipsoid.node, torch.cat([0 * identity, identity])),),
        curves=(Curves(ellipsoid.node, _SQUARE, torch.cat([identity, 0 * identity]).unsqueeze(-1)),),
    )


def _extended(relaxation: Relaxation, count: int, layers: list[Layer], zero: bool) -> Relaxation:
    """The first ``count`` nodes of ``relaxation`` with further layers, whose ranges are ``zero`` or their intervals."""
    network = relaxation.network
    result = Relaxation(network.with_nodes([*network.nodes[:count], *layers]), relaxation.density)
    same = {index for index, fan in result.network.fans.items() if fan.bases == network.fans[index].bases}
    for index, node in enumerate(result.network.nodes):
        if index < len(relaxation.ranges):
            result.append(relaxation.ranges[index], relaxation.tables[index] if index in same else None)
        elif zero:
            result.append(Interval(*result.ranges[0].lower.new_zeros(2, len(result.ranges[0].lower), node.size)))
        else:
            result.append(result.interval(index))
    return result
