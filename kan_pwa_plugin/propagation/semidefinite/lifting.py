"""A whole network as one linear map of functions of single neurons.

A curve is its chord plus a *residual*. Substituting the chords leaves every node linear in the inputs, in those
residuals, and in one noise symbol for each product: the product of its factors' τ, which run from −1 to 1 over their
ranges. A neuron's residuals have few principal components. These are its *features*, taken as polylines through its
table's points.
"""

from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...numerics.rounding import UNDERFLOW, radius_of
from ...settings import SETTINGS
from ..affine import Fit, Forms
from ..relaxation import Relaxation

_POINTS = 9  # for a node without curves


class Image(NamedTuple):
    """A node is centre + effects · (residuals, then product symbols) ± noise, with ``effects`` [box, size, column]."""

    centre: Tensor
    effects: Tensor
    noise: Tensor


class Lifting(NamedTuple):
    """The neurons are the inputs, then those of the hidden nodes that curves or products read."""

    nodes: list[int]
    #: [box, neuron, point] the points, and their τ.
    points: Tensor
    places: Tensor
    #: [box, neuron, residual, point] polylines within ±1, and how far the true residuals may be from them.
    residuals: Tensor
    interpolation_error: Tensor
    #: For each node after the input, and for the τ of all hidden neurons.
    images: dict[int, Image]
    hidden: Image
    #: [box, neuron, feature, point] within ±1, and where those that count are in the flat [neuron, feature].
    features: Tensor
    kept: Tensor
    #: [box, hidden, symbol] The hidden τ are their centre plus this times the kept features, the product symbols,
    #: and one more symbol in [−1, 1] for each hidden neuron.
    mixing: Tensor
    #: [product symbol] the positions of its factors among the hidden neurons.
    left: Tensor
    right: Tensor


class _Residuals(NamedTuple):
    """One node's part of a lifting. An input's first residual is its τ."""

    points: Tensor
    values: Tensor
    errors: Tensor
    #: [box, neuron, basis] each basis function is level + chord · (z − middle) + peak · residual.
    level: Tensor
    peak: Tensor


def hidden_nodes(relaxation: Relaxation, count: int) -> list[int]:
    """The nodes after the input on whose ranges something among the first ``count`` nodes is relaxed."""
    return sorted(relaxation.network.relaxed_nodes(count) - {0})


def lift(relaxation: Relaxation, count: int) -> Lifting:
    """Lift the first ``count`` nodes, of which all but the last have their ranges. No product may read the input."""
    network, nodes = relaxation.network, [0, *hidden_nodes(relaxation, count)]
    parts = {index: _residuals(relaxation, index) for index in nodes}
    length, height = (max(part.values.shape[axis] for part in parts.values()) for axis in (3, 2))
    points = torch.cat([_lengthened(part.points, length) for part in parts.values()], 1)
    residuals, errors = (
        torch.cat(
            [pad(_lengthened(part[k], length), (0, 0, height - part[k].shape[2], 0)) for part in parts.values()], 1
        )
        for k in (1, 2)
    )
    middle = torch.cat([relaxation.ranges[index].middle for index in nodes], 1)
    unit = torch.cat([radius_of(relaxation.ranges[index]) for index in nodes], 1)
    places = (points - middle.unsqueeze(-1)) / unit.unsqueeze(-1)
    starts = dict(zip(nodes, accumulate((network.nodes[index].size for index in nodes), initial=0), strict=False))
    factors = [
        [starts[source] - network.inputs + entry % network.nodes[source].size for source in node.factors]
        for node in network.nodes[:count]
        for entry in range(node.size if node.factors else 0)
    ]
    left, right = torch.tensor(factors, dtype=torch.long, device=points.device).reshape(-1, 2).T
    images = _images(relaxation, count, parts, height)
    centre, effects, noise = (torch.cat(side, 1) for side in zip(*(images[index] for index in nodes[1:]), strict=True))
    middle, unit = middle[:, network.inputs :], unit[:, network.inputs :]
    hidden = Image((centre - middle) / unit, effects / unit.unsqueeze(-1), noise / unit)
    own, products = hidden.effects.split([residuals[0, ..., 0].numel(), len(factors)], -1)
    features, kept, loadings, missed = _principal(
        own.unflatten(-1, residuals.shape[1:3]), residuals, relaxation.rounding
    )
    noise = hidden.noise + missed + (own.abs() @ errors.amax(-1).flatten(1).unsqueeze(-1))[..., 0]
    noise += 8 * relaxation.rounding * (hidden.centre.abs() + loadings.abs().sum(-1) + noise + 1)
    mixing = torch.cat([loadings, products, torch.diag_embed(noise)], -1)
    return Lifting(nodes, points, places, residuals, errors, images, hidden, features, kept, mixing, left, right)


def _lengthened(tensor: Tensor, length: int) -> Tensor:
    return torch.cat([tensor, tensor[..., -1:].expand(*tensor.shape[:-1], length - tensor.shape[-1])], -1)


