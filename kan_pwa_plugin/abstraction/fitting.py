"""The values of a piecewise linear function at given knots.

Least squares with Chebyshev's weight on each piece is close to the minimax fit: on a parabola it is that fit, with half
the chord's error. It is also linear in the function. So fitting a basis fits every curve that is made of it, and no
weight of the network has to change.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..network.edges import OutgoingEdges

_SWEEPS = 6  # of Jacobi's iteration, each of which divides its error by three


class FittedValues(NamedTuple):
    #: [neuron, basis, knot].
    values: Tensor
    #: [neuron, basis, piece, sample] what the fit misses at some points. That is an estimate and no bound.
    misses: Tensor


def basis_values(edges: OutgoingEdges, points: Tensor) -> Tensor:
    """[neuron, basis, point], with zeros for the functions that no edge uses, which may be undefined."""
    return edges.values(points).nan_to_num(0, 0, 0) * edges.used.unsqueeze(-1)


def fit(edges: OutgoingEdges, knots: Tensor, parts: int) -> FittedValues:
    """``knots`` [neuron, knot] may repeat their last. Each piece is sampled at the ends of so many ``parts``."""
    along = (1 - torch.linspace(0, math.pi, parts + 1, dtype=knots.dtype, device=knots.device).cos()) / 2
    points = torch.lerp(knots[:, :-1, None], knots[:, 1:, None], along[:-1]).flatten(1)
    samples = basis_values(edges, torch.cat([points, knots[:, -1:]], 1))
    corners, hats = samples[..., ::parts], torch.stack([1 - along, along])
    sags = samples.unfold(-1, parts + 1, parts) - corners.unfold(-1, 2, 1) @ hats
    left, right = (sags @ hats.T / parts).unbind(-1)
    moments, real = pad(left, (0, 1)) + pad(right, (1, 0)), knots.diff().gt(0).unsqueeze(1).to(knots.dtype)
    diagonal, shift = (3 / 8 * (pad(real, (0, 1)) + pad(real, (1, 0)))).clamp(min=3 / 8), torch.zeros_like(corners)
    for _ in range(_SWEEPS):
        neighbours = pad(real * shift[..., 1:], (0, 1)) + pad(real * shift[..., :-1], (1, 0))
        shift = (moments - neighbours / 8) / diagonal
    return FittedValues(corners + shift, (sags - shift.unfold(-1, 2, 1) @ hats) * real.unsqueeze(-1))
