"""A module of several inputs or outputs as one of a flat vector each: the tensors side by side, in their order."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ...errors import InputError


class Joined(nn.Module):
    def __init__(self, module: nn.Module, examples: Sequence[Tensor]) -> None:
        """``examples`` has a batch for each argument. Arguments of whole numbers are cast from the vector's floats."""
        super().__init__()
        self.module, self.shapes = module, [example.shape[1:] for example in examples]
        self.whole = [not example.is_floating_point() for example in examples]

    def forward(self, x: Tensor) -> Tensor:
        parts = zip(x.split([shape.numel() for shape in self.shapes], 1), self.shapes, self.whole, strict=True)
        results = self.module(*((part.long() if whole else part).reshape(-1, *shape) for part, shape, whole in parts))
        tensors = [y for y in tree_leaves(results) if isinstance(y, Tensor)]
        return torch.cat([y.reshape(x.shape[0], -1).to(x.dtype) for y in tensors], 1)


def joined(module: nn.Module, examples: Sequence[Any]) -> tuple[nn.Module, Tensor]:
    """The joined module, and its example."""
    try:
        batches = [torch.atleast_1d(torch.as_tensor(example)).detach().cpu() for example in examples]
        flat = torch.cat([batch.reshape(len(batch), -1).double() for batch in batches], 1)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError("example_input must have a tensor for each argument, all with the same batch size") from error
    return Joined(module, batches), flat
