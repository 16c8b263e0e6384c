"""The elementwise product of two nodes.

With x = a + r·s and y = b + q·t, where s and t run from −1 to 1 over the factors' ranges, xy = bx + ay − ab + rq·st.
Free slopes on both factors give the convex hull of the product on its rectangle (McCormick, 1976).
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...bases.elementary import Square
from ...numerics.interval import Interval
from ...numerics.rounding import ROUNDING, outward, radius_of
from ..operators import Diagonal, Scaling, Selection
from ..terms import Curves, Linear
from .layer import Layer
from .node import GraphWriter, LeastDeviation, Linearisation, Node, Partial


@dataclass(frozen=True, eq=False)
class Product(Node):
    """``left`` has ``count`` entries; ``right`` has as many, or one."""

    left: int
    right: int
    count: int

    @property
    def size(self) -> int:
        return self.count

    @property
    def sources(self) -> tuple[int, ...]:
        return self.left, self.right

    @property
    def factors(self) -> tuple[int, ...]:
        return self.sources

    def evaluate(self, earlier: Sequence[Tensor]) -> Tensor:
        return earlier[self.left] * earlier[self.right]

    def linearise(self, ranges: Sequence[Interval]) -> Linearisation:
        x, y = ranges[self.left], ranges[self.right]
        a, b, spread = x.middle, y.middle, radius_of(x) * radius_of(y)
        return Linearisation(-a * b, self._slopes(a, b), Interval(-spread, spread))

    def sensitivities(self, ranges: Sequence[Interval]) -> tuple[Linear, ...]:
        return self._slopes(ranges[self.left].magnitude, ranges[self.right].magnitude)

    def _slopes(self, x: Tensor, y: Tensor) -> tuple[Linear, ...]:
        return Linear(self.left, Scaling(y.expand_as(x), self.count)), Linear(self.right, Scaling(x, y.shape[1]))

    def partials(self, sizes: Sequence[int]) -> list[Partial]:
        spread = None if sizes[self.right] == self.count else Selection(torch.zeros(self.count, dtype=torch.long), 1)
        return [Partial(self.left, None, self.right), Partial(self.right, None, self.left, spread)]

    def magnitude(self, ranges: Sequence[Interval]) -> Tensor:
        return 4 * ranges[self.left].magnitude * ranges[self.right].magnitude

    def interval(self, ranges: Sequence[Interval], noise: Tensor, merged: Collection[Linear] = ()) -> Interval:
        corners = torch.stack([x * y for x in ranges[self.left] for y in ranges[self.right]])
        return outward(corners.amin(0), corners.amax(0), ROUNDING)

    def least_deviation(
        self,
        multiplier: Tensor,
        offsets: Sequence[Tensor],
        deviation: Interval,
        ranges: Sequence[Interval],
        locate: bool,
    ) -> LeastDeviation:
        """A function that is linear in s and in t is least at a corner, where t = s or t = −s."""
        twist = multiplier * deviation.upper.unsqueeze(1)
        if not offsets and not locate:
            return LeastDeviation(-twist.abs())
        (a, r), (b, q) = ((ranges[i].middle.unsqueeze(1), radius_of(ranges[i]).unsqueeze(1)) for i in self.factors)
        alpha, beta = offsets or (0 * twist, 0 * twist)
        along, across = alpha * r + beta * q, alpha * r - beta * q
        equal, opposite = twist - along.abs(), -twist - across.abs()
        value = torch.minimum(equal, opposite) - alpha * a - beta * b
        if not locate:
            return LeastDeviation(value)
        same = equal <= opposite
        reach = r.copysign(along.where(same, across))
        other = q.copysign(reach.where(same, -reach))
        return LeastDeviation(value, reach * other, (a + reach, b + other))

    def lowered(self, ranges: Sequence[Interval], position: Sequence[int], here: int) -> list[Layer]:
        """Squares are functions of one variable, which can be abstracted: st = u² − v² with u, v = (s ± t) / 2."""
        x, y = ranges[self.left], ranges[self.right]
        a, b = x.middle[0], y.middle[0].expand(self.count)
        r, q = ((side.width[0] / 2 + 1e-9 * side.magnitude[0] + 1e-40).expand(self.count) for side in (x, y))
        left, right, single = position[self.left], position[self.right], y.lower.shape[1] < self.count

        def terms(on_left: Tensor, on_right: Tensor) -> tuple[Linear, ...]:
            second = on_right[:, None]
            return Linear(left, Diagonal(on_left[:, None])), Linear(right, second if single else Diagonal(second))

        name, noise = self.label or "product", ROUNDING * (a.abs() + r) * (b.abs() + q)
        halves = [
            Layer(-(a / r + sign * b / q) / 2, terms(0.5 / r, sign * 0.5 / q), label=f"{name} ({part})")
            for sign, part in ((1, "sum"), (-1, "difference"))
        ]
        squares = tuple(Curves(here + k, Square(), Diagonal((sign * r * q)[:, None])) for k, sign in enumerate((1, -1)))
        return [*halves, Layer(-a * b, terms(b, a), squares, Interval(-noise, noise), label=self.label)]

    def renumbered(self, position: Sequence[int]) -> Self:
        return replace(self, left=position[self.left], right=position[self.right])

    def write(self, graph: GraphWriter, sources: Sequence[str]) -> str:
        return graph.operator("Mul", *sources)
