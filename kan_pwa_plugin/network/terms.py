"""The two kinds of term that a layer adds up. Each reads one earlier node, its ``source``, through
a linear operator.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from ..bases.basis import Basis
from ..bases.jumps import jumps_of
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING
from .operators import Dense, Operator


class Term:
    def __init__(self, source: int, weight: Tensor | Operator) -> None:
        self.source, self.operator = source, Dense(weight.flatten(1)) if isinstance(weight, Tensor) else weight

    def changed(self, source: int | None = None, operator: Operator | None = None) -> Self:
        other = copy.copy(self)
        other.source, other.operator = self.source if source is None else source, operator or self.operator
        return other

    def to(self, device: torch.device) -> Self:
        return self.changed(operator=self.operator.to(device))


class Linear(Term):
    """The term ``weight @ z``, with ``weight`` [out, neuron]."""

    @property
    def weight(self) -> Tensor:
        """As a dense matrix, which may be far larger than the operator."""
        return self.operator.dense()


class Curves(Term):
    """The term Σ_i ψ_ji(z_i) with ψ_ji = Σ_b weight[j, i, b] · φ_b, and ``weight`` [out, neuron, basis]."""

    def __init__(self, source: int, basis: Basis, weight: Tensor | Operator) -> None:
        super().__init__(source, weight)
        self.basis = basis

    @property
    def weight(self) -> Tensor:
        """As a dense tensor, which may be far larger than the operator."""
        return self.operator.dense().unflatten(1, (-1, self.basis.size))

    def features(self, z: Tensor) -> Tensor:
        """What the operator is applied to: [batch, neuron] -> [batch, neuron · basis]."""
        return self.basis.values(z.T.contiguous()).flatten(0, 1).T

    def to(self, device: torch.device) -> Self:
        moved = super().to(device)
        moved.basis = self.basis.to(device)
        return moved


def seams_of(terms: Sequence[Curves], range_of: Callable[[int], Interval]) -> Tensor | float:
    """[box, out] a bound on all the seams in a sum of ``terms``, given each source's range [box, neuron]."""
    total: Tensor | float = 0.0
    for term in terms:
        if (jumps := jumps_of(term.basis)).has_seams:
            each = jumps.seams(range_of(term.source)).expand(-1, -1, term.basis.size).flatten(1)
            total = total + term.operator.absolute.apply(each) * (1 + ROUNDING * (each.shape[1] + len(terms)))
    return total
