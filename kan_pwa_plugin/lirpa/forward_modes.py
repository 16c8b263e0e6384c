"""The host's two forward modes: a pair of planes in the inputs, and a zonotope that gains symbols as it goes."""

from collections.abc import Sequence
from typing import Any

import torch
from auto_LiRPA.linear_bound import LinearBound
from torch import Tensor

from ..numerics.interval import Interval
from ..numerics.rounding import round_down
from ..propagation.backward import least_of_line
from .parts import Planes


def substituted(
    planes: Planes, dim_in: int, sources: Sequence[Any], reach: float, rounding: float
) -> tuple[Tensor, Tensor]:
    """Put the sources' linear bounds into ``planes``: a weight [box, dim_in, spec] and a bias [box, spec].

    No input is larger than ``reach``, and the host loses at most the share ``rounding`` of a sum's terms.
    """
    bias = planes.bias
    weight, size = bias.new_zeros(len(bias), dim_in, bias.shape[1]), torch.zeros_like(bias)
    for coefficient, x in zip(planes.coefficients, sources, strict=True):
        matrix = coefficient.transpose(1, 2)
        for share, w, b in (matrix.clamp(min=0), x.lw, x.lb), (matrix.clamp(max=0), x.uw, x.ub):
            b = b.as_subclass(Tensor).double().unsqueeze(1)
            bias, size = bias + (b @ share)[:, 0], size + (b.abs() @ share.abs())[:, 0]
            if w is not None:
                weight = weight + w.double() @ share
                size = size + reach * (w.double().abs().sum(1, keepdim=True) @ share.abs())[:, 0]
    return weight, bias - rounding * size.detach()


def zonotope(
    planes: Planes, ranges: Sequence[Interval], sources: Sequence[Any], first: int, window: range, rounding: float
) -> Any:
    """The host's form of a node, from ``planes`` for each entry and then for its negative.

    Each entry's error is a new symbol, numbered from ``first``. The host asks for a ``window`` of symbols at a time,
    and uses the centre only with the first window.
    """
    lower, minus_upper = planes.bias.chunk(2, 1)
    upper, size, dtype = -minus_upper, lower.shape[1], sources[0].lb.dtype
    symbols = range(window.start, max(window.start, min(window.stop, first + size)))
    weight, centre = lower.new_zeros(len(lower), len(symbols), size), torch.zeros_like(lower)
    ends = Interval(*(sign * lower.new_ones(len(lower), len(symbols), dtype=dtype) for sign in (-1, 1)))
    for coefficients, bounds, x in zip(planes.coefficients, ranges, sources, strict=True):
        below, minus_above = coefficients.chunk(2, 1)
        slopes, excess = (below - minus_above) / 2, (below + minus_above) / 2
        lost = least_of_line(excess, bounds).sum(-1) - rounding * (slopes.abs() * bounds.magnitude.unsqueeze(1)).sum(-1)
        lower, upper = lower + lost, upper - lost
        centre = centre + (slopes * x.lb.as_subclass(Tensor).double().unsqueeze(1)).sum(-1)
        if x.lw is not None and (known := x.lw.shape[1]):
            weight[:, :known] += x.lw.double() @ slopes.mT
            ends.lower[:, :known], ends.upper[:, :known] = x.x_L, x.x_U
    radius = (upper - lower) / 2 + rounding * (lower.abs() + upper.abs())
    own = range(max(first, symbols.start), max(first, symbols.stop))
    weight[:, len(symbols) - len(own) :] = torch.diag_embed(-round_down(-radius, dtype))[
        :, own.start - first : own.stop - first
    ]
    weight, centre = weight.to(dtype), (centre + (lower + upper) / 2).to(dtype)
    return LinearBound(weight, centre, weight, centre, x_L=ends.lower, x_U=ends.upper, tot_dim=first + size)
