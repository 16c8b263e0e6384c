"""Piecewise polynomials: B-splines, linear splines, and the ReLU's relatives."""

import math
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..numerics.interval import Interval
from ..numerics.interval_arithmetic import ARITHMETIC
from ..numerics.range_max import RangeMax, count_below, rows_of
from .basis import Basis, PieceTable
from .envelope import SAFETY, ranges_of
from .expression import Expr, map_constants
from .piecewise_arithmetic import Partition, Pieces

# Shares of a function's size. A jump or kink below the first is float64's rounding, and below the second float32's.
# They only choose grid points and the form of the interpolation error, which covers every jump, however slight.
_NOISE, _SLIGHT = 1e-12, 1e-5


class PiecewisePolynomial(Basis):
    """Functions that are polynomials between the sorted ``breaks`` [neuron or 1, break] and beyond the outer ones.

    ``coefficients`` [neuron or 1, piece, power, basis] are in powers of the distance from the piece's left break; the
    first piece, which has none, uses its right one. ``expr`` is the formula that they were derived from.

    On a cell of width h, such a function is a smooth part, plus a hinge for each change of slope inside the cell,
    plus a step for each jump that touches it. These stray from their chords by at most h²/8 · max|φ''|, by h/4 times
    the change of slope, and by the jump.
    """

    def __init__(self, expr: Expr, size: int, partition: Partition, pieces: Pieces, name: str = "") -> None:
        self.expr, self.size, self.degree = expr, size, pieces.degree
        self._name = name or ("piecewise linear" if self.degree == 1 else "piecewise polynomial")
        shape = expr.shape[0], size, partition.count, self.degree + 1
        self.breaks = partition.breaks.expand(shape[0], -1).contiguous()
        every, radius = (part.expand(shape).permute(0, 2, 3, 1) for part in partition.local(pieces)[:2])
        self.coefficients = every[:, ::2].contiguous()
        self._anchors = torch.cat([self.breaks[:, :1], self.breaks], 1)

        # From here on each piece is [neuron, piece, power, basis] on [0, length], and the outer two have length 0.
        length = pad(self.breaks.diff(), (1, 1))[..., None, None]
        value = self.coefficients
        slope = _differentiate(value)
        doubt = radius[:, ::2] + ARITHMETIC * 2 * (self.degree + 1) * value.abs()
        bend = _differentiate(slope)
        self._bends = (_hull(bend, length).magnitude + _at(_differentiate(_differentiate(doubt)), length)) * (
            SAFETY / 8
        )
        self._curvature = RangeMax.of(self._bends)
        values = _hull(value, length)
        size_of = values.magnitude.amax(1, keepdim=True) + slope[:, [0, -1], 0].abs().amax(1, keepdim=True)
        steepest = _at(slope.abs(), length).amax(1, keepdim=True)
        noise = _at(doubt, length).amax(1, keepdim=True) + radius[:, 1::2, 0].amax(1, keepdim=True)
        self._floor = (2 * noise + 4 * partition.blur * steepest) * SAFETY
        self._blur = 2 * partition.blur

        at_break = (every[:, 1::2, 0] - value[:, 1:, 0]).abs()
        #: Whether the value at each break is the limit from the right, which is what :meth:`values` gives.
        self.right_continuous = bool((at_break <= _NOISE * size_of).all())
        jumps = (_at(value, length)[:, :-1] - value[:, 1:, 0]).abs()
        kinks = (_at(slope, length)[:, :-1] - slope[:, 1:, 0]).abs()
        self._set_hints(jumps > _SLIGHT * size_of.minimum(1 + value[:, 1:, 0].abs()), kinks > 10 * _SLIGHT * steepest)
        self._set_corners(jumps, kinks, size_of, steepest, _at(_differentiate(doubt), length).amax(1, keepdim=True))
        self._floor = self._floor + at_break.amax(1, keepdim=True)

        # Beyond the outer breaks, bounds grow with the distance r as polynomials [neuron, side, power, basis].
        self._outer_error = pad(doubt[:, [0, -1], 1:], (0, 0, 1, 0)) * (2 * SAFETY)
        self._outer_curvature = bend[:, [0, -1]].abs() * (SAFETY / 8) if bend[:, [0, -1], 1:].any() else None
        self._grows = bool(self._outer_error.any())
        level = (value[:, [0, -1], 1:] == 0).all(2).all(1, keepdim=True)
        spread = values.upper.amax(1, keepdim=True) - values.lower.amin(1, keepdim=True)
        self._spread = (spread * SAFETY + 4 * noise).where(level, math.inf)

    def _set_corners(self, jumps: Tensor, kinks: Tensor, size: Tensor, steepest: Tensor, slope_noise: Tensor) -> None:
        """Running sums over the breaks, or a flat allowance where there is nothing but rounding to sum."""
        count = jumps.shape[1]
        self._jumps = self._kinks = None
        self._floor = self._floor * (1 + count)
        self._tilt = count * slope_noise + kinks.sum(1, keepdim=True)
        if (jumps > _NOISE * size).any():
            self._jumps = _running_sum(jumps)
        else:
            self._floor = self._floor + jumps.sum(1, keepdim=True) * SAFETY
        if (kinks > _NOISE * steepest).any():
            self._kinks = _running_sum(kinks / 4 + slope_noise)

    def _set_hints(self, jumps: Tensor, kinks: Tensor) -> None:
        gaps = self.breaks.diff()
        gaps = gaps[gaps > 0]
        self.piecewise_linear = self.degree <= 1 and not jumps.any()
        if self.degree > 1 and len(gaps):
            self.scale = float(gaps.median())
        if self.degree <= 1 or jumps.any() or kinks.any() or (gaps < self.scale / 3).any():
            self.kinks = self.breaks
        if self.coefficients[:, [0, -1], 2:].any():
            self.reach = 1e6
        else:
            self.support = Interval(self.breaks[:, 0], self.breaks[:, -1])

    @property
    def name(self) -> str:
        return self._name

    def values(self, z: Tensor) -> Tensor:
        return self._values(z, self._count(z, right=True))

    def ranges(self, lower: Tensor, upper: Tensor) -> Interval:
        return ranges_of(self.expr, Interval(lower, upper))

    def tabulate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        piece = self._count(points, right=True)
        first = piece[..., :-1]
        last = torch.maximum(first, self._count(points[..., 1:], right=False))
        width = points.diff().unsqueeze(-1)
        if self._kinks is None:
            rate = self._tilt * (last > first).unsqueeze(-1)
        else:
            rate = rows_of(self._kinks, last) - rows_of(self._kinks, first)
        if self.degree > 1:
            rate = torch.addcmul(rate, self._curvature.query(first, last), width)
        if self._outer_curvature is not None:
            rate = rate + self._beyond(self._outer_curvature, points) * width
        interpolation_error = torch.addcmul(self._floor, rate, width)
        if self._jumps is not None:
            # A cell that starts exactly at a jump has the value after it.
            before = self._count(points[..., :-1] - self._blur, right=not self._blur)
            through = self._count(points[..., 1:] + self._blur, right=True)
            interpolation_error = interpolation_error + rows_of(self._jumps, through) - rows_of(self._jumps, before)
        interpolation_error = torch.minimum(interpolation_error, self._spread + self._floor)
        if self._grows:
            interpolation_error = interpolation_error + self._beyond(self._outer_error, points)
        return self._values(points, piece), interpolation_error.transpose(-1, -2).contiguous()

    def pieces(self) -> PieceTable | None:
        if self._jumps is not None or self.support is None or self._outer_error[:, :, 2:].any():
            return None
        steps = torch.arange(self.coefficients.shape[1], device=self.breaks.device)[:, None]
        corners = self._tilt * steps if self._kinks is None else self._kinks
        floors = torch.cat([self._floor, self._outer_error[:, :, 1:2].sum(2).amax(1, keepdim=True)], 1)
        return PieceTable(self.breaks, self.coefficients, self._bends, corners, floors)

    def _count(self, z: Tensor, *, right: bool) -> Tensor:
        return count_below(self.breaks, z, right=right)

    def _values(self, z: Tensor, piece: Tensor) -> Tensor:
        distance = (z - rows_of(self._anchors, piece))[..., None, None]
        values = _at(rows_of(self.coefficients, piece), distance)
        return (values if self.degree else values + 0 * distance[..., 0]).transpose(-1, -2).contiguous()

    def _beyond(self, growth: Tensor, points: Tensor) -> Tensor:
        """[..., neuron, cell, basis]: the larger of two rising polynomials in how far a cell goes past either end."""
        left, right = self.breaks[:, :1] - points[..., :-1], points[..., 1:] - self.breaks[:, -1:]
        sides = (_at(growth[:, k : k + 1], r.clamp(min=0)[..., None, None]) for k, r in enumerate((left, right)))
        return torch.maximum(*sides)

    def to(self, device: torch.device) -> Self:
        moved = super().to(device)
        moved.expr = map_constants(self.expr, lambda value: value.to(device))
        moved._curvature = self._curvature.to(device)
        return moved


