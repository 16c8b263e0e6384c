"""Polylines with evenly spaced knots, which stand in for functions that are known only as tables."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING, UNDERFLOW
from .basis import Basis, PieceTable

_CELLS = 128


class Polylines(Basis):
    """``heights`` [neuron, basis, knot] over ``support`` [neuron]. The outer pieces go on beyond it."""

    scale = 1e100  # they ask for no grid points of their own

    def __init__(self, support: Interval, heights: Tensor) -> None:
        self.support, self.heights, self.size = support, heights, heights.shape[1]
        self._start = support.lower.unsqueeze(-1)
        self._step = (support.width.unsqueeze(-1) + UNDERFLOW) / (heights.shape[-1] - 1)
        self._noise = ROUNDING * heights.shape[-1] * heights.abs().amax(-1, keepdim=True)
        # The sum of the hinges that bend upwards, which is convex. What is left is concave.
        self._convex = pad(heights.diff(2).relu().cumsum(-1).cumsum(-1), (2, 0))
        self._noise = self._noise + ROUNDING * heights.shape[-1] * self._convex[..., -1:]

    @staticmethod
    def below(points: Tensor, heights: Tensor) -> "Polylines":
        """Lie below the polylines through sorted ``points`` [neuron, point] and ``heights`` [neuron, basis, point]."""
        support, count = Interval(points[:, 0], points[:, -1]), heights.shape[1]
        blank = Polylines(support, heights.new_zeros(*heights.shape[:2], _CELLS + 1))
        places = blank._places(points)
        knots = torch.arange(_CELLS + 1, dtype=points.dtype, device=points.device).repeat(len(points), 1)
        right = torch.searchsorted(places.contiguous(), knots).clamp(1, points.shape[1] - 1)
        start, end = places.gather(1, right - 1), places.gather(1, right)
        shares = ((knots - start) / (end - start)).nan_to_num(0).clamp(0, 1).unsqueeze(1)
        ends = (heights.gather(2, side.unsqueeze(1).expand(-1, count, -1)) for side in (right - 1, right))
        through = Polylines(support, torch.lerp(next(ends), next(ends), shares))
        # Two polylines differ most at a vertex of one of them. Lower both ends of each cell by the most found in it.
        excess = (through.values(points) - heights).relu()
        cells = blank._pieces(places).unsqueeze(1).expand(-1, count, -1)
        drop = blank.heights.scatter_reduce(2, cells, excess, "amax").scatter_reduce(2, cells + 1, excess, "amax")
        return Polylines(support, through.heights - drop - ROUNDING * _CELLS * heights.abs().amax(-1, keepdim=True))

    def values(self, z: Tensor) -> Tensor:
        return self._at(self.heights, self._places(z))

    def tabulate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The band is not centred on the function, since a concave one is nowhere below its chord."""
        # Far from zero, no float is near the middle of a short cell. Its place is.
        both, places = torch.cat([self.heights, self._convex], 1), self._places(points)
        ends, middles = self._at(both, places), self._at(both, places[..., 1:] / 2 + places[..., :-1] / 2)
        # A convex function is at most twice as far from its chord as it is in the middle.
        bend, below = (ends[..., 1:] + ends[..., :-1] - 2 * middles).chunk(2, -2)
        below, above = (_larger_neighbour(pad(side, (1, 1))) for side in (below, below - bend))
        values = ends[..., : self.size, :] + (above - below) / 2
        return values, _larger_neighbour(above + below) / 2 + self._noise

    def pieces(self) -> PieceTable:
        heights, count = self.heights.mT, self.heights.shape[-1]
        breaks = self._start + self._step * torch.arange(count, device=heights.device)
        slopes = heights.diff(dim=1) / self._step.unsqueeze(-1)
        steepest = slopes.abs().amax(1, keepdim=True)
        slopes = torch.cat([slopes[:, :1], slopes, slopes[:, -1:]], 1)
        coefficients = torch.stack([torch.cat([heights[:, :1], heights], 1), slopes], 2)
        corners = pad((slopes.diff(dim=1).abs() / 4 + ROUNDING * count * steepest).cumsum(1), (0, 0, 1, 0))
        # The breaks are rounded, which moves the pieces sideways.
        floor = self._noise.mT + ROUNDING * steepest * breaks.abs().amax(1)[:, None, None]
        return PieceTable(breaks, coefficients, 0 * corners, corners, torch.cat([floor, ROUNDING * steepest], 1))

    def _at(self, heights: Tensor, places: Tensor) -> Tensor:
        cells = self._pieces(places)
        heights = heights.expand(*places.shape[:-2], -1, -1, -1)
        index = cells.unsqueeze(-2).expand(*heights.shape[:-1], -1)
        return torch.lerp(heights.gather(-1, index), heights[..., 1:].gather(-1, index), (places - cells).unsqueeze(-2))

    def _places(self, z: Tensor) -> Tensor:
        """The position in pieces from the start."""
        return (z - self._start) / self._step

    def _pieces(self, places: Tensor) -> Tensor:
        return places.detach().floor().clamp(0, self.heights.shape[-1] - 2).long()


def _larger_neighbour(values: Tensor) -> Tensor:
    return torch.maximum(values[..., 1:], values[..., :-1])
