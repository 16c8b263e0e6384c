"""Two networks in one, with what they share merged before anything is relaxed.

A node of the second network that equals the first one's is left out. A layer that is close to the first one's is
written as that plus a difference δ, whose curves are the differences of the two networks' curves, plus the increments
that the earlier δ causes. Any pairing of neurons is exact, so the choice, which is made on sample inputs, affects only
tightness.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..bases.basis import Basis
from ..bases.expression import map_constants, structure_of
from ..bases.jumps import jumps_of
from ..bases.recognise import basis_for, expression_of
from .editing import without_unused
from .graph import Network
from .nodes import Curves, Increments, Input, Layer, Linear, Node
from .operators import Dense, Diagonal, Operator, Selection

_SAMPLES = 64
_CLOSE = 0.2  # layers are paired if their neurons differ by less than this share of how much they vary
_MOST_EDGES = 2**13


class _Pair(NamedTuple):
    """A node of the second network is the neurons ``partners`` of the node ``first``, plus the node ``delta``."""

    first: int
    partners: Tensor
    delta: int


def difference(first: Network, second: Network) -> Network:
    """first(x) − second(x)."""
    merger = _Merger(first, second)
    delta = merger.nodes.pop()
    assert isinstance(delta, Layer)
    linear = tuple(term.changed(operator=Dense(-term.operator.dense())) for term in delta.linear)
    curves = tuple(term.changed(operator=Dense(-term.operator.dense())) for term in delta.curves)
    return merger.finish(Layer(-delta.bias, linear, curves, label="the difference"))


def side_by_side(first: Network, second: Network, same_input: bool) -> Network:
    """The outputs of both. Without the ``same_input``, their inputs lie side by side too."""
    count, own, last = first.outputs + second.outputs, torch.arange(first.outputs), len(first.nodes) - 1
    upper, lower = (Selection(rows, count).transposed() for rows in (own, torch.arange(first.outputs, count)))
    if same_input and first.outputs == second.outputs:
        merger = _Merger(first, second)
        parts = Linear(last, Selection(own.repeat(2), len(own))), Linear(len(merger.nodes) - 1, lower)
        return merger.finish(Layer(torch.zeros(count, dtype=torch.float64), parts, label="both"))
    inputs = first.inputs + second.inputs * (not same_input)
    nodes, terms = list[Node]([Input((inputs,))]), []
    for network, start, rows in (first, 0, upper), (second, inputs - second.inputs, lower):
        picked = Linear(0, Selection(start + torch.arange(network.inputs), inputs))
        position = range(len(nodes), len(nodes) + len(network.nodes))
        nodes.append(Layer(torch.zeros(network.inputs, dtype=torch.float64), (picked,), label="an input"))
        nodes += [node.renumbered(position) for node in network.nodes[1:]]
        terms.append(Linear(len(nodes) - 1, rows))
    nodes.append(Layer(torch.zeros(count, dtype=torch.float64), tuple(terms), label="both"))
    return Network(tuple(nodes), tuple(dict.fromkeys(first.assumptions + second.assumptions)))


class _Merger:
    """Its ``nodes`` end with second(x) − first(x)."""

    def __init__(self, first: Network, second: Network) -> None:
        self._bases, self._assumptions = (
            dict[Any, Basis](),
            tuple(dict.fromkeys(first.assumptions + second.assumptions)),
        )
        self._first = first = Network(tuple(map(self._with_shared_bases, first.nodes)), first.assumptions)
        self.nodes, self._pairs, position = list(first.nodes), dict[int, _Pair](), [0]
        x = torch.rand(_SAMPLES, first.inputs, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) * 2 - 1
        ours, theirs = first.trace(x), second.trace(x)
        for index, node in enumerate(second.nodes[1:-1], 1):
            node = self._with_shared_bases(node.renumbered(position))
            if index < len(first.nodes) - 1 and _equal(node, first.nodes[index]):
                position.append(index)
                continue
            both = index < len(first.nodes) - 1 and index in first.layers and isinstance(node, Layer)
            if both and (partners := _partners(ours[index], theirs[index])) is not None:
                pair = _Pair(index, partners, self._append(self._delta(index, partners, node)))
                terms = (
                    Linear(index, Selection(partners, first.nodes[index].size)),
                    Linear(pair.delta, _identity(node.size)),
                )
                node = Layer(torch.zeros(node.size, dtype=torch.float64), terms, label=node.label, limits=node.limits)
                self._pairs[len(self.nodes)] = pair
            position.append(self._append(node))
        last = self._with_shared_bases(second.nodes[-1].renumbered(position))
        self._append(self._delta(len(first.nodes) - 1, torch.arange(first.outputs), last))

    def finish(self, last: Layer) -> Network:
        return Network(tuple(without_unused([*self.nodes, last])), self._assumptions)

    def _append(self, node: Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1

    def _shared(self, basis: Basis) -> Basis:
        return self._bases.setdefault(_key(basis), basis)

    def _with_shared_bases(self, node: Node) -> Node:
        if not isinstance(node, Layer):
            return node
        return replace(node, curves=tuple(Curves(t.source, self._shared(t.basis), t.operator) for t in node.curves))

    def _delta(self, index: int, partners: Tensor, node: Node) -> Layer:
        """``node`` less the neurons ``partners`` of the first network's node ``index``."""
        ours = self._first.layers.get(index) or _holder(index, len(partners))
        theirs = node if isinstance(node, Layer) else _holder(self._append(node), node.size)
        weights: dict[tuple[int, Basis | None], Tensor] = {}

        def add(source: int, basis: Basis | None, weight: Tensor) -> None:
            weights[source, basis] = weights.get((source, basis), 0) + weight

        for line in ours.linear:
            add(line.source, None, -line.weight[partners])
        for term in ours.curves:
            add(term.source, term.basis, -term.weight[partners])
        for source in theirs.sources:
            linear, curves = ([t for t in own if t.source == source] for own in (theirs.linear, theirs.curves))
            for part in self._on_partners(source, linear, curves):  # type: ignore[arg-type]
                add(*part)
        kept = [(source, basis, weight) for (source, basis), weight in weights.items() if weight.any()]
        return Layer(
            theirs.bias - ours.bias[partners],
            tuple(Linear(source, weight) for source, basis, weight in kept if basis is None),
            tuple(Curves(source, basis, weight) for source, basis, weight in kept if basis is not None),
            label=f"the difference at {self._first.describe(index)}",
        )

    def _on_partners(
        self, source: int, linear: list[Linear], curves: list[Curves]
    ) -> list[tuple[int, Basis | None, Tensor]]:
        """The terms of one source, on its partners in the first network if it has any: each source,
        basis and weight.
        """
        pair, plain = self._pairs.get(source), list[tuple[int, Basis | None, Tensor]]()
        edges = max((term.operator.shape[0] * self.nodes[source].size for term in curves), default=0)
        if pair is None or edges > _MOST_EDGES or not all(_has_slopes(term.basis) for term in curves):
            return [*((source, None, t.weight) for t in linear), *((source, t.basis, t.weight) for t in curves)]
        neurons, count = self.nodes[pair.first].size, len(pair.partners)

        def spread(weight: Tensor) -> Tensor:
            return weight.new_zeros(len(weight), neurons, *weight.shape[2:]).index_copy(1, pair.partners, weight)

        for line in linear:
            plain += [(pair.first, None, spread(line.weight)), (pair.delta, None, line.weight)]
        plain += [(pair.first, self._moved(t.basis, pair.partners, neurons), spread(t.weight)) for t in curves]
        if curves:
            zeros = torch.zeros(edges, dtype=torch.float64)
            picked, limits = Linear(pair.first, Selection(pair.partners, neurons)), self.nodes[pair.first].limits
            start = self._append(Layer(zeros[:count], (picked,), limits=limits and limits.rows(pair.partners)))
            repeated = Selection(torch.arange(edges) % count, count)
            step, base = (self._append(Layer(zeros, (Linear(own, repeated),))) for own in (pair.delta, start))
            terms = tuple(Curves(0, term.basis, Diagonal(term.weight)) for term in curves)
            moved = self._append(Increments(start, source, step, base, terms, label=self.nodes[source].label))
            plain.append((moved, None, torch.eye(edges // count, dtype=torch.float64).repeat_interleave(count, 1)))
        return plain

    def _moved(self, basis: Basis, partners: Tensor, neurons: int) -> Basis:
        """The basis with each neuron's functions at its partner's place."""
        expr = expression_of(basis)
        if expr is None or torch.equal(partners, torch.arange(neurons)) or expr.shape[0] == 1:
            return basis
        owners = torch.zeros(neurons, dtype=torch.long).index_copy(0, partners, torch.arange(len(partners)))
        return self._shared(
            basis_for(map_constants(expr, lambda value: value if len(value) == 1 else value[owners]), basis.name)
        )


def _partners(ours: Tensor, theirs: Tensor) -> Tensor | None:
    """For each of their neurons [sample, neuron], a different one of ours that is close to it, if there are such."""
    rows = (ours.isfinite().all(1) & theirs.isfinite().all(1)).nonzero()[:, 0]
    if len(rows) < 2 or max(ours.shape[1], theirs.shape[1]) > _MOST_EDGES:
        return None
    ours, theirs = ours[rows], theirs[rows]
    partners = torch.cdist(theirs.T, ours.T).argmin(1)
    if len(partners.unique()) < len(partners) == ours.shape[1]:
        partners = torch.arange(len(partners))
    close = (theirs - ours[:, partners]).norm() <= _CLOSE * (theirs - theirs.mean(0)).norm()
    return partners if close and len(partners.unique()) == len(partners) else None


def _has_slopes(basis: Basis) -> bool:
    return expression_of(basis) is not None and not jumps_of(basis).possible


def _identity(size: int) -> Operator:
    return Diagonal(torch.ones(size, 1, dtype=torch.float64))


def _holder(index: int, size: int) -> Layer:
    return Layer(torch.zeros(size, dtype=torch.float64), (Linear(index, _identity(size)),))


def _key(basis: Basis) -> Any:
    expr = expression_of(basis)
    return basis if expr is None else (type(basis), basis.size, structure_of(expr))


def _equal(one: Any, other: Any) -> bool:
    """Whether two nodes, or any parts of them, are the same in every number."""
    if type(one) is not type(other):
        return False
    if isinstance(one, Tensor):
        return torch.equal(one, other)
    if isinstance(one, Node):
        return all(_equal(getattr(one, f.name), getattr(other, f.name)) for f in fields(one) if f.name != "label")
    if isinstance(one, Linear | Curves | Operator):
        names = [name for name in vars(one) if not hasattr(type(one), name)]  # the others are cached properties
        return all(_equal(getattr(one, name), getattr(other, name)) for name in names)
    if isinstance(one, Sequence) and not isinstance(one, str):
        return len(one) == len(other) and all(map(_equal, one, other))
    return bool(one == other)