def _residuals(relaxation: Relaxation, index: int) -> _Residuals:
    bounds, table = relaxation.ranges[index], relaxation.tables.get(index)
    lower, upper, middle = (side.unsqueeze(-1) for side in (*bounds, bounds.middle))
    if table is None:
        shares = torch.linspace(0, 1, _POINTS, dtype=lower.dtype, device=lower.device)
        points = torch.lerp(lower, upper, shares).clamp(lower, upper).cummax(-1).values
        values = errors = level = points.unsqueeze(2)[:, :, :0]
    else:
        points, errors, level = table.points, table.errors, (table.values[..., :1] + table.values[..., -1:]) / 2
        values = table.values - level - table.chords.unsqueeze(-1) * (points - middle).unsqueeze(2)
    peak = (values.abs() + errors).amax(-1, keepdim=True) + UNDERFLOW
    values, errors = values / peak, errors / peak
    if index == 0:
        places = (points - middle) / radius_of(bounds).unsqueeze(-1)
        values, errors = torch.cat([places.unsqueeze(2), values], 2), pad(errors, (0, 0, 1, 0))
    return _Residuals(points, values, errors, level[..., 0], peak[..., 0])


def _images(relaxation: Relaxation, count: int, parts: dict[int, _Residuals], height: int) -> dict[int, Image]:
    """Affine forms whose shapes are the residuals. A neuron has ``height`` columns, of which it uses the last."""
    network, box = relaxation.network, relaxation.ranges[0]
    forms = Forms(network, relaxation.rounding, box.transposed, parabolas=False)
    for index in range(1, count):
        forms.settle(relaxation.ranges[index - 1].transposed)
        fits = {}
        for source in network.incoming[index]:
            weight, part = network.outgoing[source].weights[index], parts[source]
            level = weight.flatten(1) @ part.level.flatten(1).T
            slope = torch.einsum("onb,xnb->onx", weight, relaxation.tables[source].chords)
            fits[source] = Fit(level, slope, weight.flatten(1).unsqueeze(-1) * part.peak.flatten(1).T, 0 * level)
        forms.extend(relaxation.linearised(index), fits, relaxation.size_of_terms(index).T)
    sizes = [network.nodes[index].size for index in parts]
    cells = dict(
        zip(
            parts, torch.arange(sum(sizes) * height, device=box.lower.device).view(-1, height).split(sizes), strict=True
        )
    )
    columns, width = cells[0].new_empty(forms.noise_symbols), sum(sizes) * height
    columns[: network.inputs] = cells[0][:, -parts[0].values.shape[2]]
    for source, symbols in forms.shapes.items():
        columns[symbols] = cells[source][:, -network.outgoing[source].size :].flatten()
    for index, symbols in forms.leftovers.items():
        columns[symbols] = torch.arange(width, width := width + network.nodes[index].size, device=columns.device)
    images = {}
    for index, (centre, generators, noise) in enumerate(forms.forms[1:], 1):
        effects = centre.new_zeros(centre.shape[1], len(centre), width)
        effects[..., columns[: generators.shape[1]]] = generators.permute(2, 0, 1)
        images[index] = Image(
            centre.T, effects, (noise + 2 * forms.margin(centre.abs() + generators.abs().sum(1) + noise)).T
        )
    return images


def _principal(effects: Tensor, residuals: Tensor, rounding: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Write ``effects`` [box, hidden, neuron, rest] times ``residuals`` as loadings times features.

    Return the features, the kept ones, their loadings [box, hidden, kept], and [box, hidden] what they miss.
    """
    effects = effects.transpose(1, 2)
    triangle = torch.linalg.qr(effects.nan_to_num(0, 0, 0), mode="r")[1]
    _, sizes, shapes = torch.linalg.svd((triangle @ residuals).nan_to_num(0, 0, 0), full_matrices=False)
    ordered, order = sizes.flatten(1).sort()
    large = ordered.cumsum(1) > SETTINGS.neglected_features * ordered.sum(1, keepdim=True)
    counts = large.scatter(1, order, large).view(sizes.shape)
    some = counts.flatten(0, 1).any(0)
    counts, shapes = counts[:, :, some], shapes[:, :, some]
    peak = shapes.abs().amax(-1, keepdim=True)
    features, shares = shapes / peak, residuals @ (shapes * peak * counts.unsqueeze(-1)).mT
    rest = residuals - shares @ features
    missed = torch.cat([(part @ rest).abs().amax(-1).sum(1) for part in effects.split(16, 2)], 1)
    missed += (
        4 * rounding * (effects.abs() @ (shares.abs().sum(-1) + residuals.abs().amax(-1)).unsqueeze(-1)).sum((1, 3))
    )
    kept = counts.any(0).flatten().nonzero()[:, 0]
    return features, kept, (effects @ shares).transpose(1, 2).flatten(2)[..., kept], missed