def _at(coefficients: Tensor, t: Tensor) -> Tensor:
    """Horner's rule: [..., power, basis] at [..., 1, 1] -> [..., basis]."""
    *lower, total = coefficients.unbind(-2)
    for coefficient in reversed(lower):
        total = torch.addcmul(coefficient, total, t[..., 0])
    return total


def _differentiate(coefficients: Tensor) -> Tensor:
    if coefficients.shape[-2] == 1:
        return torch.zeros_like(coefficients)
    powers = torch.arange(1, coefficients.shape[-2], device=coefficients.device)
    return coefficients[..., 1:, :] * powers[:, None]


def _hull(coefficients: Tensor, length: Tensor) -> Interval:
    """Bounds on polynomials over [0, length]: the least and greatest of their Bernstein coefficients."""
    count = coefficients.shape[-2]
    change = [[math.comb(j, k) / math.comb(count - 1, k) for k in range(count)] for j in range(count)]
    powers = torch.arange(count, device=coefficients.device)[:, None]
    bernstein = coefficients.new_tensor(change) @ (coefficients * length**powers)
    return Interval(bernstein.amin(-2), bernstein.amax(-2))


def _running_sum(amounts: Tensor) -> Tensor:
    """[neuron, break, basis] -> [neuron, break + 1, basis], such that differences exceed the sums in between."""
    rounding = amounts.sum(1, keepdim=True) * ARITHMETIC * (amounts.shape[1] + 4)
    return pad((amounts + rounding).cumsum(1), (0, 0, 1, 0))
