"""The paper's pieces: each spline is replaced by its own chords.

Errors can push a hidden neuron out of the range it was fitted on, so there a function continues level, by one more ReLU
at each end: the original stays inside, and so does not mind.
"""

import torch
from torch import Tensor

from ..bases.piecewise_linear import PiecewiseLinear
from ..network.edges import OutgoingEdges
from ..numerics.interval import Interval
from .certificates import compact, polyline_errors
from .planning import Breakpoints
from .relu_form import Replacement, of_edges


def chords(edges: OutgoingEdges, chosen: Breakpoints, level: bool, name: str) -> Replacement:
    """Without ``level`` the first ReLU is always on, and the last never."""
    knots, hinges = _hinges(chosen)
    start, slope = chosen.curves[..., 0], hinges[..., 0] * (not level)
    if not level:
        hinges = hinges * ((knots > knots[:, :1]) & (knots < knots[:, -1:])).unsqueeze(1)
    basis = PiecewiseLinear(knots, start - slope * knots[:, :1], slope, hinges)
    error = polyline_errors(edges, knots, basis.values(knots), name)
    noise = 4 * basis.noise(Interval(knots[:, :1], knots[:, -1:]))[..., 0]
    error = Interval(error.lower.amin(-1) - noise, error.upper.amax(-1) + noise)
    return Replacement(*of_edges(edges, basis), error)


def _hinges(chosen: Breakpoints) -> tuple[Tensor, Tensor]:
    """The knots [neuron, knot] of all a neuron's curves, and each curve's changes of slope [neuron, edge, knot]."""
    points, curves, keep = chosen
    knots, _ = compact(points, keep.any(1))
    z, count = points.unsqueeze(1).expand_as(curves), points.shape[-1]
    index = torch.arange(count, device=points.device)
    before = index.where(keep, 0).cummax(-1).values.expand_as(curves)
    after = index.where(keep, count - 1).flip(-1).cummin(-1).values.flip(-1).expand_as(curves)
    # The piece to the right of a knot runs from the last breakpoint at or before it to the first one after it.
    at = torch.searchsorted(points.contiguous(), knots.contiguous(), right=True).sub_(1).unsqueeze(1)
    at = at.expand(-1, curves.shape[1], -1)
    left, right = before.gather(-1, at), after.gather(-1, (at + 1).clamp(max=count - 1))
    slopes = (curves.gather(-1, right) - curves.gather(-1, left)) / (z.gather(-1, right) - z.gather(-1, left))
    slopes = slopes.nan_to_num_(0, 0, 0)
    return knots, slopes.diff(prepend=torch.zeros_like(slopes[..., :1]))
