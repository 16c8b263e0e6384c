"""Certified errors of curves whose basis is replaced by a piecewise linear one, between grid points too."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..bases.piecewise_linear import PiecewiseLinear
from ..clock import NEVER, Deadline
from ..network.edges import OutgoingEdges
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING
from ..propagation.tables import tabulate
from .certificates import fine_grid

_SHEET_ELEMENTS, _KEPT_ELEMENTS = 2**19, 2**21


class Sheet(NamedTuple):
    """Functions of one node's neurons, each known to within its ``slack`` at some places."""

    #: [neuron, basis, place] both.
    values: Tensor
    slack: Tensor

    def on_edges(self, weights: Tensor, repeats: int = 1) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Both fields for the edges with ``weights`` [neuron, edge, basis], a few neurons at a time.

        The caller will make ``repeats`` numbers for each neuron.
        """
        step = max(1, tuning.CACHE_ELEMENTS // max(weights.shape[1] * self.values.shape[-1], repeats))
        rounding = ROUNDING + 2.0**-52 * weights.shape[-1]
        for start in range(0, len(weights), step):
            part = slice(start, start + step)
            slack = torch.add(self.slack[part], self.values[part].abs(), alpha=rounding)
            yield part, weights[part] @ self.values[part], weights[part].abs() @ slack


class Residual:
    """The differences between a node's outgoing curves and those with the basis ``fitted``, on the neurons' domains.

    The knots are among the grid's points. So on a cell a difference is within the curve's interpolation error of the
    line through its two ends.
    """

    def __init__(
        self, edges: OutgoingEdges, fitted: PiecewiseLinear, knots: Tensor, name: str, deadline: Deadline = NEVER
    ) -> None:
        """``knots`` [neuron, knot] are those of ``fitted``, with the ends of the domains."""
        self.edges, self._fitted, self._name, self._deadline = edges, fitted, name, deadline
        self.points = fine_grid(edges, knots)
        self._step = max(8, _SHEET_ELEMENTS // (len(knots) * edges.size))
        small = self.points.numel() * edges.size <= _KEPT_ELEMENTS
        self._kept = list(self._tabulated()) if small else None
        lower, upper = (edges.by_edge.new_full(edges.by_edge.shape[:2], end) for end in (torch.inf, -torch.inf))
        for _, sheet in self.sheets():
            for part, values, slack in sheet.on_edges(edges.by_edge):
                lower[part] = lower[part].minimum((values - slack).amin(-1))
                upper[part] = upper[part].maximum(values.add_(slack).amax(-1))
        #: [neuron, edge].
        self.bounds = Interval(lower, upper)

    def sheets(self) -> Iterator[tuple[Tensor, Sheet]]:
        """Consecutive runs of the points [neuron, point], each with the differences there."""
        return self._tabulated() if self._kept is None else iter(self._kept)

    def _tabulated(self) -> Iterator[tuple[Tensor, Sheet]]:
        for start in range(0, self.points.shape[1] - 1, self._step):
            self._deadline.check()
            points = self.points[:, start : start + self._step + 1].contiguous()
            values, errors = (part[0] for part in tabulate(self.edges, points[None], self._name))
            own = self._fitted.values(points)
            errors = torch.cat([errors[..., :1], errors[..., 1:].maximum(errors[..., :-1]), errors[..., -1:]], -1)
            noise = self._fitted.noise(Interval(points[:, :1], points[:, -1:]))
            # This also covers multiplying the weights out, as files and hosts do.
            noise = 4 * noise + 4 * ROUNDING * (values.abs().amax(-1, keepdim=True) + errors.amax(-1, keepdim=True))
            yield points, Sheet(values - own, errors.add_(noise))
