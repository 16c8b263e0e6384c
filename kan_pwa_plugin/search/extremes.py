"""Close the gap between certified and attained values of some outputs on one region, by branching or by MILPs."""

import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..attack.gradient_search import Incumbents
from ..attack.region import Region
from ..branching.effort import Effort
from ..branching.subproblems import has_few_inputs
from ..clock import Deadline
from ..milp.solvers import Solver
from ..network.editing import as_layers
from ..network.graph import Network
from ..progress import task
from ..propagation.methods import ALPHA_CROWN, CROWN, relax
from ..propagation.relaxation import Relaxation
from ..settings import SETTINGS
from .refinement import Refinement
from .root import deepened, open_root, tree_from
from .scheduler import take_turns
from .spatial import SpatialSearch, can_split

# With few inputs, the MILP of the whole box gets this share of the effort, unless it has more binaries than this.
_WHOLE_SHARE, _MOST_WHOLE_KINKS = 0.25, 300


class Extremes(NamedTuple):
    """Each row of the specs, then each row negated: minima, so the second half is minus the maxima."""

    #: [2 · spec] certified, [2 · spec] attained, and [2 · spec, inputs] where.
    bound: Tensor
    attained: Tensor
    inputs: Tensor
    #: Whether the requested gap was reached, and whether time or the limit on subproblems was what ran out.
    closed: bool
    late: bool

    @staticmethod
    def without_search(bound: Tensor, closed: bool = False) -> "Extremes":
        return Extremes(bound, bound[:0], bound[:0], closed, not closed)

    @staticmethod
    def of_union(parts: Sequence["Extremes"]) -> "Extremes":
        bound, attained, inputs = map(torch.stack, zip(*(part[:3] for part in parts), strict=True))
        best = attained.argmin(0) if attained.shape[1] else attained[0].long()
        chosen = best, torch.arange(len(best), device=best.device)
        closed, late = all(part.closed for part in parts), any(part.late for part in parts)
        return Extremes(bound.amin(0), attained[chosen], inputs[chosen], closed, late)


