"""Elementwise lower and upper bounds."""

from typing import NamedTuple

import torch
from torch import Tensor


class Interval(NamedTuple):
    """Elementwise bounds, as a ``Basis`` returns them. Either end may be infinite.

    Attributes:
        lower: The lower ends.
        upper: The upper ends, of the same shape.

    Examples:
        >>> import kan_pwa_plugin as kp
        >>> import torch
        >>> kp.Interval(torch.tensor([-1.0]), torch.tensor([2.0])).width
        tensor([3.])
    """

    lower: Tensor
    upper: Tensor

    @property
    def width(self) -> Tensor:
        return self.upper - self.lower

    @property
    def middle(self) -> Tensor:
        return self.lower / 2 + self.upper / 2

    @property
    def magnitude(self) -> Tensor:
        return torch.maximum(self.lower.abs(), self.upper.abs())

    @property
    def transposed(self) -> "Interval":
        return Interval(self.lower.T, self.upper.T)

    def rows(self, which: Tensor | slice) -> "Interval":
        return Interval(self.lower[which], self.upper[which])

    def each(self) -> list["Interval"]:
        """Every row, as a batch of one."""
        return list(map(Interval, self.lower.split(1), self.upper.split(1)))

    def meet(self, other: "Interval") -> "Interval":
        """The intersection. A NaN end carries no information and is ignored."""
        return Interval(torch.fmax(self.lower, other.lower), torch.fmin(self.upper, other.upper))

    def to(self, device: torch.device) -> "Interval":
        return Interval(self.lower.to(device), self.upper.to(device))


def total(first: Interval, *others: Interval) -> Interval:
    """The sum, with no allowance for rounding."""
    return Interval(
        sum((part.lower for part in others), first.lower), sum((part.upper for part in others), first.upper)
    )


def halved(boxes: Interval, scale: Tensor) -> Interval:
    """All lower halves, then all upper ones, of the side that is longest beside ``scale``."""
    longest = (boxes.width / scale).nan_to_num(0).argmax(1)
    cut, middle = torch.nn.functional.one_hot(longest, scale.shape[-1]).bool(), boxes.middle
    lower, upper = middle.where(cut, boxes.lower), middle.where(cut, boxes.upper)
    return Interval(torch.cat([boxes.lower, lower]), torch.cat([upper, boxes.upper]))
