"""Norms of a gradient as objectives, and the slopes that a search finds as certified facts."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..bases.elementary import Hinges, Square
from ..network.graph import Network
from ..network.nodes import Curves, Layer, Linear
from ..numerics.interval import Interval
from ..propagation.methods import IBP, relax
from .optimum import Least


def negative_norm(slopes: Network, order: float) -> tuple[Network, Tensor]:
    """A network and specs whose least value is minus the gradient's dual norm, or for the L2 norm minus its square."""
    last, ones = len(slopes.nodes) - 1, torch.ones(1, slopes.outputs, dtype=torch.float64)
    if order == 1:
        return slopes, torch.cat([-ones[0].diag(), ones[0].diag()])
    linear = () if order == 2 else (Linear(last, -ones),)  # Σ g², or Σ |g| = Σ 2·relu(g) − g
    curves = Curves(last, Square(), ones) if order == 2 else Curves(last, Hinges(torch.zeros(1)), 2 * ones)
    total = Layer(0 * ones[0, :1], linear, (curves,), label="the gradient's norm")
    return slopes.with_nodes([*slopes.nodes, total]), -ones[:, :1]


def inner_points(box: Interval) -> Tensor:
    shares = torch.rand(16, box.lower.shape[1], generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return torch.lerp(box.lower, box.upper, shares)


def _beside(x: Tensor, box: Interval, distances: Sequence[float]) -> Tensor:
    """A few points near ``x``, in random directions into the box."""
    inside = inner_points(box)
    return torch.cat([torch.lerp(x.expand_as(inside), inside, distance) for distance in distances])


def off_kinks(slopes: Network, box: Interval, specs: Tensor, found: Least) -> Least:
    """Exactly on a kink, ``slopes`` gives a slope that the function may not have anywhere in the box. Such a point is
    replaced by the best of a few beside it.
    """
    if found.x is None:
        return found
    beside = _beside(found.x, box, (1e-10, 1e-7))
    values = (slopes(beside) @ specs.T).amin(1).nan_to_num(math.inf)
    if float(values.min()) <= found.value + 1e-4 * abs(found.value):
        return found
    return found._replace(value=float(values.min()), x=beside[values.argmin()])


@torch.no_grad()
def wrong_slope(slopes: Network, specs: Tensor, box: Interval, x: Tensor, least: float) -> tuple[Tensor, int] | None:
    """``x`` or a point beside it, and a spec that bounds at that point prove to be below ``least``.

    A computed slope is no proof: it may be rounding, or be that of the wrong side of a kink.
    """
    for distance in 0, 1e-7, 1e-4, 1e-1:
        beside = _beside(x, box, [distance])
        point = beside[(slopes(beside) @ specs.T).amin(1).nan_to_num(math.inf).argmin(), None]
        bounds = relax(slopes, Interval(point, point), IBP, len(slopes.nodes)).ranges[-1]
        most = torch.maximum(bounds.lower[0] * specs.diag(), bounds.upper[0] * specs.diag())
        if most.min() < least:
            return point[0], int(most.argmin())
    return None
