"""Which neurons the host may split, and where."""

import torch
from torch import Tensor

from ..network.graph import Network
from ..numerics.interval import Interval
from ..propagation.grids import Spacing


def bends(network: Network, source: int, bounds: Interval) -> Tensor:
    """[box, size] whether the last node is not linear in a neuron of ``source``, on its range."""
    if not network.nodes[-1].is_affine:
        return bounds.width > 0
    if source not in network.outgoing:
        return torch.zeros_like(bounds.lower, dtype=torch.bool)
    spacing = Spacing(network.outgoing[source], bounds)
    points = spacing.points(bounds.lower.new_full((1,), 2))
    return ((points > points[..., :1]) & (points < points[..., -1:])).any(-1)


def split_points(network: Network, source: int, bounds: Interval) -> Tensor:
    """[box, size] the middle of the part of a range where the curves bend, or else the kink nearest the middle."""
    if source not in network.outgoing:
        return bounds.middle
    spacing = Spacing(network.outgoing[source], bounds)
    points = spacing.points(bounds.lower.new_full((1,), 2), kinks=not spacing.curved)
    inner = (points > points[..., :1]) & (points < points[..., -1:])
    distance = (points - bounds.middle.unsqueeze(-1)).abs().where(inner, torch.inf)
    nearest = points[..., 2] if spacing.curved else points.gather(-1, distance.argmin(-1, keepdim=True))[..., 0]
    return nearest.where((bounds.lower < nearest) & (nearest < bounds.upper), bounds.middle)
