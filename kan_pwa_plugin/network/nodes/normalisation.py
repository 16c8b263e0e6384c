"""LayerNorm. Its centred values, variance and 1 / deviation are nodes too, so that each has a range
and can be split.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...bases.elementary import InverseSquareRoot, SmoothSign, Square
from ...numerics.interval import Interval
from ...numerics.rounding import ROUNDING, outward
from ..operators import Diagonal, DiagonalPlusRankOne, Selection
from ..terms import Curves, Linear
from .layer import Layer
from .node import GraphWriter, Node
from .product import Product

# Beyond so many values the mean is a node too, whose range narrows them all at once. With fewer, a value and the mean
# move together too much to be bounded apart.
_MOST_WITHOUT_MEAN = 32


@dataclass(frozen=True, eq=False)
class Normalised(Product):
    """The product c · (mean(c²) + epsilon)^(−1/2) of a centred vector c: LayerNorm before its scale and shift."""

    epsilon: float

    def interval(self, ranges: Sequence[Interval], noise: Tensor, merged: Collection[Linear] = ()) -> Interval:
        left = ranges[self.left]
        direct = Interval(-self._largest(Interval(-left.upper, -left.lower)), self._largest(left))
        return super().interval(ranges, noise).meet(outward(*direct, ROUNDING * self.count))

    def _largest(self, centred: Interval) -> Tensor:
        # c_i / sqrt((c_i² + rest) / n + ε) rises with c_i, where rest is the sum of the other squares. The entries
        # sum to zero, so rest ≥ c_i² / (n − 1): the result stays within ±√(n − 1) even where the variance can vanish.
        top, n = centred.upper, self.count
        least = torch.maximum(centred.lower, -top).relu().square()
        most = centred.magnitude.square()
        least_rest = least.sum(-1, keepdim=True) * (1 - ROUNDING * n) - least
        most_rest = most.sum(-1, keepdim=True) * (1 + ROUNDING * n) - most
        rest = torch.where(top > 0, torch.maximum(least_rest, top.square() / max(n - 1, 1)), most_rest)
        norm = ((top.square() + rest) / n + self.epsilon).sqrt()
        return torch.where(norm.isfinite(), top / norm, math.sqrt(n))

    def written_from(self, nodes: Sequence[Node]) -> tuple[int, ...]:
        return nodes[self.left].sources

    def write(self, graph: GraphWriter, sources: Sequence[str]) -> str:
        return _layer_normalization(graph, sources[0], self.size, self.epsilon)


@dataclass(frozen=True, eq=False)
class NormalisedPair(Layer):
    """LayerNorm of two values is all but a step in their difference, which one curve bounds far
    better than a product.
    """

    epsilon: float = 0.0

    def written_from(self, nodes: Sequence[Node]) -> tuple[int, ...]:
        return nodes[self.sources[0]].sources

    def write(self, graph: GraphWriter, sources: Sequence[str]) -> str:
        return _layer_normalization(graph, sources[0], self.size, self.epsilon)


def _layer_normalization(graph: GraphWriter, source: str, size: int, epsilon: float) -> str:
    return graph.operator("LayerNormalization", source, graph.weight(torch.ones(size)), epsilon=float(epsilon))


def append_layer_norm(nodes: list[Node], source: int, epsilon: float, label: str) -> int:
    """Append (z − mean z) / sqrt(var z + epsilon) for the node ``source``, and return the result's position.

    The scale and shift are left to the caller, who can fold them into whatever reads the result.
    """
    n, centred = nodes[source].size, len(nodes)
    one = torch.ones(1, dtype=torch.float64)
    if n == 2:
        signs = torch.cat([one, -one])
        nodes += [
            Layer(one * 0, linear=(Linear(source, signs[None] / 2),), label=f"{label} (half the difference)"),
            NormalisedPair(
                signs * 0,
                epsilon=epsilon,
                curves=(Curves(centred, SmoothSign(epsilon), signs.reshape(2, 1, 1)),),
                label=label,
                limits=Interval(-signs.abs(), signs.abs()),
            ),
        ]
        return len(nodes) - 1
    centring: tuple[Linear, ...]
    if n > _MOST_WITHOUT_MEAN:
        nodes.append(Layer(one * 0, linear=(Linear(source, -one.repeat(1, n) / n),), label=f"{label} (minus the mean)"))
        broadcast = Selection(torch.zeros(n, dtype=torch.long), 1)
        centring = Linear(source, Diagonal(one.repeat(n, 1))), Linear(centred, broadcast)
        centred += 1
    else:
        centring = (Linear(source, DiagonalPlusRankOne.centring(n)),)
    squares = Curves(centred, Square(), one.repeat(1, n, 1) / n)
    root = Curves(centred + 1, InverseSquareRoot(epsilon), one.reshape(1, 1, 1))
    positive = Interval(one * epsilon * (1 - ROUNDING), one * torch.inf)
    nodes += [
        Layer(one.new_zeros(n), linear=centring, label=f"{label} (centred)"),
        Layer(one * epsilon, curves=(squares,), label=f"{label} (variance)", limits=positive),
        Layer(one * 0, curves=(root,), label=f"{label} (1 / deviation)"),
        Normalised(centred, centred + 2, n, epsilon, label=label),
    ]
    return len(nodes) - 1
