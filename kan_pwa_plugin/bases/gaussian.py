"""Gaussian radial basis functions, as in FastKAN."""

import math
from typing import TypeVar

import torch
from torch import Tensor

from ..numerics.interval import Interval
from .basis import Basis
from .expression import Expr, Z, apply

# Beyond t² = 60 the value is held at e⁻⁶⁰: subnormal numbers would slow every later product many times over.
_TAIL = 60.0
_TAIL_VALUE = 1e-26
_SUPPORT_WIDTHS = 3.5
_FAR = 10.0  # beyond it, a derivative is far below its allowance for rounding


Operand = TypeVar("Operand", Tensor, Expr)


class Gaussian(Basis):
    """φ_b(z) = exp(−t²) with t = (z − centre_b) / width_b. Both parameters broadcast to [neuron or 1, basis]."""

    #: How often it has been differentiated.
    order = 0

    def __init__(self, centres: Tensor, widths: Tensor | float) -> None:
        spread = torch.as_tensor(widths, dtype=torch.float64, device=centres.device).abs()
        centres, spread = torch.broadcast_tensors(torch.atleast_2d(centres.double()), spread)
        self.centres, self.widths = centres.unsqueeze(-1).clone(), spread.unsqueeze(-1).clone()
        self.size = centres.shape[-1]
        self.scale = float(spread.min())
        margin = _SUPPORT_WIDTHS * spread
        self.support = Interval((centres - margin).amin(-1), (centres + margin).amax(-1))

    def values(self, z: Tensor) -> Tensor:
        return self._distance(z).square().clamp(max=_TAIL).neg().exp()

    def tabulate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        # Let d be the least |t| on a cell. In units of t, |φ''| = |4t² − 2|e^(−t²) is at most 2 everywhere. It is at
        # most (4t² + 2)e^(−t²) too, which exceeds 2 up to t² = 1/2 and falls from there, so d may stand for t.
        # On a long cell, φ and its chord both lie between 0 and e^(−d²).
        t = self._distance(points)
        nearest = torch.maximum(t[..., :-1], -t[..., 1:]).clamp_(min=0).square_().clamp_(max=_TAIL)
        peak = nearest.neg().exp_()
        curvature = nearest.mul_(4).add_(2).mul_(peak).clamp_(max=2)
        step = (points.diff().unsqueeze(-2) / self.widths).square_().div_(8)
        interpolation_error = torch.minimum(curvature.mul_(step), peak).add_(_TAIL_VALUE)
        return t.square().clamp_(max=_TAIL).neg_().exp_(), interpolation_error

    def _distance(self, z: Tensor) -> Tensor:
        return (z.unsqueeze(-2) - self.centres) / self.widths


class GaussianDerivative(Gaussian):
    """The k-th derivative (−1 / width)^k · H_k(t) · exp(−t²), with Hermite's polynomial H_k."""

    def __init__(self, below: Gaussian) -> None:
        super().__init__(below.centres[..., 0], below.widths[..., 0])
        self.order = below.order + 1
        self.scale /= math.sqrt(1 + self.order / 2)

    @property
    def name(self) -> str:
        return f"derivative {self.order} of a Gaussian"

    @property
    def expr(self) -> Expr:
        t = (Z - self.centres[..., 0]) / self.widths[..., 0]
        return _hermite(t, self.order) * apply("Exp", -(t * t)) * (-self.widths[..., 0]) ** -self.order

    def values(self, z: Tensor) -> Tensor:
        t = self._distance(z).clamp(-_FAR, _FAR)
        return _hermite(t, self.order) * t.square().neg().exp() * (-self.widths) ** -self.order

    def tabulate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        # |H_k(t)| · exp(−t²/2) ≤ √(2^k · k!) for all t (Indritz, 1961), and d is the least |t| on a cell.
        own, bend = (math.sqrt(2**k * math.factorial(k)) for k in (self.order, self.order + 2))
        t = self._distance(points)
        decay = (torch.maximum(t[..., :-1], -t[..., 1:]).clamp(0, _FAR).square() / -2).exp()
        step = (points.diff().unsqueeze(-2) / self.widths).square()
        error = decay * (step * (bend / 8)).clamp(max=2 * own) + bend * 2.0**-44
        return self.values(points), error * self.widths**-self.order


def _hermite(t: Operand, order: int) -> Operand:
    """H_order(t), from order 1 on."""
    before, current = None, 2 * t
    for k in range(1, order):
        before, current = current, 2 * t * current - (2 * k if before is None else 2 * k * before)
    return current
