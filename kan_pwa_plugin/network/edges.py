"""The curves that leave one node, gathered from all the nodes that read it."""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import accumulate
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..bases.basis import Basis
from .operators import Dense, Operator
from .terms import Curves

# Derived networks share their operators, and so can share these copies of them.
_joins: WeakKeyDictionary[Operator, dict[tuple[object, ...], Operator]] = WeakKeyDictionary()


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
        self.neurons = terms[0][1].operator.shape[1] // terms[0][1].basis.size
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
        key = self.size, *((term.operator, starts[term.basis]) for term in terms[1:]), starts[terms[0].basis]
        trained = any(term.operator.weight.requires_grad for term in terms)
        known = {} if trained else _joins.setdefault(terms[0].operator, {})
        if key not in known:
            known[key] = _join(terms, [starts[term.basis] for term in terms], self.size)
        return known[key]

    @cached_property
    def weights(self) -> dict[int, Tensor]:
        """The operators as dense tensors [out, neuron, basis]."""
        return {reader: operator.dense().unflatten(1, (-1, self.size)) for reader, operator in self.operators.items()}

    @cached_property
    def by_edge(self) -> Tensor:
        """[neuron, edge, basis] the weights of all the readers' edges in turn. No operator is made dense for it."""
        parts = [own.edges(self.neurons).transpose(0, 1) for own in self.operators.values()]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    @cached_property
    def used(self) -> Tensor:
        """[neuron, basis] which functions some edge uses."""
        return self.by_edge.ne(0).any(1)

    @cached_property
    def rows(self) -> dict[int, Tensor]:
        """For each reader, [neuron, edge] the entry that each edge feeds."""
        return {reader: own.edge_rows(self.neurons).T for reader, own in self.operators.items()}

    def by_reader(self, values: Tensor, axis: int = 1) -> dict[int, Tensor]:
        """Part the edge axis among the readers."""
        return dict(zip(self.rows, values.split([own.shape[1] for own in self.rows.values()], axis), strict=True))

    def collect(self, values: Tensor) -> dict[int, Tensor]:
        """Add up values [..., neuron, edge] for each reader's entries: [..., out]."""
        return {reader: self.operators[reader].collect(own.mT) for reader, own in self.by_reader(values, -1).items()}

    def spread(self, values: Sequence[Tensor], neurons: slice = slice(None)) -> Tensor:
        """For ``values`` [..., size] of every node: that of the entry which each edge feeds, [..., neuron, edge]."""
        return torch.cat([values[reader][..., rows[neurons]] for reader, rows in self.rows.items()], -1)

    def with_basis(self, basis: Basis) -> "OutgoingEdges":
        """The same weights on other functions, as many as all the present ones."""
        return OutgoingEdges([(reader, Curves(0, basis, own)) for reader, own in self.operators.items()])

    def values(self, z: Tensor) -> Tensor:
        """[..., neuron, point] -> [..., neuron, basis, point]."""
        return torch.cat([basis.values(z) for basis in self.bases], -2)


def _join(terms: list[Curves], starts: list[int], size: int) -> Operator:
    """The sum of the terms' operators on a basis of ``size`` functions, in which each one's begin at its start."""
    neurons, first = terms[0].operator.shape[1] // terms[0].basis.size, terms[0].operator
    if not all(isinstance(term.operator, Dense) for term in terms):
        placed = (term.operator.placed(neurons, start, size) for term, start in zip(terms, starts, strict=True))
        return reduce(lambda total, other: total.plus(other), placed)
    total = first.weight.new_zeros(first.shape[0], neurons, size)
    for term, start in zip(terms, starts, strict=True):
        total[..., start : start + term.basis.size] += term.weight
    return Dense(total.flatten(1))
