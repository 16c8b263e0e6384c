"""The plain torch parts that the modules given to the host are made of."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ..errors import InputError


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """A module keeps tensors from one call to the next, and autograd rejects any that were made in inference mode."""
    tracked = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(tracked):
        yield


def frozen(value: Tensor, dtype: torch.dtype) -> Tensor:
    """A buffer, since auto_LiRPA makes every parameter trainable."""
    return nn.Buffer(value.to(dtype).contiguous().clone())


def anchor(dtype: torch.dtype, device: torch.device) -> nn.Parameter:
    """auto_LiRPA needs a module to have a parameter. No result depends on this one's value."""
    return nn.Parameter(torch.zeros(1, dtype=dtype, device=device), requires_grad=False)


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
