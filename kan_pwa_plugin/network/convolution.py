"""The operator that applies the same filters to many windows of a node: a convolution, however it was written."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .operators import Operator, Patches, distinct_in_rows
from .sparse import Sparse, rank_in_group

_WINDOW_ELEMENTS = 2**21  # of the windows that are written out at one time


@dataclass(frozen=True, eq=False)
class Windows:
    """Which neurons each window holds, and which row each filter's result on each window is."""

    #: [window, slot]. The value ``count`` stands for padding.
    neurons: Tensor
    count: int
    #: [window, filter] every row once.
    rows: Tensor

    @cached_property
    def places(self) -> Tensor:
        """[row] its position in ``rows``, flattened."""
        return self.rows.flatten().argsort()

    @cached_property
    def uses(self) -> Tensor:
        """[use, neuron] each neuron's positions in ``neurons``, flattened, and then −1."""
        neurons, order = self.neurons.flatten().sort(stable=True)
        neurons, order = neurons[neurons < self.count], order[neurons < self.count]
        rank = rank_in_group(neurons)
        return neurons.new_full((int(rank.max()) + 1, self.count), -1).index_put_((rank, neurons), order)

    def same(self, other: "Windows") -> bool:
        return torch.equal(self.neurons, other.neurons) and torch.equal(self.rows, other.rows)

    def to(self, device: torch.device) -> "Windows":
        return (
            self if device == self.rows.device else Windows(self.neurons.to(device), self.count, self.rows.to(device))
        )


class Convolution(Sparse):
    """``weight`` [filter · slot + 1, basis] holds the filters, and then zeros for the edges that are not there."""

    def __init__(self, windows: Windows, weight: Tensor) -> None:
        self.windows, self.weight = windows, weight
        self.shape = windows.rows.numel(), windows.count * weight.shape[1]

    @staticmethod
    def of(windows: Windows, filters: Tensor) -> "Convolution":
        """With ``filters`` [filter, slot, basis]."""
        return Convolution(windows, pad(filters.flatten(0, 1), (0, 0, 0, 1)))

    @property
    def rows(self) -> Tensor:  # type: ignore[override]
        window = self.windows.uses.clamp(min=0) // self.windows.neurons.shape[1]
        return self.windows.rows[window].mT.flatten(0, 1)

    @property
    def kernels(self) -> Tensor:  # type: ignore[override]
        uses, slots = self.windows.uses.unsqueeze(1), self.windows.neurons.shape[1]
        starts = torch.arange(0, len(self.weight) - 1, slots, device=uses.device).unsqueeze(1)
        return (starts + uses % slots).where(uses >= 0, len(self.weight) - 1).flatten(0, 1)

    @property
    def row_groups(self) -> Tensor:
        return self.windows.rows

    @property
    def _filters(self) -> Tensor:
        """[filter, slot · basis]."""
        return self.weight[:-1].reshape(self.windows.rows.shape[1], -1)

    def _in_parts(self, x: Tensor) -> tuple[Tensor, ...]:
        size = max(1, _WINDOW_ELEMENTS // (self.windows.neurons.numel() * self.weight.shape[1]))
        return x.reshape(-1, x.shape[-1]).split(size)

    def apply(self, x: Tensor) -> Tensor:
        windows, parts = self.windows, []
        for part in self._in_parts(x):
            padded = pad(part.unflatten(1, (windows.count, -1)), (0, 0, 0, 1)).squeeze(2)
            gathered = padded.index_select(1, windows.neurons.flatten()).unflatten(1, windows.neurons.shape)
            parts.append((gathered.flatten(2) @ self._filters.T).flatten(1))
        return torch.cat(parts).index_select(1, windows.places).view(*x.shape[:-1], self.shape[0])

    def rmatvec(self, multiplier: Tensor) -> Tensor:
        windows, parts = self.windows, []
        for part in self._in_parts(multiplier):
            spread = (part[:, windows.rows] @ self._filters).flatten(1).unflatten(1, (windows.neurons.numel(), -1))
            index = windows.neurons.view(1, -1, 1).expand_as(spread)
            total = spread.new_zeros(len(part), windows.count + 1, spread.shape[2]).scatter_add(1, index, spread)
            parts.append(total[:, :-1].flatten(1))
        return torch.cat(parts).view(*multiplier.shape[:-1], self.shape[1])

    def rmatvec_patches(self, patches: Patches) -> Patches:
        windows, (count, specs, _, _) = self.windows, patches.coefficients.shape
        places, filters = windows.places[patches.neurons], windows.rows.shape[1]
        touched, which = distinct_in_rows(places // filters)
        index = (which * filters + places % filters).unsqueeze(1).expand(-1, specs, -1)
        by_window = patches.coefficients.new_zeros(count, specs, touched.shape[1] * filters)
        by_window.scatter_add_(2, index, patches.coefficients[..., 0])
        neurons = windows.neurons[touched].flatten(1)
        coefficients = (by_window.view(-1, filters) @ self._filters).view(count, specs, neurons.shape[1], -1)
        inside = neurons < windows.count
        stand_in = neurons.amin(1, keepdim=True).clamp(max=windows.count - 1)
        return Patches(neurons.where(inside, stand_in), coefficients.mul_(inside[:, None, :, None]))

    def plus(self, other: Operator) -> Operator:
        if isinstance(other, Convolution) and self.windows.same(other.windows):
            return self.with_weight(self.weight + other.weight)
        return super().plus(other)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("windows", "weight", "shape")}

    def with_weight(self, weight: Tensor) -> Self:
        return type(self)(self.windows.to(weight.device), weight)
