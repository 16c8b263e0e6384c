"""The inputs of a query: a box, perhaps cut by linear constraints."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..clock import NEVER
from ..errors import InputError
from ..milp import highs
from ..milp.model import Builder, Rows
from ..milp.outcome import Task
from ..numerics.interval import Interval
from ..numerics.rounding import ROUNDING

#: The projections that move a point into a polytope.
_PROJECTIONS = 8
_TOLERANCE = 1e-12  # of the size of a constraint's terms


@dataclass(frozen=True, eq=False)
class Polytope:
    """``matrix @ x ≤ limit``, with ``matrix`` [constraint, inputs]."""

    matrix: Tensor
    limit: Tensor

    def tighten(self, box: Interval) -> Interval:
        """Shrink boxes [box, inputs] by what each constraint leaves for each input. They may come out crossed."""
        for _ in range(4):
            least = torch.minimum(self.matrix * box.lower.unsqueeze(1), self.matrix * box.upper.unsqueeze(1))
            noise = (ROUNDING + 2.0**-52 * least.shape[-1]) * (least.abs().sum(-1) + self.limit.abs())
            edge = ((self.limit + noise - least.sum(-1)).unsqueeze(-1) + least) / self.matrix
            lower, upper = edge.where(self.matrix < 0, -torch.inf), edge.where(self.matrix > 0, torch.inf)
            box = box.meet(Interval(lower.amax(1), upper.amin(1)))
        return box

    def deepest_point(self, box: Interval) -> Tensor | None:
        """A point [inputs] of ``box`` [1, inputs] far inside all constraints, or None if the solver finds none."""
        if (box.lower > box.upper).any():
            return None
        builder, matrix = Builder(), self.matrix.cpu().numpy()
        x = builder.quantities(box.lower[0].cpu().numpy(), box.upper[0].cpu().numpy())
        shallow = builder.variables(np.ones(1, bool))  # 0 is a box's radius inside, 1 on the boundary
        depth = np.linalg.norm(matrix * x.scale, axis=1)
        rows = Rows(len(matrix)).add_linear(matrix, x).shift(depth).add(np.arange(len(matrix)), shallow, -depth)
        builder.require(rows, upper=self.limit.cpu().numpy())
        solution = highs.solve(Task(builder.model(), int(shallow[0]), 0.0), NEVER).solution
        return None if solution is None else torch.from_numpy(x.values(solution)).to(box.lower).clamp(*box)[0]


@dataclass(frozen=True, eq=False)
class Region:
    #: [1, inputs].
    box: Interval
    polytope: Polytope | None = None
    #: [inputs] a point of both.
    inside: Tensor | None = None

    @staticmethod
    def within(box: Interval, polytope: Polytope | None, index: int = 0) -> "Region":
        """The part of the ``index``-th box that meets the constraints, which must not be empty."""
        if polytope is None:
            return Region(box)
        if (inside := polytope.deepest_point(box := polytope.tighten(box))) is None:
            raise InputError(f"no input of {f'box {index}' if index else 'the box'} meets the constraints")
        return Region(box, polytope, inside)

    def extended(self, more: Interval) -> "Region":
        """This region with further, unconstrained inputs that lie in ``more`` [count]."""
        box = Interval(*(torch.cat([own, extra[None]], 1) for own, extra in zip(self.box, more, strict=True)))
        if self.polytope is None or self.inside is None:
            return Region(box)
        matrix = torch.nn.functional.pad(self.polytope.matrix, (0, len(more.lower)))
        return Region(box, Polytope(matrix, self.polytope.limit), torch.cat([self.inside, more.middle]))

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """[count, inputs]: the middle, then points inside the box and on its faces and corners."""
        spread = (
            torch.rand(count, self.box.lower.shape[1], dtype=torch.float64, generator=generator, device="cpu") - 0.5
        )
        spread *= 2 ** (torch.rand(count, 1, generator=generator, device="cpu") * 4 - 1.5)
        spread[0] = 0
        return self.repair(self.box.middle + self.box.width * spread.to(self.box.lower))

    def repair(self, x: Tensor) -> Tensor:
        """Move points [batch, inputs] into the region, if they are not there."""
        x = x.nan_to_num().clamp(*self.box)
        if self.polytope is None or self.inside is None:
            return x
        matrix = self.polytope.matrix
        for _ in range(_PROJECTIONS):
            excess, worst = (self._excess(x) / matrix.norm(dim=1).clamp(min=1e-300)).max(1, keepdim=True)
            if (excess <= 0).all():
                return x
            normal = matrix[worst[:, 0]]
            free = normal.where(torch.where(normal > 0, x > self.box.lower, x < self.box.upper), 0.0)
            distance = (x @ matrix.T - self.polytope.limit).gather(1, worst).relu() / free.square().sum(1, keepdim=True)
            x = (x - distance.nan_to_num(0, 0, 0) * free).clamp(*self.box)
        excess, margin = self._excess(x), self._excess(self.inside[None]).clamp(max=0)
        back = (excess / (excess - margin)).where(excess > 0, 0.0).amax(1, keepdim=True)
        return torch.lerp(x, self.inside, (back * (1 + 1e-9)).clamp(max=1)).clamp(*self.box)

    def contains(self, x: Tensor) -> Tensor:
        """[batch] whether points of the box meet the constraints, up to rounding."""
        return torch.ones_like(x[:, 0], dtype=torch.bool) if self.polytope is None else (self._excess(x) <= 0).all(1)

    def _excess(self, x: Tensor) -> Tensor:
        assert self.polytope is not None
        matrix, limit = self.polytope.matrix, self.polytope.limit
        return x @ matrix.T - limit - _TOLERANCE * (self.box.magnitude @ matrix.abs().T)
