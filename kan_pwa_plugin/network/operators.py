"""Linear maps that cost what their structure allows: centring n values takes n steps, and not n².

Most maps are the same for every box. :class:`Scaling` and :class:`Stack`, which linearisations are made of, differ from
box to box, and their arguments have the box axis first.
"""

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from ..memory import check_fits

_FEW_COLUMNS = 16  # up to which a loop beats a batch of matrix products
_LARGEST_PRODUCT = 2**22  # entries, up to which a product of operators is multiplied out


class Patches(NamedTuple):
    """Linear functions that each read only a few neurons of a node. The specs of one patch read the same ones."""

    #: [patch, slot]. A neuron may fill several slots.
    neurons: Tensor
    #: [patch, spec, slot, basis].
    coefficients: Tensor


def distinct_in_rows(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's different values, filled up with its least, and the position among them of each entry."""
    ordered, order = values.sort(1)
    rank = pad(ordered.diff(dim=1).ne(0).cumsum(1), (1, 0))
    different = ordered[:, :1].repeat(1, int(rank.max()) + 1).scatter_(1, rank, ordered)
    return different, torch.empty_like(rank).scatter_(1, order, rank)


class Operator(ABC):
    """A matrix A [rows, columns], known by what it does."""

    shape: tuple[int, int]
    #: The numbers that define it.
    weight: Tensor
    #: Whether each row reads only a few neurons. Such an operator has :meth:`rmatvec_patches`.
    is_local = False

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """A x: [..., columns] -> [..., rows]."""

    @abstractmethod
    def rmatvec(self, multiplier: Tensor) -> Tensor:
        """Aᵀ μ: [..., rows] -> [..., columns]."""

    def rmatvec_patches(self, patches: Patches) -> Patches:
        """:meth:`rmatvec` for multipliers that are given on a few rows each."""
        raise NotImplementedError

    @property
    def row_groups(self) -> Tensor:
        """[group, member] every row once, together with others that read the same neurons."""
        return torch.arange(self.shape[0], device=self.weight.device).unsqueeze(1)

    def power(self, exponent: int) -> Self:
        """The matrix of the entries' magnitudes, each raised to ``exponent``."""
        return self.with_weight(self.weight.abs() if exponent == 1 else self.weight.abs() ** exponent)

    @cached_property
    def absolute(self) -> Self:
        return self.power(1)

    def dense(self) -> Tensor:
        """[rows, columns]."""
        self.check_dense_fits()
        return self.rmatvec(torch.eye(self.shape[0], dtype=torch.float64, device=self.weight.device)) + 0.0

    def check_dense_fits(self) -> None:
        rows, columns = self.shape
        check_fits(3 * rows * columns, f"a dense matrix of {rows:,} by {columns:,} weights", "use ibp or crown")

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

    def edge_rows(self, neurons: int) -> Tensor:
        """[edge, neuron] the row that each of the :meth:`edges` feeds."""
        return torch.arange(self.shape[0], device=self.weight.device).unsqueeze(1).expand(-1, neurons)

    def edge_norms(self, neurons: int) -> "Operator":
        """[rows, neuron] the norm of each edge's weights."""
        return Dense(self.dense().unflatten(1, (neurons, -1)).norm(dim=-1))

    def entries(self, neurons: int) -> tuple[Tensor, Tensor, Tensor]:
        """The :meth:`edges` that are not zero: their rows and neurons [entry], and their weights [entry, basis]."""
        weights = self.edges(neurons)
        edge, neuron = weights.ne(0).any(-1).nonzero().T
        return self.edge_rows(neurons)[edge, neuron], neuron, weights[edge, neuron]

    def collect(self, values: Tensor) -> Tensor:
        """Add up a value for each of the :meth:`edges`, by row: [..., edge, neuron] -> [..., rows]."""
        return values.sum(-1)

    def scaled(self, factor: Tensor) -> "Operator":
        """Each row times its entry of ``factor`` [rows]."""
        return Dense(factor[:, None] * self.dense())

    def transposed(self) -> "Operator":
        return Transposed(self)

    def placed(self, neurons: int, start: int, size: int) -> "Operator":
        """For columns that run over neurons and their basis functions: the same map on a larger basis of ``size``
        functions, among which the present ones begin at ``start``.
        """
        weight = self.dense().unflatten(1, (neurons, -1))
        return Dense(pad(weight, (start, size - start - weight.shape[-1])).flatten(1))

    def plus(self, other: "Operator") -> "Operator":
        return Dense(self.dense() + other.dense())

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

    def rmatvec(self, multiplier: Tensor) -> Tensor:
        return multiplier @ self.weight

    def dense(self) -> Tensor:
        return self.weight

    def transposed(self) -> Operator:
        return Dense(self.weight.T)

    def accumulate(self, total: Tensor, x: Tensor) -> None:
        total += (self.weight @ x.flatten(1)).view(total.shape)


class Diagonal(Operator):
    """Row i reads only block i of the columns, with ``weight`` [rows, block]: a scale, or an elementwise activation.

    With ``weight`` [copy, rows, block], several such maps stand one below the other.
    """

    is_local = True

    def __init__(self, weight: Tensor) -> None:
        self.weight, self.shape = weight, (weight.shape[:-1].numel(), weight.shape[-2:].numel())

    def apply(self, x: Tensor) -> Tensor:
        blocks = x.unflatten(-1, self.weight.shape[-2:])
        if self.weight.ndim == 2:
            return (blocks * self.weight).sum(-1)
        return torch.einsum("...nb,cnb->...cn", blocks, self.weight).flatten(-2)

    def rmatvec(self, multiplier: Tensor) -> Tensor:
        if self.weight.ndim == 2:
            return (multiplier.unsqueeze(-1) * self.weight).flatten(-2)
        return torch.einsum("...cn,cnb->...nb", multiplier.unflatten(-1, self.weight.shape[:2]), self.weight).flatten(
            -2
        )

    def rmatvec_patches(self, patches: Patches) -> Patches:
        weight = self.weight.flatten(0, -2)[patches.neurons]
        return Patches(patches.neurons % self.weight.shape[-2], patches.coefficients * weight.unsqueeze(1))

    def edges(self, neurons: int) -> Tensor:
        return self.weight.reshape(-1, *self.weight.shape[-2:])

    def edge_rows(self, neurons: int) -> Tensor:
        return self.row_groups.view(-1, neurons)

    def edge_norms(self, neurons: int) -> Operator:
        return Diagonal(self.weight.norm(dim=-1, keepdim=True))

    def collect(self, values: Tensor) -> Tensor:
        return values.flatten(-2)

    def scaled(self, factor: Tensor) -> Operator:
        return Diagonal(factor.reshape(*self.weight.shape[:-1], 1) * self.weight)

    def placed(self, neurons: int, start: int, size: int) -> Operator:
        return Diagonal(pad(self.weight, (start, size - start - self.weight.shape[-1])))

    def plus(self, other: Operator) -> Operator:
        if other.is_local and not isinstance(other, Diagonal):
            return other.plus(self)
        alike = isinstance(other, Diagonal) and other.weight.shape == self.weight.shape
        return Diagonal(self.weight + other.weight) if alike else super().plus(other)


class Transposed(Operator):
    """Aᵀ for any operator A."""

    def __init__(self, inner: Operator) -> None:
        self._inner, self.weight, self.shape = inner, inner.weight, (inner.shape[1], inner.shape[0])

    def apply(self, x: Tensor) -> Tensor:
        return self._inner.rmatvec(x)

    def rmatvec(self, multiplier: Tensor) -> Tensor:
        return self._inner.apply(multiplier)

    def power(self, exponent: int) -> Self:
        return type(self)(self._inner.power(exponent))

    def transposed(self) -> Operator:
        return self._inner

    def to(self, device: torch.device) -> Self:
        return type(self)(self._inner.to(device))


class Composed(Operator):
    """The product of two operators that would be too large as one matrix.

    Its ``power`` is that of each factor, so ``absolute`` is at least the magnitudes of the product's entries.
    """

    def __init__(self, outer: Operator, inner: Operator) -> None:
        self._outer, self._inner, self.shape = outer, inner, (outer.shape[0], inner.shape[1])
        self.weight = max(outer.weight, inner.weight, key=torch.numel)

    @staticmethod
    def is_plain(outer: Operator, inner: Operator) -> bool:
        """Whether :meth:`of` is sure to multiply them out."""
        scaling = isinstance(outer, Diagonal) and outer.weight.shape == (outer.shape[0], 1)
        return (scaling and isinstance(inner, Dense | Diagonal)) or outer.shape[0] * max(
            inner.shape
        ) <= _LARGEST_PRODUCT

    @staticmethod
    def of(outer: Operator, inner: Operator) -> Operator:
        """outer · inner, in the simplest form that holds it. Its entries may be rounded."""
        if isinstance(outer, Diagonal) and outer.weight.shape == (outer.shape[0], 1):
            if (outer.weight == 1).all():
                return inner
            if isinstance(inner, Dense | Diagonal):
                return inner.scaled(outer.weight[:, 0])
        if isinstance(inner, Diagonal) and inner.shape[0] == inner.shape[1] and (inner.weight == 1).all():
            return outer
        if not Composed.is_plain(outer, inner):
            return Composed(outer, inner)
        product = inner.rmatvec(outer.dense()) + 0.0
        if len(product) == (inner.weight.shape[-2] if isinstance(inner, Diagonal) else product.shape[1]):
            blocks = product.unflatten(1, (len(product), -1)).diagonal().T
            if blocks.count_nonzero() == product.count_nonzero():
                return Diagonal(blocks.contiguous())
        return Dense(product)

    def apply(self, x: Tensor) -> Tensor:
        return self._outer.apply(self._inner.apply(x))

    def rmatvec(self, multiplier: Tensor) -> Tensor:
        return self._inner.rmatvec(self._outer.rmatvec(multiplier))

    def power(self, exponent: int) -> Self:
        return type(self)(self._outer.power(exponent), self._inner.power(exponent))

    def to(self, device: torch.device) -> Self:
        return type(self)(self._outer.to(device), self._inner.to(device))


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

    def rmatvec(self, multiplier: Tensor) -> Tensor:
        return self.apply(multiplier)

    def transposed(self) -> Operator:
        return self

    def power(self, exponent: int) -> Self:
        on, off = self.weight.sum().abs() ** exponent, self.weight[1].abs() ** exponent
        return self.with_weight(torch.stack([on - off, off]))


class Selection(Operator):
    """Row i is the entry ``index[i]`` of ``columns`` values: a slice, a permutation or a broadcast."""

    def __init__(self, index: Tensor, columns: int) -> None:
        self.weight, self.shape = index, (len(index), columns)

    def apply(self, x: Tensor) -> Tensor:
        return x.index_select(-1, self.weight)

    def rmatvec(self, multiplier: Tensor) -> Tensor:
        return multiplier.new_zeros(*multiplier.shape[:-1], self.shape[1]).index_add(-1, self.weight, multiplier)

    def entries(self, neurons: int) -> tuple[Tensor, Tensor, Tensor]:
        block = self.shape[1] // neurons
        return self.row_groups[:, 0], self.weight // block, one_hot(self.weight % block, block).double()

    def power(self, exponent: int) -> Self:
        return self


class Scaling(Operator):
    """Multiply by ``weight`` [box, rows], entry by entry. A single column is first repeated for every row."""

    def __init__(self, weight: Tensor, columns: int) -> None:
        self.weight, self.shape = weight, (weight.shape[1], columns)

    def apply(self, x: Tensor) -> Tensor:
        return x * (self.weight if x.ndim == 2 else self.weight.unsqueeze(1))

    def rmatvec(self, multiplier: Tensor) -> Tensor:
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

    def rmatvec(self, multiplier: Tensor) -> Tensor:
        return (self.weight * multiplier.T.unsqueeze(1)).sum(0).T

    def stacked(self) -> Tensor:
        return self.weight

    def accumulate(self, total: Tensor, x: Tensor) -> None:
        if len(x) > _FEW_COLUMNS:
            total += torch.einsum("onx,nsx->osx", self.weight, x)
            return
        for column, row in zip(self.weight.split(1, 1), x, strict=True):
            total.addcmul_(column, row)
