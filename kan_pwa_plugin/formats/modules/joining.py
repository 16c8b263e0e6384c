"""A module of several inputs or outputs as one of a flat vector each: the tensors side by side, in their order."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain, repeat
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from ...errors import InputError
from .module_copy import working_copy
from .probe import running_in


class Joined(nn.Module):
    def __init__(self, module: nn.Module, examples: Sequence[Tensor]) -> None:
        """``examples`` has a batch for each argument. Arguments of whole numbers are cast from the vector's floats."""
        super().__init__()
        self.module, self.shapes = module, [example.shape[1:] for example in examples]
        self.whole = [not example.is_floating_point() for example in examples]
        #: For each result, the axis that grows with the batch. Of a recurrent layer's final state, that is the second.
        self.axes: list[int] = []
        with suppress(Exception), running_in(torch.float64):  # The user's code can raise anything, and will again.
            row = torch.cat([example[:1].flatten().double() for example in examples])
            twin = cast(Joined, working_copy(self, torch.float64))
            for few, more in zip(*(twin.results(row.repeat(count, 1)) for count in (2, 3)), strict=True):
                self.axes.append(next((axis for axis in range(few.ndim) if few.shape[axis] != more.shape[axis]), 0))

    def forward(self, x: Tensor) -> Tensor:
        results = zip(self.results(x), chain(self.axes, repeat(0)), strict=False)
        return torch.cat([y.movedim(axis, 0).reshape(x.shape[0], -1).to(x.dtype) for y, axis in results], 1)

    def results(self, x: Tensor) -> list[Tensor]:
        parts = zip(x.split([shape.numel() for shape in self.shapes], 1), self.shapes, self.whole, strict=True)
        results = self.module(*((part.long() if whole else part).reshape(-1, *shape) for part, shape, whole in parts))
        return [y for y in tree_leaves(results) if isinstance(y, Tensor)]


def joined(module: nn.Module, examples: Sequence[Any]) -> tuple[nn.Module, Tensor]:
    """The joined module, and its example."""
    try:
        batches = [torch.atleast_1d(torch.as_tensor(example)).detach().cpu() for example in examples]
        flat = torch.cat([batch.reshape(len(batch), -1).double() for batch in batches], 1)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError("example_input must have a tensor for each argument, all with the same batch size") from error
    return Joined(module, batches), flat
