"""Bounds over an L1 or L2 ball.

A backward pass ends in a sum of one curve for each input, to be minimised over Σ |x_i − c_i|^p ≤ r^p. For any λ ≥ 0,
adding λ · (Σ |x_i − c_i|^p − r^p) can only lower that minimum, and the inputs then separate again. λ is found by
bisection. For straight lines the best λ gives the usual dual norm.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..clock import Deadline
from ..network.edges import OutgoingEdges
from ..network.graph import Network
from ..numerics.interval import Interval
from ..numerics.rounding import UNDERFLOW
from .backward import CHORDS, Objective, Slopes, SlopeSite, backward, least_of_line
from .methods import CROWN, as_range, best_slopes, both_sides, in_parts
from .relaxation import Relaxation
from .tables import Table

# Each side of a grid has a few even cells, and from there on cells that shrink geometrically towards the centre: with
# many inputs, each moves only a small part of the radius.
_SHARES = [1.0, 0.875, 0.75, 0.625, *(2.0 ** (-k / 2) for k in range(2, 16))]
_BISECTIONS = 12


class Ball(NamedTuple):
    #: [1, inputs].
    centre: Tensor
    radius: float
    #: 1 or 2.
    norm: float


class _Inputs:
    """The inputs' curves on a grid around the ball's centre."""

    def __init__(self, relaxation: Relaxation, ball: Ball) -> None:
        self._relaxation, box = relaxation, relaxation.ranges[0]
        shares = ball.centre.new_tensor(_SHARES)
        lower, centre, upper = (side.unsqueeze(-1) for side in (box.lower, ball.centre, box.upper))
        left, right = torch.lerp(centre, lower, shares[1:]), torch.lerp(centre, upper, shares[1:].flip(0))
        self._points = points = torch.cat([lower, left, centre, right, upper], -1).clamp(lower, upper).cummax(-1).values
        edges: OutgoingEdges | None = relaxation.network.outgoing.get(0)
        self._table = None if edges is None else Table.on(edges, points, "the input", relaxation.tables[0].peak)
        # A polyline below each input's share of the budget. A square sags below its chord by a quarter of a cell
        # squared.
        places = (points - centre) / (ball.radius + UNDERFLOW)
        cells = torch.nn.functional.pad(places.diff().square(), (1, 1))
        sag = cells[..., 1:].maximum(cells[..., :-1]) / 4 if ball.norm == 2 else 0.0
        self._costs = (places.abs() ** ball.norm * (1 - 2.0**-40) - sag).unsqueeze(2)

    def bound(self, objective: Objective, slopes: Slopes) -> Tensor:
        """[1, spec] the backward pass's bound, with the ball in place of its box if that is better."""
        relaxation = self._relaxation
        found = backward(relaxation, objective, slopes)
        if (term := found.terms.get(SlopeSite(0))) is None:
            return found.bound
        if term.coefficients is None or self._table is None:
            in_box = least_of_line(-term.slopes, relaxation.ranges[0])
            lines = -term.slopes.mT.unsqueeze(-1) * self._points.unsqueeze(2)
        else:
            in_box = relaxation.tables[0].minima(term.coefficients, term.slopes)
            lines = self._table.polylines(term.coefficients, term.slopes)
        # At this price the centre is about as good as any point.
        high = (lines.amax(-1) - lines.amin(-1)).sum(1, keepdim=True).unsqueeze(-1) * 2 + UNDERFLOW
        low, best = high * 2.0**-14, torch.full_like(found.bound, -torch.inf)
        for _ in range(_BISECTIONS):
            price = (low * high).sqrt()
            least, where = torch.addcmul(lines, price, self._costs).min(-1, keepdim=True)
            size = least.abs().sum(1)[..., 0] + price[:, 0, :, 0] * (1 + lines.shape[1]) + in_box.abs().sum(-1)
            best = best.fmax((least.sum(1) - price[:, 0])[..., 0] - 2 * relaxation.rounding * size)
            spent = self._costs.expand_as(lines).gather(-1, where).sum(1, keepdim=True)
            low, high = price.where(spent > 1, low), high.where(spent > 1, price)
        return found.bound.fmax(found.bound - in_box.sum(-1) + best - relaxation.rounding * found.bound.abs())


def bound_on_ball(network: Network, box: Interval, ball: Ball, specs: Tensor, steps: int, deadline: Deadline) -> Tensor:
    """Lower bounds [1, spec] on ``specs`` times the output, over the part of the ball in ``box``, which holds its
    centre.
    """
    relaxation, last = Relaxation(network, CROWN.density), len(network.nodes) - 1
    relaxation.append(box)
    inputs = _Inputs(relaxation, ball)
    for index in range(1, last):
        bounds = relaxation.interval(index)
        costly = network.is_wide_elementwise(index) or network.is_wide_sparse(index)
        if index in network.relaxed_nodes and not costly and not deadline.passed:
            parts = [inputs.bound(part, CHORDS) for part in in_parts(relaxation, both_sides(relaxation, index), 4)]
            bounds = bounds.meet(as_range(torch.cat(parts, 1)))
        relaxation.append(bounds)
    objective = Objective(last, specs)
    bound = inputs.bound(objective, CHORDS).maximum(backward(relaxation, objective, Slopes(start_node=last)).bound)
    return bound.maximum(inputs.bound(objective, best_slopes(relaxation, objective, steps, deadline)[1]))
