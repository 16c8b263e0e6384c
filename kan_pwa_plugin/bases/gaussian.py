"""Gaussian radial basis functions, as in FastKAN."""

import torch
from torch import Tensor

from ..numerics.interval import Interval
from .basis import Basis

# Beyond t² = 60 the value is held at e⁻⁶⁰: subnormal numbers would slow every later product many times over.
_TAIL = 60.0
_TAIL_VALUE = 1e-26
_SUPPORT_WIDTHS = 3.5


class Gaussian(Basis):
    """φ_b(z) = exp(−t²) with t = (z − centre_b) / width_b. Both parameters broadcast to [neuron or 1, basis]."""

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
        return t.square_().clamp_(max=_TAIL).neg_().exp_(), interpolation_error

    def _distance(self, z: Tensor) -> Tensor:
        return (z.unsqueeze(-2) - self.centres) / self.widths
