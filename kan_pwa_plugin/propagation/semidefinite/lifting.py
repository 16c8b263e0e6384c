"""A whole network as one linear map of functions of single neurons.

A curve is its chord plus a rest. Substituting the chords leaves every node linear in those rests, in the curves of the
inputs, and in one unknown for each product: the product of its factors' τ, which run from −1 to 1 over their ranges.
A neuron's rests have few principal components. These are its features, taken as polylines through its table's points.
"""

from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...network.nodes import Product
from ...numerics.rounding import UNDERFLOW, radius_of
from ..relaxation import Relaxation

_NEGLECTED = 3e-4  # of all the features' effect on the hidden neurons is left to the noise
_POINTS = 9  # for a node without curves


class Image(NamedTuple):
    """A node is centre + effects · (rests, then product unknowns) ± noise, with ``effects`` [box, size, column]."""

    centre: Tensor
    effects: Tensor
    noise: Tensor


class Lifting(NamedTuple):
    """The neurons are the inputs, then those of the hidden nodes that curves or products read."""

    nodes: list[int]
    #: [box, neuron, point] the points, and their τ.
    points: Tensor
    places: Tensor
    #: [box, neuron, rest, point] polylines, and how far the true rests may be from them.
    rests: Tensor
    interpolation_error: Tensor
    #: For each node after the input, and for the τ of all hidden neurons.
    images: dict[int, Image]
    hidden: Image
    #: [box, neuron, feature, point] within ±1, and where those that count are in the flat [neuron, feature].
    features: Tensor
    kept: Tensor
    #: [box, hidden, unknown] The hidden τ are their centre plus this times the kept features, the product unknowns,
    #: and one more unknown in [−1, 1] for each hidden neuron.
    mixing: Tensor
    #: [product unknown] the positions of its factors among the hidden neurons.
    left: Tensor
    right: Tensor


def hidden_nodes(relaxation: Relaxation, count: int) -> list[int]:
    """The nodes after the input that curves or products among the first ``count`` nodes read."""
    network = relaxation.network
    factors = {source for node in network.nodes[:count] if isinstance(node, Product) for source in node.sources}
    return sorted(
        (factors | {source for source, edges in network.outgoing.items() if min(edges.weights) < count}) - {0}
    )


def lift(relaxation: Relaxation, count: int) -> Lifting:
    """Lift the first ``count`` nodes, of which all but the last have their ranges. No product may read the input."""
    network, nodes = relaxation.network, [0, *hidden_nodes(relaxation, count)]
    parts = [_rests(relaxation, index) for index in nodes]
    length, height = max(points.shape[-1] for points, _, _ in parts), max(rests.shape[2] for _, rests, _ in parts)
    points = torch.cat([_lengthened(points, length) for points, _, _ in parts], 1)
    rests, interpolation_error = (
        torch.cat([pad(_lengthened(part[k], length), (0, 0, height - part[k].shape[2], 0)) for part in parts], 1)
        for k in (1, 2)
    )
    middle = torch.cat([relaxation.ranges[index].middle for index in nodes], 1)
    unit = torch.cat([radius_of(relaxation.ranges[index]) for index in nodes], 1)
    places = (points - middle.unsqueeze(-1)) / unit.unsqueeze(-1)
    starts = dict(zip(nodes, accumulate((network.nodes[index].size for index in nodes), initial=0), strict=False))
    factors = [
        [starts[source] - network.inputs + entry % network.nodes[source].size for source in node.sources]
        for node in network.nodes[:count]
        if isinstance(node, Product)
        for entry in range(node.size)
    ]
    left, right = torch.tensor(factors, dtype=torch.long, device=points.device).reshape(-1, 2).T
    images = _images(relaxation, count, starts, (rests.abs() + interpolation_error).amax(-1), len(factors))

    centre, effects, noise = (torch.cat(side, 1) for side in zip(*(images[index] for index in nodes[1:]), strict=True))
    middle, unit = middle[:, network.inputs :], unit[:, network.inputs :]
    hidden = Image((centre - middle) / unit, effects / unit.unsqueeze(-1), noise / unit)
    own, products = hidden.effects.split([rests[0, ..., 0].numel(), len(factors)], -1)
    features, kept, loadings, missed = _principal(own.unflatten(-1, rests.shape[1:3]), rests, relaxation.rounding)
    noise = hidden.noise + missed + (own.abs() @ interpolation_error.amax(-1).flatten(1).unsqueeze(-1))[..., 0]
    noise += 8 * relaxation.rounding * (hidden.centre.abs() + loadings.abs().sum(-1) + noise + 1)
    mixing = torch.cat([loadings, products, torch.diag_embed(noise)], -1)
    return Lifting(
        nodes, points, places, rests, interpolation_error, images, hidden, features, kept, mixing, left, right
    )


def _lengthened(tensor: Tensor, length: int) -> Tensor:
    return torch.cat([tensor, tensor[..., -1:].expand(*tensor.shape[:-1], length - tensor.shape[-1])], -1)


