"""The operator of pooling, small convolutions and other layers in which a neuron feeds only a few others."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from .operators import Diagonal, Operator, Patches


class Sparse(Operator):
    """Edge e of neuron i feeds the row ``rows[e, i]``, with the weights ``weight[kernels[e, i]]`` on its basis
    functions.

    Equal edges share their weights, as those of a convolution do. A neuron with fewer edges has some of weight zero.
    """

    is_local = True

    def __init__(self, rows: Tensor, kernels: Tensor, weight: Tensor, outputs: int) -> None:
        self.rows, self.kernels, self.weight = rows, kernels, weight
        self.shape = outputs, rows.shape[1] * weight.shape[1]

    @cached_property
    def _by_feature(self) -> sparse.csr_array:
        """Aᵀ with its entries written out, which is made only for the products below."""
        values = self.weight[self.kernels.T].mT.cpu().numpy()  # [neuron, basis, edge]
        rows = np.broadcast_to(self.rows.T.cpu().numpy().astype(np.int32)[:, None], values.shape)
        starts = np.arange(self.shape[1] + 1, dtype=np.int32 if values.size < 2**31 else np.int64) * values.shape[-1]
        matrix = sparse.csr_array((values.ravel().copy(), rows.ravel().copy(), starts), self.shape[::-1])
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _forward(self) -> Tensor:
        return _on(self.weight.device, self._by_feature.T.tocsr())

    @cached_property
    def _backward(self) -> Tensor:
        return _on(self.weight.device, self._by_feature)

    def apply(self, x: Tensor) -> Tensor:
        return _Product.apply(x, lambda: self._forward, lambda: self._backward)

    def rmatvec(self, multiplier: Tensor) -> Tensor:
        return _Product.apply(multiplier, lambda: self._backward, lambda: self._forward)

    @cached_property
    def _by_row(self) -> tuple[Tensor, Tensor]:
        """[row, edge] the neurons that feed each row, and [row, edge, basis] their weights, filled up with zeros."""
        edge, neuron = self.weight.ne(0).any(1)[self.kernels].nonzero().T
        rows, order = self.rows[edge, neuron].sort(stable=True)
        edge, neuron = edge[order], neuron[order]
        rank = rank_in_group(rows)
        count = int(rank.max()) + 1 if len(rank) else 1
        neurons = rows.new_zeros(self.shape[0], 1).index_put_((rows[rank == 0],), neuron[rank == 0, None])
        weights = self.weight.new_zeros(self.shape[0], count, self.weight.shape[1])
        weights[rows, rank] = self.weight[self.kernels[edge, neuron]]
        return neurons.repeat(1, count).index_put_((rows, rank), neuron), weights

    def rmatvec_patches(self, patches: Patches) -> Patches:
        neurons, weights = (part[patches.neurons] for part in self._by_row)
        return Patches(neurons.flatten(1), (patches.coefficients.unsqueeze(-1) * weights.unsqueeze(1)).flatten(2, 3))

    def dense(self) -> Tensor:
        self.check_dense_fits()
        neurons = torch.arange(self.rows.shape[1], device=self.rows.device).expand_as(self.rows)
        matrix = self.weight.new_zeros(self.shape[0], self.rows.shape[1], self.weight.shape[1])
        return matrix.index_put((self.rows, neurons), self.weight[self.kernels], accumulate=True).flatten(1)

    def edges(self, neurons: int) -> Tensor:
        return self.weight[self.kernels]

    def edge_rows(self, neurons: int) -> Tensor:
        return self.rows

    def collect(self, values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-2], self.shape[0]).index_add(
            -1, self.rows.flatten(), values.flatten(-2)
        )

    def placed(self, neurons: int, start: int, size: int) -> Operator:
        return self.with_weight(pad(self.weight, (start, size - start - self.weight.shape[1])))

    def plus(self, other: Operator) -> Operator:
        if isinstance(other, Diagonal):
            rows = other.row_groups.view(-1, other.weight.shape[-2])
            other = Sparse(rows, rows, other.weight.flatten(0, -2), self.shape[0])
        if not isinstance(other, Sparse):
            return super().plus(other)
        if torch.equal(self.rows, other.rows):
            pairs, kernels = (self.kernels * len(other.weight) + other.kernels).unique(return_inverse=True)
            weight = self.weight[pairs // len(other.weight)] + other.weight[pairs % len(other.weight)]
            return Sparse(self.rows, kernels, weight, self.shape[0])
        kernels = torch.cat([self.kernels, other.kernels + len(self.weight)])
        return Sparse(
            torch.cat([self.rows, other.rows]), kernels, torch.cat([self.weight, other.weight]), self.shape[0]
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("rows", "kernels", "weight", "shape")}

    def with_weight(self, weight: Tensor) -> Self:
        return type(self)(self.rows.to(weight.device), self.kernels.to(weight.device), weight, self.shape[0])


def from_entries(rows: Tensor, neurons: Tensor, weights: Tensor, shape: tuple[int, int]) -> Operator:
    """The operator with these ``Operator.entries``, and with ``shape`` rows and neurons."""
    outputs, count = shape
    if outputs % count == 0 and torch.equal(neurons, rows % count) and len(rows.unique()) == len(rows):
        blocks = weights.new_zeros(outputs, weights.shape[1]).index_put_((rows,), weights)
        return Diagonal(blocks if outputs == count else blocks.unflatten(0, (-1, count)))
    neurons, order = neurons.sort(stable=True)
    edge = rank_in_group(neurons)
    kernels = rows.new_full((int(edge.max()) + 1 if len(edge) else 1, count), len(rows)).index_put_(
        (edge, neurons), order
    )
    return Sparse(pad(rows, (0, 1))[kernels], kernels, pad(weights, (0, 0, 0, 1)), outputs)


def rank_in_group(ordered: Tensor) -> Tensor:
    """For each entry of a sorted vector, how many equal ones come before it."""
    return torch.arange(len(ordered), device=ordered.device) - torch.searchsorted(ordered, ordered)


def _on(device: torch.device, matrix: sparse.csr_array) -> Tensor:
    with warnings.catch_warnings(action="ignore"):  # torch calls the format a beta
        starts, columns, values = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
        return torch.sparse_csr_tensor(starts, columns, values, matrix.shape, check_invariants=False).to(device)


class _Product(torch.autograd.Function):
    """A sparse matrix times the last axis of x. Torch's own gradient would transpose the matrix at every call."""

    @staticmethod
    def forward(context: Any, x: Tensor, matrix: Callable[[], Tensor], transposed: Callable[[], Tensor]) -> Tensor:
        context.matrices = transposed, matrix
        return (matrix() @ x.reshape(-1, x.shape[-1]).T.contiguous()).T.reshape(*x.shape[:-1], -1).clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, *context.matrices), None, None
