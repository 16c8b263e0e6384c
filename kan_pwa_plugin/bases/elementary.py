"""The small families that other constructions are made of: ReLUs, and the parts of a normalisation."""

import math

import torch
from torch import Tensor

from .basis import Basis, PieceTable

_TINY = 1e-300  # its root is far below the rounding of any guard that is accepted, and keeps gradients finite


class Hinges(Basis):
    """φ_b(z) = relu(z − knot_b), with ``knots`` [neuron or 1, basis]."""

    piecewise_linear = True

    def __init__(self, knots: Tensor) -> None:
        self.knots = self.kinks = torch.atleast_2d(knots.double())
        self.size = self.knots.shape[-1]

    @property
    def name(self) -> str:
        return "ReLU"

    def values(self, z: Tensor) -> Tensor:
        return (z.unsqueeze(-2) - self.knots.unsqueeze(-1)).relu()

    def tabulate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        # A hinge at distances p and q from the ends of its cell lies pq / (p + q) ≤ min(p, q) below the chord.
        offset = points.unsqueeze(-2) - self.knots.unsqueeze(-1)
        return offset.relu(), torch.minimum(-offset[..., :-1], offset[..., 1:]).relu()

    def pieces(self) -> PieceTable:
        breaks = self.knots.sort().values
        anchors = torch.cat([breaks[:, :1], breaks], 1).unsqueeze(-1) - self.knots.unsqueeze(1)
        slopes = (anchors >= 0).double()
        slopes[:, 0] = 0
        nothing = torch.zeros_like(slopes)
        return PieceTable(breaks, torch.stack([anchors.relu(), slopes], 2), nothing, slopes / 4, nothing[:, :2])


class Square(Basis):
    """φ(z) = z²."""

    size = 1
    reach = scale = 1e100  # a parabola has the same shape at every scale

    def values(self, z: Tensor) -> Tensor:
        return z.square().unsqueeze(-2)

    def tabulate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.values(points), self.values(points.diff() / 2)


class InverseSquareRoot(Basis):
    """φ(z) = 1/√z or its derivative of some ``order``, for arguments that are at least about ``floor``."""

    size = 1

    def __init__(self, floor: float, order: int = 0) -> None:
        self.reach = self.scale = max(floor, 1e-30)
        self.order, self.factor = order, math.prod(-0.5 - k for k in range(order))

    def values(self, z: Tensor) -> Tensor:
        return (z.rsqrt() * self.factor / z**self.order if self.order else z.rsqrt()).unsqueeze(-2)

    def tabulate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        # |φ''| = (order + ½)(order + 3/2) |φ| / z² is largest at the left end, and φ is monotone.
        values = self.values(points)
        relative = (points.diff() / points[..., :-1]).unsqueeze(-2)
        bend = (self.order + 0.5) * (self.order + 1.5) / 8
        return values, values[..., :-1].abs() * (bend * relative.square()).clamp(max=1)


class FlooredInverseSquareRoot(Basis):
    """φ(z) = 1 / (√max(z, floor) + guard), where the floor or the guard is positive."""

    size = 1

    def __init__(self, floor: float, guard: float) -> None:
        self.kinks = self.floor = torch.tensor([[floor]], dtype=torch.float64)
        self.guard = guard
        self.reach = self.scale = max(floor, guard**2, 1e-30)

    def values(self, z: Tensor) -> Tensor:
        return (z.maximum(self.floor).clamp(min=_TINY).sqrt() + self.guard).reciprocal().unsqueeze(-2)

    def tabulate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        # Above the floor, φ'' ≤ ¾ φ / z², which falls. And φ is monotone, so it and its chord lie between its ends.
        values, start = self.values(points), points[..., :-1].unsqueeze(-2)
        bend = (values[..., :-1] * 3 / 32 * (points.diff().unsqueeze(-2) / start).square()).nan_to_num(
            torch.inf, torch.inf
        )
        return values, values.diff().abs().minimum(bend.where(start >= self.floor, torch.inf))


class SmoothSign(Basis):
    """φ(z) = z / √(z² + epsilon), which is LayerNorm of the two values z and −z."""

    size = 1

    def __init__(self, epsilon: float) -> None:
        self.epsilon = epsilon
        self.reach = self.scale = max(epsilon, 1e-30) ** 0.5

    def values(self, z: Tensor) -> Tensor:
        return (z * (z.square() + self.epsilon).rsqrt()).unsqueeze(-2)

    def tabulate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        # |φ''| = 3ε|z| (z² + ε)^(−5/2) ≤ 3ε (z² + ε)^(−2), which is largest nearest zero; and φ is monotone.
        values = self.values(points)
        nearest = torch.maximum(points[..., :-1], -points[..., 1:]).relu()
        bend = 3 / 8 * self.epsilon * (points.diff() / (nearest.square() + self.epsilon)).square()
        return values, torch.minimum(bend.unsqueeze(-2), values.diff().abs())
