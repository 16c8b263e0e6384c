"""Rounding from float64 to a shorter floating type, in a safe direction."""

import torch
from torch import Tensor

from .basis import Interval


def round_down(value: Tensor, dtype: torch.dtype) -> Tensor:
    """The largest numbers of ``dtype`` that are at most ``value``. Gradients pass through."""
    nearest = value.to(dtype)
    if dtype == value.dtype:
        return nearest
    plain = nearest.detach()
    below = plain.nextafter(torch.full_like(plain, -torch.inf))
    lowered = torch.where(plain.isfinite(), nearest - (plain - below), below)
    return torch.where(plain > value, lowered, nearest)


def round_outward(bounds: Interval, dtype: torch.dtype) -> Interval:
    return Interval(round_down(bounds.lower, dtype), -round_down(-bounds.upper, dtype))
