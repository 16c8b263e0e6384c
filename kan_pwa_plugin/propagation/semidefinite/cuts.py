"""Quadratic inequalities as a node with limits, so that every subproblem of a search can use them."""

import torch
from torch import Tensor

from ...bases.polylines import Polylines
from ...network.nodes import Curves, Layer, Linear
from ...numerics.interval import Interval
from ...numerics.rounding import radius_of
from ..backward import Slopes, SlopeSite
from ..relaxation import Relaxation
from ..tables import Table
from .inequality import Quadratic


def with_cuts(relaxation: Relaxation, quadratic: Quadratic) -> tuple[Relaxation, Slopes] | None:
    """For one box and every node's range: a row for each spec, and the slopes that use each spec's own row.

    None if some inequality has overflowed, or if a hidden node was released.
    """
    network, lifting = relaxation.network, quadratic.lifting
    linear, limit = _crossing_terms(relaxation, quadratic)
    if (
        len(lifting.roles.released) > 1
        or not (quadratic.bound.sum() + limit.sum() + sum(term.weight.sum() for term in linear)).isfinite()
    ):
        return None
    identity, sizes = torch.diag(torch.ones_like(limit)), [network.nodes[index].size for index in lifting.parts]
    curves = [
        Curves(index, Polylines.below(points, heights), identity.unsqueeze(1).expand(-1, len(points), -1))
        for index, points, heights in zip(
            lifting.parts, lifting.points[0].split(sizes), quadratic.curves[0].split(sizes), strict=True
        )
    ]
    limits = Interval(torch.full_like(limit, -torch.inf), limit)
    cut = Layer(torch.zeros_like(limit), tuple(linear), tuple(curves), limits=limits, label="the cuts")
    result = Relaxation(network.with_nodes([*network.nodes, cut]), relaxation.density)
    grids = dict(zip(lifting.parts, lifting.points.split(sizes, 1), strict=True))
    for index, bounds in enumerate(relaxation.ranges):
        table = (
            Table.on(result.network.outgoing[index], grids[index], network.describe(index)) if index in grids else None
        )
        result.append(bounds, table)
    result.append(result.interval(len(network.nodes)))

    # A backward pass adds the chords of the new curves to its slopes.
    offsets = {**quadratic.fixed, SlopeSite(len(network.nodes)): identity[None]}
    for index, own in zip(lifting.roles.hidden, quadratic.offsets.split(sizes[1:], -1), strict=True):
        chords = result.tables[index].chords[..., -len(limit) :].mT
        offsets[SlopeSite(index)] = own / radius_of(relaxation.ranges[index]).unsqueeze(1) - chords
    return result, Slopes(offsets)


def _crossing_terms(relaxation: Relaxation, quadratic: Quadratic) -> tuple[list[Linear], Tensor]:
    """−Σ κ τ_x τ_y is linear in xy, x and y. Return those terms, and the limit [spec] with the constant taken in."""
    products = {index: relaxation.network.nodes[index].size for index in quadratic.lifting.roles.products}
    terms, limit = [], quadratic.limit[0]
    for index, crossing in zip(products, quadratic.crossing[0].split([*products.values()] or 1, -1), strict=False):
        weight, own = crossing / relaxation.network.nodes[index].spread(relaxation.ranges), relaxation.linearised(index)
        terms += [
            Linear(index, -weight),
            *(Linear(term.source, term.operator.rmatvec(weight[None])[0]) for term in own.terms),
        ]
        limit = limit - (weight * own.constant).sum(-1)
        limit += 8 * relaxation.rounding * (limit.abs() + (weight.abs() * relaxation.size_of_terms(index)).sum(-1))
    return terms, limit
