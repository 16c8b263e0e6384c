"""Certified errors of piecewise affine functions, between grid points too."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..network.edges import OutgoingEdges
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING
from ..propagation.grids import Spacing
from ..propagation.tables import tabulate
from ..settings import SETTINGS

_DENSITY = 32
_CELLS_PER_PIECE = 24
_MOST_CELLS = 4096


class Pieces(NamedTuple):
    """Piecewise affine functions for all curves that leave a node. The out axis runs over the
    node's readers in turn.
    """

    #: [neuron, knot] increasing from the range's lower end; the upper end is repeated as padding.
    knots: Tensor
    #: [neuron, out, knot] the values there.
    values: Tensor
    #: [neuron, out, piece] bounds on curve − function.
    error: Interval


def edge_weights(edges: OutgoingEdges) -> Tensor:
    """[neuron, out, basis] for all of the node's readers."""
    return torch.cat(list(edges.weights.values())).transpose(0, 1)


def by_reader(edges: OutgoingEdges, tensor: Tensor) -> dict[int, Tensor]:
    """Undo :func:`edge_weights` on axis 1."""
    return dict(zip(edges.weights, tensor.split([len(weight) for weight in edges.weights.values()], 1), strict=True))


def compact(points: Tensor, keep: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct kept entries of sorted ``points`` [neuron, point] as knots, and where each came from.

    The first and last points must be kept.
    """
    kept = points.where(keep, -torch.inf).cummax(-1).values
    fresh = torch.cat([keep[:, :1], kept.diff() > 0], -1)
    index = torch.arange(points.shape[-1], device=points.device).where(fresh, points.shape[-1] - 1)
    index = index.sort(-1).values[:, : max(2, int(fresh.sum(-1).max()))]
    return points.gather(-1, index), index


def interpolate(edges: OutgoingEdges, knots: Tensor, name: str) -> Pieces:
    """Join each curve's values at ``knots`` by straight lines."""
    values = edge_weights(edges) @ tabulate(edges, knots[None], name)[0][0]
    points = _fine_grid(edges, knots)
    ramps = (points.unsqueeze(1) - knots[:, :-1, None]) / knots.diff().unsqueeze(-1)
    ramps = ramps.nan_to_num_(0, 0, 0).clamp_(0, 1)
    return Pieces(knots, values, _errors(edges, knots, points, values[..., 0], values.diff(), ramps, name))


def hinge_errors(edges: OutgoingEdges, knots: Tensor, start: Tensor, weight: Tensor, name: str) -> Interval:
    """Bounds [neuron, out] on curve − (start + Σ_k weight_k · relu(z − knot_k)), between the first and last knots."""
    points = _fine_grid(edges, knots)
    hinges = (points.unsqueeze(1) - knots.unsqueeze(-1)).relu_()
    error = _errors(edges, knots, points, start, weight, hinges, name)
    return Interval(error.lower.amin(-1), error.upper.amax(-1))


def _fine_grid(edges: OutgoingEdges, knots: Tensor) -> Tensor:
    """[neuron, point] with the knots among them, and fine enough everywhere for the interpolation error to be a small
    part.
    """
    spacing = Spacing(edges, Interval(knots[None, :, 0], knots[None, :, -1]))
    wanted = min(_CELLS_PER_PIECE * knots.shape[-1], _MOST_CELLS, 16 * SETTINGS.cache_elements // knots.numel())
    parts = [spacing.points(spacing.cells(_DENSITY).clamp(min=wanted))[0], knots]
    if spacing.curved:  # a piece may be far shorter than the grid's cells
        inner = torch.linspace(0, 1, max(2, wanted // knots.shape[-1] // 2) + 1, device=knots.device).double()[1:-1]
        parts.append(torch.lerp(knots[:, :-1, None], knots[:, 1:, None], inner).flatten(1))
    return torch.cat(parts, -1).clamp_(knots[:, :1], knots[:, -1:]).sort(-1).values


def _errors(
    edges: OutgoingEdges, knots: Tensor, points: Tensor, start: Tensor, weight: Tensor, features: Tensor, name: str
) -> Interval:
    """Bounds [neuron, out, piece] on curve − (start + weight @ features), which is affine on every cell.

    So on a cell the difference is within the curve's interpolation error of the line through its two ends. Padding
    pieces get the first cell's error, which is no larger than the first piece's.
    """
    values, errors = (part[0] for part in tabulate(edges, points[None], name))
    own = edge_weights(edges)
    piece = torch.searchsorted(knots.contiguous(), points[:, 1:].contiguous()).sub_(1).clamp_(0, knots.shape[-1] - 2)
    lower: list[Tensor] = []
    upper: list[Tensor] = []
    for part in torch.arange(len(own), device=own.device).split(
        max(1, SETTINGS.cache_elements // (own.shape[1] * points.shape[1]))
    ):
        residual = own[part] @ values[part] - weight[part] @ features[part] - start[part].unsqueeze(-1)
        within = own[part].abs() @ errors[part]
        cells = piece[part].unsqueeze(1).expand_as(within)
        for side, pick, sign, reduce in (lower, torch.minimum, -1, "amin"), (upper, torch.maximum, 1, "amax"):
            extreme = pick(residual[..., :-1], residual[..., 1:]).add_(within, alpha=sign)
            padding = extreme[..., :1].expand(-1, -1, knots.shape[-1] - 1)
            side.append(padding.scatter_reduce(-1, cells, extreme, reduce, include_self=False))
    size = own.abs() @ (values.abs().amax(-1, keepdim=True) + errors.amax(-1, keepdim=True))
    size += weight.abs() @ features.amax(-1, keepdim=True) + start.abs().unsqueeze(-1)
    noise = (2 * ROUNDING + 2.0**-51 * (edges.size + sum(knots.shape))) * size
    return Interval(torch.cat(lower) - noise, torch.cat(upper) + noise)
