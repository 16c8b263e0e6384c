"""Certified errors of piecewise affine functions, between grid points too."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..network.edges import OutgoingEdges
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING
from ..propagation.grids import Spacing
from ..propagation.tables import tabulate

_DENSITY = 32
_FEWEST_CELLS, _CELLS_PER_PIECE = 6, 24


class Pieces(NamedTuple):
    """Piecewise affine functions for all curves that leave a node."""

    #: [neuron, knot] increasing from the range's lower end; the upper end is repeated as padding.
    knots: Tensor
    #: [neuron, edge, knot] the values there.
    values: Tensor
    #: [neuron, edge, piece] bounds on curve − function.
    error: Interval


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
    values = edges.by_edge @ tabulate(edges, knots[None], name)[0][0]
    return Pieces(knots, values, polyline_errors(edges, knots, values, name))


def fine_grid(edges: OutgoingEdges, knots: Tensor, elements: int = 2**23) -> Tensor:
    """[neuron, point] with the knots among them, and fine enough everywhere for the interpolation error to be a small
    part. It is coarser where all edges at all points would be more than so many ``elements``.
    """
    spacing = Spacing(edges, Interval(knots[None, :, 0], knots[None, :, -1]))
    pieces = knots.diff().gt(0).sum(1, keepdim=True).clamp(min=1)
    most, affordable = int(pieces.max()), elements // (len(knots) * (edges.by_edge.shape[1] + 4 * edges.size))
    # Beside short pieces, a long one needs cells as short as theirs.
    cells = spacing.cells(_DENSITY).clamp(2 * most, max(_CELLS_PER_PIECE, 2 * most, affordable // 2))
    parts = [spacing.points(cells)[0], knots]
    if spacing.curved:
        count = max(_FEWEST_CELLS * most, min(max(_CELLS_PER_PIECE * most, 96), affordable))
        place = torch.arange(count, device=knots.device).double() / (count // pieces)
        parts.append(along(knots, place.minimum(pieces)))
    points = torch.cat(parts, -1).clamp_(knots[:, :1], knots[:, -1:]).sort(-1).values
    return compact(points, torch.ones_like(points, dtype=torch.bool))[0]


def along(values: Tensor, place: Tensor) -> Tensor:
    """Interpolate ``values`` [neuron, ..., point] at the fractional positions ``place`` [neuron, count]."""
    place = place.view(len(place), *[1] * (values.ndim - 2), -1).expand(*values.shape[:-1], -1)
    cell = place.long().clamp(max=values.shape[-1] - 2)
    return torch.lerp(values.gather(-1, cell), values.gather(-1, cell + 1), place - cell)


def place_among(ordered: Tensor, z: Tensor) -> Tensor:
    """The fractional positions of ``z`` [neuron, count] among the sorted values [neuron, point]."""
    cell = torch.searchsorted(ordered.contiguous(), z.contiguous()).sub_(1).clamp_(0, ordered.shape[1] - 2)
    left, right = ordered.gather(1, cell), ordered.gather(1, cell + 1)
    return cell + ((z - left) / (right - left)).nan_to_num_(0, 0, 0).clamp_(0, 1)


def polyline_errors(edges: OutgoingEdges, knots: Tensor, corners: Tensor, name: str) -> Interval:
    """Bounds [neuron, edge, piece] on curve − the polyline through ``corners``, which is affine on every cell.

    So on a cell the difference is within the curve's interpolation error of the line through its two ends. Padding
    pieces get the first cell's error, which is no larger than the first piece's.
    """
    points = fine_grid(edges, knots)
    values, errors = (part[0] for part in tabulate(edges, points[None], name))
    own, place = edges.by_edge, place_among(knots, points)
    piece = torch.searchsorted(knots.contiguous(), points[:, 1:].contiguous()).sub_(1).clamp_(0, knots.shape[-1] - 2)
    lower: list[Tensor] = []
    upper: list[Tensor] = []
    for part in torch.arange(len(own), device=own.device).split(
        max(1, tuning.CACHE_ELEMENTS // (own.shape[1] * points.shape[1]))
    ):
        residual = own[part] @ values[part] - along(corners[part], place[part])
        within = own[part].abs() @ errors[part]
        cells = piece[part].unsqueeze(1).expand_as(within)
        for side, pick, sign, reduce in (lower, torch.minimum, -1, "amin"), (upper, torch.maximum, 1, "amax"):
            extreme = pick(residual[..., :-1], residual[..., 1:]).add_(within, alpha=sign)
            padding = extreme[..., :1].expand(-1, -1, knots.shape[-1] - 1)
            side.append(padding.scatter_reduce(-1, cells, extreme, reduce, include_self=False))
    size = own.abs() @ (values.abs().amax(-1, keepdim=True) + errors.amax(-1, keepdim=True))
    size += 4 * corners.abs().amax(-1, keepdim=True)
    noise = (2 * ROUNDING + 2.0**-51 * (edges.size + sum(knots.shape))) * size
    return Interval(torch.cat(lower) - noise, torch.cat(upper) + noise)
