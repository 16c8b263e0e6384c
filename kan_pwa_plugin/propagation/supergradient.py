"""The point of the relaxed network at which a backward pass found its bound, and the bound's gradient there."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..network.nodes import Product
from .backward import Backward, Site, Slopes
from .relaxation import Relaxation


class Forward(NamedTuple):
    """Both are [box, spec, size]. Where the two agree at every site, the point is a real trace and the bound exact."""

    #: The argument at which each site reached its minimum.
    chosen: dict[Site, Tensor]
    #: What the nodes before it say that argument is, less the chosen one: a supergradient for the site's offset.
    mismatch: dict[Site, Tensor]


def forward(relaxation: Relaxation, slopes: Slopes, found: Backward) -> Forward:
    """Differentiate the rough pass ``found`` by hand: run the network with each curve replaced by its line."""
    network = relaxation.network
    result = Forward({}, {})
    values: dict[int, Tensor] = {}
    inflow: dict[int, Tensor] = {}
    for index in [0, *sorted(found.multipliers)]:
        site, node = Site(index), network.nodes[index]
        if isinstance(node, Product):
            values[index] = _product(relaxation, index, node, found, values, result)
        elif index > 0:
            values[index] = _layer(relaxation, index, found.multipliers[index], values, inflow.get(index))
        if site not in found.terms:
            continue
        term, table = found.terms[site], relaxation.tables.get(index)
        if table is None or term.coefficients is None:
            lower, upper = relaxation.ranges[index]
            chosen = torch.where(term.slopes > 0, upper.unsqueeze(1), lower.unsqueeze(1))
            result.chosen[site], result.mismatch[site] = chosen, values.setdefault(index, chosen) - chosen
            continue
        rows = table.at(found.minimisers[site]).transpose(1, 2)
        chosen, features, interpolation_error = rows.split([1, *2 * [term.coefficients.shape[-1]]], -1)
        features = torch.addcmul(features, term.coefficients.sign(), interpolation_error)
        result.chosen[site] = chosen = chosen.squeeze(-1)
        if index == 0:
            values[0] = chosen
        else:
            result.mismatch[site] = mismatch = values[index] - chosen
            mismatch = mismatch * slopes.trust[index] if index in slopes.trust else mismatch
            features.addcmul_(table.chords.unsqueeze(1), mismatch.unsqueeze(-1))
        for reader, weight in network.outgoing[index].weights.items():
            if reader in found.multipliers:
                flow = features.flatten(2) @ weight.flatten(1).T
                inflow[reader] = inflow[reader] + flow if reader in inflow else flow
    return result


def _layer(
    relaxation: Relaxation, index: int, multiplier: Tensor, values: dict[int, Tensor], inflow: Tensor | None
) -> Tensor:
    layer = relaxation.network.layers[index]
    total = layer.bias.expand_as(multiplier) if inflow is None else inflow + layer.bias
    for term in layer.linear:
        total = total + values[term.source] @ term.weight.T
    if layer.error is not None:
        total = total + torch.where(multiplier > 0, layer.error.lower, layer.error.upper)
    return total


def _product(
    relaxation: Relaxation, index: int, node: Product, found: Backward, values: dict[int, Tensor], result: Forward
) -> Tensor:
    corner = found.minimisers[Site(index, 0)]
    for factor, (source, high) in enumerate([(node.left, corner >= 2), (node.right, corner % 2 == 1)]):
        lower, upper = relaxation.ranges[source]
        result.chosen[Site(index, factor)] = chosen = torch.where(high, upper.unsqueeze(1), lower.unsqueeze(1))
        result.mismatch[Site(index, factor)] = values[source] - chosen
    x, y = Site(index, 0), Site(index, 1)
    return (
        result.chosen[x] * result.chosen[y]
        + relaxation.ranges[node.right].middle.unsqueeze(1) * result.mismatch[x]
        + relaxation.ranges[node.left].middle.unsqueeze(1) * result.mismatch[y]
    )