def _rests(relaxation: Relaxation, index: int) -> tuple[Tensor, Tensor, Tensor]:
    """One node's points, rests and interpolation error. An input's first rest is its distance from the middle."""
    bounds, table = relaxation.ranges[index], relaxation.tables.get(index)
    if table is None:
        lower, upper = (side.unsqueeze(-1) for side in bounds)
        shares = torch.linspace(0, 1, _POINTS, dtype=lower.dtype, device=lower.device)
        points = torch.lerp(lower, upper, shares).clamp(lower, upper).cummax(-1).values
        rests = interpolation_error = points.unsqueeze(2)[:, :, :0]
    else:
        points, (values, below) = table.points, table.rows[:, :, 1:].chunk(2, 2)
        rests, interpolation_error = values - (values[..., :1] + values[..., -1:]) / 2, -below
    offsets = (points - bounds.middle.unsqueeze(-1)).unsqueeze(2)
    if index == 0:
        return points, torch.cat([offsets, rests], 2), pad(interpolation_error, (0, 0, 1, 0))
    return points, rests if table is None else rests - table.chords.unsqueeze(-1) * offsets, interpolation_error


def _images(
    relaxation: Relaxation, count: int, starts: dict[int, int], peaks: Tensor, products: int
) -> dict[int, Image]:
    """``peaks`` [box, neuron, rest] bound the rests. A neuron with fewer rests than others has the last columns."""
    network, rounding, box = relaxation.network, relaxation.rounding, relaxation.ranges[0]
    images: dict[int, Image] = {}
    shape, column = peaks.shape[1:], peaks[0].numel()
    first_rest = shape[1] - 1 - (network.outgoing[0].size if 0 in network.outgoing else 0)
    sizes = pad(peaks.flatten(1), (0, products), value=1).unsqueeze(-1)
    for index, node in enumerate(network.nodes[1:count], 1):
        effects = sizes.new_zeros(len(sizes), node.size, sizes.shape[1])
        by_neuron = effects[..., : shape.numel()].unflatten(-1, shape)
        if isinstance(node, Product):
            x, y = (relaxation.ranges[source] for source in node.sources)
            centre, noise = -x.middle * y.middle, 4 * rounding * x.magnitude * y.magnitude
            effects[..., column : (column := column + node.size)].diagonal(0, 1, 2).copy_(radius_of(x) * radius_of(y))
            for source, factor in (node.left, y.middle), (node.right, x.middle):
                centre, noise = centre + factor * images[source].centre, noise + factor.abs() * images[source].noise
                effects.addcmul_(factor.unsqueeze(-1), images[source].effects)
        else:
            layer, noise = network.layers[index], 8 * rounding * relaxation.size_of_terms(index)
            centre, matrices = layer.bias + torch.zeros_like(noise), []
            if layer.error is not None:
                centre, noise = centre + layer.error.middle, noise + layer.error.width / 2
            for term in layer.linear:
                if term.source:
                    matrices.append((images[term.source], term.weight))
                else:
                    centre = centre + box.middle @ term.weight.T
                    by_neuron[:, :, : network.inputs, first_rest] += term.weight
            for source, weight in relaxation.curves_into(index):
                table, (_, neurons, size) = relaxation.tables[source], weight.shape
                centre = centre + table.end_rows[:, :, 1 : 1 + size].mean(-1).flatten(1) @ weight.flatten(1).T
                by_neuron[:, :, starts[source] : starts[source] + neurons, -size:] += weight
                if source:
                    offset = images[source]._replace(centre=images[source].centre - relaxation.ranges[source].middle)
                    matrices.append((offset, torch.einsum("onb,xnb->xon", weight, table.chords)))
            for image, matrix in matrices:
                centre = centre + (matrix @ image.centre.unsqueeze(-1))[..., 0]
                noise = noise + (matrix.abs() @ image.noise.unsqueeze(-1))[..., 0]
                effects += matrix @ image.effects
        # This covers the rounding of any sum that the node takes part in, once multiplied by its weight.
        noise = noise + 8 * rounding * (centre.abs() + (effects.abs() @ sizes)[..., 0] + noise) + UNDERFLOW
        images[index] = Image(centre, effects, noise)
    return images


def _principal(effects: Tensor, rests: Tensor, rounding: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Write ``effects`` [box, hidden, neuron, rest] times ``rests`` as loadings times features.

    Return the features, the kept ones, their loadings [box, hidden, kept], and [box, hidden] what they miss.
    """
    effects = effects.transpose(1, 2)
    triangle = torch.linalg.qr(effects.nan_to_num(0, 0, 0), mode="r")[1]
    _, sizes, shapes = torch.linalg.svd((triangle @ rests).nan_to_num(0, 0, 0), full_matrices=False)
    ordered, order = sizes.flatten(1).sort()
    large = ordered.cumsum(1) > _NEGLECTED * ordered.sum(1, keepdim=True)
    counts = large.scatter(1, order, large).view(sizes.shape)
    some = counts.flatten(0, 1).any(0)
    counts, shapes = counts[:, :, some], shapes[:, :, some]
    peak = shapes.abs().amax(-1, keepdim=True)
    features, shares = shapes / peak, rests @ (shapes * peak * counts.unsqueeze(-1)).mT
    rest = rests - shares @ features
    missed = torch.cat([(part @ rest).abs().amax(-1).sum(1) for part in effects.split(16, 2)], 1)
    missed += 4 * rounding * (effects.abs() @ (shares.abs().sum(-1) + rests.abs().amax(-1)).unsqueeze(-1)).sum((1, 3))
    kept = counts.any(0).flatten().nonzero()[:, 0]
    return features, kept, (effects @ shares).transpose(1, 2).flatten(2)[..., kept], missed
