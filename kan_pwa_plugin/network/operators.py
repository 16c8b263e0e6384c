"""Linear maps that cost what their structure allows: centring n values takes n steps, and not n².

Most maps are the same for every box. :class:`Scaling` and :class:`Stack`, which linearisations are made of, differ from
box to box, and their arguments have the box axis first.
"""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ..memory import check_fits

_FEW_COLUMNS = 16  # up to which a loop beats a batch of matrix products


class Operator(ABC):
    """A matrix A [rows, columns], known by what it does."""

    shape: tuple[int, int]
    #: The numbers that define it.
    weight: Tensor

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """A x: [..., columns] -> [..., rows]."""

    @abstractmethod
    def pull(self, multiplier: Tensor) -> Tensor:
        """Aᵀ μ: [..., rows] -> [..., columns]."""

    def power(self, exponent: int) -> Self:
        """The matrix of the entries' magnitudes, each raised to ``exponent``."""
        return self.with_weight(self.weight.abs() if exponent == 1 else self.weight.abs() ** exponent)

    @cached_property
    def absolute(self) -> Self:
        return self.power(1)

    def dense(self) -> Tensor:
        """[rows, columns]."""
        check_fits(
            3 * self.shape[0] * self.shape[1], f"a dense matrix of {self.shape[0]:,} by {self.shape[1]:,} weights"
        )
        return self.pull(torch.eye(self.shape[0], dtype=torch.float64, device=self.weight.device)) + 0.0

    def stacked(self) -> Tensor:
        """[rows, columns, box or 1]."""
        return self.dense().unsqueeze(-1)

    def accumulate(self, total: Tensor, x: Tensor) -> None:
        """Add A x to ``total`` [rows, symbol, box], for ``x`` [columns, symbol, box]. Affine forms are laid out so."""
        total += self.apply(x.transpose(0, 2)).transpose(0, 2)

    def edges(self, neurons: int) -> Tensor:
        """[edge, neuron, basis] for columns that run over neurons and their basis functions: the
        rows that each feeds.
        """
        return self.dense().unflatten(1, (neurons, -1))

    def collect(self, values: Tensor) -> Tensor:
        """Add up a value for each of the :meth:`edges`, by row: [..., edge, neuron] -> [..., rows]."""
        return values.sum(-1)

    def scaled(self, factor: Tensor) -> "Operator":
        """Each row times its entry of ``factor`` [rows]."""
        return Dense(factor[:, None] * self.dense())

    def with_weight(self, weight: Tensor) -> Self:
        other = copy.copy(self)
        vars(other).pop("absolute", None)
        other.weight = weight
        return other

    def to(self, device: torch.device) -> Self:
        return self.with_weight(self.weight.to(device))


class Dense(Operator):
    """``weight`` [rows, columns]."""

    def __init__(self, weight: Tensor) -> None:
        self.weight, self.shape = weight, (weight.shape[0], weight.shape[1])

    def apply(self, x: Tensor) -> Tensor:
        return x @ self.weight.T

    def pull(self, multiplier: Tensor) -> Tensor:
        return multiplier @ self.weight

    def dense(self) -> Tensor:
        return self.weight

    def accumulate(self, total: Tensor, x: Tensor) -> None:
        total += (self.weight @ x.flatten(1)).view(total.shape)


class Diagonal(Operator):
    """Row i reads only block i of the columns, with ``weight`` [rows, block]: a scale, or an elementwise activation."""

    def __init__(self, weight: Tensor) -> None:
        self.weight, self.shape = weight, (len(weight), weight.numel())

    def apply(self, x: Tensor) -> Tensor:
        return (x.unflatten(-1, self.weight.shape) * self.weight).sum(-1)

    def pull(self, multiplier: Tensor) -> Tensor:
        return (multiplier.unsqueeze(-1) * self.weight).flatten(-2)

    def edges(self, neurons: int) -> Tensor:
        return self.weight[None]

    def collect(self, values: Tensor) -> Tensor:
        return values[..., 0, :]

    def scaled(self, factor: Tensor) -> Operator:
        return Diagonal(factor[:, None] * self.weight)


class DiagonalPlusRankOne(Operator):
    """a·I + b·11ᵀ on ``size`` values, with ``weight`` = (a, b)."""

    def __init__(self, weight: Tensor, size: int) -> None:
        self.weight, self.shape = weight, (size, size)

    @staticmethod
    def centring(size: int) -> "DiagonalPlusRankOne":
        """Subtract the mean. From three values on, the terms that this adds up are within thrice its ``absolute``."""
        return DiagonalPlusRankOne(torch.tensor([1, -1 / size], dtype=torch.float64), size)

    def apply(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.weight[1] * x.sum(-1, keepdim=True), x, self.weight[0])

    def pull(self, multiplier: Tensor) -> Tensor:
        return self.apply(multiplier)

    def power(self, exponent: int) -> Self:
        on, off = self.weight.sum().abs() ** exponent, self.weight[1].abs() ** exponent
        return self.with_weight(torch.stack([on - off, off]))


class Selection(Operator):
    """Row i is the entry ``index[i]`` of ``columns`` values: a slice, a permutation or a broadcast."""

    def __init__(self, index: Tensor, columns: int) -> None:
        self.weight, self.shape = index, (len(index), columns)

    def apply(self, x: Tensor) -> Tensor:
        return x.index_select(-1, self.weight)

    def pull(self, multiplier: Tensor) -> Tensor:
        return multiplier.new_zeros(*multiplier.shape[:-1], self.shape[1]).index_add(-1, self.weight, multiplier)

    def power(self, exponent: int) -> Self:
        return self


class Scaling(Operator):
    """Multiply by ``weight`` [box, rows], entry by entry. A single column is first repeated for every row."""

    def __init__(self, weight: Tensor, columns: int) -> None:
        self.weight, self.shape = weight, (weight.shape[1], columns)

    def apply(self, x: Tensor) -> Tensor:
        return x * (self.weight if x.ndim == 2 else self.weight.unsqueeze(1))

    def pull(self, multiplier: Tensor) -> Tensor:
        scaled = self.apply(multiplier)
        return scaled if self.shape[1] > 1 else scaled.sum(-1, keepdim=True)

    def stacked(self) -> Tensor:
        return self.weight.T.unsqueeze(1) if self.shape[1] == 1 else torch.diag_embed(self.weight, dim1=0, dim2=1)

    def accumulate(self, total: Tensor, x: Tensor) -> None:
        total.addcmul_(self.weight.T.unsqueeze(1), x)


class Stack(Operator):
    """A dense matrix for each box: ``weight`` [rows, columns, box]. It acts on one vector for each box."""

    def __init__(self, weight: Tensor) -> None:
        self.weight, self.shape = weight, (weight.shape[0], weight.shape[1])

    def apply(self, x: Tensor) -> Tensor:
        return (self.weight * x.T).sum(1).T

    def pull(self, multiplier: Tensor) -> Tensor:
        return (self.weight * multiplier.T.unsqueeze(1)).sum(0).T

    def stacked(self) -> Tensor:
        return self.weight

    def accumulate(self, total: Tensor, x: Tensor) -> None:
        if len(x) > _FEW_COLUMNS:
            total += torch.einsum("onx,nsx->osx", self.weight, x)
            return
        for column, row in zip(self.weight.split(1, 1), x, strict=True):
            total.addcmul_(column, row)
