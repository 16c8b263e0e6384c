"""Moving numbers from our float64 to the host's floating type."""

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..network.basis import Interval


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


def frozen(value: Tensor, dtype: torch.dtype) -> nn.Parameter:
    return nn.Parameter(value.to(dtype).contiguous().clone(), requires_grad=False)


class Affine(nn.Module):
    """A Linear with given weights. It always has a bias: without one, auto_LiRPA 0.3's MILP can be wrong."""

    def __init__(self, weight: Tensor, bias: Tensor, dtype: torch.dtype) -> None:
        super().__init__()
        self.weight, self.bias = frozen(weight, dtype), frozen(bias, dtype)

    @staticmethod
    def identity(size: int, dtype: torch.dtype, device: torch.device) -> "Affine":
        """What a module ends with, since auto_LiRPA's MILP ignores ``C`` unless the last node is a Linear."""
        return Affine(torch.eye(size, device=device), torch.zeros(size, device=device), dtype)

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.linear(x, self.weight, self.bias)


def flat(x: Tensor, inputs: int) -> Tensor:
    """[batch, ...] -> [batch, inputs]."""
    if not torch.jit.is_tracing() and (x.ndim < 2 or x.shape[1:].numel() != inputs):
        raise InputError(f"the module takes [batch, {inputs}] inputs, not {list(x.shape)}")
    return x if x.ndim == 2 else x.flatten(1)
