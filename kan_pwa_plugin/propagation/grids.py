"""Where to put grid points: on the kinks, and densely where the curves bend."""

import torch
from torch import Tensor

from .. import tuning
from ..network.edges import OutgoingEdges
from ..numerics.interval import Interval
from ..numerics.range_max import count_below, rows_of, run_between

_FEW_KINKS = 16
_COARSE = 5  # a density below this gets no extra cells, however cheap


class Spacing:
    """A coordinate in which equal steps suit a node's outgoing curves, over the ranges ``bounds`` [box, neuron]."""

    def __init__(self, edges: OutgoingEdges, bounds: Interval) -> None:
        self._bounds = bounds
        self._kinks = [basis.kinks for basis in edges.bases if basis.kinks is not None]
        curved = [basis for basis in edges.bases if not basis.piecewise_linear]
        self.curved = bool(curved)
        self._fewest = max(
            tuning.FEWEST_CELLS,
            min(tuning.CHEAP_GRID_CELLS, tuning.CHEAP_GRID_ELEMENTS // (bounds.lower.shape[1] * edges.size)),
        )
        supports = [basis.support for basis in curved if basis.support is not None]
        self._reach: float | None = None
        self._start, end = bounds
        if len(supports) < len(curved):
            reach = min(basis.reach for basis in curved if basis.support is None)
            self._reach = max([reach, *(float(support.magnitude.max()) for support in supports)])
            self._start, end = (self._reach * torch.asinh(side / self._reach) for side in bounds)
        elif supports:
            self._start = torch.stack(torch.broadcast_tensors(*(s.lower for s in supports))).amin(0).clamp(*bounds)
            end = torch.stack(torch.broadcast_tensors(*(s.upper for s in supports))).amax(0).clamp(*bounds)
        self._length = end - self._start
        #: [box] how many feature lengths the widest neuron spans.
        self.lengths = self._length.amax(-1) / min((basis.scale for basis in curved), default=torch.inf)

    def cells(self, density: float) -> Tensor:
        """[box] cell counts that keep the interpolation error a fixed small part of the curves' own variation.

        On a span of w feature lengths the interpolation error goes as (w / cells)². The variation goes as w while w is
        small, and as a constant after that.
        """
        lengths = self.lengths.nan_to_num(tuning.LONGEST_GRID).clamp(max=tuning.LONGEST_GRID)
        return (
            (density * (lengths + 2 * lengths.sqrt()))
            .ceil()
            .clamp(min=max(self._fewest if density >= _COARSE else 4, density / 2))
        )

    def points(self, cells: Tensor, kinks: bool = True) -> Tensor:
        """Sorted points [box, neuron, point] that run from each lower bound to its upper bound.

        Boxes with fewer ``cells`` [box] repeat a point, so that a box's grid does not depend on its companions.
        """
        lower, upper = (side.unsqueeze(-1) for side in self._bounds)
        inner = [_near(kink, lower, upper) for kink in self._kinks if kinks]
        if self.curved:
            steps = torch.arange(int(cells.max()) + 1, dtype=lower.dtype, device=lower.device)
            fractions = (steps / cells.reshape(-1, 1, 1)).clamp(max=1)
            even = self._start.unsqueeze(-1) + self._length.unsqueeze(-1) * fractions
            inner.append(even if self._reach is None else self._reach * torch.sinh(even / self._reach))
        points = torch.cat([lower, *inner, upper], -1).clamp_(lower, upper)
        return points.sort(-1).values if self._kinks or self._reach is not None else points


def _near(kinks: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """[box, neuron, kink] with every kink that lies in a range. Of many kinks, most others are left out."""
    if kinks.shape[1] <= _FEW_KINKS:
        return kinks.expand(*lower.shape[:2], -1)
    kinks = kinks.sort().values
    first, end = count_below(kinks, lower, right=True), count_below(kinks, upper, right=False)
    return rows_of(kinks, run_between(first, end - 1).clamp(0, kinks.shape[1] - 1))


def grid(edges: OutgoingEdges, bounds: Interval, density: float) -> Tensor:
    """Points [box, neuron, point] over ``bounds``, about ``density`` to a feature length."""
    spacing = Spacing(edges, bounds)
    return spacing.points(spacing.cells(density))
