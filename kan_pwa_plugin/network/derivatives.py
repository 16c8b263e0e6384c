"""Derivatives of a network, as a network: automatic differentiation by source transformation.

Each node gives its partial derivatives. A tangent is carried forwards through them for each chosen input, or an adjoint
backwards for each chosen output, whichever are fewer (Griewank and Walther, 2008). An edge's slope ψ′ is a curve of its
own, so the basis functions of an edge still cancel before anything is relaxed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import torch
from torch import Tensor

from ..bases.basis import Basis
from ..bases.elementary import Hinges
from ..bases.jumps import jumps_of
from ..bases.piecewise import PiecewisePolynomial
from ..bases.slopes import slopes_of
from ..numerics.interval import Interval
from ..numerics.interval_arithmetic import padded
from .editing import without_unused
from .graph import Network
from .nodes import Curves, Increments, Layer, Linear, Node, Partial, Product, Steps
from .operators import Composed, Dense, Diagonal, Operator, Selection

# With more edges than this, a layer's derivative gets a product for each basis function, and not for each edge.
_MOST_EDGES = 2**12


def jacobian(
    network: Network, outputs: Sequence[int], inputs: Sequence[int], errors: Mapping[int, Tensor] | None = None
) -> Network:
    """The network whose entry j · len(inputs) + i is ∂ outputs[j] / ∂ inputs[i].

    With ``errors`` [size] for some nodes, its bounds still hold if those nodes are off by so much.
    """
    last, forward = len(network.nodes) - 1, len(inputs) <= len(outputs)
    builder = Builder(network, outputs if forward else None, errors)
    rows, columns, start, end = (outputs, inputs, 0, last) if forward else (inputs, outputs, last, 0)
    seeds = torch.zeros(len(columns), network.nodes[start].size, dtype=torch.float64)
    seeds[range(len(columns)), list(columns)] = 1
    places = torch.arange(len(outputs) * len(inputs)).view(len(outputs), -1)
    total = Sum(places.numel())
    for seed, place in zip(seeds, places.T if forward else places, strict=True):
        found = builder.sweep({start: Sum(len(seed), seed)}, forward)[end]
        picked = builder.mapped(Selection(torch.tensor(list(rows)), found.size), found)
        total += builder.mapped(Selection(place, total.size).transposed(), picked)
    return builder.finish(total, "the Jacobian")


def with_adjoints(network: Network, output: int, errors: Mapping[int, Tensor]) -> Network:
    """The network's nodes with ``errors`` as in :func:`jacobian`, and last the derivatives of one output by those
    errors, side by side.
    """
    builder, seed = Builder(network, [output], errors), torch.zeros(network.outputs, dtype=torch.float64)
    seed[output] = 1
    adjoints = builder.sweep({len(network.nodes) - 1: Sum(len(seed), seed)}, forward=False)
    sizes = [len(error) for error in errors.values()]
    total = Sum(sum(sizes))
    for index, place in zip(errors, torch.arange(total.size).split(sizes), strict=True):
        total += builder.mapped(Selection(place, total.size).transposed(), adjoints[index])
    return builder.finish(total, "the slopes behind the knots", kept=len(network.nodes))


@dataclass
class Sum:
    """A vector that has no node yet: a constant plus terms."""

    size: int
    constant: Tensor | None = None
    terms: list[Linear | Curves] = field(default_factory=list)

    def __add__(self, other: "Sum") -> "Sum":
        constants = [part.constant for part in (self, other) if part.constant is not None]
        return Sum(self.size, reduce(torch.add, constants) if constants else None, self.terms + other.terms)

    @property
    def is_zero(self) -> bool:
        return not self.terms and (self.constant is None or not self.constant.any())


class Builder:
    """A network's nodes, followed by those of its derivatives. The network must be on the CPU."""

    def __init__(
        self, network: Network, outputs: Sequence[int] | None = None, errors: Mapping[int, Tensor] | None = None
    ) -> None:
        """If ``outputs`` are given, the other outputs' edges are left out."""
        self._network, self._outputs, self.nodes = network, outputs, list(network.nodes)
        for index, error in (errors or {}).items():
            node = self.nodes[index]
            assert isinstance(node, Layer | Increments)
            if error.any():
                limits = node.limits and padded(node.limits, error)
                self.nodes[index] = replace(node, error=Interval(-error, error), limits=limits)
        self._partials: dict[int, list[Partial]] = {}
        self._positions: dict[Node, int] = {}
        self._steps: dict[tuple[int, Basis], tuple[int, Tensor]] = {}

    def sweep(self, seeds: dict[int, Sum], forward: bool) -> list[Sum]:
        """The tangent, or the adjoint, of every node of the network."""
        nodes = self._network.nodes
        sums = [seeds.get(index, Sum(node.size)) for index, node in enumerate(nodes)]
        for index in range(1, len(nodes)) if forward else range(len(nodes) - 1, 0, -1):
            for partial in self._partials_of(index):
                origin, target = (partial.source, index) if forward else (index, partial.source)
                if not sums[origin].is_zero:
                    sums[origin] = self._shared(sums[origin])
                    sums[target] += self._through(partial, sums[origin], forward)
        return sums

    def finish(self, result: Sum, label: str, kept: int = 1) -> Network:
        """The network that ends in ``result``, with its first ``kept`` nodes and no other that is unused."""
        self.nodes.append(self._layer(result, label))
        return Network(tuple(without_unused(self.nodes, kept)), self._network.assumptions)

    def mapped(self, operator: Operator | None, vector: Sum) -> Sum:
        """``operator`` times ``vector``."""
        if operator is None:
            return vector
        if any(isinstance(term, Curves) and not Composed.is_plain(operator, term.operator) for term in vector.terms):
            vector = self._as_sum(self._position(self._layer(vector, "a derivative")))
        constant = None if vector.constant is None else operator.apply(vector.constant)
        terms = [term.changed(operator=Composed.of(operator, term.operator)) for term in vector.terms]
        return Sum(operator.shape[0], constant, terms)

    def _through(self, partial: Partial, vector: Sum, forward: bool) -> Sum:
        first, second = partial.before, partial.after
        if not forward:
            first, second = second and second.transposed(), first and first.transposed()
        vector = self.mapped(first, vector)
        if partial.values is not None:
            vector = self._scaled(vector, partial.values)
        return self.mapped(second, vector)

    def _scaled(self, vector: Sum, values: int | Node) -> Sum:
        """The product, entry by entry. ``values`` may have a single entry."""
        if not vector.terms and vector.constant is not None:
            scale, size = vector.constant, (self.nodes[values] if isinstance(values, int) else values).size
            own = self._as_sum(values)
            return self.mapped(Diagonal(scale[:, None]) if size == vector.size else Dense(scale[:, None]), own)
        left, right = self._position(self._layer(vector, "a derivative")), self._position(values)
        return self._as_sum(self._position(Product(left, right, vector.size, label="a product of slopes")))

    def _as_sum(self, values: int | Node) -> Sum:
        if isinstance(values, Layer):
            return Sum(values.size, values.bias, [*values.linear, *values.curves])
        index = self._position(values)
        size = self.nodes[index].size
        return Sum(size, None, [Linear(index, Diagonal(torch.ones(size, 1, dtype=torch.float64)))])

    def _shared(self, vector: Sum) -> Sum:
        """The same vector with one linear term at most, so that terms do not multiply along the network."""
        if len(vector.terms) <= 1 and not any(isinstance(term, Curves) for term in vector.terms):
            return vector
        return self._as_sum(self._position(self._layer(vector, "a derivative")))

    def _layer(self, vector: Sum, label: str) -> Layer:
        bias = torch.zeros(vector.size, dtype=torch.float64) if vector.constant is None else vector.constant
        linear = tuple(term for term in vector.terms if isinstance(term, Linear))
        return Layer(bias, linear, tuple(term for term in vector.terms if isinstance(term, Curves)), label=label)

    def _position(self, node: int | Node) -> int:
        if isinstance(node, int):
            return node
        if isinstance(node, Layer) and len(node.linear) == 1 and not node.curves and not node.bias.any():
            operator = node.linear[0].operator
            if (
                isinstance(operator, Diagonal)
                and operator.shape[0] == operator.shape[1]
                and (operator.weight == 1).all()
            ):
                return node.linear[0].source
        if node not in self._positions:
            self._positions[node] = len(self.nodes)
            self.nodes.append(node)
        return self._positions[node]

    def _partials_of(self, index: int) -> list[Partial]:
        if index not in self._partials:
            node = self._network.nodes[index]
            found = node.partials([other.size for other in self._network.nodes])
            for source in sorted({term.source for term in node.curves}):
                found += self._of_curves(index, source, [term for term in node.curves if term.source == source])
            self._partials[index] = found
        return self._partials[index]

    def _of_curves(self, index: int, source: int, terms: list[Curves]) -> list[Partial]:
        """The partial derivatives of a node's curves of one source."""
        neurons, size = self.nodes[source].size, self.nodes[index].size
        label = f"the slopes of {self._network.describe(index)}"
        rows = torch.arange(size)
        if index == len(self._network.nodes) - 1 and self._outputs is not None:
            rows = torch.tensor(sorted(set(self._outputs)))
        if all(isinstance(term.operator, Diagonal) and term.operator.weight.ndim == 2 for term in terms):
            return [Partial(source, None, self._slopes(terms, [term.operator.weight for term in terms], label))]
        functions = sum(term.basis.size for term in terms)
        dense = all(isinstance(term.operator, Dense) for term in terms)
        if dense and (len(rows) <= functions or (functions > 1 and len(rows) * neurons <= _MOST_EDGES)):
            slopes = self._slopes(terms, [term.weight[rows] for term in terms], label)
            by_row = Selection(rows.repeat_interleave(neurons), size).transposed()
            return [Partial(source, by_row, slopes, Selection(torch.arange(neurons).repeat(len(rows)), neurons))]
        partials = []
        for term in terms:
            count = term.basis.size
            each = torch.eye(count, dtype=torch.float64).unsqueeze(1).expand(-1, neurons, -1)
            order = Selection(torch.arange(count * neurons).view(count, -1).T.flatten(), count * neurons)
            repeated = Selection(torch.arange(neurons).repeat(count), neurons)
            partials.append(
                Partial(source, Composed.of(term.operator, order), self._slopes([term], [each], label), repeated)
            )
        return partials

    def _slopes(self, terms: list[Curves], weights: list[Tensor], label: str) -> Layer:
        """The layer of the slopes Σ_b weight[..., neuron, b] · φ′_b of each neuron, summed over the ``terms``."""
        total = Sum(weights[0].shape[:-1].numel())
        for term, weight in zip(terms, weights, strict=True):
            straight = isinstance(term.basis, Hinges | PiecewisePolynomial) and term.basis.piecewise_linear
            if straight and not jumps_of(term.basis).possible:
                steps, slopes = self._steps_of(term, label)
                own = torch.einsum("...nb,npb->...np", weight, slopes.expand(weight.shape[-2], -1, -1))
                total += Sum(total.size, own[..., 0].flatten(), [Linear(steps, Diagonal(own.diff()))])
            else:
                total += Sum(total.size, None, [Curves(term.source, slopes_of(term.basis), Diagonal(weight))])
        return self._layer(total, label)

    def _steps_of(self, term: Curves, label: str) -> tuple[int, Tensor]:
        """For a piecewise linear basis: the position of its steps, and its slopes [neuron or 1, piece, basis]."""
        basis, key = term.basis, (term.source, term.basis)
        if key not in self._steps:
            if isinstance(basis, PiecewisePolynomial):
                knots, slopes = basis.breaks, basis.coefficients[:, :, 1:2].sum(2)
            else:
                assert isinstance(basis, Hinges)
                knots, slopes = basis.knots, torch.ones(1, basis.size + 1, basis.size, dtype=torch.float64).tril(-1)
            steps = Steps(term.source, knots.expand(self.nodes[term.source].size, -1), label=label)
            self._steps[key] = self._position(steps), slopes
        return self._steps[key]
