"""The curves that leave one node, gathered from all the nodes that read it."""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import accumulate

import torch
from torch import Tensor

from .operators import Operator
from .terms import Curves


class OutgoingEdges:
    """The curves over one joint basis, so that a neuron's curves can be merged before they are relaxed."""

    def __init__(self, terms: Sequence[tuple[int, Curves]]) -> None:
        """Each term comes with the position of the node that it belongs to."""
        self.bases = tuple(dict.fromkeys(term.basis for _, term in terms))
        self.size = sum(basis.size for basis in self.bases)
        #: For each reader, the map from [neuron · basis], with the bases side by side, to its entries.
        self.operators: dict[int, Operator] = {
            reader: self._joined([term for index, term in terms if index == reader]) for reader in dict(terms)
        }
        #: How many sums the curves feed.
        self.outputs = sum(operator.shape[0] for operator in self.operators.values())

    @cached_property
    def kinked(self) -> bool:
        """Whether the curves are piecewise linear, and not all straight."""
        return all(own.piecewise_linear for own in self.bases) and any(own.kinks is not None for own in self.bases)

    def _joined(self, terms: list[Curves]) -> Operator:
        if len(terms) == len(self.bases) == 1:
            return terms[0].operator
        starts = dict(zip(self.bases, accumulate((basis.size for basis in self.bases), initial=0), strict=False))
        neurons = terms[0].operator.shape[1] // terms[0].basis.size
        placed = (term.operator.placed(neurons, starts[term.basis], self.size) for term in terms)
        return reduce(lambda total, other: total.plus(other), placed)

    @cached_property
    def weights(self) -> dict[int, Tensor]:
        """The operators as dense tensors [out, neuron, basis]."""
        return {reader: operator.dense().unflatten(1, (-1, self.size)) for reader, operator in self.operators.items()}

    def values(self, z: Tensor) -> Tensor:
        """[..., neuron, point] -> [..., neuron, basis, point]."""
        return torch.cat([basis.values(z) for basis in self.bases], -2)
