"""Estimating where an expression needs grid points. Nothing here bears on soundness."""

import math
from typing import NamedTuple

import torch

from ..numerics import interval_arithmetic as iv
from ..numerics.interval import Interval
from .envelope import CURVATURE, TOP, envelope_of
from .expression import Expr

_NEAR, _FAR, _POINTS, _NEURONS = 8.0, 1e3, 257, 16
# Shares of the typical curvature: below the first a function is all but linear, and above the second it still bends.
_FLAT, _BENT = 1e-4, 1e-2


class Hints(NamedTuple):
    scale: float
    support: Interval | None
    reach: float
    #: How much the functions vary near the origin, for telling a small interpolation error from a large one.
    amplitude: float


def estimate_hints(expr: Expr) -> Hints:
    """Sample values and curvatures of some of the neurons. Quantiles keep a pole from setting the scale."""
    if expr.op in ("Reciprocal", "Log") and all(
        node.op in ("Variable", "Constant", "Add", "Mul") for node in expr.nodes[:-1]
    ):
        return Hints(0.5, None, 1.0, 1.0)  # these bend at every distance from their pole, as behind a softmax
    device = next((node.value.device for node in expr.nodes if node.value is not None), None)
    limit = math.asinh(_FAR)
    z = torch.linspace(-limit, limit, _POINTS, dtype=torch.float64, device=device).sinh() + 1e-3
    neurons = torch.linspace(0, expr.shape[0] - 1, min(expr.shape[0], _NEURONS), device=device).long()
    envelope = envelope_of(expr, iv.exactly(z.expand(len(neurons), -1)), neurons).transpose(0, 1)
    envelope = envelope.where(envelope.isfinite(), math.nan)
    values, curvature = envelope[:, :, TOP].flatten(1), envelope[:, :, CURVATURE].flatten(1)  # [point, function]

    near = z.abs() <= _NEAR
    low, high = values[near].nanquantile(z.new_tensor([0.02, 0.98]), 0)
    amplitude, typical = (high - low).nan_to_num(0.0), curvature[near].nanquantile(0.97, 0).nan_to_num(0.0)
    curved = (typical > 1e-9 * amplitude) & (amplitude > 1e-12)
    size = float(amplitude[amplitude > 1e-12].median().nan_to_num(1.0).clamp(max=1))
    if not curved.any():
        return Hints(1.0, None, 3.0, size)
    # For a Gaussian this gives its width.
    scale = float((2 * amplitude / typical)[curved].sqrt().min().clamp(1e-3, 1.5))
    relative = (curvature / typical)[:, curved].nan_to_num(0.0).amax(1)
    bending = z[relative > _FLAT]
    if bending.abs().max() < 4 * _NEAR:
        return Hints(scale, Interval(bending[:1], bending[-1:]), 3.0, size)
    return Hints(scale, None, 1e6 if relative[z.abs() > _FAR / 2].max() > _BENT else 3.0, size)
