"""Close the gap between certified and attained values of some outputs on one region, by branching or by MILPs."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..branching.effort import Effort
from ..milp.solvers import Solver
from .backends import Backend
from .driver import Problem, Search, Status, strengthened
from .solving import solve


class Extremes(NamedTuple):
    """Each row of the specs, then each row negated: minima, so the second half is minus the maxima."""

    #: [2 · spec] certified, [2 · spec] attained, and [2 · spec, inputs] where.
    bound: Tensor
    attained: Tensor
    inputs: Tensor
    status: Status

    @staticmethod
    def without_search(bound: Tensor, status: Status = Status.TIMEOUT) -> "Extremes":
        return Extremes(bound, bound[:0], bound[:0], status)

    @staticmethod
    def of_union(parts: Sequence["Extremes"]) -> "Extremes":
        bound, attained, inputs = map(torch.stack, zip(*(part[:3] for part in parts), strict=True))
        best = attained.argmin(0) if attained.shape[1] else attained[0].long()
        chosen = best, torch.arange(len(best), device=best.device)
        return Extremes(bound.amin(0), attained[chosen], inputs[chosen], Status.worst(part.status for part in parts))


def extremes(
    problem: Problem, gap: float, backend: Backend, effort: Effort, milp: tuple[Solver, str] | None = None
) -> Extremes:
    """Aim for a certified width within 1 + ``gap`` times the attained one, for each of the problem's specs.

    With ``milp``, a solver and a formulation, the solver does the search.
    """
    search = Search(problem._replace(specs=torch.cat([problem.specs, -problem.specs])), backend, effort)
    root, found = search.open(), search.incumbents
    # Rounding keeps bounds this far from the truth, even on a box of no width.
    node = root.objective.node
    sizes = root.relaxation.size_of_terms(node) if node else root.relaxation.ranges[node].magnitude
    noise = 1e-9 * (search.problem.specs.abs() @ sizes[0]) + 1e-100

    def tolerances() -> Tensor:
        widths = -found.values - found.values.roll(len(problem.specs))
        return (gap * widths / 2).nan_to_num(0, 0, 0).maximum(noise)

    def goal() -> list[float]:
        return (found.values - tolerances()).clamp(max=1e300).tolist()

    root = strengthened(root, goal(), effort.deadline)
    search.bounds = root.bound[0].tolist()
    status = search.run(root, goal, tuning.ATTACK_SHARE) if milp is None else solve(search, root, tolerances, *milp)
    return Extremes(
        found.values.new_tensor(search.bounds), found.values, found.inputs[:, : problem.network.inputs], status
    )
