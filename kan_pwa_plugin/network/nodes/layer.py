"""A sum of linear terms and curves. KAN layers, base branches, residual sums and constraints are all layers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ...errors import ModelError
from ...numerics.interval import Interval
from ...numerics.rounding import ROUNDING
from ..terms import Curves, Linear
from .node import GraphWriter, Linearisation, Node, Partial


@dataclass(frozen=True, eq=False)
class Layer(Node):
    """A bias plus terms. An abstraction's layers add any ``error`` [out] too, which evaluation takes as zero."""

    bias: Tensor
    linear: tuple[Linear, ...] = ()
    curves: tuple[Curves, ...] = ()
    error: Interval | None = None

    is_affine = True

    @property
    def size(self) -> int:
        return len(self.bias)

    @cached_property
    def sources(self) -> tuple[int, ...]:
        return tuple(sorted({term.source for term in (*self.linear, *self.curves)}))

    def evaluate(self, earlier: Sequence[Tensor]) -> Tensor:
        total = self.bias.expand(len(earlier[0]), -1)
        for linear in self.linear:
            total = total + linear.operator.apply(earlier[linear.source])
        for curves in self.curves:
            total = total + curves.operator.apply(curves.features(earlier[curves.source]))
        return total

    def linearise(self, ranges: Sequence[Interval]) -> Linearisation:
        error = self.error and Interval(self.error.lower[None], self.error.upper[None])
        return Linearisation(self.bias[None], self.linear, error)

    def partials(self, sizes: Sequence[int]) -> list[Partial]:
        if self.error is not None:
            raise ModelError(
                "an abstraction's slopes say nothing about the network's; differentiate the network itself"
            )
        return [Partial(term.source, term.operator) for term in self.linear]

    def as_layer(self) -> "Layer":
        return self

    def renumbered(self, position: Sequence[int]) -> Self:
        return replace(
            self,
            linear=tuple(term.changed(position[term.source]) for term in self.linear),
            curves=tuple(term.changed(position[term.source]) for term in self.curves),
        )

    def lowered(self, ranges: Sequence[Interval], position: Sequence[int], here: int) -> list["Layer"]:
        return [self.renumbered(position)]

    def write(self, graph: GraphWriter, sources: Sequence[str]) -> str:
        terms = [(graph.tensor(term.source), term.weight) for term in self.linear]
        terms += [graph.curves(term) for term in self.curves]
        if not terms:  # a constant still needs the batch axis, which it takes from the input
            ends = (graph.operator("Constant", value_ints=[end]) for end in (0, 1, 1))
            terms = [(graph.operator("Slice", graph.tensor(0), *ends), self.bias.new_zeros(self.size, 1))]
        (features, weight), *others = terms
        total = graph.operator("Gemm", features, graph.weight(weight), graph.weight(self.bias), transB=1)
        for features, weight in others:
            total = graph.operator("Add", total, graph.operator("MatMul", features, graph.weight(weight.T)))
        return total

    def to(self, device: torch.device) -> Self:
        return replace(
            super().to(device),
            bias=self.bias.to(device),
            linear=tuple(term.to(device) for term in self.linear),
            curves=tuple(term.to(device) for term in self.curves),
            error=self.error and self.error.to(device),
        )


def linearised_layer(node: Node, ranges: Sequence[Interval]) -> Layer:
    """A layer that covers any node on one box's ``ranges``, with the deviation for its error."""
    constant, terms, deviation = node.linearise(ranges)
    noise = ROUNDING * node.magnitude(ranges)[0]
    lower, upper = (0 * noise, 0 * noise) if deviation is None else (deviation.lower[0], deviation.upper[0])
    linear = tuple(Linear(term.source, term.operator.stacked()[..., 0]) for term in terms)
    return Layer(constant[0], linear, node.curves, Interval(lower - noise, upper + noise), label=node.label)


def lowered(node: Node, ranges: Sequence[Interval], position: Sequence[int], here: int) -> list[Layer]:
    """``Node.lowered``, or else the linearisation."""
    layers = [own for own in node.lowered(ranges, position, here) if isinstance(own, Layer)]
    return layers or [linearised_layer(node, ranges).renumbered(position)]
