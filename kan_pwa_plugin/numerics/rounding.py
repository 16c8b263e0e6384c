"""Allowances for floating-point error, and rounding to a shorter floating type in a safe direction."""

import torch
from torch import Tensor

from .interval import Interval

#: Relative allowance for the rounding of a few operations, or of one call to the maths library.
ROUNDING = 2.0**-46
#: Absolute allowance for underflow. It covers a lost subnormal times any weight that is accepted, and keeps the
#: square of a range's width from underflowing.
UNDERFLOW = 1e-140


def outward(lower: Tensor, upper: Tensor, relative: float) -> Interval:
    """Widen each end by a fraction of its own size, and for underflow."""
    return Interval(lower - relative * lower.abs() - UNDERFLOW, upper + relative * upper.abs() + UNDERFLOW)


def radius_of(bounds: Interval) -> Tensor:
    """The unit of τ = (z − middle) / radius. It is rounded up, so that τ never leaves [−1, 1]."""
    return bounds.width / 2 + 2.0**-50 * bounds.magnitude + UNDERFLOW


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


def float32_hull(box: Interval) -> Interval:
    """The least box with float32 ends around ``box``. Fitting on it serves hosts that round their boxes outward."""
    return Interval(*(side.double() for side in round_outward(box, torch.float32)))
