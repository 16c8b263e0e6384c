"""The least value of one function of the outputs, or of several: a search on one side only."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from .. import tuning
from ..branching.effort import Effort
from ..branching.subproblems import has_few_inputs
from ..errors import DomainError
from ..propagation.methods import ALPHA_CROWN
from .backends import backend_for
from .driver import Problem, Search, Status, strengthened
from .poles import parts_without_poles

_UNREACHABLE = 1e300


class Least(NamedTuple):
    #: Certified, and infinite if no input meets the constraints.
    bound: float
    #: The least value found, and where. Infinite, and None, if no input that meets the constraints was found.
    value: float
    x: Tensor | None
    status: Status


def least_value(problem: Problem, cutoff: Callable[[float], float], effort: Effort) -> Least:
    """The least of all the problem's specs. ``cutoff`` maps the best value to a bound that will do."""
    network, region, specs, _ = problem
    backend, found = backend_for(network, effort), list[Least]()

    def solve(part: Problem) -> None:
        search, plain = Search(part, backend, effort), has_few_inputs(part.region.box) and network.only_layers
        root, values = search.open(ALPHA_CROWN._replace(quadratic_steps=0) if plain else ALPHA_CROWN), search.incumbents
        # A bound above every value of the objective shows that no input meets the constraints.
        beyond = 2 * float((specs.abs() @ root.relaxation.ranges[root.objective.node].magnitude[0]).max()) + 1

        def goal() -> list[float]:
            value = min([float(values.values.min()), *(other.value for other in found)])
            return [min(cutoff(value) if math.isfinite(value) else beyond, _UNREACHABLE)] * len(specs)

        status = search.run(strengthened(root, goal(), effort.deadline), goal, tuning.ATTACK_SHARE)
        value, bound = float(values.values.min()), min(search.bounds)
        x = values.inputs[values.values.argmin(), : network.inputs] if math.isfinite(value) else None
        found.append(Least(math.inf if x is None and bound >= beyond else bound, value, x, status))

    try:
        solve(problem)
    except DomainError:
        if region.polytope is not None:
            raise
        for box in parts_without_poles(network, region.box, effort.deadline).each():
            solve(problem._replace(region=replace(region, box=box)))
    status = Status.worst(part.status for part in found)
    return min(found, key=lambda part: part.value)._replace(bound=min(part.bound for part in found), status=status)
