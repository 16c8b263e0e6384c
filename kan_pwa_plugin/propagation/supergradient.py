"""The point of the relaxed network at which a backward pass found its bound, and the bound's supergradient there."""

from typing import NamedTuple

import torch
from torch import Tensor

from .backward import Backward, Slopes, SlopeSite
from .relaxation import Relaxation


class Supergradient(NamedTuple):
    """Both are [box, spec, size]. Where the mismatch is zero at every site, the point is a real trace."""

    #: The argument at which each node's neurons reached their minima.
    chosen: dict[SlopeSite, Tensor]
    #: What the nodes before a site say that argument is, less the chosen one: the supergradient for the site's offset.
    mismatch: dict[SlopeSite, Tensor]


def supergradient(relaxation: Relaxation, slopes: Slopes, found: Backward) -> Supergradient:
    """Differentiate the uncertified pass ``found`` by hand: run the network with each curve replaced by its line."""
    network, result = relaxation.network, Supergradient({}, {})
    values: dict[int, Tensor] = {}
    features: dict[int, Tensor] = {}
    for index in [0, *sorted(found.multipliers)]:
        if index > 0:
            constant, terms, _ = relaxation.linearised(index)
            parts = [term.operator.apply(values[term.source]) for term in terms]
            parts += [operator.apply(features[source]) for source, operator in network.incoming[index].items()]
            if (least := found.deviations.get(index)) is not None and least.deviation is not None:
                parts.append(least.deviation)
                for k, (source, place) in enumerate(zip(network.nodes[index].factors, least.factors, strict=True)):
                    result.mismatch[SlopeSite(index, k)] = values[source] - place
            values[index] = sum(parts, constant.unsqueeze(1).expand_as(found.multipliers[index]))
        if (term := found.terms.get(site := SlopeSite(index))) is None:
            continue
        if term.coefficients is None:
            lower, upper = relaxation.ranges[index]
            chosen = torch.where(term.slopes > 0, upper.unsqueeze(1), lower.unsqueeze(1))
            result.chosen[site], result.mismatch[site] = chosen, values.setdefault(index, chosen) - chosen
            continue
        table = relaxation.tables[index]
        chosen, own, below = (
            table.at(found.minimisers[index]).transpose(1, 2).split([1, *2 * [table.chords.shape[-1]]], -1)
        )
        own, result.chosen[site] = torch.addcmul(own, term.coefficients.sign(), below), chosen.squeeze(-1)
        result.mismatch[site] = mismatch = values.setdefault(index, result.chosen[site]) - result.chosen[site]
        if index > 0:
            mismatch = mismatch * slopes.chord_weight[index] if index in slopes.chord_weight else mismatch
            own.addcmul_(table.chords.unsqueeze(1), mismatch.unsqueeze(-1))
        features[index] = own.flatten(2)
    return result
