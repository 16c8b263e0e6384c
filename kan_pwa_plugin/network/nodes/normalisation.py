"""Normalisation: LayerNorm, RMSNorm, each group of a GroupNorm or InstanceNorm, and ``F.normalize``.

All of them multiply a vector by one function of its mean square. The mean, the mean square and that factor are nodes
too, so that each has a range and can be split.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...bases.elementary import FlooredInverseSquareRoot, InverseSquareRoot, SmoothSign, Square
from ...numerics.interval import Interval
from ...numerics.rounding import ROUNDING, outward
from ..operators import Diagonal, DiagonalPlusRankOne, Selection
from ..terms import Curves, Linear
from .layer import Layer
from .node import GraphWriter, Node, OperatorWriter
from .product import Product

# Beyond so many values the mean is a node too, whose range narrows them all at once. With fewer, a value and the mean
# move together too much to be bounded apart.
_MOST_WITHOUT_MEAN = 32


class Normalisation(NamedTuple):
    """c / (sqrt(max(mean(c²) + epsilon, floor)) + guard). One of the three numbers is positive, and
    the others are 0.
    """

    epsilon: float = 0.0
    #: Whether c is the source less its mean, as in LayerNorm, or the source itself, as in RMSNorm.
    centred: bool = True
    floor: float = 0.0
    guard: float = 0.0

    def write(self, graph: OperatorWriter, source: str, size: int) -> str:
        if self.centred and self.epsilon:
            return graph.operator(
                "LayerNormalization", source, graph.weight(torch.ones(size)), epsilon=float(self.epsilon)
            )
        if self.centred:
            source = graph.operator("Sub", source, graph.operator("ReduceMean", source, axes=[1]))
        square = graph.operator("ReduceMean", graph.operator("Mul", source, source), axes=[1])
        if self.epsilon:
            square = graph.operator("Add", square, graph.weight(self.epsilon))
        root = graph.operator("Sqrt", square)
        if not self.epsilon:  # a floor comes after the root, where float32 can hold it
            root = graph.operator("Max" if self.floor else "Add", root, graph.weight(self.floor**0.5 + self.guard))
        return graph.operator("Div", source, root)


@dataclass(frozen=True, eq=False)
class Normalised(Product):
    """The product of c and its factor, before any scale and shift."""

    kind: Normalisation

    def interval(self, ranges: Sequence[Interval], noise: Tensor, merged: Collection[Linear] = ()) -> Interval:
        left = ranges[self.left]
        direct = Interval(-self._largest(Interval(-left.upper, -left.lower)), self._largest(left))
        return super().interval(ranges, noise).meet(outward(*direct, ROUNDING * self.count))

    def _largest(self, values: Interval) -> Tensor:
        # The result rises with c_i for a given rest, which is the sum of the other squares. So it stays within ±√n
        # even where the mean square can vanish. Centred entries sum to zero, so rest ≥ c_i² / (n − 1): ±√(n − 1).
        top, n, (epsilon, centred, floor, guard) = values.upper, self.count, self.kind
        least = torch.maximum(values.lower, -top).relu().square()
        most = values.magnitude.square()
        least_rest = least.sum(-1, keepdim=True) * (1 - ROUNDING * n) - least
        most_rest = most.sum(-1, keepdim=True) * (1 + ROUNDING * n) - most
        rest = torch.where(top > 0, least_rest.maximum(top.square() * centred / max(n - 1, 1)), most_rest)
        square = (top.square() + rest) / n
        norm = (square + epsilon).clamp(min=floor).sqrt() + guard
        return torch.where(norm.isfinite(), top / norm, math.sqrt(n))

    def written_from(self, nodes: Sequence[Node]) -> tuple[int, ...]:
        return nodes[self.left].sources[:1] if self.kind.centred else (self.left,)

    def write(self, graph: GraphWriter, sources: Sequence[str]) -> str:
        return self.kind.write(graph, sources[0], self.size)


@dataclass(frozen=True, eq=False)
class NormalisedPair(Layer):
    """LayerNorm of two values is all but a step in their difference. One curve bounds that far
    better than a product.
    """

    epsilon: float = 0.0

    def written_from(self, nodes: Sequence[Node]) -> tuple[int, ...]:
        return nodes[self.sources[0]].sources

    def write(self, graph: GraphWriter, sources: Sequence[str]) -> str:
        return Normalisation(self.epsilon).write(graph, sources[0], self.size)


def append_normalisation(nodes: list[Node], source: int, kind: Normalisation, label: str) -> int:
    """Append the normalisation of the node ``source``, and return the result's position.

    The scale and shift are left to the caller, who can fold them into whatever reads the result.
    """
    n, one = nodes[source].size, torch.ones(1, dtype=torch.float64)

    def append(node: Node) -> int:
        nodes.append(node)
        return len(nodes) - 1

    if n == 2 and kind.centred and kind.epsilon:
        signs = torch.cat([one, -one])
        half = append(Layer(one * 0, (Linear(source, signs[None] / 2),), label=f"{label} (half the difference)"))
        step, limits = Curves(half, SmoothSign(kind.epsilon), signs[:, None]), Interval(-signs.abs(), signs.abs())
        return append(NormalisedPair(signs * 0, (), (step,), epsilon=kind.epsilon, label=label, limits=limits))
    if kind.centred:
        centring: tuple[Linear, ...] = (Linear(source, DiagonalPlusRankOne.centring(n)),)
        if n > _MOST_WITHOUT_MEAN:
            mean = append(Layer(one * 0, (Linear(source, -one.repeat(1, n) / n),), label=f"{label} (minus the mean)"))
            centring = Linear(source, Diagonal(one.repeat(n, 1))), Linear(mean, Selection(torch.zeros(n).long(), 1))
        source = append(Layer(one.new_zeros(n), centring, label=f"{label} (centred)"))
    shift = one * kind.epsilon
    squares, positive = (
        Curves(source, Square(), one.repeat(1, n) / n),
        Interval(shift * (1 - ROUNDING), one * torch.inf),
    )
    name = "variance" if kind.centred else "mean square"
    square = append(Layer(shift, curves=(squares,), label=f"{label} ({name})", limits=positive))
    basis = InverseSquareRoot(kind.epsilon) if kind.epsilon else FlooredInverseSquareRoot(kind.floor, kind.guard)
    root = Curves(square, basis, one[None])
    factor = append(Layer(one * 0, curves=(root,), label=f"{label} (1 / deviation)"))
    return append(Normalised(source, factor, n, kind, label=label))


def normalisations(nodes: Sequence[Node]) -> dict[int, tuple[int, Normalisation, set[int]]]:
    """For each result of :func:`append_normalisation`: its source, its kind, and the positions of its other nodes."""
    found = {}
    for index, node in enumerate(nodes):
        if isinstance(node, Normalised | NormalisedPair):
            (source,), parts, waiting = node.written_from(nodes), set[int](), list(node.sources)
            while waiting:
                if (part := waiting.pop()) > source and part not in parts:
                    parts.add(part)
                    waiting += nodes[part].sources
            found[index] = source, node.kind if isinstance(node, Normalised) else Normalisation(node.epsilon), parts
    return found