class Search:
    """What both methods share: α-CROWN's bounds, a gradient search, and the meaning of the gap."""

    def __init__(self, network: Network, region: Region, specs: Tensor, gap: float, effort: Effort) -> None:
        """``specs`` is [spec, outputs]. The aim is a certified width within 1 + ``gap`` times the attained one."""
        self._specs, self._gap, self._effort = torch.cat([specs, -specs]), gap, effort
        self._deadline = deadline = effort.deadline
        self._inputs = network.inputs
        self._incumbents = Incumbents(network, region, self._specs)
        self._incumbents.explore(deadline.share(0.15))
        self._root = open_root(network, region.box, region.polytope, self._specs[None], ALPHA_CROWN, deadline)
        self._bounds = self._root.bound[0].tolist()
        # Rounding keeps bounds this far from the truth, even on a box of no width.
        relaxation, node = self._root.relaxation, self._root.objective.node
        sizes = relaxation.size_of_terms(node) if node else relaxation.ranges[node].magnitude
        self._noise = (1e-9 * (self._specs.abs() @ sizes[0]) + 1e-100).tolist()

    def branch(self) -> Extremes:
        """Branch and bound. The points at which its relaxations are least are also tried as inputs."""
        self._deepen()
        tree = tree_from(self._root, self._cutoffs(), SETTINGS.search_memory, self._deadline)

        def attack(points: Tensor, owner: Tensor, thorough: bool) -> None:
            self._incumbents.offer(points, owner, self._deadline, thorough)

        with task("Branch and bound", _total(self._deadline)) as advance:
            shown = self._deadline.elapsed
            for _ in tree.rounds(self._cutoffs, attack, SETTINGS.attack_share, self._effort):
                advance(-shown + (shown := self._deadline.elapsed))
        self._bounds = tree.bounds
        return self._result([self._closed(spec) for spec in range(len(self._bounds))], self._effort.exhausted)

    def solve(self, solver: Solver, formulation: str) -> Extremes:
        """MILPs, easiest objective first, each with an equal share of the time that is left.

        With few inputs, what the MILP of the whole box does not settle soon is split outside the solver.
        """
        self._deepen()
        root, top = self._root.relaxation, self._root.objective.node
        network, relaxation, node = root.network, root, top
        spatial = formulation == "incremental" and has_few_inputs(root.ranges[0]) and can_split(network) and top > 0
        whole_first = not spatial or (network.only_layers and _kinks(root) <= _MOST_WHOLE_KINKS)
        if whole_first and not network.only_layers:
            lowered = as_layers(network, root.ranges)
            node += len(lowered.nodes) - len(network.nodes)
            relaxation = relax(lowered, root.ranges[0], CROWN, len(lowered.nodes), self._deadline)
        closed, lock = [self._closed(spec) for spec in range(len(self._bounds))], threading.Lock()
        runs: dict[int, Refinement | SpatialSearch] = {}

        def advance(spec: int, effort: Effort) -> bool:
            run = runs[spec]
            while not (run.exhausted or closed[spec]):
                point = run.step(self._attained(spec), self._tolerance(spec), effort)
                with lock:
                    self._bounds[spec] = run.bound
                    if point is not None:
                        owner, polish = torch.tensor([spec], device=point.device), isinstance(run, Refinement)
                        self._incumbents.offer(point, owner, self._deadline, polish)
                    closed[spec] = run.solved or self._closed(spec)
                if effort.exhausted or run.late:
                    break
            return closed[spec] or run.exhausted

        def work(spec: int, effort: Effort) -> bool:
            if whole_first and spec not in runs:
                runs[spec] = Refinement(relaxation, node, self._specs[spec], self._bounds[spec], solver, formulation)
                if spatial and advance(spec, first := effort.share(_WHOLE_SHARE)):
                    return True
                effort.spend(first.subproblems if spatial else 0)
            if spatial and not isinstance(runs.get(spec), SpatialSearch):
                runs[spec] = SpatialSearch(root, top, self._specs[spec], self._bounds[spec], solver)
            return not effort.exhausted and advance(spec, effort)

        order = sorted(range(len(closed)), key=lambda spec: self._attained(spec) - self._bounds[spec])
        if not solver.used and order and not self._deadline.passed:
            closed[order[-1]] = False  # so that the solver asked for is tried at least once, and its faults show
        left = take_turns([spec for spec in order if not closed[spec]], work, solver, self._effort)
        return self._result([done or self._closed(spec) for spec, done in enumerate(closed)], bool(left))

    def _deepen(self) -> None:
        self._root = deepened(self._root, self._cutoffs(), self._deadline)
        self._bounds = self._root.bound[0].tolist()

    def _cutoffs(self) -> list[float]:
        return [self._cutoff(spec) for spec in range(len(self._bounds))]

    def _attained(self, spec: int) -> float:
        return float(self._incumbents.values[spec])

    def _tolerance(self, spec: int) -> float:
        width = -self._attained(spec) - self._attained(spec - len(self._bounds) // 2)
        return max(self._gap * width / 2, self._noise[spec]) if math.isfinite(width) else self._noise[spec]

    def _cutoff(self, spec: int) -> float:
        return min(self._attained(spec) - self._tolerance(spec), 1e300)

    def _closed(self, spec: int) -> bool:
        return self._bounds[spec] >= self._cutoff(spec)

    def _result(self, closed: list[bool], late: bool) -> Extremes:
        found = self._incumbents
        return Extremes(
            found.values.new_tensor(self._bounds), found.values, found.inputs[:, : self._inputs], all(closed), late
        )


def _kinks(root: Relaxation) -> int:
    """How many lie inside the ranges."""
    bases = [(root.ranges[source], basis) for source, edges in root.network.outgoing.items() for basis in edges.bases]
    kinked = [
        (own.transposed, basis.kinks) for own, basis in bases if basis.piecewise_linear and basis.kinks is not None
    ]
    return sum(int(((own.lower < kinks) & (kinks < own.upper)).sum()) for own, kinks in kinked)


def _total(deadline: Deadline) -> float | None:
    return deadline.remaining if math.isfinite(deadline.remaining) else None
