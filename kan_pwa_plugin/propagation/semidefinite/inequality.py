"""The inequality of one choice of parameters, and the bound that it certifies."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...numerics.eigenvalues import certified_ratio
from ...numerics.rounding import UNDERFLOW
from ..backward import SlopeSite
from .lifting import Image, Lifting


class Quadratic(NamedTuple):
    """Certified bounds, and for each spec the inequality Σ curves − Σ crossing · product symbols ≤ limit."""

    #: [box, spec].
    bound: Tensor
    lifting: Lifting
    #: [box, neuron, spec, point] polylines, [box, spec, product symbol] and [box, spec].
    curves: Tensor
    crossing: Tensor
    limit: Tensor
    #: [box, spec, hidden] v, the offsets for τ.
    offsets: Tensor
    #: The offsets that enforce limits.
    fixed: dict[SlopeSite, Tensor]
    #: What the bounds add to those without the inequalities, in all.
    gain: float = 0.0


class Choice(NamedTuple):
    """[box, spec, ...] v, d, b, m, κ, and what the objective plus v · (model − τ) puts on the lifting's symbols."""

    slopes: Tensor
    curvatures: Tensor
    weights: Tensor
    centres: Tensor
    crossing: Tensor
    coefficients: Tensor


def certify(
    lifting: Lifting, goal: Image, choice: Choice, fixed: dict[SlopeSite, Tensor], rounding: float
) -> Quadratic:
    """``goal`` is the objective, with a row for each spec."""
    left, right, kept, neurons = lifting.left, lifting.right, lifting.kept, len(lifting.columns)
    ratio = certified_ratio(lifting.mixing, partial(times_form, lifting, choice), choice.weights)
    choice = choice._replace(weights=choice.weights * ratio.unsqueeze(-1))
    slopes, curvatures, weights, centres, crossing, coefficients = choice
    middle = lifting.hidden.centre.unsqueeze(1) + centres @ lifting.mixing[..., : len(kept)].mT
    reach = 1 + middle.abs()
    size = (curvatures.abs() * reach.square()).sum(-1) + 4 * weights.sum(-1)
    size += (crossing.abs() * reach[..., left] * reach[..., right]).sum(-1)
    limit = (weights * pad(centres.square(), (0, weights.shape[-1] - len(kept)), value=1)).sum(-1)
    limit += (crossing * middle[..., left] * middle[..., right]).sum(-1) - (curvatures * middle.square()).sum(-1)
    limit += 8 * rounding * size + UNDERFLOW
    mix = row_weights(lifting, choice._replace(slopes=0 * slopes), middle)
    curves = mix.transpose(1, 2) @ rows_of(lifting.features, lifting.places)

    own = coefficients[..., lifting.columns].transpose(1, 2)
    lines = own @ lifting.residuals - own.abs() @ lifting.errors + curves
    lines -= pad(slopes, (neurons - slopes.shape[-1], 0)).mT.unsqueeze(-1) * lifting.places.unsqueeze(2)
    bound = goal.centre + (slopes @ lifting.hidden.centre.unsqueeze(-1))[..., 0] + lines.amin(-1).sum(1) - limit
    bound -= coefficients[..., lifting.free].abs().sum(-1)
    bound -= rounding * (goal.centre.abs() + 8 * size)
    noise = lifting.hidden.noise + rounding * (1 + lifting.hidden.centre.abs())
    bound -= 2 * goal.noise + 2 * (slopes.abs() @ noise.unsqueeze(-1))[..., 0]
    return Quadratic(
        bound.nan_to_num(-torch.inf, -torch.inf, -torch.inf),
        lifting,
        curves,
        crossing,
        limit,
        slopes,
        fixed,
    )


def rows_of(features: Tensor, places: Tensor) -> Tensor:
    """[box, neuron, row, point]: the features, their squares, τ, τ², and how far τ² sags below its polyline."""
    cells = pad(places.diff().square(), (1, 1))
    sag = torch.maximum(cells[..., 1:], cells[..., :-1]) / -4
    return torch.cat([features, features.square(), torch.stack([places, places.square(), sag], 2)], 2)


def row_weights(lifting: Lifting, choice: Choice, middle: Tensor) -> Tensor:
    """[box, spec, neuron, row] the weights on ``rows_of`` of the inequality's curves, less v · τ."""
    (_, neurons, count, _), kept = lifting.features.shape, lifting.kept
    weights = choice.weights[..., : len(kept)]
    features = weights.new_zeros(2, *weights.shape[:2], neurons * count)
    features[..., kept] = torch.stack([2 * weights * choice.centres, -weights])
    line = -choice.slopes - 2 * times_form(lifting, choice, middle.unsqueeze(-1))[..., 0]
    taus = torch.stack([line, choice.curvatures, choice.curvatures.relu()], -1)
    return torch.cat([*features.unflatten(-1, (neurons, count)), pad(taus, (0, 0, neurons - line.shape[-1], 0))], -1)


def times_form(lifting: Lifting, choice: Choice, vectors: Tensor) -> Tensor:
    """C times ``vectors`` [box, spec, hidden, column], where δᵀCδ = Σ d δ² − Σ κ δ_left δ_right."""
    result = choice.curvatures.unsqueeze(-1) * vectors
    if len(lifting.left):
        half = choice.crossing.unsqueeze(-1) / -2
        result.index_add_(2, lifting.left, half * vectors[:, :, lifting.right])
        result.index_add_(2, lifting.right, half * vectors[:, :, lifting.left])
    return result
