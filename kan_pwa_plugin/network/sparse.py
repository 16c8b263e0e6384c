"""The operator of convolutions, pooling and other layers in which a neuron feeds only a few others."""

from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .operators import Operator

_CHUNK = 2**22  # the numbers in one step's largest tensor


class Sparse(Operator):
    """Edge e of neuron i feeds the row ``rows[e, i]``, with the weights ``weight[kernels[e, i]]`` on its basis
    functions.

    Equal edges share their weights, as those of a convolution do. A neuron with fewer edges has some of weight zero.
    """

    def __init__(self, rows: Tensor, kernels: Tensor, weight: Tensor, outputs: int) -> None:
        self.rows, self.kernels, self.weight = rows, kernels, weight
        self.shape = outputs, rows.shape[1] * weight.shape[1]

    def _parts(self, batch: int) -> list[tuple[Tensor, Tensor]]:
        count = max(1, _CHUNK // (self.rows.shape[1] * max(batch, self.weight.shape[1])))
        return list(zip(self.rows.split(count), self.kernels.split(count), strict=True))

    def apply(self, x: Tensor) -> Tensor:
        features = x.reshape(-1, self.rows.shape[1], self.weight.shape[1]).permute(1, 2, 0).contiguous()
        total = x.new_zeros(self.shape[0], features.shape[2])
        for rows, kernels in self._parts(features.shape[2]):
            total = total.index_add(0, rows.T.flatten(), (self.weight[kernels.T] @ features).flatten(0, 1))
        return total.T.reshape(*x.shape[:-1], self.shape[0])

    def pull(self, multiplier: Tensor) -> Tensor:
        by_row = multiplier.reshape(-1, self.shape[0]).T.contiguous()
        parts = (self.weight[kernels.T].mT @ by_row[rows.T] for rows, kernels in self._parts(by_row.shape[1]))
        return sum(parts, next(parts)).flatten(0, 1).T.reshape(*multiplier.shape[:-1], self.shape[1])

    def dense(self) -> Tensor:
        self.check_dense_fits()
        neurons = torch.arange(self.rows.shape[1], device=self.rows.device).expand_as(self.rows)
        matrix = self.weight.new_zeros(self.shape[0], self.rows.shape[1], self.weight.shape[1])
        return matrix.index_put((self.rows, neurons), self.weight[self.kernels], accumulate=True).flatten(1)

    def edges(self, neurons: int) -> Tensor:
        return self.weight[self.kernels]

    def collect(self, values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-2], self.shape[0]).index_add(
            -1, self.rows.flatten(), values.flatten(-2)
        )

    def placed(self, neurons: int, start: int, size: int) -> Operator:
        return self.with_weight(pad(self.weight, (start, size - start - self.weight.shape[1])))

    def plus(self, other: Operator) -> Operator:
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

    def with_weight(self, weight: Tensor) -> Self:
        return type(self)(self.rows.to(weight.device), self.kernels.to(weight.device), weight, self.shape[0])
