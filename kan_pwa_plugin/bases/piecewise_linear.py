"""Continuous piecewise linear functions with many knots, at a cost that is linear in their number."""

from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics.interval import Interval
from ..numerics.range_max import count_below, rows_of
from .basis import Basis, PieceTable


class PiecewiseLinear(Basis):
    """φ_b(z) = offset_b + slope_b · z + Σ_k hinges_bk · relu(z − knot_k).

    ``knots`` [neuron, knot] are sorted, ``offset`` and ``slope`` are [neuron, basis], and ``hinges`` is [neuron, basis,
    knot]. A knot whose hinges are all zero is padding.
    """

    piecewise_linear = True

    def __init__(self, knots: Tensor, offset: Tensor, slope: Tensor, hinges: Tensor) -> None:
        self.knots, self.offset, self.slope, self.hinges = knots.contiguous(), offset, slope, hinges
        self.size = offset.shape[1]
        #: [neuron, knot] which knots have a ReLU.
        self.used = hinges.ne(0).any(1)
        self.kinks = knots.where(self.used, torch.inf).sort().values
        #: [neuron, piece, basis]. Piece k lies between the knots k − 1 and k.
        self.slopes = pad(hinges, (1, 0)).cumsum(-1).add_(slope.unsqueeze(-1)).mT.contiguous()
        self._anchors = torch.cat([knots[:, :1], knots], 1)
        rises = self.slopes[:, :-1] * self._anchors.diff().unsqueeze(-1)
        self._starts = pad(rises.cumsum(1), (0, 0, 1, 0)) + (offset + slope * knots[:, :1]).unsqueeze(1)
        noise = 2.0**-51 * (knots.shape[1] + 8)
        #: [neuron, basis] bounds on the rounding of ``slopes``, and on that of the values between the outer knots.
        self.slope_noise = noise * (slope.abs() + hinges.abs().sum(-1))
        self._floor = noise * (offset.abs() + (slope * knots[:, :1]).abs())
        self._floor += self.slope_noise * (knots[:, -1:] - knots[:, :1])

    @classmethod
    def through(cls, points: Tensor, values: Tensor, level: bool = False) -> Self:
        """The polylines through ``values`` [neuron, basis, point] at ``points`` [neuron, point], up to rounding.

        The points increase, but for padding that repeats the last. The outer pieces run on, or continue ``level``.
        """
        runs = points.diff().unsqueeze(1)
        slopes = (values.diff() / runs).where(runs > 0, 0.0)
        if level:
            changes = pad(slopes, (1, 1)).diff()
            return cls(points, values[..., 0], torch.zeros_like(values[..., 0]), changes)
        changes = pad(slopes.diff().where(runs[..., 1:] > 0, 0.0), (0, 1))
        return cls(points[:, 1:], values[..., 0] - slopes[..., 0] * points[:, :1], slopes[..., 0], changes)

    @property
    def name(self) -> str:
        return "piecewise linear"

    def values(self, z: Tensor) -> Tensor:
        return self._values(z, count_below(self.knots, z, right=True))

    def tabulate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        # A hinge inside a cell lies at most a quarter of the cell's width below its chord.
        piece = count_below(self.knots, points, right=True)
        first, last = piece[..., :-1], count_below(self.knots, points[..., 1:], right=False)
        error = self.noise(Interval(points[..., :-1], points[..., 1:]))
        if (last > first).any():
            turns = rows_of(self._corners, last.maximum(first)) - rows_of(self._corners, first)
            error = error + (turns * points.diff().unsqueeze(-1)).mT
        return self._values(points, piece), error

    def noise(self, cells: Interval) -> Tensor:
        """[..., neuron, basis, cell] a bound on the rounding of the values in ``cells`` [..., neuron, cell]."""
        beyond = torch.maximum(self.knots[:, :1] - cells.lower, cells.upper - self.knots[:, -1:]).relu()
        return torch.addcmul(self._floor.unsqueeze(-1), self.slope_noise.unsqueeze(-1), beyond.unsqueeze(-2))

    def within(self, bounds: Interval) -> Self:
        """The same functions on ``bounds`` [neuron] without the other knots, to within :meth:`noise_within`."""
        lower, upper = bounds.lower.unsqueeze(1), bounds.upper.unsqueeze(1)
        first, end = count_below(self.knots, lower, right=True), count_below(self.knots, upper, right=False)
        index = first + torch.arange(max(1, int((end - first).max())), device=first.device)
        inside, index = index < end, index.clamp(max=self.knots.shape[1] - 1)
        hinges = self.hinges.gather(2, index.unsqueeze(1).expand(-1, self.size, -1)) * inside.unsqueeze(1)
        slope = rows_of(self.slopes, first)[:, 0]
        moved = self.hinges * (self.knots * (self.knots <= lower)).unsqueeze(1)
        return type(self)(self.knots.gather(1, index).where(inside, upper), self.offset - moved.sum(-1), slope, hinges)

    def noise_within(self, bounds: Interval) -> Tensor:
        """[neuron, basis]."""
        return self._floor + self.slope_noise * (bounds.magnitude.unsqueeze(1) + self.knots.abs().amax(1, keepdim=True))

    def pieces(self) -> PieceTable:
        coefficients, floors = (
            torch.stack([self._starts, self.slopes], 2),
            torch.stack([self._floor, self.slope_noise], 1),
        )
        return PieceTable(self.knots, coefficients, torch.zeros_like(self.slopes), self._corners, floors)

    @cached_property
    def _corners(self) -> Tensor:
        """[neuron, piece, basis] running sums, whose differences exceed a quarter of the changes of slope between."""
        return pad((self.hinges.abs() / 4 + self.slope_noise.unsqueeze(-1)).cumsum(-1), (1, 0)).mT.contiguous()

    def _values(self, z: Tensor, piece: Tensor) -> Tensor:
        distance = (z - rows_of(self._anchors, piece)).unsqueeze(-1)
        return torch.addcmul(rows_of(self._starts, piece), rows_of(self.slopes, piece), distance).mT
