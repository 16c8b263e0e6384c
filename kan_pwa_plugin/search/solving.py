"""A search by MILPs: the easiest objective first, each with an equal share of the time that is left.

With few inputs, what the MILP of the whole box does not settle soon is split outside the solver.
"""

import threading
from collections.abc import Callable

import torch
from torch import Tensor

from ..branching.effort import Effort
from ..branching.subproblems import has_few_inputs
from ..milp.solvers import Solver
from ..network.editing import as_layers
from ..propagation.methods import CROWN, relax
from ..propagation.relaxation import Relaxation
from .backends import Root
from .driver import Search, Status
from .refinement import Refinement
from .scheduler import take_turns
from .spatial import SpatialSearch, can_split

# With few inputs, the MILP of the whole box gets this share of the effort, unless it has more binaries than this.
_WHOLE_SHARE, _MOST_WHOLE_KINKS = 0.25, 300


def solve(search: Search, root: Root, tolerances: Callable[[], Tensor], solver: Solver, formulation: str) -> Status:
    """Bring each of the search's bounds within its tolerance of the value attained."""
    top, deadline, specs, found = root.objective.node, search.effort.deadline, search.problem.specs, search.incumbents
    network, whole = root.relaxation.network, root.relaxation
    spatial = formulation == "incremental" and has_few_inputs(whole.ranges[0]) and can_split(network) and top > 0
    whole_first = not spatial or (network.only_layers and _kinks(whole) <= _MOST_WHOLE_KINKS)
    if whole_first and not network.only_layers:
        lowered = as_layers(network, whole.ranges)
        whole = relax(lowered, whole.ranges[0], CROWN, len(lowered.nodes), deadline)
    node, lock = top + len(whole.network.nodes) - len(network.nodes), threading.Lock()
    runs: dict[int, Refinement | SpatialSearch] = {}

    def closed(spec: int) -> bool:
        return search.bounds[spec] >= float(found.values[spec] - tolerances()[spec]) or (
            spec in runs and runs[spec].solved
        )

    def advance(spec: int, effort: Effort) -> bool:
        run = runs[spec]
        # The solver that was asked for is tried at least once, so that its faults show.
        while not (run.exhausted or (closed(spec) and (solver.used or solver.notes))):
            point = run.step(float(found.values[spec]), float(tolerances()[spec]), effort)
            with lock:
                search.bounds[spec] = run.bound
                if point is not None:
                    found.offer(point, torch.tensor([spec], device=point.device), deadline, isinstance(run, Refinement))
            if effort.exhausted or run.late:
                break
        return closed(spec) or run.exhausted

    def work(spec: int, effort: Effort) -> bool:
        if whole_first and spec not in runs:
            runs[spec] = Refinement(whole, node, specs[spec], search.bounds[spec], solver, formulation)
            if spatial and advance(spec, first := effort.share(_WHOLE_SHARE)):
                return True
            effort.spend(first.subproblems if spatial else 0)
        if spatial and not isinstance(runs.get(spec), SpatialSearch):
            runs[spec] = SpatialSearch(root.relaxation, top, specs[spec], search.bounds[spec], solver, search.backend)
        return not effort.exhausted and advance(spec, effort)

    order = sorted(range(len(specs)), key=lambda spec: float(found.values[spec]) - search.bounds[spec])
    untried = order[-1:] if not solver.used and not deadline.passed else []
    left = take_turns([spec for spec in order if not closed(spec) or spec in untried], work, solver, search.effort)
    return Status.of(all(map(closed, order)), bool(left), search.effort)


def _kinks(root: Relaxation) -> int:
    """How many lie inside the ranges."""
    bases = [(root.ranges[source], basis) for source, edges in root.network.outgoing.items() for basis in edges.bases]
    kinked = [
        (own.transposed, basis.kinks) for own, basis in bases if basis.piecewise_linear and basis.kinks is not None
    ]
    return sum(int(((own.lower < kinks) & (kinks < own.upper)).sum()) for own, kinks in kinked)
