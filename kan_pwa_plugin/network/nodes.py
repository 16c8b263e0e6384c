"""The nodes of a network. Each is a flat vector computed from earlier nodes, which it names by position."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from ..bases.basis import Basis
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING, outward


@dataclass(frozen=True, eq=False)
class Linear:
    """The term ``weight @ z``, with ``weight`` [out, neuron]."""

    source: int
    weight: Tensor


@dataclass(frozen=True, eq=False)
class Curves:
    """The term Σ_i ψ_ji(z_i) with ψ_ji = Σ_b weight[j, i, b] · φ_b, and ``weight`` [out, neuron, basis]."""

    source: int
    basis: Basis
    weight: Tensor


@dataclass(frozen=True, eq=False)
class Node:
    """What all nodes share."""

    label: str = field(default="", kw_only=True)
    #: [size] bounds that hold for every input of interest, known without propagation. Ends may be infinite.
    limits: Interval | None = field(default=None, kw_only=True)

    @property
    def size(self) -> int:
        raise NotImplementedError

    @property
    def sources(self) -> tuple[int, ...]:
        return ()

    def evaluate(self, earlier: Sequence[Tensor]) -> Tensor:
        """This node's values [batch, size], given those of the nodes before it."""
        raise NotImplementedError

    def to(self, device: torch.device) -> Self:
        return replace(self, limits=_moved(self.limits, device))


@dataclass(frozen=True, eq=False)
class Input(Node):
    """The network's input, flattened. ``shape`` leaves out the batch axis."""

    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class Layer(Node):
    """A bias plus terms. An abstraction's layers add any ``error`` [out] too, which evaluation takes as zero."""

    bias: Tensor
    linear: tuple[Linear, ...] = ()
    curves: tuple[Curves, ...] = ()
    error: Interval | None = None

    @property
    def size(self) -> int:
        return len(self.bias)

    @property
    def sources(self) -> tuple[int, ...]:
        return tuple(sorted({term.source for term in self.linear} | {term.source for term in self.curves}))

    def evaluate(self, earlier: Sequence[Tensor]) -> Tensor:
        total = self.bias.expand(len(earlier[0]), -1)
        for linear in self.linear:
            total = total + earlier[linear.source] @ linear.weight.T
        for curves in self.curves:
            features = curves.basis.values(earlier[curves.source].T.contiguous())
            total = total + (curves.weight.flatten(1) @ features.flatten(0, 1)).T
        return total

    def to(self, device: torch.device) -> Self:
        return replace(
            super().to(device),
            bias=self.bias.to(device),
            linear=tuple(Linear(term.source, term.weight.to(device)) for term in self.linear),
            curves=tuple(Curves(term.source, term.basis.to(device), term.weight.to(device)) for term in self.curves),
            error=_moved(self.error, device),
        )


@dataclass(frozen=True, eq=False)
class Product(Node):
    """The elementwise product of two nodes. ``left`` has ``count`` entries; ``right`` has as many, or one."""

    left: int
    right: int
    count: int

    @property
    def size(self) -> int:
        return self.count

    @property
    def sources(self) -> tuple[int, ...]:
        return self.left, self.right

    def evaluate(self, earlier: Sequence[Tensor]) -> Tensor:
        return earlier[self.left] * earlier[self.right]

    def interval(self, left: Interval, right: Interval) -> Interval:
        """Bounds [box, size] on the product, from bounds on its factors."""
        corners = torch.stack([x * y for x in left for y in right])
        return outward(corners.amin(0), corners.amax(0), ROUNDING)


@dataclass(frozen=True, eq=False)
class Normalised(Product):
    """The product c · (mean(c²) + epsilon)^(−1/2) of a centred vector c: LayerNorm before its scale and shift."""

    epsilon: float

    def interval(self, left: Interval, right: Interval) -> Interval:
        direct = Interval(-self._largest(Interval(-left.upper, -left.lower)), self._largest(left))
        return super().interval(left, right).meet(outward(*direct, ROUNDING * self.count))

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


def _moved(interval: Interval | None, device: torch.device) -> Interval | None:
    return None if interval is None else Interval(interval.lower.to(device), interval.upper.to(device))
